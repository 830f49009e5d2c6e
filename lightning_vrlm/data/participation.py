"""The training data under partial participation, where each seat of the graph goes to one agent of its block."""

from collections.abc import Iterator, Sequence
from contextlib import nullcontext
from typing import Any, NoReturn, cast

from typing_extensions import override

from lightning_vrlm import randomness
from lightning_vrlm.data.cutting import obstacle
from lightning_vrlm.data.draws import Draws
from lightning_vrlm.data.shard_feed import ShardFeed
from lightning_vrlm.data.training import TrainingData
from lightning_vrlm.rules import Fact, refusal, refuse
from lightning_vrlm.transport.placement import Seating
from lightning_vrlm.transport.team import Team


class SeatedData(TrainingData):
    """Training data in which a block's agents take their seat in turn, for a round each.

    Their order is drawn anew once all have had a turn.

    An epoch is as many times longer as a block has agents, so that it still reads each shard about once.

    Args:
        team: Its placement is a `Seating`.
        round_length: The steps in a round.
    """

    def __init__(self, source: Any, team: Team, seed: int, position: int, round_length: int) -> None:
        super().__init__(source, team, seed, position)
        with team.together():
            own_order = next(filter(None, map(obstacle, self.given_loaders)), None)
            refuse({Fact.PARTICIPATION: True, Fact.OWN_ORDER: own_order})
        self._seating = cast("Seating", team.placement)
        self._seed, self._round_length = seed, round_length
        self._orders: dict[int, tuple[int, list[int]]] = {}
        self.length = (self.length or 1) * self._seating.longest_block

    @property
    @override
    def sizes_by_row(self) -> list[int | None]:
        blocks = map(self._seating.block, range(self._seating.seats))
        return [sum(self.sizes[agent] or 0 for agent in block) for block in blocks]

    @override
    def owners(self, step: int) -> Sequence[int]:
        found = []
        for block in self._seating.local_blocks:
            cycle, turn = divmod(step // self._round_length, len(block))
            if self._orders.get(block.start, (-1,))[0] != cycle:
                seed = randomness.derive(self._seed, "participation", block.start, cycle)
                self._orders[block.start] = cycle, randomness.permutation(len(block), seed).tolist()
            found.append(block[self._orders[block.start][1][turn]])
        return found

    @override
    def draw(self, owners: Sequence[int] = ()) -> Draws:
        seats, feeds = self._seating.local_seats, cast("dict[int, ShardFeed]", self._feed_of)
        with randomness.preserved() if self._random else nullcontext():
            if self.shared:
                given = feeds[owners[0]].draw_for(owners, self.position)
            else:
                given = [Draws(range(1), feeds[agent].draw_for([agent], self.position)).each[0] for agent in owners]
        self.position += 1
        draws = Draws(seats, given, owners)
        self.batch_sizes = draws.sizes
        return draws

    @override
    def whole_pass(self, owners: Sequence[int]) -> Iterator[tuple[int, Draws]]:
        for seat, agent in zip(self._seating.local_seats, owners, strict=True):
            for number, draw in enumerate(self.sweep(agent)):
                yield number, Draws(range(seat, seat + 1), [draw], [agent])

    @override
    def component(self, number: int, count: int) -> NoReturn:
        raise refusal(Fact.PARTICIPATION, Fact.FIXED_BATCHES)

    @override
    def describe(self, agent: int) -> tuple[Any, dict[int, float]]:
        """Describe the first agent in the block of seat `agent`, since checkpoints have an entry for each seat."""
        return super().describe(self._seating.block(agent).start)
