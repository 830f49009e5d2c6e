"""Mini-batches of one agent, and of several side by side."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import cached_property
from itertools import groupby
from typing import Any, NamedTuple

import torch
from torch import Tensor


class Draw(NamedTuple):
    """One agent's mini-batch.

    Attributes:
        batch: What the loader gave.
        size: The number of samples. A ready-made batch, which no `DataLoader` collated, counts by its integer
            `batch_size` or `num_graphs`, or else by its first array.
        indices: The samples' indices among all agents' samples, if this library chose them.
        weights: Factors that undo a sampler's unequal chances: 1 / (the samples in its pass · the sample's chance in a
            draw).
        guessed: Whether the batch came ready-made and does not show its size.
    """

    batch: Any
    size: int
    indices: Tensor | None = None
    weights: Tensor | None = None
    guessed: bool = False


class Draws:
    """One mini-batch for each of some consecutive agents, given one by one or as a stack.

    Attributes:
        stacked: Whether the mini-batches were given as a stack.
        owners: The agent whose data each mini-batch is. These differ from `agents` only under partial participation,
            where `agents` are the seats that the owners have taken.
    """

    def __init__(self, agents: range, given: list[Draw] | Draw, owners: Sequence[int] | None = None) -> None:
        self.agents = agents
        self.owners = agents if owners is None else owners
        self.stacked = isinstance(given, Draw)
        # This fills one of the two cached properties. The other is derived from it on demand.
        vars(self)["stack" if self.stacked else "each"] = given

    @cached_property
    def each(self) -> list[Draw]:
        return [self._pick(row) for row in range(len(self.agents))]

    @cached_property
    def stack(self) -> Draw | None:
        """One draw whose tensors have a leading axis of agents, or None unless all are tensors of the same shapes."""
        batches, sizes, indices, weights, _ = zip(*self.each, strict=True)
        try:
            batch = map_tensors(lambda *parts: torch.stack(parts), *batches)
            known = torch.stack(indices) if any(each is not None for each in indices) else None
        except (TypeError, ValueError, RuntimeError):
            return None
        return Draw(batch, sizes[0], known) if len(set(sizes)) == 1 and all(w is None for w in weights) else None

    @property
    def sizes(self) -> list[int]:
        return [self.stack.size] * len(self.agents) if self.stacked and self.stack else [d.size for d in self.each]

    def __getitem__(self, rows: slice) -> "Draws":
        if self.agents[rows] == self.agents:
            return self
        return Draws(self.agents[rows], self._pick(rows) if self.stacked else self.each[rows], self.owners[rows])

    def split(self, most_samples: int) -> Iterator["Draws"]:
        """Split into runs of agents whose batches have one size, with at most `most_samples` in a run of several."""
        start = 0
        for size, equal in groupby(self.sizes):
            stop = start + len(list(equal))
            height = max(1, most_samples // max(size, 1))
            yield from (self[first : min(first + height, stop)] for first in range(start, stop, height))
            start = stop

    def map(self, change: Callable[[Any], Any], together: bool = False) -> "Draws":
        """Apply `change` to each batch, or once to their stack if they came as one or `together` asks for it."""
        if (self.stacked or together) and self.stack:
            return self.holding(self.stack._replace(batch=change(self.stack.batch)))
        return self.holding([draw._replace(batch=change(draw.batch)) for draw in self.each])

    def with_indices(self, change: Callable[[Tensor | None], Tensor | None]) -> "Draws":
        if self.stacked and self.stack:
            return self.holding(self.stack._replace(indices=change(self.stack.indices)))
        return self.holding([draw._replace(indices=change(draw.indices)) for draw in self.each])

    def holding(self, given: list[Draw] | Draw) -> "Draws":
        """Draws of the same agents and owners, with other mini-batches."""
        return Draws(self.agents, given, self.owners)

    def _pick(self, rows: int | slice) -> Draw:
        assert self.stack is not None
        batch, size, indices, *_ = self.stack
        return Draw(map_tensors(lambda tensor: tensor[rows], batch), size, None if indices is None else indices[rows])


def map_tensors(function: Callable[..., Any], first: Any, *others: Any) -> Any:
    """Apply `function` to the matching tensors of batches that are tensors in plain lists, tuples and dicts."""
    kind, batches = type(first), (first, *others)
    if all(type(batch) is kind for batch in others):
        if kind is Tensor and first.layout == torch.strided:
            return function(*batches)
        if kind is dict and all(batch.keys() == first.keys() for batch in others):
            return {key: map_tensors(function, *(batch[key] for batch in batches)) for key in first}
        if kind in (list, tuple) or hasattr(kind, "_make"):
            return getattr(kind, "_make", kind)([map_tensors(function, *each) for each in zip(*batches, strict=True)])
    raise TypeError(f"a batch holds a {kind.__name__}, and only tensors can be stacked")


def leaves(batch: Any) -> Iterator[Any]:
    """All that a batch holds inside its mappings and sequences, at any depth."""
    if isinstance(batch, Mapping):
        batch = list(batch.values())
    if isinstance(batch, Sequence) and not isinstance(batch, str | bytes):
        for item in batch:
            yield from leaves(item)
    else:
        yield batch


def ready_made(batch: Any) -> Draw:
    """The draw of a batch that no `DataLoader` has collated."""
    return Draw(batch, count_samples(batch), guessed=not is_countable(batch))


def count_samples(batch: Any) -> int:
    """The size of a batch that someone else put together: what it says itself, or the length of its first array."""
    return next(iter(_sizes(batch)), 1)


def is_countable(batch: Any) -> bool:
    """Whether `count_samples` is more than a guess."""
    return len(set(_sizes(batch))) == 1


def _sizes(batch: Any) -> list[int]:
    for name in ("batch_size", "num_graphs"):
        stated = batch.get(name) if isinstance(batch, Mapping) else getattr(batch, name, None)
        if isinstance(stated, int):
            return [stated]
    return [len(leaf) for leaf in leaves(batch) if getattr(leaf, "ndim", 0) > 0]


def length(sized: Any) -> int | None:
    """`len(sized)`, or None for something without a length, such as a stream."""
    try:
        return len(sized)
    except (TypeError, NotImplementedError):
        return None
