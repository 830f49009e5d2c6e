"""Multiplication by the mixing matrix, across processes."""

import math
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from types import SimpleNamespace

import torch
from torch import Tensor

from lightning_vrlm.network.links import Links
from lightning_vrlm.network.placement import Placement
from lightning_vrlm.network.routes import Route
from lightning_vrlm.network.topology import Topology
from lightning_vrlm.pool import Pool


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
        self.pool = Pool()
        self.messages = 0
        self.bytes = 0
        self._forward = Route(topology.matrix, self.links.placement)
        self._backward = self._forward if topology.symmetric else Route(topology.matrix.T, self.links.placement)
        linked = (topology.matrix != 0).fill_diagonal_(False)
        self._edges_either_way = int((linked | linked.T).sum())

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

        The results belong to the caller. Integers travel as they are, and come back as float32. `repeats` multiplies
        the rounds, for a method that prescribes several.
        """
        given = [value.rows if isinstance(value, Transposed) else value for value in named.values()]
        local = len(self.links.placement.local)
        for name, rows in zip(named, given, strict=True):
            if not isinstance(rows, Tensor) or rows.shape[:1] != (local,):
                found = tuple(rows.shape) if isinstance(rows, Tensor) else f"a {type(rows).__name__}"
                raise ValueError(f"`{name}` must be a tensor with one row per local agent, {local} here, not {found}.")
        routes = [self._backward if isinstance(value, Transposed) else self._forward for value in named.values()]
        rounds, mix = self.rounds * repeats, partial(self._round, routes)
        tensors = [rows if rows.ndim == 2 else rows.reshape(local, -1) for rows in given]
        if rounds > 1:  # Later rounds carry mixtures.
            tensors = [rows if rows.is_floating_point() else _widened(rows) for rows in tensors]
        mixed = mix(tensors) if rounds == 1 else self._polynomial(tensors, mix, rounds)
        self.messages += rounds * (self._forward.edges if len(set(routes)) == 1 else self._edges_either_way)
        self.bytes += rounds * sum(route.edges * rows[0].nbytes for route, rows in zip(routes, tensors, strict=True))
        shaped = (result.view(rows.shape) for result, rows in zip(mixed, given, strict=True))
        return SimpleNamespace(**dict(zip(named, shaped, strict=True)))

    def _round(self, routes: list[Route], tensors: list[Tensor]) -> list[Tensor]:
        outgoing: dict[int, list[Tensor]] = defaultdict(list)
        expected: dict[int, list[Tensor]] = defaultdict(list)
        for rows, route in zip(tensors, routes, strict=True):
            for rank, needed in route.sends.items():
                outgoing[rank] += [rows[row] for row in needed]
            for rank, weights in route.receives.items():
                expected[rank].append(rows[0].expand(weights.columns, *rows.shape[1:]))
        arrived = {rank: iter(parts) for rank, parts in self.links.swap(outgoing, expected).items()}
        results = []
        for rows, route in zip(tensors, routes, strict=True):
            out = self.pool.like(wide := _widened(rows))
            route.local.multiply(wide, out)
            for rank, weights in route.receives.items():
                weights.accumulate(_widened(next(arrived[rank])), out)
            results.append(out.to(rows.dtype) if rows.is_floating_point() else out)
        return results

    def _polynomial(
        self, start: list[Tensor], mix: Callable[[list[Tensor]], list[Tensor]], rounds: int
    ) -> list[Tensor]:
        # With ρ = 0 the recurrence below has every weight at 1 and no shift, which is the plain power.
        rho = self.topology.rho if self.topology.symmetric else 0.0
        previous, current = start, mix(start)
        weight = 2.0
        for _ in range(rounds - 1):
            weight = 1 / (1 - rho**2 * weight / 4)
            following = [old.lerp(new, weight) for old, new in zip(previous, mix(current), strict=True)]
            previous, current = current, following
        decay = (rho / (1 + math.sqrt(1 - rho**2))) ** rounds
        contraction = 2 * decay / (1 + decay**2)  # 1 / T_K(1/ρ), in a form that cannot overflow
        return [rows.lerp_(first, contraction / (1 + contraction)) for rows, first in zip(current, start, strict=True)]


def _widened(rows: Tensor) -> Tensor:
    """In a narrower type than float32, W's own entries would be rounded, and its rows would no longer sum to 1."""
    return rows.to(torch.promote_types(rows.dtype, torch.float32))
