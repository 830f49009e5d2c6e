"""The oracle under partial participation, which corrects the present agent's gradient for the absent agents.

Each node of the graph (a seat) belongs to a block of agents, of which one is present in a round.

The present agent's gradient G is right for the block on average. As in SAGA, a seat takes G − c + c̄ in its place, where
c is that agent's mean gradient in its last round, and c̄ the mean of the block's. That is right on average too, and at a
fixed point it is the block's exact gradient. So a method that reaches the solution with all agents does so with some.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NoReturn

import torch
from torch import Tensor

from lightning_vrlm.agents.estimates import StepOracle
from lightning_vrlm.devices import upload
from lightning_vrlm.gossip.mixing import Gossip
from lightning_vrlm.optim.oracle import Pair
from lightning_vrlm.optim.state import State, kept
from lightning_vrlm.rules import Fact, refusal
from lightning_vrlm.transport.placement import Seating

OWN = "last_gradients_"  # The state's tensors with this prefix stay with the agents when a seat is handed over.


@dataclass
class _Memory:
    """The remembered gradients for x or for y, with a row for each local seat.

    Attributes:
        last: c, for each agent of the seat's block.
        mean: c̄.
        offset: c̄ − c for the agent that is present.
        round_mean: That agent's mean gradient so far in its round.
    """

    last: Tensor
    mean: Tensor
    offset: Tensor
    round_mean: Tensor

    @classmethod
    def of(cls, state: State, side: str, block: int) -> "_Memory":
        like: Tensor = getattr(state, side)
        last = kept(state, f"{OWN}{side}", like[:, None].expand(-1, block, -1))
        names = f"block_gradient_{side}", f"{OWN}offset_{side}", f"{OWN}round_{side}"
        return cls(last, *(kept(state, name, like) for name in names))


class SeatedOracle:
    """Wraps one step's oracle and corrects its gradients. The first call's gradient is the one that is remembered.

    Args:
        owners: The agent that is present in each local seat.
        remembers: Whether to correct for the absent agents. Otherwise the gradients are only weighted by the sizes of
            the blocks.
    """

    def __init__(
        self, plain: StepOracle, seating: Seating, owners: Sequence[int], state: State, gossip: Gossip, remembers: bool
    ) -> None:
        self._plain, self._gossip, self._first = plain, gossip, True
        blocks = seating.local_blocks
        self._sizes = upload(torch.tensor([[len(block)] for block in blocks], device="cpu"), state.x, state.x.dtype)
        unequal_blocks = seating.agents % seating.seats != 0
        self._weights = self._sizes * (seating.seats / seating.agents) if unequal_blocks else None
        self._memories = [_Memory.of(state, side, seating.longest_block) for side in "xy"] if remembers else []
        places = [row * seating.longest_block + agent - blocks[row].start for row, agent in enumerate(owners)]
        self._places = upload(torch.tensor(places, device="cpu"), state.x)
        if gossip.opens_round or state.step == state.began:
            for memory in self._memories:
                torch.index_select(memory.last.flatten(0, 1), 0, self._places, out=memory.offset)
                torch.sub(memory.mean, memory.offset, out=memory.offset)

    def gradient(self, at: Pair) -> Pair:
        return self._corrected(self._plain.gradient(at))

    def difference(self, at: Pair, previous: Pair, weight: float) -> Pair:
        found, report = self.gradient(at), self._plain.report
        if weight:
            for rows, earlier in zip(found, self.gradient(previous), strict=True):
                rows.sub_(earlier, alpha=weight)
            self._plain.report = report  # What is logged is of the present point.
        return found

    def large_gradient(self, at: Pair, batches: int | None) -> Pair:
        return self._corrected(self._plain.large_gradient(at, batches))

    def batches_per_pass(self) -> NoReturn:
        raise refusal(Fact.PARTICIPATION, Fact.FIXED_BATCHES)

    def component(self, at: Pair, number: int, count: int) -> NoReturn:
        self.batches_per_pass()

    def _corrected(self, gradient: Pair) -> Pair:
        for memory, rows in zip(self._memories, gradient, strict=False):
            if self._first:
                self._remember(memory, rows)
            rows += memory.offset
        self._first = False
        return gradient if self._weights is None else Pair(*(rows.mul_(self._weights) for rows in gradient))

    def _remember(self, memory: _Memory, gradient: Tensor) -> None:
        """At a round's end, c̄ moves by the change of c over the block's size. The old c is c̄ less the offset."""
        steps = self._gossip.options.every
        if steps > 1:
            gradient = memory.round_mean.add_(gradient, alpha=1 / steps)
        if not self._gossip.idle:
            memory.mean.addcdiv_(torch.sub(gradient, memory.mean).add_(memory.offset), self._sizes)
            memory.last.flatten(0, 1).index_copy_(0, self._places, gradient)
            if steps > 1:
                memory.round_mean.zero_()
