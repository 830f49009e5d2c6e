"""VRLM with step sizes that set themselves."""

import math
import sys
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from types import SimpleNamespace
from typing import Any

import torch
from torch import Tensor

from lightning_vrlm.gossip.mixing import Gossip
from lightning_vrlm.optim.adaptive_steps import EveryStep, LocalSteps, OneStepARound
from lightning_vrlm.optim.catching_up import catch_up_gain
from lightning_vrlm.optim.directions import Adam
from lightning_vrlm.optim.dual_steps import (
    LARGE_SIMPLEX,
    DualStep,
    MultiplierStep,
    NetworkStep,
    SimplexStep,
    WeightStep,
    bounded_below,
    simplex_share,
    starts_as_weights,
    step_for,
)
from lightning_vrlm.optim.estimators import STORM, Estimator, require_estimator
from lightning_vrlm.optim.method import Method, Parameters, check_step_size
from lightning_vrlm.optim.oracle import Oracle
from lightning_vrlm.optim.rounds import Pace
from lightning_vrlm.optim.side import Heading, ProxMap
from lightning_vrlm.optim.step_size import StepSize, Unset, private_factor, share_left

DUAL_MEMORY = "dual_"  # begins the names of what the dual steps keep in the state
_DUAL_FACTOR = 0.05
_SMALL_MODEL = 2000  # entries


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
    """

    setting_names = ("estimator",)
    _steps: EveryStep | LocalSteps | OneStepARound | None = None
    _accumulates: bool | None = None  # in rounds, in place of local steps. None until the agents have been compared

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
        for group in self._groups("dual"):
            if (fixed := group.setdefault("lr_dual", lr_dual)) is not None:
                check_step_size("dual", fixed)
            if isinstance(group["lr"], Unset):
                group["lr"] = _DUAL_FACTOR if fixed is None else float(fixed > 0)

        for group, columns in self.dual.blocks:
            if starts_as_weights(group, self.dual.flatten()[columns]):  # A resumed run no longer shows how it began.
                self.group_state(group)["weights"] = True
        rules = list(zip(self.dual.blocks, self._rules(self.dual.flatten()[None]), strict=True))
        simplices = [columns.stop - columns.start for (_, columns), rule in rules if isinstance(rule, SimplexStep)]
        quick = any(not isinstance(rule, SimplexStep | WeightStep) and rule.reach.any() for _, rule in rules)
        self._own_estimator = estimator is None
        if estimator is None:  # A batch holds few of a large simplex's entries, and STORM remembers the others.
            estimator = STORM(0.1 if max(simplices, default=0) > LARGE_SIMPLEX else 1.0)
        self.estimator = require_estimator(estimator)
        smoothing = math.sqrt(max(getattr(estimator, "beta", 0), 0.1))
        self.step_size = StepSize(self.param_groups, 0.49 if quick else 1.35, smoothing, decay)
        entries = self.step_size.entries
        for settings in (
            (self.direction.defaults, self.defaults, *self.param_groups)
            if quick or (simplices and entries <= _SMALL_MODEL)
            else ()
        ):
            if settings.get("betas") is unset_betas:
                settings["betas"] = (0.5, 0.99)

    @property
    def label(self) -> str:
        return f"{super().label}-{type(self.estimator).__name__}"

    def _groups(self, role: str) -> list[dict[str, Any]]:
        return [group for group in self.param_groups if group["role"] == role]

    def _rules(self, y: Tensor) -> list[DualStep]:
        rules = ((group, step_for(group, y[:1, columns])) for group, columns in self.dual.blocks)
        return [
            WeightStep(rule.reach, climbs=False) if "weights" in self.group_state(group) else rule
            for group, rule in rules
        ]

    def prepare(self, gossip: Gossip) -> None:
        self._pace = Pace.of(gossip, self.against_a_network) if gossip.in_rounds else None
        self._keeps_correction = not (gossip.in_rounds or gossip.averages)

    @property
    def against_a_network(self) -> bool:
        return any(isinstance(rule, NetworkStep) for rule in self._rules(self.dual.flatten()[None]))

    @property
    def local_share(self) -> float:
        """Of ηx, which a step takes by itself. In rounds, the outer momentum adds the rest."""
        return 1 - self._pace.momentum if self._pace else 1.0

    @property
    def accumulates(self) -> bool:
        """Whether it takes one step a round."""
        return self._pace is not None and bool(self._accumulates)

    @property
    def rounds_unplanned(self) -> bool:
        return self._pace is not None and self._accumulates is None

    def plan_rounds(self, accumulate: bool) -> None:
        """Before the first step. Multipliers keep their local steps, since they need many to find their size."""
        moving = (rule for rule, _ in self._dual_steps if rule.reach.any())
        self._accumulates = accumulate and all(isinstance(rule, SimplexStep) for rule in moving)

    def initialize(self, state: Any) -> None:
        if self.estimator.remembers:
            self.estimator.initialize(state)
        self._steps = None  # Their memory is made in the first step, so that the probe can have it until then.
        self._dual_steps: list[tuple[DualStep, SimpleNamespace]] = []
        for index, (rule, (_, columns)) in enumerate(zip(self._rules(state.y), self.dual.blocks, strict=True)):
            memory = SimpleNamespace()
            for name, width in rule.widths(columns.stop - columns.start).items():
                setattr(state, key := f"{DUAL_MEMORY}{index}_{name}", state.y.new_zeros(len(state.y), width))
                setattr(memory, name, getattr(state, key))
            self._dual_steps.append((rule, memory))

    def update(self, state: Any, oracle: Oracle, gossip: Gossip) -> None:
        gradient = self.estimator.estimate(state, oracle)
        self._steps = self._steps or self._make_steps(state, gossip)
        self._steps.update(self, state, gradient, gossip, partial(self._dual_heading, state, gradient.y.clone()))

    def _make_steps(self, state: Any, gossip: Gossip) -> EveryStep | LocalSteps | OneStepARound:
        if self._pace is None:
            # A game between networks never comes to rest, and any acceleration would only feed its swings.
            game = any(isinstance(rule, NetworkStep) for rule, _ in self._dual_steps)
            return EveryStep(state, gossip, 0.0 if game else catch_up_gain(gossip))
        if self._accumulates:
            return OneStepARound(state, self._pace, gossip)
        return LocalSteps(state, self._pace, [isinstance(rule, SimplexStep) for rule, _ in self._dual_steps])

    def _dual_heading(self, state: Any, own: Tensor, rows: Tensor) -> Heading:
        """`own` is Dy. `rows` is Vy, and becomes d."""
        primal = max((share_left(group) for group, _ in self.primal.blocks), default=1.0) or 1.0
        primal = min(primal, self.step_size.share)
        divisors: list[Tensor | None] = []
        for (group, columns), (rule, memory) in zip(self.dual.blocks, self._dual_steps, strict=True):
            if group.get("lr_dual") is None:
                rule.observe(memory, own[:, columns])
                # y must not outrun x, so it follows the primal step's decay as far as its own `lr` has not.
                decay = min(primal / (share_left(group) or 1.0), 1.0)
                rows[:, columns], divisor = rule.advance(
                    memory, rows[:, columns], state.y[:, columns], state.squares, decay
                )
            else:
                divisor = torch.full_like(rows[:, :1], group["lr_dual"]).reciprocal_()
            divisors.append(divisor)
        return Heading(rows, divisors)

    def multipliers(self) -> list[tuple[slice, SimpleNamespace]]:
        """The columns and the memory of each shared group whose step sets itself, and that may price inequalities."""
        return [
            (columns, memory)
            for (group, columns), (rule, memory) in zip(self.dual.blocks, self._dual_steps, strict=True)
            if type(rule) is MultiplierStep and bounded_below(group) and group["shared"]
            if group.get("lr_dual") is None and self.dual.has_moved(group)
        ]

    def examine_weights(self, linear_entries: Callable[[], Tensor]) -> None:
        """Before the first step, tell weights from entries that the objective damps, which have best values."""
        for (_, columns), (rule, memory) in zip(self.dual.blocks, self._dual_steps, strict=True):
            if isinstance(rule, WeightStep) and not linear_entries()[columns].all():
                memory.multipliers.fill_(1)

    def dual_for_trials(self, y: Tensor) -> Tensor:
        """y as the probe holds it. A network is set to 0, since one that stands still is fooled by any long step."""
        held = y.clone()
        for (_, columns), rule in zip(self.dual.blocks, self._rules(y), strict=True):
            if isinstance(rule, NetworkStep):
                held[:, columns] = 0
        return held

    def suit_privacy(self, steps: float) -> dict[int, float]:
        factors = self.step_size.for_privacy(steps)
        slower = simplex_share(sys.maxsize) / simplex_share(self.step_size.entries)
        places = {id(group): place for place, group in enumerate(self.param_groups)}
        for (group, _), rule in zip(self.dual.blocks, self._rules(self.dual.flatten()[None]), strict=True):
            if isinstance(rule, SimplexStep) and group["lr_dual"] is None:
                factors[places[id(group)]] = private_factor(steps) * slower
        return factors

    def anneal(self, progress: float) -> None:
        self.step_size.anneal(progress, self.group_state)

    def lasting(self, saved: dict[str, Tensor]) -> dict[str, Tensor]:
        return super().lasting(saved) | {name: rows for name, rows in saved.items() if name.startswith(DUAL_MEMORY)}

    def upgrade(self, saved: dict[str, Tensor]) -> dict[str, Tensor]:
        # Multipliers had no first climb then, and must not begin one in the middle of the run.
        stems = [name.removesuffix("largest") for name in saved if name.endswith("_largest")]
        saved = {f"{stem}turned": torch.ones_like(saved[f"{stem}largest"]) for stem in stems} | saved
        if "tracker" not in saved:
            return saved
        # The trackers were stored whole. Where a file has `pull`, Dy was not tracked, and its correction starts at 0.
        if self._keeps_correction:
            saved["correction_x"] = saved["tracker"] - saved["estimate_x"]
            saved["correction_y"] = saved.get("tracker_y", saved["estimate_y"]) - saved["estimate_y"]
        unused = {"tracker", "tracker_y", "pull", "size", "own_size"}
        if not self.estimator.remembers:
            unused |= {"estimate_x", "estimate_y", "previous_x", "previous_y"}
        return {name: rows for name, rows in saved.items() if name not in unused}

    def state_dict(self) -> dict[str, Any]:
        own = {"storm_beta": getattr(self.estimator, "beta", None), "step_size": self.step_size.state_dict()}
        return super().state_dict() | own | {"accumulates": self._accumulates}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        super().load_state_dict(state_dict)
        self._accumulates = bool(state_dict.get("accumulates"))
        self.step_size.load_state_dict(state_dict.get("step_size", {}))
        # The saved step sizes belong to the saved estimator. A file that does not say had 0.1 as its default.
        if self._own_estimator and (beta := state_dict.get("storm_beta", 0.1)) is not None:
            self.estimator = replace(self.estimator, beta=beta)  # type: ignore[type-var]
        for group in self._groups("dual"):
            if "automatic" in group:  # Without it, a stored `lr` was the whole step.
                group["lr_dual"] = None if group.pop("automatic") else 1.0
                group.pop("pull_unit", None)

    @property
    def consensus_advice(self) -> str:
        return "Lower `dual_factor`, or `lr_dual` if you set it; or use a better connected graph."
