"""VRLM: Algorithm 1 of Mancino-Ball and Xu, arXiv 2307.07113."""

import math
from typing import Any

from lightning_vrlm.gossip.mixing import Gossip, Transposed
from lightning_vrlm.optim.damping import gain_for, stable_gain
from lightning_vrlm.optim.estimators import Estimates, Estimator, VarianceReduced
from lightning_vrlm.optim.method import Parameters, require_nonnegative
from lightning_vrlm.optim.oracle import Oracle
from lightning_vrlm.optim.side import ProxMap
from lightning_vrlm.optim.state import LikeX, LikeY
from lightning_vrlm.rules import Fact, Facts


class VRLMState(Estimates):
    """What VRLM keeps besides the estimates: the primal tracker, and the multiplier that ties the duals together."""

    tracker: LikeX  # V
    multiplier: LikeY  # (L√m / 2) Λ or −U / ηy, times its group's `multiplier_unit`


class VRLM(VarianceReduced):
    """The variance-reduced Lagrangian multiplier method, Algorithm 1 of Mancino-Ball and Xu.

    [The paper](https://arxiv.org/abs/2307.07113)'s step takes one round of messages. From Λ⁰ = 0 and V⁻¹ = D⁻¹ = 0:

        Vᵗ    = W (Vᵗ⁻¹ + Dxᵗ − Dxᵗ⁻¹)
        Vyᵗ   = Dyᵗ − (L√m / 2) (W − I)ᵀ Λᵗ
        Λᵗ⁺¹  = Λᵗ + (L ηΛ / (2√m)) (W − I) Yᵗ
        Xᵗ⁺¹  = prox_{ηx g}(W Xᵗ − ηx Vᵗ)
        Yᵗ⁺¹  = prox_{ηy h}(Yᵗ + ηy Vyᵗ)

    As printed, only Λ pulls the agents' y together. That is stable only while (L² ηΛ / 4) ‖W − I‖² < μ, where μ is the
    strong concavity in y. So they agree slowly when μ is small, which `mix_dual` cures.

    With `mix_dual`, ηΛ defaults to 1 / (L² ηy). That damps every mode of a symmetric W critically as μ → 0, and follows
    a scheduled ηy. The default has three safeguards:

    - For a W that is not symmetric, it is halved until the linearised iteration is stable.
    - While ηy = 0, Λ stands still.
    - When ηy jumps up more than tenfold in one step, as in a warm restart, Λ is scaled down so that its pull on y grows
      only tenfold.

    Λ is tied to one W. So with a changing graph, local steps or compression, `mix_dual` keeps Λ's pull U in its place,
    which is never sent, and whose rows sum to 0 for every W:

        Yᵗ⁺¹  = prox_{ηy h}(W Yᵗ + ηy Dyᵗ − Uᵗ)          Uᵗ⁺¹ = Uᵗ + c (Yᵗ − W Yᵗ)

    c is L² ηΛ ηy / 4 if you set `lr_lagrange`. Otherwise it is 1/(4K) for an exchange every K steps, halved where a
    directed or changing graph needs that.

    Args:
        primal: The parameters x, or groups of them, as in `Method`.
        dual: The parameters y, or groups of them, or `()` for plain minimisation.
        lr_primal: The primal step size ηx.
        lr_dual: The dual step size ηy. Leave it out if there is no dual.
        estimator: `STORM` or `SPIDER`, which gives D.
        lr_lagrange: The multiplier's step size ηΛ. Several agents need it, unless `mix_dual` is set.
        smoothness: L, by default 2/√m as in the paper's experiments. It matters only through L² ηΛ.
        primal_prox: The proximal operator of g, the regulariser or constraint on x.
        dual_prox: The proximal operator of h, the regulariser or constraint on y.
        mix_dual: Whether the step in y starts from W Yᵗ. That keeps the fixed points, costs no message, and brings the
            duals together far sooner when μ is small. The paper's theorems do not cover it.
        momentum: β₁. Above 0, x steps along a bias-corrected running mean of V.
        scaling: β₂. If given, each entry's step is divided by the root of a running mean of V², as in Adam.
    """

    state_type = VRLMState
    setting_names = "estimator", "lr_lagrange", "smoothness"

    def __init__(
        self,
        primal: Parameters,
        dual: Parameters,
        *,
        lr_primal: float,
        lr_dual: float | None = None,
        estimator: Estimator,
        lr_lagrange: float | None = None,
        smoothness: float | None = None,
        primal_prox: ProxMap | None = None,
        dual_prox: ProxMap | None = None,
        mix_dual: bool = False,
        momentum: float = 0.0,
        scaling: float | None = None,
    ) -> None:
        if lr_lagrange is not None:
            require_nonnegative("The step size `lr_lagrange`", lr_lagrange)
        if smoothness is not None and lr_lagrange is None:
            raise ValueError("`smoothness` only scales `lr_lagrange`. Pass `lr_lagrange` too, or leave both out.")
        if smoothness is not None and not 0 < smoothness < math.inf:
            raise ValueError(f"`smoothness` must be a finite positive number, not {smoothness}.")
        super().__init__(
            primal,
            dual,
            lr_primal=lr_primal,
            lr_dual=lr_dual,
            estimator=estimator,
            primal_prox=primal_prox,
            dual_prox=dual_prox,
            momentum=momentum,
            scaling=scaling,
        )
        self.lr_lagrange, self.smoothness, self.mix_dual = lr_lagrange, smoothness, mix_dual

    def update(self, state: VRLMState, oracle: Oracle, gossip: Gossip) -> None:
        state.tracker += self.estimator.advance(state, oracle).x
        sent = {"multiplier_y": Transposed(state.multiplier)} if self._sends_multiplier else {}
        mixed = gossip.exchange(x=state.x, tracker_x=state.tracker, y=state.y, **sent)
        state.tracker = mixed.tracker_x

        keep, weight, gain = self.dual.by_column(lambda group: self._multiplier_scales(group, gossip), 3)
        pull = mixed.multiplier_y.sub_(state.multiplier) if sent else -state.multiplier
        pull *= weight  # ηy (L√m / 2) (W − I)ᵀ Λ, or U
        start = (mixed.y if self.mix_dual else state.y) - pull
        state.multiplier.mul_(keep).add_(mixed.y.sub_(state.y).mul_(gain))

        self.primal.step(mixed.x, self.direction.advance(state, self.primal, state.tracker), out=state.x)
        self.dual.step(start, state.estimate_y, out=state.y)

    def _multiplier_scales(self, group: dict[str, Any], gossip: Gossip) -> tuple[float, float, float]:
        """The factors on the stored multiplier, on its pull on y, and on the disagreement that is added to it."""
        kept = self.group_state(group)
        lr = float(group["lr"])
        unit = kept.get("multiplier_unit", 1.0)
        keeps_pull = not self._sends_multiplier
        if kept.get("keeps_pull", False) != keeps_pull:
            # The link options have changed, so the stored multiplier means something else. An infinite unit resets it.
            kept["keeps_pull"] = keeps_pull
            unit = math.inf
        if self.lr_lagrange is not None:
            smoothness = self.smoothness or 2 / math.sqrt(gossip.agents)
            kept["multiplier_unit"] = 1.0
            return 1 / unit, lr / unit, smoothness**2 * self.lr_lagrange / 4
        if lr == 0:
            return float(unit < math.inf), 0.0, 0.0
        # The default ηΛ is infinite at ηy = 0, so the multiplier is stored in units of the last positive ηy. It grows
        # large as ηy nears 0, and a warm restart would turn that into a kick: hence the bound on the rescaling.
        kept["multiplier_unit"] = lr
        keep = min(lr / unit, 10.0)
        return keep, keep, self._gain

    def prepare(self, gossip: Gossip) -> None:
        self._sends_multiplier = gossip.steady and not (self.mix_dual and gossip.compression)
        if self.lr_lagrange is None:
            self._gain = stable_gain(gossip.matrix) if self._sends_multiplier else gain_for(gossip)

    def facts(self) -> Facts:
        return {Fact.PRINTED_VRLM: not self.mix_dual and any(group["shared"] for group, _ in self.dual.blocks)}

    def check(self, gossip: Gossip) -> None:
        if gossip.agents > 1 and self.facts()[Fact.PRINTED_VRLM] and self.lr_lagrange is None:
            raise ValueError(
                "VRLM as printed needs `lr_lagrange`, the multiplier's step size, when there are several agents. "
                "Pass it, or set `mix_dual=True`, which picks it."
            )

    @property
    def label(self) -> str:
        return f"{super().label} ({'mix_dual' if self.mix_dual else 'as printed'})"

    @property
    def consensus_advice(self) -> str:
        if not self.mix_dual:
            return (
                "As printed, only the multiplier ties them, and it is stable only while L² · lr_lagrange · ‖W − I‖² "
                "< 4μ. Set `mix_dual=True`, or lower `lr_dual` and keep `lr_lagrange` just inside that bound."
            )
        return "Lower `lr_dual`." + (" Or leave `lr_lagrange` out, to have it picked." if self.lr_lagrange else "")
