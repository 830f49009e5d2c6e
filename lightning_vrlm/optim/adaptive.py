"""VRLM with step sizes that set themselves."""

import math
from typing import Any

from torch import Tensor

from lightning_vrlm.network.gossip import Gossip
from lightning_vrlm.optim.damping import gain_for
from lightning_vrlm.optim.directions import Adam
from lightning_vrlm.optim.dual_steps import DualSteps, Sizes
from lightning_vrlm.optim.estimators import STORM, Estimator, require_estimator
from lightning_vrlm.optim.method import Method, Parameters
from lightning_vrlm.optim.oracle import Oracle
from lightning_vrlm.optim.side import ProxMap
from lightning_vrlm.optim.state import LikeX, LikeY

_STEP_LENGTH = 0.3
_LARGEST_STEP = 0.03
_DUAL_SHARE = 0.05


class AdaptiveVRLMState(Sizes):
    tracker: LikeX  # V
    pull: LikeY  # U


class AdaptiveVRLM(Method):
    """VRLM with Adam's momentum and scaling on the tracker, and a dual step that sets itself.

    One round of messages a step, from U⁰ = 0 and V⁻¹ = D⁻¹ = 0. The paper's theorems do not cover it.

        V  = W (V⁻ + Dx − Dx⁻)
        M  = β₁ M + (1 − β₁) V          S = β₂ S + (1 − β₂) V²          (both bias-corrected)
        X⁺ = prox_{ηx g / P}((1 − ηx λ) W X − ηx M / P)                 P = √S + ε
        Y⁺ = prox_{ηy h}(W Y + ηy Dy − U)
        U⁺ = U + c (Y − W Y)                                            c = 1/4, or less where W needs it

    Let `lr_primal` decay, as with Adam.

    Args:
        lr_primal: ηx, which means what Adam's `lr` does. By default 0.3 / √(trainable entries), and at most 0.03.
        lr_dual: ηy. By default it follows the sizes of y and Dy, and the group's `lr` is the factor on their ratio.
        betas: β₁ and β₂.
        eps: ε. By default a thousandth of the mean √S, so that the objective's units do not matter.
        weight_decay: λ, decoupled as in AdamW.
        estimator: `STORM` or `SPIDER`, which gives D.

    The other arguments are those of `Method`. A primal group may set its own `betas`, `eps` and `weight_decay`.
    """

    state_type = AdaptiveVRLMState

    def __init__(
        self,
        primal: Parameters,
        dual: Parameters,
        *,
        lr_primal: float | None = None,
        lr_dual: float | None = None,
        betas: tuple[float, float] = (0.9, 0.99),
        eps: float | None = None,
        weight_decay: float = 0.0,
        estimator: Estimator = STORM(0.1),  # noqa: B008 (frozen)
        primal_prox: ProxMap | None = None,
        dual_prox: ProxMap | None = None,
    ) -> None:
        self.estimator, self.direction = require_estimator(estimator), Adam(betas, eps, weight_decay)
        steps: Any = {"lr_primal": lr_primal, "lr_dual": lr_dual}
        steps = {name: _Unset() if lr is None else lr for name, lr in steps.items()}
        super().__init__(primal, dual, primal_prox=primal_prox, dual_prox=dual_prox, **steps)
        entries = sum(parameter.numel() for parameter in self.primal.parameters)
        for group in self.param_groups:
            unset = isinstance(group["lr"], _Unset)
            if group["role"] == "dual":
                group.update(automatic=unset, lr=_DUAL_SHARE if unset else group["lr"])
            elif unset:
                group["lr"] = min(_STEP_LENGTH / math.sqrt(max(entries, 1)), _LARGEST_STEP)

    @property
    def label(self) -> str:
        return f"{super().label}-{type(self.estimator).__name__}"

    def prepare(self, gossip: Gossip) -> None:
        self._gain = gain_for(gossip)

    def initialize(self, state: AdaptiveVRLMState) -> None:
        self.estimator.initialize(state)
        self._dual_steps = DualSteps(self.dual, state.y)
        self._dual_steps.initialize(state)

    def lasting(self, saved: dict[str, Tensor]) -> dict[str, Tensor]:
        # Starting the dual gradient's size from 0 would make ηy huge for a while.
        return super().lasting(saved) | dict.fromkeys(("size", "own_size"), saved["size"].abs())

    def update(self, state: AdaptiveVRLMState, oracle: Oracle, gossip: Gossip) -> None:
        state.tracker += self.estimator.advance(state, oracle).x
        size = self._dual_steps.advance(state)
        mixed = gossip.exchange(x=state.x, tracker_x=state.tracker, y=state.y, public_size=size)
        state.tracker, state.size = mixed.tracker_x, mixed.public_size

        self._follow_schedule(state)
        start = mixed.y - state.pull
        state.pull.add_(mixed.y.sub_(state.y), alpha=-self._gain)

        self.primal.step(mixed.x, self.direction.advance(state, self.primal, state.tracker), out=state.x)
        self.dual.step(start, self._dual_steps.heading(state, gossip.agents), out=state.y)

    def _follow_schedule(self, state: AdaptiveVRLMState) -> None:
        """U offsets ηy Dy, so it shrinks and grows with the group's `lr`. The bound softens a warm restart."""
        for group, columns in self.dual.blocks:
            lr, before = float(group["lr"]), group.get("pull_unit", 0.0)
            if before not in (0, lr):
                state.pull[:, columns] *= min(lr / before, 10.0)
            group["pull_unit"] = lr

    @property
    def consensus_advice(self) -> str:
        return "Let the dual group's `lr` decay, lower `lr_dual` if you set it, or use a better connected graph."


class _Unset(float):
    """A step size of 0 that marks the groups for which none was given."""
