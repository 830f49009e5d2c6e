"""The mini-batches of one step, and the further ones that a method may ask for."""

from collections.abc import Callable, Iterator
from typing import Any

from lightning_vrlm.data.draws import Draws
from lightning_vrlm.data.training import TrainingData

Numbered = tuple[int, Draws]
"""Mini-batches, and their number within the step or the pass. The number seeds the objective's random draws."""

Prepare = Callable[[int, Draws], Draws]


def as_they_are(number: int, draws: Draws) -> Draws:
    return draws


def _counted(draws: Draws) -> Draws:
    """Return the draws, or raise if a batch's number of samples is only a guess."""
    if not draws.stacked and any(draw.guessed for draw in draws.each):
        raise ValueError(
            "This method weights the parts of a large batch by their samples, but a ready-made batch has no arrays, "
            "or arrays of different lengths. Give it an integer `batch_size`, as a key or an attribute, or let a "
            "DataLoader collate it."
        )
    return draws


class Batches:
    """A step's own mini-batches, and access to more. `batches[i]` is the i-th local agent's first mini-batch.

    Args:
        prepare: Makes mini-batches ready for the module, for instance by moving them to its device.
    """

    def __init__(self, source: TrainingData, own: list[Draws], prepare: Prepare = as_they_are) -> None:
        self._source, self._prepare = source, prepare
        self.own = [prepare(number, draws) for number, draws in enumerate(own)]

    def prepared(self, prepare: Prepare) -> "Batches":
        return Batches(self._source, self.own, prepare)

    def at_least(self, count: int) -> Iterator[Numbered]:
        """The step's own mini-batches, and then newly drawn ones until there have been `count`."""
        yield from enumerate(self.own)
        for number in range(len(self.own), count):
            yield number, self._prepare(number, _counted(self._source.draw(self.own[0].owners)))

    def whole_pass(self) -> Iterator[Numbered]:
        return (
            (number, self._prepare(number, _counted(draws)))
            for number, draws in self._source.whole_pass(self.own[0].owners)
        )

    def per_pass(self) -> int:
        """The mini-batches in an epoch, but no more than the smallest shard has samples."""
        return min(self._source.length or 1, *(size or 1 for size in self._source.sizes))

    def component(self, number: int, count: int) -> tuple[Draws, list[float]]:
        """One of each local agent's `count` fixed mini-batches, and each one's size over that agent's mean size."""
        draws, sizes = self._source.component(number, count), self._source.sizes
        weights = [count * size / (sizes[agent] or 1) for agent, size in zip(draws.agents, draws.sizes, strict=True)]
        return self._prepare(0, draws), weights

    def __len__(self) -> int:
        return len(self.own[0].agents)

    def __getitem__(self, row: int) -> Any:
        return self.own[0].each[row].batch

    def __iter__(self) -> Iterator[Any]:
        return (draw.batch for draw in self.own[0].each)
