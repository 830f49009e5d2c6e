"""The loaders for validation, test and prediction: each sample once, in the batches that one process would form."""

import math
from collections.abc import Iterator, Sequence
from functools import cached_property
from itertools import islice
from typing import Any, NamedTuple

import torch

from lightning_vrlm import randomness
from lightning_vrlm.data.cutting import obstacle, require_cuttable, require_same_data
from lightning_vrlm.data.draws import length
from lightning_vrlm.data.fetching import Fetcher
from lightning_vrlm.data.per_agent import PerAgent, local_loaders
from lightning_vrlm.data.samplers import common_batches, undistributed
from lightning_vrlm.transport.team import Team


class Owned(NamedTuple):
    """An evaluation batch from a `PerAgent` loader, with the agent that it belongs to."""

    agent: int
    batch: Any


class SharedLoader:
    """An evaluation loader that yields this process's batches, while its length and `limit` count all processes'.

    So a loop over it takes the same decisions on every process, even on one that gets no batch.
    """

    limit: float = math.inf
    given_loaders: list[Any]  # the user's one, or for `PerAgent` those of the local agents


def evaluation_loader(source: Any, team: Team, seed: int, secret: bool = False) -> SharedLoader | None:
    """The loader that this process evaluates in place of `source`, or None if `source` can serve as it is.

    If the data is `secret`, not even its length leaves this process.
    """
    if isinstance(source, PerAgent):
        return PerAgentBatches(source, team, seed, secret)
    source = undistributed(source)
    if secret and not team.alone:
        return _SecretLengthLoader(source)
    if not any(team.gather(obstacle(source))):
        require_cuttable(source, team)
        given = source.batch_sampler
        batches = torch.arange(len(source.dataset), device="cpu").split(given.batch_size)
        return DealtBatches(source, batches[: len(given)], team, seed)
    if team.alone:
        return None
    listed = common_batches(source, team, seed)
    if listed is not None:
        require_same_data(source, team)
        return DealtBatches(source, [torch.tensor(batch, device="cpu") for batch in listed], team, seed)
    if team.placement.agents != team.placement.processes:
        require_cuttable(source, team)  # This raises, with the reason.
    return PerAgentBatches(PerAgent(lambda agent: source), team, seed)  # Each process has its own part, as under DDP.


class _SecretLengthLoader(SharedLoader):
    """All batches of a plain loader whose length is secret.

    It has no length, so that Lightning asks the other processes for none, and skips no loop for being empty.
    """

    def __init__(self, loader: Any) -> None:
        self._loader, self.given_loaders = loader, [loader]

    def __iter__(self) -> Iterator[Any]:
        return islice(self._loader, None if math.isinf(self.limit) else int(self.limit))


class DealtBatches(SharedLoader):
    """A loader's whole batches, dealt to the processes in turn.

    Attributes:
        cycle_to: It starts again until it has dealt this many, in step with the longer members of a `CombinedLoader`.
    """

    cycle_to = 0

    def __init__(self, loader: Any, batches: Sequence[torch.Tensor], team: Team, seed: int) -> None:
        self.dataset, self.given_loaders = loader.dataset, [loader]
        self._fetcher, self._seed, self._placement = Fetcher(loader), seed, team.placement
        self._batches, self._length = batches, len(batches)

    def __len__(self) -> int:
        return self._length

    @cached_property
    def indices(self) -> list[list[int]]:
        """The samples in each of this process's batches."""
        return [batch.tolist() for batch in self._batches[self._placement.rank :: self._placement.processes]]

    def __iter__(self) -> Iterator[Any]:
        end = int(min(max(self._length, self.cycle_to), self.limit)) if self._length else 0
        mine = [k % self._length for k in range(self._placement.rank, end, self._placement.processes)]
        batches = self._fetcher.fetch((self._batches[k], randomness.derive(self._seed, "evaluate", k)) for k in mine)
        for _ in mine:
            with randomness.preserved():
                batch, _indices = next(batches)
            yield batch


class PerAgentBatches(SharedLoader):
    """The batches of the local agents' own loaders, one agent after another.

    Attributes:
        marked: Whether each batch comes as `Owned`. It does not where it becomes part of a combined batch.
    """

    marked = True

    def __init__(self, source: PerAgent, team: Team, seed: int, secret: bool = False) -> None:
        self._loaders = local_loaders(source, team, seed)
        self.given_loaders = list(self._loaders.values())
        reports = team.gather([None if secret and not team.alone else length(each) for each in self._loaders.values()])
        self._lengths = [known for report in reports for known in report]

    def __len__(self) -> int:
        if None in self._lengths:
            raise TypeError("A stream has no length.")
        return sum(known or 0 for known in self._lengths)

    def __iter__(self) -> Iterator[Any]:
        quotas = self._quotas()
        for agent, loader in self._loaders.items():
            for batch in islice(loader, quotas[agent]):
                yield Owned(agent, batch) if self.marked else batch

    def _quotas(self) -> list[Any]:
        """Each agent's most batches, or None for all. The limit is dealt out in turn, to favour no agent."""
        if self.limit >= (length(self) or math.inf):
            return [None] * len(self._lengths)
        limit = int(self.limit)
        counts = (limit if known is None else min(known, limit) for known in self._lengths)
        turns = sorted((turn, agent) for agent, count in enumerate(counts) for turn in range(count))
        taken = torch.tensor([agent for _, agent in turns[:limit]], dtype=torch.int64)
        return taken.bincount(minlength=len(self._lengths)).tolist()
