"""The local agents' training data, and its epochs."""

from collections.abc import Callable, Iterator
from contextlib import nullcontext
from itertools import count, groupby, zip_longest
from typing import Any

import torch

from lightning_vrlm import randomness
from lightning_vrlm.data.cutting import obstacle, require_cuttable, require_same_data
from lightning_vrlm.data.draws import Draw, Draws
from lightning_vrlm.data.feeds import LoaderFeed, ShardFeed
from lightning_vrlm.data.per_agent import PerAgent, local_loaders
from lightning_vrlm.data.samplers import DealtSampler, altered, common_batches, undistributed
from lightning_vrlm.transport.placement import name_agents
from lightning_vrlm.transport.team import Team


class TrainingData:
    """The local agents' training data. All agents draw in step, so one number says where they are.

    Args:
        as_ddp: Treat a loader that cannot be cut into shards as DDP would, with one agent in each process.

    Attributes:
        position: The mini-batches that each agent has drawn.
        sizes: Every agent's number of samples, or None for a stream.
        length: The mini-batches in one pass over the largest shard, or None if there is a stream.
        batch_sizes: The samples in each local agent's last mini-batch.
        replayable: Whether `position` is enough to carry on with the same batches, for every agent.
    """

    def __init__(self, source: Any, team: Team, seed: int, position: int, as_ddp: bool = False) -> None:
        self.position = position
        self.batch_sizes: list[int] = []
        self._team = team
        self._feeds = _feeds(source, team, seed, as_ddp)
        self._random = any(feed.random for feed in self._feeds)
        self._feed_of = {agent: feed for feed in self._feeds for agent in feed.sizes}
        reports = team.gather([(f.sizes[a], f.lengths[a], f.replayable) for a, f in self._feed_of.items()])
        sizes, lengths, replayable = zip(*(entry for report in reports for entry in report), strict=True)
        if empty := [agent for agent, size in enumerate(sizes) if size == 0 or lengths[agent] == 0]:
            raise ValueError(
                f"The training shard of {name_agents(empty)} is empty. Give every agent at least one sample, "
                "or use fewer agents."
            )
        self.sizes: list[int | None] = list(sizes)
        self.length: int | None = None if None in lengths else max(lengths)
        self.replayable = all(replayable)
        for agent, feed in self._feed_of.items():
            if isinstance(source, PerAgent) and isinstance(feed, ShardFeed):
                feed.offset = sum(size or 0 for size in sizes[:agent])

    def draw(self) -> Draws:
        """Every local agent's next mini-batch."""
        with randomness.preserved() if self._random else nullcontext():
            parts = [feed.draw(self.position) for feed in self._feeds]
        self.position += 1
        draws = parts[0] if len(parts) == 1 else Draws(self._team.placement.local, [part.each[0] for part in parts])
        self.batch_sizes = draws.sizes
        return draws

    def sweep(self, agent: int) -> Iterator[Draw]:
        """One pass over a local agent's shard, which leaves `position` alone but may reseed the global generators."""
        return self._feed_of[agent].sweep(agent, self.position)

    def survey(self, agent: int, attempt: int = 0) -> Iterator[Draw]:
        """Like `sweep`, but of the samples themselves where a sampler only makes some likelier than others."""
        return self._feed_of[agent].survey(agent, self.position, attempt)

    def describe(self, agent: int) -> tuple[Any, dict[int, float]]:
        """A local agent's batch size, and a fingerprint of its data."""
        return self._feed_of[agent].describe(agent)

    def begin_epoch(self) -> None:
        for feed in self._feeds:
            feed.begin_epoch()

    def whole_pass(self) -> Iterator[tuple[int, Draws]]:
        """Every local agent's `sweep`, with each mini-batch's number in it."""
        local = self._team.placement.local
        # Tensors in memory are read side by side. Other loaders take turns, since each may start its own workers.
        for agents in [range(agent, agent + 1) for agent in local] if self._random else [local]:
            for number, draws in enumerate(zip_longest(*map(self.sweep, agents))):
                for ended, pairs in groupby(zip(agents, draws, strict=True), lambda pair: pair[1] is None):
                    who, present = zip(*pairs, strict=True)
                    if not ended:
                        yield number, Draws(range(who[0], who[-1] + 1), list(present))

    def epoch_clock(self) -> Callable[[], bool]:
        """A collective that tells whether the last draw came after every agent had ended a pass begun now."""
        position = self.position
        laps = {feed: feed.laps for feed in self._feeds if isinstance(feed, LoaderFeed)}

        def finished(agent: int, feed: ShardFeed | LoaderFeed) -> bool:
            length = feed.lengths[agent]
            if length is None and isinstance(feed, LoaderFeed):
                return feed.laps > laps[feed]
            return self.position - position > (length or 0)

        return lambda: all(self._team.poll(all(finished(*pair) for pair in self._feed_of.items())))

    def close(self) -> None:
        for feed in self._feeds:
            feed.close()


class TrainingLoader:
    """Yields one epoch of steps from `data`, and has a length unless there is a stream among them.

    Args:
        pack: Turns the step's mini-batches into what is yielded.
        batches_per_step: The mini-batches in a step.
        count_epochs: Whether an epoch of streams must end. Finding its end takes a collective at every step.
    """

    def __init__(
        self, data: TrainingData, pack: Callable[[list[Draws]], Any], batches_per_step: int, count_epochs: bool
    ) -> None:
        self._data = data
        self._pack, self._batches_per_step, self._count_epochs = pack, batches_per_step, count_epochs
        self._carried: list[Draws] | None = None

    def __len__(self) -> int:
        if self._data.length is None:
            raise TypeError("A stream has no length.")
        return -(-self._data.length // self._batches_per_step)

    def __iter__(self) -> Iterator[Any]:
        self._data.begin_epoch()
        sized = self._data.length is not None
        ended = self._data.epoch_clock() if self._count_epochs and not sized else None
        if self._carried:
            carried, self._carried = self._carried, None
            yield self._pack(carried)
        for _ in range(len(self)) if sized else count():
            draws = [self._data.draw() for _ in range(self._batches_per_step)]
            if ended and ended():
                self._carried = draws
                return
            yield self._pack(draws)


def _feeds(source: Any, team: Team, seed: int, as_ddp: bool) -> list[ShardFeed | LoaderFeed]:
    placement = team.placement
    if isinstance(source, PerAgent):
        loaders: dict[int, Any] = local_loaders(source, team, seed)
    elif placement.agents == 1:
        loaders = {0: source}
    elif as_ddp and any(team.gather(obstacle(source))):
        if common_batches(source, team, seed) is not None:  # Otherwise each process has its own part already.
            require_same_data(source, team)
            source = altered(source, batch_sampler=DealtSampler(source.batch_sampler, team, seed))
        loaders = {placement.rank: source}
    else:
        source = undistributed(source)
        require_cuttable(source, team)
        order = randomness.permutation(len(source.dataset), randomness.derive(seed, "shards"))
        shards = order.tensor_split(placement.agents)
        return [ShardFeed(source, {agent: shards[agent].sort().values for agent in placement.local}, seed)]
    return [
        LoaderFeed(loader, agent, seed)
        if obstacle(loader)
        else ShardFeed(loader, {agent: torch.arange(len(loader.dataset), device="cpu")}, seed)
        for agent, loader in loaders.items()
    ]
