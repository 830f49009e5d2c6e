"""The adaptive method's three ways to take a step: with an exchange in each, or in either kind of round.

Each works in the memory of the gradient that it is given, which becomes V and then P.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, cast

from torch import Tensor

from lightning_vrlm.gossip.mixing import Gossip
from lightning_vrlm.optim.accumulation import Accumulation, acceleration
from lightning_vrlm.optim.directions import Adam
from lightning_vrlm.optim.method import Method
from lightning_vrlm.optim.oracle import Pair
from lightning_vrlm.optim.rounds import Pace, Round
from lightning_vrlm.optim.side import Heading
from lightning_vrlm.optim.state import State, kept
from lightning_vrlm.optim.tracking import Tracked, Tracker, mix_and_track_

DualHeading = Callable[[Tensor], Heading]
"""The dual's heading, given Vy, which it overwrites."""

_MOST_PRIMAL_STEPS, _MOST_DUAL_STEPS = 3.2, 5  # that one step after a round stands for
_MOST_SPAN = 10  # steps, by which S ages in a round


class EveryStep:
    """The equations of `AdaptiveVRLM` as they stand.

    Args:
        gain: That of `catching_up`.
    """

    def __init__(self, state: State, gossip: Gossip, gain: float) -> None:
        names = {"correction": "correction_x", "catch_up": "catch_up"}
        self._primal = Tracker(gossip, lambda name: kept(state, names[name], state.x), gain)
        self._dual = Tracker(gossip, lambda name: kept(state, f"{name}_y", state.y))

    def update(self, method: Method, state: Any, gradient: Pair, gossip: Gossip, dual_heading: DualHeading) -> None:
        mix_and_track_(
            gossip,
            x=Tracked(method.primal, state.x, gradient.x, self._primal),
            y=Tracked(method.dual, state.y, gradient.y, self._dual),
        )
        heading = cast("Adam", method.direction).advance_(state, method.primal, gradient.x, state.step)
        method.primal.step(state.x, heading, out=state.x)
        method.dual.step(state.y, dual_heading(gradient.y), out=state.y)


class LocalSteps:
    """Both sides step along their corrected gradient in every step, as `rounds` describes.

    Args:
        simplices: For each dual block, whether it is one.
    """

    def __init__(self, state: State, pace: Pace, simplices: Sequence[bool]) -> None:
        self._pace, self._simplices = pace, simplices
        self._primal = Round(pace, state.x, "x", "tracker_x", _memory_in(state, "x"))
        self._dual = Round(Pace(pace.every), state.y, "y", "tracker_y", _memory_in(state, "y"))

    def update(self, method: Method, state: Any, gradient: Pair, gossip: Gossip, dual_heading: DualHeading) -> None:
        pace, primal, dual, (x, y) = self._pace, self._primal, self._dual, state.point
        if pace.receives(gossip.step):
            gossip.settle()
            primal.receive(partial(method.primal.add_, x))
            dual.receive(partial(method.dual.add_, y))
        primal.correct_(gradient.x)
        dual.correct_(gradient.y)
        if pace.sends(gossip.step):
            Round.post(gossip, {primal: x, dual: y})
        heading = cast("Adam", method.direction).advance_(state, method.primal, gradient.x, state.step)
        primal.travel(x, -1)
        primal.travel(method.primal.step(x, heading.shortened(primal.share), out=x), 1)
        heading = dual_heading(gradient.y)
        # A multiplier that outruns x circles with it. A simplex is bounded, and would only lag.
        for divisor, simplex in zip(heading.divisors or (), self._simplices, strict=True):
            cast("Tensor", divisor).div_(1 - pace.momentum if simplex else primal.share)
        method.dual.step(y, heading, out=y)


class OneStepARound:
    """Both sides stand still while the gradients add up, as `accumulation` describes."""

    def __init__(self, state: State, pace: Pace, gossip: Gossip) -> None:
        alpha, beta = acceleration(gossip)
        self._pace = pace
        self._primal = Accumulation(pace, state.x, "x", alpha, beta, _memory_in(state, "x"))
        self._dual = Accumulation(pace, state.y, "y", alpha, 0, _memory_in(state, "y"))

    def update(self, method: Method, state: Any, gradient: Pair, gossip: Gossip, dual_heading: DualHeading) -> None:
        pace, primal, dual, (x, y) = self._pace, self._primal, self._dual, state.point
        primal.add(gradient.x, gossip.step)
        dual.add(gradient.y, gossip.step)
        if pace.sends(gossip.step):
            gossip.post([primal.arrive, dual.arrive], **primal.message(x, gradient.x), **dual.message(y, gradient.y))
        if not pace.receives(gossip.step) or state.step - state.began < pace.delay:
            return
        gossip.settle()
        method.primal.add_(x, primal.receive(gradient.x))
        method.dual.add_(y, dual.receive(gradient.y))
        rounds, span = max(state.step // pace.every - 1, 0), min(pace.every, _MOST_SPAN)
        heading = cast("Adam", method.direction).advance_(state, method.primal, gradient.x, rounds, span)
        # The batch is K times as large, for which Adam's step grows by √K, until the curvature bounds it.
        method.primal.step(x, heading.shortened(min(math.sqrt(pace.every), _MOST_PRIMAL_STEPS)), out=x)
        heading = dual_heading(gradient.y)
        method.dual.step(y, heading.shortened(min(max(pace.every / 3, 1), _MOST_DUAL_STEPS)), out=y)


def _memory_in(state: State, side: str) -> Callable[[str, Tensor], Tensor]:
    return lambda name, like: kept(state, f"round_{name}_{side}", like)
