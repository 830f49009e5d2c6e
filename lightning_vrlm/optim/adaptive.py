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
    """The recommended method: a variant of VRLM that needs no step sizes, only the parameters and the proxes.

    It tracks both gradients, takes Adam's step for x, and scales the step for y to suit the kind of dual. The paper's
    theorems do not cover it. A step has one round of messages, with x, y and a tracker of each. From V⁻¹ = D⁻¹ = 0:

        V  = W (V⁻ + D − D⁻)
        M  = β₁ M + (1 − β₁) Vx         S = β₂ S + (1 − β₂) Vx²         (both bias-corrected)
        X⁺ = prox_{ηx g / P}((1 − ηx λ) W X − ηx M / P)                 P = √S + ε
        Y⁺ = prox_{ηy h}(W Y + ηy d)                                    ηy and d follow from Vy

    Each agent keeps its own M and S. V tends to the global gradient, so they do not move the fixed point, as Adam on
    local gradients would. The Trainer's `gradient_clip_val` bounds Vx before it enters them. A built-in separable prox
    takes each entry's own step size. Any other prox gets one step size for its whole group, which keeps it exact.

    The direction d is Vy with some look-ahead, and ηy is the dual group's `lr` times a typical size of y, over a
    running size of Vy. So the objective's units cancel. Each dual group is treated as a simplex, a network, per-example
    weights or Lagrange multipliers, as its parameters' shapes and its prox suggest. The dual needs no scheduler, since
    it follows the decay of ηx.

    On a graph that mixes slowly, such as a ring, the tracker Vx is accelerated, which takes one more copy of the model
    and no message. With the strategy's `gossip_every_n_steps`, the method takes local steps between the exchanges, or
    one long step per exchange if the agents' data are very heterogeneous.

    Args:
        primal: The parameters x, or groups of them, as in `Method`. A group may also set its own `betas`, `eps` and
            `weight_decay`.
        dual: The parameters y, or groups of them, or `()` for plain minimisation. A group's `lr` is always a factor on
            its step, so a scheduler or `"lr": 0` works on it. A group may set its own `"lr_dual"`.
        lr_primal: The primal step size ηx, which means what Adam's `lr` does. By default a probe of 100 steps measures
            it before the first step.
        decay: Whether ηx, given or measured, falls to a hundredth along a cosine over the Trainer's run. A scheduler
            takes the cosine's place, and starts from the measured step size. A run of unknown length has no decay.
        lr_dual: A fixed step size along Vy itself, in place of the adaptive dual step.
        dual_factor: The dual groups' `lr`, which multiplies either kind of step. By default 0.05, or 1 with `lr_dual`.
        betas: β₁ and β₂, by default 0.9 and 0.99. Momentum delays the response of x to y, which can make the two
            circle. So β₁ defaults to 0.5 if the dual is a network or multipliers, or if it is a simplex and x has at
            most 2,000 entries.
        eps: ε. By default a thousandth of the agent's mean √S, so that the objective's units do not matter.
        weight_decay: λ, decoupled as in AdamW.
        estimator: `STORM` or `SPIDER`, which gives D. By default `STORM(1)`, the plain gradient. For a simplex of over
            1,000 entries it is `STORM(0.1)`, since a batch holds few of them and STORM remembers the others.
        constraint_tolerance: By how much a constraint with a multiplier y ≥ 0 may be exceeded at the end of a run,
            beyond which `fit` raises a `ConstraintError`. By default a quarter of the constraint's noise from step to
            step, and at least 0.3% of the furthest that it has been from its bound.
        primal_prox: The proximal operator of g, the regulariser or constraint on x.
        dual_prox: The proximal operator of h, the regulariser or constraint on y.
    """

    # Its parts: `step_size` manages the primal step size and its decay, `duals` the step rule of each dual group, and
    # `plan` chooses between an exchange in every step and the two kinds of round.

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
        unset_betas = (0.9, 0.99)  # A placeholder, found again by identity once the kind of dual is known.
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
        super().__init__(
            primal,
            dual,
            lr_primal=Unset() if lr_primal is None else lr_primal,
            lr_dual=Unset() if dual_factor is None else dual_factor,
            primal_prox=primal_prox,
            dual_prox=dual_prox,
        )
        for group in self.param_groups:
            if group["role"] != "dual":
                continue
            fixed = group.setdefault("lr_dual", lr_dual)
            if fixed is not None:
                check_step_size("dual", fixed)
            if isinstance(group["lr"], Unset):
                group["lr"] = DUAL_FACTOR if fixed is None else float(fixed > 0)

        self.duals = Duals(self)
        self.plan = StepPlan(self.duals)
        defaults = defaults_for(self.duals, primal_entries(self.param_groups))
        self._own_estimator = estimator is None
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
        # The saved step sizes were chosen for the saved β, so a default estimator takes that β back.
        if self._own_estimator and state_dict["storm_beta"] is not None:
            self.estimator = replace(self.estimator, beta=state_dict["storm_beta"])  # type: ignore[type-var]
