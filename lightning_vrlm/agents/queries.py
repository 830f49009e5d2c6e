"""The interface between the oracle and the ways to take gradients: looped, batched or in turns."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol

from torch import Tensor

from lightning_vrlm.agents.results import Tally
from lightning_vrlm.data.draws import Draw, Draws
from lightning_vrlm.optim.oracle import Pair

Objective = Callable[[Any, Draw], dict[str, Any]]
"""An agent's named scalars on a mini-batch, at the module's present values. One is called `train/objective`."""

Terms = list[tuple[float, Pair]]
"""A sum of gradients: the current point with factor 1, then at most one other."""


@dataclass
class Query:
    """Asks for Σ factor · G(point) in `out`, and for the objective's values at the first point in `tally`.

    Attributes:
        local: The agents that the rows stand for.
        seed: Gives the seed of an agent's random draws.
        move_buffers: Whether what the objective does to its buffers at the first point is kept.
        measure: Whether `tally` wants the size of the gradient at the first point.
    """

    terms: Terms
    out: Pair
    local: range
    seed: Callable[[int], int]
    tally: Tally
    move_buffers: bool = False
    measure: bool = False

    def rows(self, draws: Draws) -> slice:
        """The rows of `out` that belong to the agents of `draws`."""
        return slice(draws.agents.start - self.local.start, draws.agents.stop - self.local.start)

    def note_size(self, gradients: list[Tensor]) -> None:
        if self.measure:
            self.tally.gradient_size += sum(gradient.norm().square() for gradient in gradients)


class Gradients(Protocol):
    """A way to answer a query, for the agents that `draws` has mini-batches of."""

    def write(self, query: Query, draws: Draws) -> None: ...

    def describe(self) -> str:
        """How the agents are evaluated, and why, for a user to read."""
