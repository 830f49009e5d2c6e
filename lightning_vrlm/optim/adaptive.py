"""VRLM with step sizes that set themselves."""

import math
from dataclasses import replace
from functools import partial
from typing import Any

from torch import Tensor

from lightning_vrlm.gossip.mixing import Gossip
from lightning_vrlm.optim.adaptive_defaults import defaults_for
from lightning_vrlm.optim.adaptive_duals import DUAL_MEMORY, Duals
from lightning_vrlm.optim.adaptive_steps import StepPlan
from lightning_vrlm.optim.directions import Adam
from lightning_vrlm.optim.estimators import STORM, Estimator, require_estimator
from lightning_vrlm.optim.method import Method, Parameters, check_step_size
from lightning_vrlm.optim.oracle import Oracle
from lightning_vrlm.optim.side import ProxMap
from lightning_vrlm.optim.step_size import StepSize, Unset, primal_entries

DUAL_FACTOR = 0.05


class AdaptiveVRLM(Method):
    """VRLM with both gradients tracked, Adam's step for x, and a dual step that sets itself.

    One round of messages a step, from V⁻¹ = D⁻¹ = 0. The paper's theorems do not cover it.

        V  = W (V⁻ + D − D⁻)
        M  = β₁ M + (1 − β₁) Vx         S = β₂ S + (1 − β₂) Vx²         (both bias-corrected)
        X⁺ = prox_{ηx g / P}((1 − ηx λ) W X − ηx M / P)                 P = √S + ε
        Y⁺ = prox_{ηy h}(W Y + ηy d)                                    ηy and d from Vy, as in `dual_steps`

    On a graph that mixes slowly, Vx also gets the term of `catching_up`. With `gossip_every_n_steps`, it works in
    rounds. Against a network or multipliers, x must answer quickly, and the default in brackets applies.

    Args:
        lr_primal: ηx, which means what Adam's `lr` does. By default a probe of 100 steps measures it before the first
            step.
        decay: Whether ηx, given or measured, falls to a hundredth along a cosine over the Trainer's run. A scheduler
            takes the cosine's place.
        lr_dual: A fixed step along Vy itself, in place of the one that sets itself. A dual group may have its own.
        dual_factor: The dual groups' `lr`, which multiplies either kind of step. By default 0.05, or 1 with `lr_dual`.
        betas: β₁ and β₂. By default 0.9 (0.5, as for a small model against a simplex) and 0.99.
        eps: ε. By default a thousandth of the mean √S, so that the objective's units do not matter.
        weight_decay: λ, decoupled as in AdamW.
        estimator: `STORM` or `SPIDER`, which gives D. By default `STORM(1)`, the plain gradient, and `STORM(0.1)` for a
            simplex of over 1,000 entries.
        constraint_tolerance: By how much a constraint with a multiplier y ≥ 0 may be exceeded at the end of a run,
            beyond which `fit` raises an error. By default a quarter of its noise from step to step, and at least 0.3%
            of the most that it has been from its bound.

    The other arguments are those of `Method`. A primal group may set its own `betas`, `eps` and `weight_decay`.

    Attributes:
        step_size: The primal one, with its default and its decay.
        duals: The dual groups' rules.
        plan: Whether the steps come with an exchange each, or in rounds.
    """

    setting_names = ("estimator",)

    def __init__(
        self,
        primal: Parameters,
        dual: Parameters,
        *,
        lr_primal: float | None = None,
        decay: bool = True,
        lr_dual: float | None = None,
        dual_factor: float | None = None,
        betas: tuple[float, float] | None = None,
        eps: float | None = None,
        weight_decay: float = 0.0,
        estimator: Estimator | None = None,
        constraint_tolerance: float | None = None,
        primal_prox: ProxMap | None = None,
        dual_prox: ProxMap | None = None,
    ) -> None:
        unset_betas = (0.9, 0.99)
        self.direction = Adam(unset_betas if betas is None else betas, eps, weight_decay)
        if dual_factor is not None and (isinstance(dual_factor, str) or not 0 <= dual_factor < math.inf):
            raise ValueError(f"`dual_factor` must be a finite number of 0 or more, such as 0.05, not {dual_factor!r}.")
        if not isinstance(decay, bool):
            raise TypeError(f"`decay` must be True or False, not {decay!r}. For another schedule, return a scheduler.")
        if constraint_tolerance is not None and (
            isinstance(constraint_tolerance, str) or not constraint_tolerance >= 0
        ):
            raise ValueError(f"`constraint_tolerance` must be a number of 0 or more, not {constraint_tolerance!r}.")
        self.constraint_tolerance = constraint_tolerance
        first, second = (Unset() if lr is None else lr for lr in (lr_primal, dual_factor))
        super().__init__(primal, dual, lr_primal=first, lr_dual=second, primal_prox=primal_prox, dual_prox=dual_prox)
        for group in (group for group in self.param_groups if group["role"] == "dual"):
            if (fixed := group.setdefault("lr_dual", lr_dual)) is not None:
                check_step_size("dual", fixed)
            if isinstance(group["lr"], Unset):
                group["lr"] = DUAL_FACTOR if fixed is None else float(fixed > 0)

        self.duals = Duals(self)
        self.plan = StepPlan(self.duals)
        defaults, self._own_estimator = defaults_for(self.duals, primal_entries(self.param_groups)), estimator is None
        self.estimator = require_estimator(STORM(defaults.storm_beta) if estimator is None else estimator)
        smoothing = math.sqrt(max(getattr(self.estimator, "beta", 0), 0.1))
        self.step_size = StepSize(self.param_groups, defaults.length, smoothing, decay)
        for settings in (self.direction.defaults, self.defaults, *self.param_groups):
            if settings.get("betas") is unset_betas:
                settings["betas"] = defaults.betas

    @property
    def label(self) -> str:
        return f"{super().label}-{type(self.estimator).__name__}"

    @property
    def consensus_advice(self) -> str:
        return "Lower `dual_factor`, or `lr_dual` if you set it; or use a better connected graph."

    def prepare(self, gossip: Gossip) -> None:
        self.plan.prepare(gossip)

    def initialize(self, state: Any) -> None:
        if self.estimator.remembers:
            self.estimator.initialize(state)
        self.duals.start(state)

    def update(self, state: Any, oracle: Oracle, gossip: Gossip) -> None:
        gradient = self.estimator.estimate(state, oracle)
        share = self.step_size.share_left(group for group, _ in self.primal.blocks)
        dual_heading = partial(self.duals.heading, state, gradient.y.clone(), share)
        self.plan.steps(state, gossip).update(self, state, gradient, gossip, dual_heading)

    def suit_privacy(self, steps: float, signal: float) -> dict[int, float]:
        return self.step_size.for_privacy(steps, signal) | self.duals.for_privacy(steps, self.step_size.entries)

    def anneal(self, progress: float) -> None:
        self.step_size.anneal(progress, self.group_state)

    def lasting(self, saved: dict[str, Tensor]) -> dict[str, Tensor]:
        return super().lasting(saved) | {name: rows for name, rows in saved.items() if name.startswith(DUAL_MEMORY)}

    def state_dict(self) -> dict[str, Any]:
        return super().state_dict() | {
            "storm_beta": getattr(self.estimator, "beta", None),
            "step_size": self.step_size.state_dict(),
            "accumulates": self.plan.accumulating,
        }

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        super().load_state_dict(state_dict)
        self.plan.accumulating = bool(state_dict["accumulates"])
        self.step_size.load_state_dict(state_dict["step_size"])
        if self._own_estimator and state_dict["storm_beta"] is not None:  # The saved step sizes belong to it.
            self.estimator = replace(self.estimator, beta=state_dict["storm_beta"])  # type: ignore[type-var]
