"""One process's share of a product with W: which rows leave, which arrive, and how they are weighted."""

from collections import defaultdict
from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy.sparse import csr_array
from torch import Tensor

from lightning_vrlm.transport.placement import Placement

ALL = -1
Stream = tuple[int, int]
"""A sender and its receiver, or `ALL` if every neighbour gets the same."""

Move = Callable[[Tensor, float], Any]
"""Adds W Z − Z to a tensor, times a number."""


class Mixed(NamedTuple):
    """What can be made of a tensor Z once the neighbours' messages have arrived. Use it before the next exchange."""

    product: Callable[[], Tensor]
    add_move: Move


class Leg(NamedTuple):
    """One tensor's part in a round of messages.

    Attributes:
        outgoing: What goes to each rank.
        expected: Tensors like those that come from each rank.
        size: The bytes that cross an edge.
        finish: Takes this leg's tensors from those that have arrived.
    """

    outgoing: dict[int, list[Tensor]]
    expected: dict[int, list[Tensor]]
    size: int
    finish: Callable[[dict[int, Iterator[Tensor]]], Mixed]


class Flows(NamedTuple):
    """(W − I) X as what each local agent gains from others and loses to them.

    Attributes:
        own: The streams that local agents send.
        sends: Those of them that each other rank hears.
        receives: Those that each other rank sends here.
        terms: A local agent, a stream and its weight, in an order that the layout does not change.
    """

    own: list[Stream]
    sends: dict[int, list[Stream]]
    receives: dict[int, list[Stream]]
    terms: list[tuple[int, Stream, float]]


class Route:
    """The plan for `matrix @ rows` when each process holds only its own agents' rows."""

    def __init__(self, matrix: csr_array, placement: Placement, symmetric: bool = False) -> None:
        self.matrix, self.local_agents = matrix, placement.local
        self._placement, self._symmetric = placement, symmetric
        self._flows: dict[bool, Flows] = {}
        self.edges = _edges(matrix)
        self.sends: dict[int, list[int]] = {}
        """For each rank that listens to this one, the local rows that it needs."""
        self.receives: dict[int, Submatrix] = {}
        """For each rank that this one listens to, the weights of the rows that it sends."""

        mine = slice(placement.local.start, placement.local.stop)
        heard, told = matrix[mine], matrix[:, mine]
        self.local = Submatrix(heard[:, mine])
        for rank in placement.others:
            hosted = placement.hosted_by(rank)
            theirs = slice(hosted.start, hosted.stop)
            if needed := np.unique(told[theirs].indices).tolist():
                self.sends[rank] = needed
            if (block := heard[:, theirs]).nnz:
                self.receives[rank] = Submatrix(block[:, np.unique(block.indices)])

    @property
    def backward(self) -> "Route":
        """The plan for the transpose."""
        return self if self._symmetric else self._transposed

    @cached_property
    def _transposed(self) -> "Route":
        return Route(self.matrix.T.tocsr(), self._placement)

    @cached_property
    def edges_either_way(self) -> int:
        return _edges(abs(self.matrix) + abs(self.matrix.T))

    def flows(self, by_link: bool) -> Flows:
        """With a stream for each link, or for each sender."""
        if by_link not in self._flows:
            placement, local, entries = self._placement, self.local_agents, self.matrix.tocoo()
            host = [rank for rank in range(placement.processes) for _ in placement.hosted_by(rank)]
            sends: dict[int, set[Stream]] = defaultdict(set)
            receives: dict[int, set[Stream]] = defaultdict(set)
            lost: dict[Stream, float] = defaultdict(float)
            gained = []
            for to, sender, weight in sorted(
                zip(entries.row.tolist(), entries.col.tolist(), entries.data, strict=True)
            ):
                stream = sender, to if by_link else ALL
                if to != sender and sender in local:
                    lost[stream] -= float(weight)
                    sends[host[to]].add(stream)
                if to != sender and to in local:
                    gained.append((to, stream, float(weight)))
                    receives[host[sender]].add(stream)
            remote = ({r: sorted(s) for r, s in each.items() if r != placement.rank} for each in (sends, receives))
            terms = sorted([*gained, *((stream[0], stream, weight) for stream, weight in lost.items())])
            self._flows[by_link] = Flows(sorted(lost), next(remote), next(remote), terms)
        return self._flows[by_link]


def _edges(matrix: csr_array) -> int:
    return int(matrix.count_nonzero() - np.count_nonzero(matrix.diagonal()))


class Submatrix:
    """A block of W, applied in whichever form costs least for its number of entries."""

    def __init__(self, block: Any) -> None:
        self._block = block = csr_array(block).sorted_indices().tocoo()
        self.columns = block.shape[1]
        self._cast: dict[tuple[torch.dtype, torch.device, bool], Tensor] = {}
        self._neighbours: dict[tuple[torch.dtype, torch.device], tuple[Tensor, Tensor]] = {}
        self._sparse = block.shape[0] > 8 and block.nnz < block.shape[0] * self.columns / 4
        # A process's boundary is a few entries, and scaling those rows alone beats a product over all of them.
        self._entries = (
            [(int(i), int(j), float(w)) for i, j, w in zip(block.row, block.col, block.data, strict=True)]
            if block.nnz <= 4
            else None
        )

    def multiply(self, rows: Tensor, out: Tensor) -> None:
        if self._block.shape == (1, 1):
            torch.mul(rows, float(self._block.data.sum()), out=out)
        else:
            self._product(rows, out, keep=0)

    def accumulate(self, rows: Tensor, out: Tensor) -> None:
        if self._entries is None:
            self._product(rows, out, keep=1)
        else:
            for target, source, weight in self._entries:
                out[target].add_(rows[source], alpha=weight)

    def _product(self, rows: Tensor, out: Tensor, keep: int) -> None:
        sparse = self._sparse or _dense_products_are_rounded()
        if sparse and not rows.is_cpu:  # cuSPARSE is reported to return zeros beyond a million columns.
            return self.add_row_sums(rows, out if keep else out.zero_())
        key = rows.dtype, rows.device, sparse
        if key not in self._cast:
            self._cast[key] = (self._tensor() if sparse else self._tensor().to_dense()).to(rows.dtype).to(rows.device)
        torch.addmm(out, self._cast[key], rows, beta=keep, out=out)

    def _tensor(self) -> Tensor:
        places, block = torch.from_numpy(np.stack([self._block.row, self._block.col])), self._block
        return torch.sparse_coo_tensor(places, block.data, block.shape, device="cpu", check_invariants=False).coalesce()

    def add_row_sums(self, rows: Tensor, out: Tensor) -> None:
        """out += block @ rows, taking every row's first neighbour, then its second, and so on."""
        key = rows.dtype, rows.device
        if key not in self._neighbours:
            block = self._tensor().to_dense()
            sources = block.abs().topk(int(block.count_nonzero(dim=1).max())).indices
            weights = block.gather(1, sources).to(rows.dtype)
            self._neighbours[key] = sources.T.contiguous().to(rows.device), weights.T[..., None].to(rows.device)
        for source, weight in zip(*self._neighbours[key], strict=True):
            out.addcmul_(rows.index_select(0, source), weight)


def _dense_products_are_rounded() -> bool:
    """TF32 suits a network's layers. In mixing it would round the iterates to 10 bits at every step."""
    try:
        return torch.get_float32_matmul_precision() != "highest"
    except RuntimeError:  # The precision was set per backend.
        return True
