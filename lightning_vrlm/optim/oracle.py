"""How a method asks for gradients."""

from typing import NamedTuple, Protocol

from torch import Tensor


class Pair(NamedTuple):
    """A primal tensor `x` and a dual tensor `y`, each of shape `[local agents, size]`: a point, or a gradient."""

    x: Tensor
    y: Tensor


class Oracle(Protocol):
    """Gives a method each local agent's gradient G of its own objective, at its own row of a point.

    Within a step, all calls share one mini-batch B and one set of random draws. Each result belongs to the caller.
    """

    def gradient(self, at: Pair) -> Pair:
        """The gradient G(at; B) on this step's mini-batch."""

    def difference(self, at: Pair, previous: Pair, weight: float) -> Pair:
        """The difference G(at; B) − weight · G(previous; B) of two gradients on this step's mini-batch."""

    def large_gradient(self, at: Pair, batches: int | None) -> Pair:
        """G(at) on that many mini-batches, starting with B, or on the agent's whole shard if `batches` is None."""

    def batches_per_pass(self) -> int:
        """The number of mini-batches in a pass over the largest shard, which suits as the `count` of `component`.

        It is at most the number of examples in the smallest shard.
        """

    def component(self, at: Pair, number: int, count: int) -> Pair:
        """G(at) on one of `count` fixed parts of the shard, weighted so that all parts' mean is the exact gradient."""
