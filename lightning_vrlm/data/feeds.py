"""Endless sequences of training batches, one per agent."""

import warnings
from collections.abc import Iterable, Iterator, Sequence
from itertools import count
from typing import Any

import torch
from torch import Tensor
from torch.utils.data import BatchSampler, DataLoader, RandomSampler

from lightning_vrlm import randomness
from lightning_vrlm.data.cutting import fingerprint
from lightning_vrlm.data.draws import Draw, Draws, count_samples, length
from lightning_vrlm.data.fetching import Fetcher, Request
from lightning_vrlm.data.samplers import Counted, altered, announce_epoch, chances, is_indexed


class ShardFeed:
    """Batches that we sample from one data set, for the agents that have a shard of it.

    An agent reads one permutation of its shard after another, and batch k is the k-th stretch of that sequence. So
    every batch is full, and the order follows from the seed, the agent and the position alone.

    Attributes:
        sizes: Each agent's number of samples.
        lengths: Each agent's batches in one pass.
        offset: The number of samples that precede this data set among all agents' samples.
    """

    replayable = True

    def __init__(self, loader: DataLoader, shards: dict[int, Tensor], seed: int) -> None:
        batches: Any = loader.batch_sampler
        self._batch_size, self._shuffle = batches.batch_size, isinstance(batches.sampler, RandomSampler)
        self._fetcher, self._shards, self._seed = Fetcher(loader), shards, seed
        self.random = self._fetcher.random
        self.offset = 0
        self._loader, self._size = loader, length(loader.dataset)
        self.sizes: dict[int, int | None] = {agent: len(shard) for agent, shard in shards.items()}
        self.lengths: dict[int, int | None] = {
            agent: max(1, len(BatchSampler(range(len(shard)), self._batch_size, batches.drop_last)))
            for agent, shard in shards.items()
        }
        self._orders: dict[int, tuple[int, Tensor]] = {}
        self._running: tuple[int, Iterator[tuple[Any, Tensor]]] | None = None

    def draw(self, position: int) -> Draws:
        """Each agent's batch number `position`."""
        agents = range(min(self._shards), max(self._shards) + 1)
        if not self.random:  # One index serves all agents.
            indices = torch.stack([self._request(agent, position)[0] for agent in agents])
            ((batch, _),) = self._fetcher.fetch([(indices.flatten(), 0)])
            stack = [tensor.unflatten(0, indices.shape) for tensor in batch]
            return Draws(agents, Draw(stack, self._batch_size, indices + self.offset))
        if self._running and self._running[0] == position:
            batches = self._running[1]
        else:
            batches = self._fetcher.fetch(self._request(agent, k) for k in count(position) for agent in self._shards)
        self._running = position + 1, batches
        return Draws(agents, [self._wrap(*next(batches)) for _ in agents])

    def sweep(self, agent: int, position: int) -> Iterator[Draw]:
        """Each of the agent's samples once."""
        order = self._order(agent, 0)
        # A last batch of one sample joins the one before it, because BatchNorm cannot train on it.
        cuts = range(self._batch_size, len(order) - (self._batch_size > 1), self._batch_size)
        parts = enumerate(order.tensor_split(list(cuts)))
        requests = ((part, randomness.derive(self._seed, "sweep", agent, position, k)) for k, part in parts)
        return (self._wrap(*fetched) for fetched in self._fetcher.fetch(requests))

    def survey(self, agent: int, position: int, attempt: int) -> Iterator[Draw]:
        return self.sweep(agent, position)

    def begin_epoch(self) -> None:
        """Workers hold a copy of the data set, so Lightning starts them afresh unless they are persistent."""
        if not self._loader.persistent_workers:
            self.close()
        if length(self._loader.dataset) != self._size:
            warnings.warn(
                f"The training set has changed its size from {self._size}, but the agents' shards have not. To have "
                "them follow it, set `Trainer(reload_dataloaders_every_n_epochs=1)`.",
                stacklevel=1,
            )

    def describe(self, agent: int) -> tuple[Any, dict[int, float]]:
        """The batch size, and a fingerprint of the agent's data."""
        return self._batch_size, fingerprint(self._loader.dataset, self._shards[agent])

    def close(self) -> None:
        self._running = None

    def _wrap(self, batch: Any, indices: Tensor) -> Draw:
        return Draw(batch, len(indices), indices + self.offset)

    def _request(self, agent: int, position: int) -> Request:
        size = len(self._shards[agent])
        start, stop = position * self._batch_size, (position + 1) * self._batch_size
        parts = [
            self._order(agent, lap)[max(start - lap * size, 0) : stop - lap * size]
            for lap in range(start // size, (stop - 1) // size + 1)
        ]
        seed = randomness.derive(self._seed, "fetch", agent, position) if self.random else 0
        return parts[0] if len(parts) == 1 else torch.cat(parts), seed

    def _order(self, agent: int, lap: int) -> Tensor:
        shard = self._shards[agent]
        if not self._shuffle or len(shard) == 1:
            return shard
        if agent not in self._orders or self._orders[agent][0] != lap:
            seed = randomness.derive(self._seed, "order", agent, lap)
            self._orders[agent] = lap, shard[randomness.permutation(len(shard), seed)]
        return self._orders[agent][1]


class LoaderFeed:
    """The batches of one agent's loader that orders them itself, started again whenever it ends.

    Attributes:
        laps: How often it has ended.
    """

    random = True

    def __init__(self, loader: Any, agent: int, seed: int) -> None:
        self._loader, self._agent, self._seed = loader, agent, seed
        self.replayable = isinstance(loader, Sequence)
        self.lengths = {agent: length(loader)}
        self.sizes = {agent: _count_samples(loader)}
        self.laps = 0
        self._passes = Counted(loader, persistent=True)
        self._iterator: Iterator[Draw] | None = None

    def draw(self, position: int) -> Draws:
        randomness.reseed(randomness.derive(self._seed, "fetch", self._agent, position))
        batch = self._loader[position % len(self._loader)] if self.replayable else None
        draw = Draw(batch, count_samples(batch)) if self.replayable else self._next(position)
        return Draws(range(self._agent, self._agent + 1), [draw])

    def sweep(self, agent: int, position: int, loader: Any = None) -> Iterator[Draw]:
        if self.lengths[agent] is None:
            raise ValueError(
                f"A full pass over agent {agent}'s data is needed, but its loader is a stream of unknown length. "
                "Give the large batch a size, as in `SPIDER(period, refresh_batches=30)` or "
                "`STORM(beta, initial_batches=30)`, or give the stream a `__len__` if it ends."
            )
        randomness.reseed(randomness.derive(self._seed, "sweep", agent, position))
        for k, draw in enumerate(Counted(self._loader if loader is None else loader, persistent=False)):
            yield draw
            randomness.reseed(randomness.derive(self._seed, "sweep", agent, position, k))

    def survey(self, agent: int, position: int, attempt: int) -> Iterator[Draw]:
        """Each sample once, if the sampler's chances are known, and else a pass that differs with `attempt`."""
        if (known := chances(self._loader)) is None:
            return self.sweep(agent, -attempt if attempt else position)
        batches = BatchSampler(known.nonzero().flatten().tolist(), self._loader.batch_sampler.batch_size, False)
        return self.sweep(agent, position, altered(self._loader, batch_sampler=batches))

    def begin_epoch(self) -> None:
        """The loader starts its own workers afresh with each pass."""

    def describe(self, agent: int) -> tuple[Any, dict[int, float]]:
        size = length(self._loader.dataset) if is_indexed(self._loader) else None
        found = fingerprint(self._loader.dataset, torch.arange(size, device="cpu")) if size else {}
        return getattr(self._loader, "batch_size", None), found

    def close(self) -> None:
        self._iterator = None

    def _next(self, position: int) -> Draw:
        if self._iterator is not None:
            for batch in self._iterator:
                return batch
            self.laps += 1
        elif known := self.lengths[self._agent]:
            self.laps = position // known
        announce_epoch(self._loader, self.laps)
        self._iterator = iter(self._passes)
        for batch in self._iterator:
            return batch
        raise ValueError(
            f"Agent {self._agent}'s loader is empty" + (" when read again" if self.laps else "") + ". Every agent "
            "needs data for the whole run: return a loader or an `IterableDataset` that can be read more than once."
        )


def _count_samples(loader: Iterable[Any]) -> int | None:
    if isinstance(loader, Sequence):
        return sum(map(count_samples, loader))
    if not isinstance(loader, DataLoader) or loader.batch_sampler is None:
        return length(getattr(loader, "dataset", None)) if not isinstance(loader, DataLoader) else None
    if isinstance(loader.dataset, torch.utils.data.IterableDataset):
        return length(loader.dataset)
    if type(loader.batch_sampler) is BatchSampler:
        return length(loader.batch_sampler.sampler)
    with randomness.preserved():
        return None if length(loader) is None else sum(map(len, loader.batch_sampler))
