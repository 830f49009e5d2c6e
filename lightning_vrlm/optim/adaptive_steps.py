"""The adaptive method's three ways to take a step: with an exchange in each, or in either kind of round.

To save memory, each overwrites the gradient that it is given: first with the tracker V, and then with Adam's divisor P.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, cast

from torch import Tensor

from lightning_vrlm.gossip.mixing import Gossip
from lightning_vrlm.optim.accumulation import Accumulation, acceleration
from lightning_vrlm.optim.adaptive_duals import Duals
from lightning_vrlm.optim.directions import Adam
from lightning_vrlm.optim.method import Method
from lightning_vrlm.optim.oracle import Pair
from lightning_vrlm.optim.rounds import Round, RoundTiming
from lightning_vrlm.optim.side import Heading
from lightning_vrlm.optim.state import State, kept
from lightning_vrlm.optim.tracker_acceleration import catch_up_gain
from lightning_vrlm.optim.tracking import Tracked, Tracker, mix_and_track_

DualHeading = Callable[[Tensor, Tensor], Heading]
"""The dual's heading, given Vy, which it overwrites, and y."""

# With one step a round, the most by which that step is longer than an ordinary one.
_MOST_PRIMAL_STEPS = 3.2
_MOST_DUAL_STEPS = 5
_MOST_SPAN = 10  # Adam's S forgets in one round as it would in K steps, but in no more than this many.


class EveryStep:
    """A step with an exchange, exactly as in the equations of `AdaptiveVRLM`.

    Args:
        gain: The gain of the primal tracker's acceleration, from `catch_up_gain`.
    """

    def __init__(self, state: State, gossip: Gossip, gain: float) -> None:
        names = {"correction": "correction_x", "catch_up": "catch_up"}
        self._primal = Tracker(gossip, lambda name: kept(state, names[name], state.x), gain)
        self._dual = Tracker(gossip, lambda name: kept(state, f"{name}_y", state.y))

    def update(self, method: Method, state: Any, gradient: Pair, gossip: Gossip, dual_heading: DualHeading) -> None:
        unmixed = state.y.clone()
        mix_and_track_(
            gossip,
            x=Tracked(method.primal, state.x, gradient.x, self._primal),
            y=Tracked(method.dual, state.y, gradient.y, self._dual),
        )
        heading = cast("Adam", method.direction).advance_(state, method.primal, gradient.x, state.step)
        method.primal.step(state.x, heading, out=state.x)
        method.dual.step(state.y, dual_heading(gradient.y, unmixed), out=state.y)


class LocalSteps:
    """Both sides step along their corrected gradient in every step, as `rounds` describes. The dual has no momentum.

    Args:
        simplices: For each dual group, whether it is a simplex.
    """

    def __init__(self, state: State, timing: RoundTiming, simplices: Sequence[bool]) -> None:
        self._timing, self._simplices = timing, simplices
        self._primal = Round(timing, state.x, "x", "tracker_x", _memory_in(state, "x"))
        self._dual = Round(RoundTiming(timing.every), state.y, "y", "tracker_y", _memory_in(state, "y"))

    def update(self, method: Method, state: Any, gradient: Pair, gossip: Gossip, dual_heading: DualHeading) -> None:
        timing, primal, dual = self._timing, self._primal, self._dual
        x, y = state.point
        if timing.receives(gossip.step):
            gossip.settle()
            primal.receive(partial(method.primal.add_, x))
            dual.receive(partial(method.dual.add_, y))
        primal.correct_(gradient.x)
        dual.correct_(gradient.y)
        if timing.sends(gossip.step):
            Round.post(gossip, {primal: x, dual: y})
        heading = cast("Adam", method.direction).advance_(state, method.primal, gradient.x, state.step)
        primal.travel(x, -1)
        method.primal.step(x, heading.shortened(primal.share), out=x)
        primal.travel(x, 1)
        heading = dual_heading(gradient.y, y)
        # The dual's step is scaled like the primal's, since a multiplier that outruns x makes both oscillate. A simplex
        # is bounded and would only lag, so its step is scaled by 1 − m alone.
        for divisor, simplex in zip(heading.divisors or (), self._simplices, strict=True):
            cast("Tensor", divisor).div_(1 - timing.momentum if simplex else primal.share)
        method.dual.step(y, heading, out=y)


class OneStepARound:
    """Both sides stand still while the gradients add up, as `accumulation` describes.

    The one step of a round of K is √K times as long for x, and K/3 times as long for y, within the bounds above.
    """

    def __init__(self, state: State, timing: RoundTiming, gossip: Gossip) -> None:
        alpha, beta = acceleration(gossip)
        self._timing = timing
        self._primal = Accumulation(timing, state.x, "x", alpha, beta, _memory_in(state, "x"))
        self._dual = Accumulation(timing, state.y, "y", alpha, 0, _memory_in(state, "y"))

    def update(self, method: Method, state: Any, gradient: Pair, gossip: Gossip, dual_heading: DualHeading) -> None:
        timing, primal, dual = self._timing, self._primal, self._dual
        x, y = state.point
        primal.add(gradient.x, gossip.step)
        dual.add(gradient.y, gossip.step)
        if timing.sends(gossip.step):
            gossip.post([primal.arrive, dual.arrive], **primal.message(x, gradient.x), **dual.message(y, gradient.y))
        if not timing.receives(gossip.step) or state.step - state.began < timing.delay:
            return
        gossip.settle()
        method.primal.add_(x, primal.receive(gradient.x))
        method.dual.add_(y, dual.receive(gradient.y))
        rounds = max(state.step // timing.every - 1, 0)
        span = min(timing.every, _MOST_SPAN)
        heading = cast("Adam", method.direction).advance_(state, method.primal, gradient.x, rounds, span)
        # The batch is K times as large, for which Adam's step grows by √K, until the curvature bounds it.
        method.primal.step(x, heading.shortened(min(math.sqrt(timing.every), _MOST_PRIMAL_STEPS)), out=x)
        heading = dual_heading(gradient.y, y)
        method.dual.step(y, heading.shortened(min(max(timing.every / 3, 1), _MOST_DUAL_STEPS)), out=y)


class StepPlan:
    """Chooses among `EveryStep`, `LocalSteps` and `OneStepARound`, and holds the chosen one.

    Attributes:
        accumulating: Whether rounds have one step each, or None until the agents' gradients have been compared.
    """

    def __init__(self, duals: Duals) -> None:
        self._duals = duals
        self.accumulating: bool | None = None
        self._timing: RoundTiming | None = None
        self._steps: EveryStep | LocalSteps | OneStepARound | None = None

    def prepare(self, gossip: Gossip) -> None:
        self._timing = RoundTiming.of(gossip, self._duals.have_a_network) if gossip.in_rounds else None
        self._steps = None  # Built in the first step, so that its tensors take no memory during the probe.

    @property
    def undecided(self) -> bool:
        """Whether the run is in rounds, and `decide` has yet to be called."""
        return self._timing is not None and self.accumulating is None

    def decide(self, accumulate: bool) -> None:
        """Choose the kind of round. Multipliers keep their local steps, since they need many to find their size."""
        self.accumulating = accumulate and self._duals.only_simplices_move

    @property
    def one_step_a_round(self) -> bool:
        return self._timing is not None and bool(self.accumulating)

    @property
    def local_share(self) -> float:
        """The fraction of ηx that a local step takes. In rounds, the outer momentum adds the rest."""
        return 1 - self._timing.momentum if self._timing else 1.0

    def steps(self, state: State, gossip: Gossip) -> EveryStep | LocalSteps | OneStepARound:
        self._steps = self._steps or self._make(state, gossip)
        return self._steps

    def _make(self, state: State, gossip: Gossip) -> EveryStep | LocalSteps | OneStepARound:
        if self._timing is None:
            # No acceleration in a game between networks: it amplifies their oscillation.
            return EveryStep(state, gossip, 0.0 if self._duals.runs_a_network else catch_up_gain(gossip))
        if self.accumulating:
            return OneStepARound(state, self._timing, gossip)
        return LocalSteps(state, self._timing, self._duals.simplices)


def _memory_in(state: State, side: str) -> Callable[[str, Tensor], Tensor]:
    return lambda name, like: kept(state, f"round_{name}_{side}", like)
