"""Which process hosts which agents."""

from collections.abc import Iterable
from dataclasses import dataclass
from itertools import groupby


@dataclass(frozen=True)
class Placement:
    """Consecutive agents in blocks whose sizes differ by at most one, seen from the process `rank`."""

    agents: int
    processes: int = 1
    rank: int = 0

    def __post_init__(self) -> None:
        if self.agents < self.processes:
            raise ValueError(
                f"There are fewer agents ({self.agents}) than processes ({self.processes}), and every process must "
                f"host one. Lower the Trainer's `devices`, or raise `agents` to at least {self.processes}."
            )

    def hosted_by(self, rank: int) -> range:
        size, larger = divmod(self.agents, self.processes)
        return range(rank * size + min(rank, larger), (rank + 1) * size + min(rank + 1, larger))

    @property
    def local(self) -> range:
        return self.hosted_by(self.rank)

    @property
    def others(self) -> list[int]:
        return [rank for rank in range(self.processes) if rank != self.rank]

    def describe(self, rank: int) -> str:
        return f"process {rank} ({name_agents(self.hosted_by(rank))})"


def name_agents(agents: Iterable[int]) -> str:
    """
    >>> name_agents([0, 1, 2, 5])
    'agents 0-2, 5'
    """
    ordered = sorted(agents)
    runs = [[agent for _, agent in run] for _, run in groupby(enumerate(ordered), lambda pair: pair[1] - pair[0])]
    spans = ", ".join(f"{run[0]}-{run[-1]}" if len(run) > 1 else str(run[0]) for run in runs)
    return f"agent {spans}" if len(ordered) == 1 else f"agents {spans}"
