"""Which process hosts which agents."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from itertools import groupby
from numbers import Real


@dataclass(frozen=True)
class Placement:
    """Assigns consecutive agents to processes, in blocks whose sizes differ by at most one. `rank` is this process."""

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
        """The agents that this process hosts."""
        return self.hosted_by(self.rank)

    @property
    def others(self) -> list[int]:
        """The ranks of the other processes."""
        return [rank for rank in range(self.processes) if rank != self.rank]

    def describe(self, rank: int) -> str:
        return f"process {rank} ({name_agents(self.hosted_by(rank))})"


@dataclass(frozen=True)
class Seating(Placement):
    """The placement under partial participation, where only some of the agents take part in a round.

    The graph's nodes are called seats. Each seat is shared by a block of consecutive agents, of which one takes part at
    a time. A process hosts the blocks of its seats.
    """

    seats: int = 1

    def block(self, seat: int) -> range:
        """The agents that share that seat."""
        return Placement(self.agents, self.seats).hosted_by(seat)

    def hosted_by(self, rank: int) -> range:
        own = Placement(self.seats, self.processes).hosted_by(rank)
        return range(self.block(own[0]).start, self.block(own[-1]).stop)

    @cached_property
    def local_seats(self) -> range:
        return Placement(self.seats, self.processes).hosted_by(self.rank)

    @cached_property
    def local_blocks(self) -> list[range]:
        return [self.block(seat) for seat in self.local_seats]

    @property
    def longest_block(self) -> int:
        return len(self.block(0))


def count_seats(agents: int, participation: float) -> int:
    """The number of agents that take part in a round."""
    if isinstance(participation, bool) or not isinstance(participation, Real) or not 0 < participation <= 1:
        raise ValueError(f"`participation` must be a share above 0 and at most 1, such as 0.1, not {participation!r}.")
    return max(round(agents * participation), 1)


def name_agents(agents: Iterable[int]) -> str:
    """Name some agents in a message, with consecutive ones as a range.

    >>> name_agents([0, 1, 2, 5])
    'agents 0-2, 5'
    """
    ordered = sorted(agents)
    runs = [[agent for _, agent in run] for _, run in groupby(enumerate(ordered), lambda pair: pair[1] - pair[0])]
    spans = ", ".join(f"{run[0]}-{run[-1]}" if len(run) > 1 else str(run[0]) for run in runs)
    return f"agent {spans}" if len(ordered) == 1 else f"agents {spans}"
