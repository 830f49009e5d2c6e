"""The local agents' training data, and the choice of a feed for each of the user's loaders.

- A plain `DataLoader` is cut into a fixed, disjoint, random shard for each agent, which one `ShardFeed` reads. A
  `DistributedSampler` counts as plain. `cutting` refuses a loader that cannot be cut.
- A `PerAgent` loader with the default sampler gets a `ShardFeed` over its whole data set.
- Any other `PerAgent` loader keeps its own order, in a `LoaderFeed`.
- An ordinary module's loader with its own sampler is treated as under DDP, also in a `LoaderFeed`.
- Under differential privacy, a `PoissonFeed` takes the place of each `ShardFeed`.

The batch size is per agent. An epoch is one pass over the largest shard, and smaller ones cycle. If a data set changes
its size, the shards follow at the start of the next epoch.
"""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import nullcontext
from functools import partial
from itertools import groupby, zip_longest
from typing import Any

import torch

from lightning_vrlm import randomness
from lightning_vrlm.data.cutting import obstacle, require_cuttable, require_same_data
from lightning_vrlm.data.draws import Draw, Draws
from lightning_vrlm.data.loader_feed import LoaderFeed, Mark
from lightning_vrlm.data.per_agent import PerAgent, local_loaders
from lightning_vrlm.data.poisson_feed import PoissonFeed
from lightning_vrlm.data.samplers import DealtSampler, altered, common_batches, undistributed
from lightning_vrlm.data.shard_feed import ShardFeed
from lightning_vrlm.privacy.account import Account
from lightning_vrlm.privacy.blind_comparison import BlindComparison
from lightning_vrlm.rules import Fact, refusal, refuse
from lightning_vrlm.transport.placement import Placement, name_agents
from lightning_vrlm.transport.team import Team


class TrainingData:
    """The local agents' training data. All agents draw in step, so one number says where they are.

    Args:
        as_ddp: Treat a loader that cannot be cut into shards as DDP would.
        accounts: Under DP, the local agents' accounts. The batches and `sizes` are then those of a `PoissonFeed`.

    Attributes:
        position: The mini-batches that each agent has drawn.
        sizes: Every agent's number of samples, or None for a stream.
        length: The mini-batches in one pass over the largest shard, or None if there is a stream.
        batch_sizes: The samples in each local agent's last mini-batch.
        source: Gives the same loaders again.
        given_loaders: The user's one, or for `PerAgent` those of the local agents.
        shared: Whether all agents read one data set.
    """

    def __init__(
        self,
        source: Any,
        team: Team,
        seed: int,
        position: int,
        as_ddp: bool = False,
        accounts: Mapping[int, Account] | None = None,
    ) -> None:
        self.position = position
        self.batch_sizes: list[int] = []
        self._team = team
        if accounts:
            self._feeds = _poisson_feeds(source, team, seed, accounts)
        else:
            self._feeds = _feeds(source, team, seed, position, as_ddp)
        self._random = any(feed.random for feed in self._feeds)
        self._feed_of = {agent: feed for feed in self._feeds for agent in feed.sizes}
        reports = team.gather([(f.sizes[a], f.lengths[a]) for a, f in self._feed_of.items()])
        sizes, lengths = zip(*(entry for report in reports for entry in report), strict=True)
        if empty := [agent for agent, size in enumerate(sizes) if size == 0 or lengths[agent] == 0]:
            raise ValueError(
                f"The training shard of {name_agents(empty)} is empty. Give every agent at least one sample, "
                "or use fewer agents."
            )
        self.sizes: list[int | None] = list(sizes)
        self.length: int | None = None if None in lengths else max(lengths)
        loaders = {agent: feed.loader for agent, feed in self._feed_of.items()}
        self.source = PerAgent(loaders.__getitem__) if isinstance(source, PerAgent) else source
        self.given_loaders = list(loaders.values()) if isinstance(source, PerAgent) else [source]
        self.shared = not isinstance(source, PerAgent) and isinstance(self._feeds[0], ShardFeed)
        for agent, feed in self._feed_of.items():
            if isinstance(source, PerAgent) and isinstance(feed, ShardFeed):
                feed.offset = sum(size or 0 for size in sizes[:agent])

    @property
    def sizes_by_row(self) -> list[int | None]:
        """The samples behind each row of the state, on all processes."""
        return self.sizes

    @property
    def local(self) -> range:
        """The agents whose data this process has."""
        return self._team.placement.local

    def owners(self, step: int) -> Sequence[int]:
        """The local agents that take part in a step. Steps count from 0."""
        return self.local

    def draw(self, owners: Sequence[int] = ()) -> Draws:
        """The next mini-batch of each of a step's `owners`, which here are always all local agents."""
        with randomness.preserved() if self._random else nullcontext():
            parts = [feed.draw(self.position) for feed in self._feeds]
        self.position += 1
        draws = parts[0] if len(parts) == 1 else Draws(self._team.placement.local, [part.each[0] for part in parts])
        self.batch_sizes = draws.sizes
        return draws

    def component(self, number: int, count: int) -> Draws:
        """Of each local agent's shard, one of `count` parts that stay the same throughout."""
        feeds = {agent: feed for agent, feed in self._feed_of.items() if isinstance(feed, ShardFeed)}
        if len(feeds) < len(self._feed_of):
            raise refusal(Fact.FIXED_BATCHES, Fact.OWN_ORDER)
        least = min(size or 0 for size in self.sizes)
        if count > least:
            raise ValueError(f"A shard of {least} samples cannot have {count} components. Pass `components={least}`.")
        with randomness.preserved() if self._random else nullcontext():
            parts = [feed.component(agent, number, count, self.position) for agent, feed in feeds.items()]
        return Draws(self._team.placement.local, parts)

    def sweep(self, agent: int) -> Iterator[Draw]:
        """One pass over a local agent's shard, which leaves `position` alone but may reseed the global generators."""
        return self._feed_of[agent].sweep(agent, self.position)

    def survey(self, agent: int, attempt: int = 0) -> Iterator[Draw]:
        """Like `sweep`, but with each sample once even if a sampler makes some likelier than others."""
        return self._feed_of[agent].survey(agent, self.position, attempt)

    @property
    def poisson_feeds(self) -> dict[int, PoissonFeed]:
        """Each local agent's `PoissonFeed`. There are none without differential privacy."""
        return {agent: feed for agent, feed in self._feed_of.items() if isinstance(feed, PoissonFeed)}

    def describe(self, agent: int) -> tuple[Any, dict[int, float]]:
        """A local agent's batch size, and a fingerprint of its data."""
        return self._feed_of[agent].describe(agent)

    def begin_epoch(self) -> None:
        for feed in self._feeds:
            feed.begin_epoch()

    def whole_pass(self, owners: Sequence[int]) -> Iterator[tuple[int, Draws]]:
        """Every local agent's `sweep`, with each mini-batch's number in it."""
        local = self._team.placement.local
        # Tensors in memory are read side by side. Other loaders take turns, since each may start its own workers.
        groups = [range(agent, agent + 1) for agent in local] if self._random else [local]
        for agents in groups:
            for number, draws in enumerate(zip_longest(*map(self.sweep, agents))):
                # `Draws` are of consecutive agents, so an agent whose shard has ended splits them.
                for ended, pairs in groupby(zip(agents, draws, strict=True), lambda pair: pair[1] is None):
                    who, present = zip(*pairs, strict=True)
                    if not ended:
                        yield number, Draws(range(who[0], who[-1] + 1), list(present))

    def resized(self) -> bool:
        """Whether a local data set has changed its size."""
        return any(feed.resized() for feed in self._feeds)

    def marks(self) -> dict[int, Mark]:
        """Where each local agent's loader stands, if `position` does not tell."""
        return {agent: feed.mark() for agent, feed in self._feed_of.items() if isinstance(feed, LoaderFeed)}

    def return_to(self, marks: dict[int, Mark | None]) -> None:
        for agent, feed in self._feed_of.items():
            if isinstance(feed, LoaderFeed):
                feed.return_to(marks.get(agent), self.position)

    def all_ended(self, since: int) -> bool:
        """Whether the last draw came after every agent had ended a pass that ran at position `since`. A collective."""

        def ended(agent: int, feed: ShardFeed | LoaderFeed) -> bool:
            if feed.lengths[agent] is None and isinstance(feed, LoaderFeed):
                return feed.laps > 0 and feed.lap_start >= since
            return self.position - since > (feed.lengths[agent] or 0)

        return all(self._team.poll(all(ended(*pair) for pair in self._feed_of.items())))

    def close(self) -> None:
        for feed in self._feeds:
            feed.close()


def _feeds(source: Any, team: Team, seed: int, position: int, as_ddp: bool) -> list[ShardFeed | LoaderFeed]:
    placement = team.placement
    if placement.agents > placement.processes:  # A `DistributedSampler` knows of processes only.
        source = undistributed(source)
    if isinstance(source, PerAgent):
        loaders: dict[int, Any] = local_loaders(source, team, seed)
    elif placement.agents == 1:
        loaders = {0: source}
    elif as_ddp and any(team.gather(obstacle(source))):
        if common_batches(source, team, seed) is not None:
            require_same_data(source, team)
            dealt = (DealtSampler(source.batch_sampler, agent, placement.agents, seed) for agent in placement.local)
            loaders = {
                agent: altered(source, batch_sampler=each) for agent, each in zip(placement.local, dealt, strict=True)
            }
        else:  # Each process has its own part already.
            if placement.agents > placement.processes:
                require_cuttable(source, team)
            loaders = {placement.rank: source}
    else:
        source = undistributed(source)
        require_cuttable(source, team)
        return [ShardFeed(source, partial(_random_shards, placement, seed), seed)]
    return [
        LoaderFeed(loader, agent, seed, position)
        if obstacle(loader)
        else ShardFeed(loader, partial(_whole, agent), seed)
        for agent, loader in loaders.items()
    ]


def _poisson_feeds(source: Any, team: Team, seed: int, accounts: Mapping[int, Account]) -> list[ShardFeed | LoaderFeed]:
    apart = isinstance(source, PerAgent)
    loaders: dict[int, Any] = local_loaders(source, team, seed) if apart else {0: undistributed(source)}
    with team.together():
        for loader in loaders.values():
            refuse({Fact.PRIVACY: True, Fact.OWN_ORDER: obstacle(loader)})
    if not apart:
        require_cuttable(loaders[0], team)
    if not next(iter(accounts.values())).privacy.public_sizes:
        _require_one_batch_size(list(loaders.values()), team)
    cut = partial(_random_shards, team.placement, seed)
    with team.together():
        return [
            PoissonFeed(loader, partial(_whole, agent) if apart else cut, accounts) for agent, loader in loaders.items()
        ]


def _require_one_batch_size(loaders: list[Any], team: Team) -> None:
    """Raise unless all agents have the same batch size, which then reveals nothing of any one's data. A collective."""
    sizes = sorted({loader.batch_sampler.batch_size for loader in loaders})
    comparison = BlindComparison()
    differs = comparison.find_difference(team.gather(comparison.seal({"sizes": sizes})), team)
    refuse({Fact.PRIVACY: True, Fact.OWN_BATCH_SIZES: bool(differs) or len(sizes) > 1})


def _random_shards(placement: Placement, seed: int, size: int) -> dict[int, torch.Tensor]:
    shards = randomness.permutation(size, randomness.derive(seed, "shards")).tensor_split(placement.agents)
    return {agent: shards[agent].sort().values for agent in placement.local}


def _whole(agent: int, size: int) -> dict[int, torch.Tensor]:
    return {agent: torch.arange(size, device="cpu")}
