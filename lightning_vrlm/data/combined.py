"""One agent's `CombinedLoader` as a plain iterable of batches."""

import copy
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from lightning_vrlm.data.draws import Draw, length
from lightning_vrlm.data.samplers import Counted, announce_epoch
from lightning_vrlm.rules import Fact, refusal


def is_combined(loader: Any) -> bool:
    """Whether it is Lightning's `CombinedLoader`. The test goes by name, since this package imports no Lightning."""
    return any(kind.__name__ == "CombinedLoader" for kind in type(loader).__mro__)


class Combined:
    """Wraps a `CombinedLoader`. Each pass has its own iterators, so that a full pass can run within an epoch."""

    def __init__(self, loader: Any) -> None:
        self.given, self.members = loader, list(loader.flattened)
        # In sequential mode, an item is one member's batch (here the number 0) and not a collection of them.
        if len(self.members) > 1 and next(self._iterate([range(1)] * len(self.members)))[0] == 0:
            raise refusal(Fact.PER_AGENT, Fact.SEQUENTIAL_LOADERS)

    def __len__(self) -> int:
        if None in map(length, self.members):
            raise TypeError("A stream has no length.")
        return len(self._iterate([range(len(member)) for member in self.members]))

    def __iter__(self) -> Iterator[Any]:
        return (draw.batch for draw in self.draws())

    def draws(self) -> Iterator[Draw]:
        """One pass. A combined batch counts by the samples of all its parts."""
        sizes: list[int] = []
        combined = self._iterate([_SizeRecorder(Counted(each, persistent=False), sizes) for each in self.members])
        while item := next(combined, None):
            yield Draw(item[0], sum(sizes))
            sizes.clear()

    def set_epoch(self, epoch: int) -> None:
        for member in self.members:
            announce_epoch(member, epoch)

    def _iterate(self, members: list[Any]) -> Any:
        twin = copy.copy(self.given)
        twin.flattened = members
        return iter(twin)


@dataclass
class _SizeRecorder:
    """Yields one member's batches, and appends each one's number of samples to `sizes`."""

    draws: Counted
    sizes: list[int]

    def __iter__(self) -> Iterator[Any]:
        for draw in self.draws:
            self.sizes.append(draw.size)
            yield draw.batch
