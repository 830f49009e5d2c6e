"""The adaptive method's two ways to spend the steps between exchanges."""

import math
from collections.abc import Callable, Sequence
from types import SimpleNamespace
from typing import Any, cast

from torch import Tensor

from lightning_vrlm.gossip.mixing import Gossip
from lightning_vrlm.optim.accumulation import Accumulation
from lightning_vrlm.optim.directions import Adam
from lightning_vrlm.optim.method import Method
from lightning_vrlm.optim.rounds import Pace, Round
from lightning_vrlm.optim.side import Heading
from lightning_vrlm.optim.state import State

DualHeading = Callable[[Any, Tensor], Heading]
"""The dual's heading, given the state and a copy of Vy."""

_MOST_PRIMAL_STEPS, _MOST_DUAL_STEPS = 3.2, 5  # that one step after a round stands for
_MOST_SPAN = 10  # steps, by which S ages in a round


class LocalSteps:
    """Both sides step along their corrected gradient in every step, as `rounds` describes.

    Args:
        simplices: For each dual block, whether it is one.
    """

    def __init__(self, state: State, pace: Pace, simplices: Sequence[bool]) -> None:
        self._pace, self._simplices = pace, simplices
        self._primal = Round(pace, state.x, "x", "tracker_x")
        self._dual = Round(Pace(pace.every), state.y, "y", "tracker_y")
        _keep_in(state, self._primal.memory, self._dual.memory)

    def update(self, method: Method, state: Any, gossip: Gossip, dual_heading: DualHeading) -> None:
        pace, primal, dual, (x, y) = self._pace, self._primal, self._dual, state.point
        if pace.receives(gossip.step):
            gossip.settle()
            x, y = primal.receive(x), dual.receive(y)
        primal.corrected(state.estimate_x, state.tracker)
        dual.corrected(state.estimate_y, state.tracker_y)
        if pace.sends(gossip.step):
            gossip.post([primal.arrive, dual.arrive], **primal.message(x), **dual.message(y))
        heading = method.direction.advance(state, method.primal, state.tracker)
        primal.travel(x, -1)
        primal.travel(method.primal.step(x, heading.shortened(primal.share), out=state.x), 1)
        heading = dual_heading(state, state.tracker_y.clone())
        # A multiplier that outruns x circles with it. A simplex is bounded, and would only lag.
        for divisor, simplex in zip(heading.divisors or (), self._simplices, strict=True):
            cast("Tensor", divisor).div_(1 - pace.momentum if simplex else primal.share)
        method.dual.step(y, heading, out=state.y)


class OneStepARound:
    """Both sides stand still while the gradients add up, as `accumulation` describes."""

    def __init__(self, state: State, pace: Pace, acceleration: tuple[float, float]) -> None:
        alpha, beta = acceleration
        self._pace = pace
        self._primal = Accumulation(pace, state.x, "x", alpha, beta)
        self._dual = Accumulation(pace, state.y, "y", alpha, 0)
        _keep_in(state, self._primal.memory, self._dual.memory)

    def update(self, method: Method, state: Any, gossip: Gossip, dual_heading: DualHeading) -> None:
        pace, primal, dual = self._pace, self._primal, self._dual
        primal.add(state.estimate_x, gossip.step)
        dual.add(state.estimate_y, gossip.step)
        if pace.sends(gossip.step):
            gossip.post([primal.arrive, dual.arrive], **primal.message(state.x), **dual.message(state.y))
        if not pace.receives(gossip.step) or state.step - state.began < pace.delay:
            return
        gossip.settle()
        x, y = primal.receive(state.x, state.tracker), dual.receive(state.y, state.tracker_y)
        rounds = max(state.step // pace.every - 1, 0)
        means = SimpleNamespace(momentum=state.momentum, squares=state.squares, step=rounds)
        heading = cast("Adam", method.direction).advance(
            means, method.primal, state.tracker, min(pace.every, _MOST_SPAN)
        )
        # The batch is K times as large, for which Adam's step grows by √K, until the curvature bounds it.
        method.primal.step(x, heading.shortened(min(math.sqrt(pace.every), _MOST_PRIMAL_STEPS)), out=state.x)
        heading = dual_heading(state, state.tracker_y.clone())
        method.dual.step(y, heading.shortened(min(max(pace.every / 3, 1), _MOST_DUAL_STEPS)), out=state.y)


def _keep_in(state: State, *memories: dict[str, Tensor]) -> None:
    """Let the state own both sides' memory, in place of any earlier rounds', so that checkpoints hold it."""
    for name in [name for name in state.tensors() if name.startswith("round_")]:
        delattr(state, name)
    for side, memory in zip("xy", memories, strict=True):
        for name, rows in memory.items():
            setattr(state, key := f"round_{name}_{side}", rows)
            memory[name] = getattr(state, key)
