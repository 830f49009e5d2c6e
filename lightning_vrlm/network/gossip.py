"""Multiplication by the mixing matrix, across processes."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from types import SimpleNamespace

import torch
from torch import Tensor

from lightning_vrlm.network.links import Links
from lightning_vrlm.network.placement import Placement
from lightning_vrlm.network.routes import Route
from lightning_vrlm.network.topology import Topology


@dataclass(frozen=True)
class Transposed:
    """Marks rows that are to be multiplied by Wᵀ, and so travel against the edges."""

    rows: Tensor


class Gossip:
    """Multiplies tensors of shape [local agents, size] by W or Wᵀ, talking to graph neighbours only.

    With `rounds` above 1, W stands for a polynomial in the topology's matrix: Chebyshev's, shifted to have no negative
    eigenvalue, if the matrix is symmetric, and its power otherwise.

    >>> Gossip(Topology.named("complete", 2)).exchange(x=torch.tensor([[0.0], [4.0]])).x
    tensor([[2.],
            [2.]])

    Attributes:
        messages: Messages sent so far along the graph's edges, by all agents, whichever process hosts them.
        bytes: Their size.
    """

    def __init__(self, topology: Topology, links: Links | None = None, rounds: int = 1) -> None:
        self.topology = topology
        self.links = links or Links(Placement(len(topology)))
        self.rounds = rounds
        self.messages = 0
        self.bytes = 0
        self._forward = Route(topology.matrix, self.links.placement)
        self._backward = self._forward if topology.symmetric else Route(topology.matrix.T, self.links.placement)
        self._rounds: dict[tuple[object, ...], _Round] = {}

    @property
    def agents(self) -> int:
        return len(self.topology)

    @cached_property
    def matrix(self) -> Tensor:
        """The matrix that the next exchange applies."""
        one_round = self.topology.matrix
        if self.rounds == 1:
            return one_round
        identity = torch.eye(self.agents, dtype=one_round.dtype)
        return self._polynomial([identity], lambda rows: [one_round @ rows[0]], self.rounds)[0]

    def exchange(self, repeats: int = 1, /, **named: Tensor | Transposed) -> SimpleNamespace:
        """Return W times each argument, under the same names. All of them share one message per neighbour and round.

        The results are buffers that the caller may overwrite, and that the next exchange of the same names reuses.
        `repeats` multiplies the number of rounds, for a method that prescribes several.
        """
        tensors = [value.rows if isinstance(value, Transposed) else value for value in named.values()]
        routes = [self._backward if isinstance(value, Transposed) else self._forward for value in named.values()]
        key = (*named, *routes, *((rows.shape, rows.dtype, rows.device) for rows in tensors))
        if key not in self._rounds:
            self._rounds[key] = _Round(tensors, routes, self.links, self.topology.matrix.ne(0), self._forward)
        plan = self._rounds[key]
        rounds = self.rounds * repeats
        mixed = plan.run(tensors) if rounds == 1 else self._polynomial(tensors, plan.run, rounds)
        self.messages += rounds * plan.messages
        self.bytes += rounds * plan.bytes
        return SimpleNamespace(**dict(zip(named, mixed, strict=True)))

    def _polynomial(
        self, start: list[Tensor], mix: Callable[[list[Tensor]], list[Tensor]], rounds: int
    ) -> list[Tensor]:
        # With ρ = 0 the recurrence below has every weight at 1 and no shift, which is the plain power.
        rho = self.topology.rho if self.topology.symmetric else 0.0
        previous = start = [rows.clone() for rows in start]
        current = [rows.clone() for rows in mix(start)]
        weight = 2.0
        for _ in range(rounds - 1):
            weight = 1 / (1 - rho**2 * weight / 4)
            following = [old.lerp(new, weight) for old, new in zip(previous, mix(current), strict=True)]
            previous, current = current, following
        decay = (rho / (1 + math.sqrt(1 - rho**2))) ** rounds
        contraction = 2 * decay / (1 + decay**2)  # 1 / T_K(1/ρ), in a form that cannot overflow
        return [rows.lerp_(first, contraction / (1 + contraction)) for rows, first in zip(current, start, strict=True)]


class _Round:
    """The buffers for one round with tensors of given shapes."""

    def __init__(
        self, tensors: list[Tensor], routes: list[Route], links: Links, adjacency: Tensor, forward: Route
    ) -> None:
        self._routes, self._links = routes, links
        self._results = [torch.empty_like(rows, memory_format=torch.contiguous_format) for rows in tensors]
        self._outgoing, self._to_send = _pack(tensors, [{p: len(r) for p, r in way.sends.items()} for way in routes])
        self._incoming, self._received = _pack(
            tensors, [{rank: weights.columns for rank, weights in route.receives.items()} for route in routes]
        )
        used = torch.stack([adjacency if route is forward else adjacency.T for route in set(routes)]).any(0)
        self.messages = int(used.fill_diagonal_(False).sum())
        self.bytes = sum(route.edges * rows[0].nbytes for route, rows in zip(routes, tensors, strict=True))

    def run(self, tensors: list[Tensor]) -> list[Tensor]:
        one_row = len(tensors) == 1 and len(tensors[0]) == 1
        if one_row and tensors[0].is_contiguous():
            outgoing = dict.fromkeys(self._outgoing, tensors[0][0].view(torch.uint8))  # There is nothing to pack.
        else:
            outgoing = self._outgoing
            for rows, route, slots in zip(tensors, self._routes, self._to_send, strict=True):
                for rank, slot in slots.items():
                    torch.stack([rows[row] for row in route.sends[rank]], out=slot)
        self._links.swap(outgoing, self._incoming)
        # An input may be an earlier result, which the products below would overwrite before they had read it.
        results = {out.data_ptr() for out in self._results}
        tensors = [rows.clone() if rows.data_ptr() in results and not one_row else rows for rows in tensors]
        for rows, route, slots, out in zip(tensors, self._routes, self._received, self._results, strict=True):
            route.local.multiply(rows, out)
            for rank, slot in slots.items():
                route.receives[rank].accumulate(slot, out)
        return self._results


def _pack(tensors: list[Tensor], counts: list[dict[int, int]]) -> tuple[dict[int, Tensor], list[dict[int, Tensor]]]:
    """One byte buffer per rank, and for each tensor its typed slot of `counts[tensor][rank]` rows in each buffer."""
    buffers: dict[int, Tensor] = {}
    slots: list[dict[int, Tensor]] = [{} for _ in tensors]
    # Widest entries first, so that every slot is aligned for its type.
    order = sorted(range(len(tensors)), key=lambda index: -tensors[index].element_size())
    for rank in {rank for count in counts for rank in count}:
        present = [index for index in order if rank in counts[index] and tensors[index].numel()]
        sizes = [counts[index][rank] * tensors[index][0].nbytes for index in present]
        if present:
            buffers[rank] = torch.empty(sum(sizes), dtype=torch.uint8, device=tensors[0].device)
            for index, part in zip(present, buffers[rank].split(sizes), strict=True):
                slots[index][rank] = part.view(tensors[index].dtype).view(counts[index][rank], -1)
    return buffers, slots
