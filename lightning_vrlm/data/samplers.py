"""Inspecting and adapting loaders whose own samplers choose the samples."""

import copy
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from itertools import cycle, islice
from typing import Any

import torch
from torch import Tensor
from torch.utils.data import (
    BatchSampler,
    DataLoader,
    DistributedSampler,
    IterableDataset,
    RandomSampler,
    SequentialSampler,
    WeightedRandomSampler,
)

from lightning_vrlm import randomness
from lightning_vrlm.data.draws import Draw, count_samples, length, ready_made
from lightning_vrlm.transport.team import Team

_END: Any = object()


def altered(loader: DataLoader, **attributes: Any) -> DataLoader:
    """A shallow copy of a loader with other attributes, which `DataLoader` does not let be set once it is built."""
    twin = copy.copy(loader)
    vars(twin).update(attributes, _iterator=None)
    return twin


def is_batched(loader: Any) -> bool:
    """Whether it is a DataLoader that collates samples in the usual way."""
    return (
        isinstance(loader, DataLoader)
        and type(loader).__iter__ is DataLoader.__iter__
        and loader.batch_sampler is not None
    )


def is_indexed(loader: Any) -> bool:
    """Whether it is such a DataLoader over a map-style data set."""
    return is_batched(loader) and not isinstance(loader.dataset, IterableDataset)


def sampler_of(loader: Any) -> Any:
    """The sampler, if nothing else has a say in the indices."""
    return loader.batch_sampler.sampler if is_indexed(loader) and type(loader.batch_sampler) is BatchSampler else None


def undistributed(loader: Any) -> Any:
    """A loader with a plain sampler in place of a `DistributedSampler`, whose job we do without its padding."""
    sampler = sampler_of(loader)
    if type(sampler) is not DistributedSampler:
        return loader
    plain = (RandomSampler if sampler.shuffle else SequentialSampler)(loader.dataset)
    batches = BatchSampler(plain, loader.batch_sampler.batch_size, loader.batch_sampler.drop_last)
    return altered(loader, sampler=plain, batch_sampler=batches)


def chances(loader: Any) -> Tensor | None:
    """Each sample's chance in one draw, if the sampler draws independently with known chances."""
    sampler = sampler_of(loader)
    if type(sampler) is WeightedRandomSampler and sampler.replacement:
        return sampler.weights / sampler.weights.sum()
    if type(sampler) is RandomSampler and (sampler.replacement or len(sampler) != len(loader.dataset)):
        size = len(loader.dataset)
        return torch.full((size,), 1 / size, dtype=torch.float64, device="cpu")
    return None


def listed(batch_sampler: Iterable[Any], seed: int) -> list[list[Any]]:
    """One pass of a batch sampler under that seed, which leaves the global generators alone."""
    with randomness.preserved():
        randomness.reseed(seed)
        return [list(batch) for batch in batch_sampler]


def common_batches(loader: Any, team: Team, seed: int) -> list[list[Any]] | None:
    """The loader's batches of indices, if all processes' samplers give the same from one seed. A collective."""
    batches = listed(loader.batch_sampler, seed) if is_indexed(loader) and length(loader) is not None else None
    return batches if len(set(team.gather(randomness.derive(0, repr(batches))))) == 1 else None


def announce_epoch(loader: Any, epoch: int) -> None:
    """Call `set_epoch` on a loader and on each of its parts, where they have it."""
    _set_epoch(epoch, *_parts(loader))


def own_generators(loader: Any) -> list[torch.Generator]:
    """The generators of a loader and its parts, which the global seed does not reach."""
    found = (getattr(part, "generator", None) for part in _parts(loader))
    return [each for each in found if isinstance(each, torch.Generator)]


def _parts(loader: Any) -> list[Any]:
    sampler, batch_sampler, dataset = (getattr(loader, part, None) for part in ("sampler", "batch_sampler", "dataset"))
    return [loader, sampler, batch_sampler, getattr(batch_sampler, "sampler", None), dataset]


def _set_epoch(epoch: int, *parts: Any) -> None:
    for part in {id(each): each for each in parts}.values():
        if set_epoch := getattr(part, "set_epoch", None):
            set_epoch(epoch)


class DealtSampler:
    """One agent's share of a batch sampler that all agents run from one seed. The batches are dealt out in turn."""

    def __init__(self, batch_sampler: Any, agent: int, agents: int, seed: int) -> None:
        self._inner = batch_sampler
        self._agent, self._agents = agent, agents
        self._seed, self._epoch = seed, 0

    def set_epoch(self, epoch: int) -> None:
        self._epoch = epoch
        _set_epoch(epoch, self._inner, getattr(self._inner, "sampler", None))

    def __len__(self) -> int:
        return -(-len(self._inner) // self._agents)

    def __iter__(self) -> Iterator[list[Any]]:
        batches = cycle(listed(self._inner, randomness.derive(self._seed, "sampler", self._epoch)))
        return islice(batches, self._agent, len(self) * self._agents, self._agents)


class Counted:
    """Iterates over a loader, and gives each batch as a `Draw` with its number of samples and any weights.

    Args:
        persistent: Whether the loader may keep its persistent workers.
    """

    def __init__(self, loader: Any, persistent: bool) -> None:
        self._given = self._loader = loader
        self._asked: deque[list[int]] = deque()
        if is_batched(loader):
            stays = persistent and loader.persistent_workers
            self._loader = altered(loader, collate_fn=_CountingCollate(loader.collate_fn), persistent_workers=stays)
        if chances(loader) is not None:
            vars(self._loader).update(batch_sampler=_IndexRecorder(loader.batch_sampler, self._asked), in_order=True)

    def __iter__(self) -> Iterator[Draw]:
        return self._draws(iter(self._loader), chances(self._given))

    def _draws(self, items: Iterator[Any], known: Tensor | None) -> Iterator[Draw]:
        while (item := next(items, _END)) is not _END:  # A `for` would call `iter` again, which restarts some loaders.
            if self._loader is self._given:
                yield ready_made(item)
            else:
                weights = None if known is None else 1 / (len(sampler_of(self._given)) * known[self._asked.popleft()])
                yield Draw(item[0], item[1], None, weights)


class _CountingCollate:
    """A `collate_fn` that returns the batch with its number of samples. It is a class so that it can be pickled."""

    def __init__(self, collate: Callable[[list[Any]], Any]) -> None:
        self._collate = collate

    def __call__(self, samples: Any) -> tuple[Any, int]:
        batch = self._collate(samples)
        return batch, len(samples) if isinstance(samples, list) else count_samples(batch)


class _IndexRecorder:
    """A batch sampler that also appends each batch's indices to `asked`, so that their weights can be looked up."""

    def __init__(self, batch_sampler: Any, asked: deque[list[int]]) -> None:
        self._inner, self._asked = batch_sampler, asked

    def __iter__(self) -> Iterator[list[int]]:
        self._asked.clear()
        for indices in self._inner:
            self._asked.append(indices)
            yield indices
