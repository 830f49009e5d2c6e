"""Variance-reduced estimates D of the agents' local gradients."""

import math
import random
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

from lightning_vrlm.gossip.options import require_count
from lightning_vrlm.optim.directions import direction_for
from lightning_vrlm.optim.method import Method, Parameters, require_share
from lightning_vrlm.optim.oracle import Oracle, Pair
from lightning_vrlm.optim.side import ProxMap
from lightning_vrlm.optim.state import LikeX, LikeY, State


class Estimates(State):
    """The state of a method with an estimator: the estimate D, and the iterate at which it was last updated."""

    estimate_x: LikeX  # D
    estimate_y: LikeY
    previous_x: LikeX  # Zᵗ⁻¹
    previous_y: LikeY


class Trackers(Estimates):
    """The state of a method that tracks both gradients."""

    tracker_x: LikeX  # V
    tracker_y: LikeY


class Estimator(ABC):
    """The base class of the gradient estimators. An estimator keeps its estimate D in the state, from D⁻¹ = 0.

    A subclass defines `change`. Z stands for x and y together, and G(Z; B) for the gradient on the mini-batch B.
    """

    @property
    def remembers(self) -> bool:
        """Whether D depends on earlier steps. If not, `estimate` needs nothing in the state."""
        return True

    def initialize(self, state: Estimates) -> None:
        """Add the estimate and the previous iterate to the state."""
        state.declare(Estimates)
        state.previous_x, state.previous_y = state.point

    def estimate(self, state: Any, oracle: Oracle) -> Pair:
        """Bring D to the current iterate, and return a copy of it."""
        change = self.advance(state, oracle)
        return Pair(change.x.copy_(state.estimate_x), change.y.copy_(state.estimate_y))

    def advance(self, state: Estimates, oracle: Oracle) -> Pair:
        """Bring D to the current iterate, and return Dᵗ − Dᵗ⁻¹."""
        estimate, previous = Pair(state.estimate_x, state.estimate_y), Pair(state.previous_x, state.previous_y)
        if state.step == state.began > 0:
            change = self.restart(state.point, estimate, oracle)
        else:
            change = self.change(state.step, state.point, previous, estimate, oracle)
        state.estimate_x += change.x
        state.estimate_y += change.y
        state.previous_x, state.previous_y = state.point
        return change

    def restart(self, point: Pair, zero: Pair, oracle: Oracle) -> Pair:
        """Return a fresh D in the middle of a run, when agents have left or joined. `zero` is the reset estimate."""
        return self.change(0, point, point, zero, oracle)

    @abstractmethod
    def change(self, step: int, point: Pair, previous: Pair, estimate: Pair, oracle: Oracle) -> Pair:
        """Return Dᵗ − Dᵗ⁻¹, given Zᵗ as `point`, Zᵗ⁻¹ as `previous` and Dᵗ⁻¹ as `estimate`."""


@dataclass(frozen=True)
class STORM(Estimator):
    """The STORM gradient estimator: momentum with a correction for the move of the iterate.

    After a large-batch D⁰, each step takes two gradients on one mini-batch B:

        Dᵗ = G(Zᵗ; B) + (1 − β)(Dᵗ⁻¹ − G(Zᵗ⁻¹; B))

    Args:
        beta: β, from 0 to 1. At 1 the estimate is the plain mini-batch gradient, and a step takes only one gradient.
        initial_batches: The number of mini-batches in D⁰, or None for one exact pass over the agent's shard. They are
            evaluated one at a time, and weighted by their sizes.
    """

    beta: float
    initial_batches: int | None = 1

    def __post_init__(self) -> None:
        if not 0 <= self.beta <= 1:
            raise ValueError(f"STORM's `beta` must lie between 0 and 1, not {self.beta}.")
        if self.initial_batches is not None:
            require_count("STORM's `initial_batches`", self.initial_batches)

    @property
    def remembers(self) -> bool:
        return self.beta < 1

    def estimate(self, state: Any, oracle: Oracle) -> Pair:
        if self.remembers:
            return super().estimate(state, oracle)
        if state.step == state.began:
            return oracle.large_gradient(state.point, self.initial_batches)
        return oracle.gradient(state.point)

    def restart(self, point: Pair, zero: Pair, oracle: Oracle) -> Pair:
        # D's error lasts for 1/β steps. From one batch it would be far above the running D's, and set training back.
        steady = math.ceil(2 / max(self.beta, 0.01) - 1)
        batches = None if self.initial_batches is None else max(self.initial_batches, steady)
        return oracle.large_gradient(point, batches)

    def change(self, step: int, point: Pair, previous: Pair, estimate: Pair, oracle: Oracle) -> Pair:
        if step == 0:
            return oracle.large_gradient(point, self.initial_batches)
        return _subtract_(oracle.difference(point, previous, 1 - self.beta), estimate, self.beta)


@dataclass(frozen=True)
class SPIDER(Estimator):
    """The SPIDER gradient estimator: a large-batch gradient every q steps, and corrections to it in between.

    Between two refreshes, each step takes two gradients on one mini-batch B:

        Dᵗ = G(Zᵗ; B) + Dᵗ⁻¹ − G(Zᵗ⁻¹; B)

    Args:
        period: q, the number of steps from one refresh to the next.
        refresh_batches: The number of mini-batches in a refresh, or None for one exact pass over the agent's shard.
            They are evaluated one at a time, and weighted by their sizes.
    """

    period: int
    refresh_batches: int | None = None

    def __post_init__(self) -> None:
        require_count("SPIDER's `period`", self.period)
        if self.refresh_batches is not None:
            require_count("SPIDER's `refresh_batches`", self.refresh_batches)

    def change(self, step: int, point: Pair, previous: Pair, estimate: Pair, oracle: Oracle) -> Pair:
        if step % self.period == 0:
            return _subtract_(oracle.large_gradient(point, self.refresh_batches), estimate, 1)
        return oracle.difference(point, previous, 1)


@dataclass(frozen=True)
class LooplessSPIDER(Estimator):
    """A variant of `SPIDER` whose refreshes come at random, in the same steps for all agents.

    Args:
        probability: p, the chance of a refresh in each step after the first.
        refresh_batches: The mini-batches in a refresh, or None for one exact pass over the agent's shard.
        seed: Picks the steps that refresh, so that the agents agree on them without a message.
    """

    probability: float
    refresh_batches: int | None = None
    seed: int = 0

    def __post_init__(self) -> None:
        require_share("LooplessSPIDER's `probability`", self.probability)
        if self.refresh_batches is not None:
            require_count("LooplessSPIDER's `refresh_batches`", self.refresh_batches)

    def refreshes(self, step: int) -> bool:
        """Whether that step takes a large batch."""
        return step == 0 or random.Random(f"{self.seed} {step}").random() < self.probability

    def change(self, step: int, point: Pair, previous: Pair, estimate: Pair, oracle: Oracle) -> Pair:
        if self.refreshes(step):
            return _subtract_(oracle.large_gradient(point, self.refresh_batches), estimate, 1)
        return oracle.difference(point, previous, 1)


class VarianceReduced(Method):
    """The base class of the methods that step along a tracker V of the agents' variance-reduced estimates D.

    `momentum` and `scaling` send nothing more. With `scaling`, `lr_primal` takes the values that suit Adam.

    Args:
        primal: The parameters x, or groups of them, as in `Method`.
        dual: The parameters y, or groups of them, or `()` for plain minimisation.
        lr_primal: The primal step size ηx.
        lr_dual: The dual step size ηy. Leave it out if there is no dual.
        estimator: `STORM` or `SPIDER`, which gives D.
        primal_prox: The proximal operator of g, the regulariser or constraint on x.
        dual_prox: The proximal operator of h, the regulariser or constraint on y.
        momentum: β₁. Above 0, x steps along the bias-corrected M = β₁ M + (1 − β₁) Vx in place of Vx.
        scaling: β₂. If given, each entry's step is divided by the root of a running mean of Vx², as in Adam.
    """

    setting_names: tuple[str, ...] = ("estimator",)

    def __init__(
        self,
        primal: Parameters,
        dual: Parameters,
        *,
        lr_primal: float,
        lr_dual: float | None = None,
        estimator: Estimator,
        primal_prox: ProxMap | None = None,
        dual_prox: ProxMap | None = None,
        momentum: float = 0.0,
        scaling: float | None = None,
    ) -> None:
        self.estimator = require_estimator(estimator)
        self.direction = direction_for(momentum, scaling)
        super().__init__(
            primal, dual, lr_primal=lr_primal, lr_dual=lr_dual, primal_prox=primal_prox, dual_prox=dual_prox
        )

    @property
    def label(self) -> str:
        return f"{super().label}-{type(self.estimator).__name__}{self.direction.label}"

    def initialize(self, state: Any) -> None:
        self.estimator.initialize(state)


def require_estimator(estimator: Any) -> Estimator:
    if not isinstance(estimator, Estimator):
        raise TypeError(f"`estimator` must be like `STORM(beta=0.1)` or `SPIDER(period=100)`, not {estimator!r}.")
    return estimator


def _subtract_(pair: Pair, other: Pair, weight: float) -> Pair:
    return Pair(pair.x.sub_(other.x, alpha=weight), pair.y.sub_(other.y, alpha=weight))
