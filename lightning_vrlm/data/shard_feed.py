"""The endless batches of agents whose samples we choose ourselves."""

from collections.abc import Callable, Iterator, Sequence
from itertools import count
from typing import Any

import torch
from torch import Tensor
from torch.utils.data import BatchSampler, DataLoader, RandomSampler

from lightning_vrlm import randomness
from lightning_vrlm.data.cutting import fingerprint
from lightning_vrlm.data.draws import Draw, Draws, length
from lightning_vrlm.data.fetching import Fetcher, Request


class ShardFeed:
    """Batches that we sample from one data set, for the agents that have a shard of it.

    An agent reads one permutation of its shard after another, and batch k is the k-th stretch of that sequence. So
    the order follows from the seed, the agent and the position alone. Every batch is full, which matters because a
    short last batch would inflate the dual's step in distributionally robust training.

    Args:
        cut: Gives each agent's indices, for a data set of that size.

    Attributes:
        sizes: Each agent's number of samples.
        lengths: Each agent's batches in one pass.
        offset: The number of samples that precede this data set among all agents' samples.
    """

    def __init__(self, loader: DataLoader, cut: Callable[[int], dict[int, Tensor]], seed: int) -> None:
        batches: Any = loader.batch_sampler
        self._batch_size, self._shuffle = batches.batch_size, isinstance(batches.sampler, RandomSampler)
        self._size = self._cut_size = len(loader.dataset)  # type: ignore[arg-type]
        shards = cut(self._size)
        self._fetcher = Fetcher(loader)
        self._cut, self._shards, self._seed = cut, shards, seed
        self.random = self._fetcher.random
        self.offset = 0
        self.loader = loader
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
        if not self.random:
            return Draws(agents, self.draw_for(agents, position))
        if self._running and self._running[0] == position:
            batches = self._running[1]
        else:
            batches = self._fetcher.fetch(self._request(agent, k) for k in count(position) for agent in self._shards)
        self._running = position + 1, batches
        return Draws(agents, [self._wrap(*next(batches)) for _ in agents])

    def draw_for(self, agents: Sequence[int], position: int) -> list[Draw] | Draw:
        """Only these agents' batches. Tensors in memory come as a stack, since one index serves all."""
        if self.random:
            return [self._wrap(*self._fetcher.fetch_one(self._request(agent, position))) for agent in agents]
        indices = torch.stack([self._request(agent, position)[0] for agent in agents])
        ((batch, _),) = self._fetcher.fetch([(indices.flatten(), 0)])
        return Draw([tensor.unflatten(0, indices.shape) for tensor in batch], self._batch_size, indices + self.offset)

    def sweep(self, agent: int, position: int) -> Iterator[Draw]:
        """Each of the agent's samples once."""
        order = self._order(agent, 0)
        # A last batch of one sample joins the one before it, because BatchNorm cannot train on it.
        cuts = range(self._batch_size, len(order) - (self._batch_size > 1), self._batch_size)
        parts = enumerate(order.tensor_split(list(cuts)))
        requests = ((part, randomness.derive(self._seed, "sweep", agent, position, k)) for k, part in parts)
        return (self._wrap(*fetched) for fetched in self._fetcher.fetch(requests))

    def component(self, agent: int, number: int, count: int, position: int) -> Draw:
        """Part `number` of the agent's shard, when it is split into `count` fixed parts."""
        part = self._shards[agent][number::count]
        seed = randomness.derive(self._seed, "component", agent, position)
        return self._wrap(*self._fetcher.fetch_one((part, seed)))

    def survey(self, agent: int, position: int, attempt: int) -> Iterator[Draw]:
        return self.sweep(agent, position)

    def resized(self) -> bool:
        return length(self.loader.dataset) != self._size

    def begin_epoch(self) -> None:
        """Restart the workers unless they are persistent, as Lightning does, and follow a change of the data's size.

        Workers hold a copy of the data set, so only new ones see a change to it.
        """
        if not self.loader.persistent_workers:
            self.close()
        size = length(self.loader.dataset)
        if size and size != self._cut_size:  # The other processes learn of it later, through `resized`.
            self._cut_size, self._shards, self._orders = size, self._cut(size), {}
            self.close()

    def describe(self, agent: int) -> tuple[Any, dict[int, float]]:
        """The batch size, and a fingerprint of the agent's data."""
        return self._batch_size, fingerprint(self.loader.dataset, self._shards[agent])

    def close(self) -> None:
        self._running = None

    def _wrap(self, batch: Any, indices: Tensor) -> Draw:
        return Draw(batch, len(indices), indices + self.offset)

    def _request(self, agent: int, position: int) -> Request:
        """The indices and the seed of the agent's batch at `position`, which may span several passes."""
        size = len(self._shards[agent])
        start, stop = position * self._batch_size, (position + 1) * self._batch_size
        parts = [
            self._order(agent, lap)[max(start - lap * size, 0) : stop - lap * size]
            for lap in range(start // size, (stop - 1) // size + 1)
        ]
        seed = randomness.derive(self._seed, "fetch", agent, position) if self.random else 0
        return parts[0] if len(parts) == 1 else torch.cat(parts), seed

    def _order(self, agent: int, lap: int) -> Tensor:
        """The agent's indices in the order of pass number `lap`."""
        shard = self._shards[agent]
        if not self._shuffle or len(shard) == 1:
            return shard
        if agent not in self._orders or self._orders[agent][0] != lap:
            seed = randomness.derive(self._seed, "order", agent, lap)
            self._orders[agent] = lap, shard[randomness.permutation(len(shard), seed)]
        return self._orders[agent][1]
