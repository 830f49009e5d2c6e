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
"""`move(onto, factor)` adds factor · (W Z − Z) to `onto`, for the tensor Z that was sent."""


class Mixed(NamedTuple):
    """The results for a tensor Z once the neighbours' messages have arrived. They are valid until the next exchange.

    Attributes:
        product: Computes W Z.
        add_move: Adds a multiple of W Z − Z to a tensor.
    """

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
        sends: For each other rank, the local streams that it receives.
        receives: For each other rank, the streams that it sends here.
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
        """The same product as streams, for compression: one stream for each link if `by_link`, else for each sender."""
        if by_link not in self._flows:
            placement, local = self._placement, self.local_agents
            entries = self.matrix.tocoo()
            host = [rank for rank in range(placement.processes) for _ in placement.hosted_by(rank)]
            sends: dict[int, set[Stream]] = defaultdict(set)
            receives: dict[int, set[Stream]] = defaultdict(set)
            lost: dict[Stream, float] = defaultdict(float)
            gained = []
            for to, sender, weight in sorted(
                zip(entries.row.tolist(), entries.col.tolist(), entries.data, strict=True)
            ):
                stream = (sender, to) if by_link else (sender, ALL)
                if to != sender and sender in local:
                    lost[stream] -= float(weight)
                    sends[host[to]].add(stream)
                if to != sender and to in local:
                    gained.append((to, stream, float(weight)))
                    receives[host[sender]].add(stream)
            remote_sends = {rank: sorted(streams) for rank, streams in sends.items() if rank != placement.rank}
            remote_receives = {rank: sorted(streams) for rank, streams in receives.items() if rank != placement.rank}
            terms = sorted([*gained, *((stream[0], stream, weight) for stream, weight in lost.items())])
            self._flows[by_link] = Flows(sorted(lost), remote_sends, remote_receives, terms)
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
        """Write block @ rows into `out`."""
        if self._block.shape == (1, 1):
            torch.mul(rows, float(self._block.data.sum()), out=out)
        else:
            self._product(rows, out, keep=0)

    def accumulate(self, rows: Tensor, out: Tensor) -> None:
        """Add block @ rows to `out`."""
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
        block = self._block
        places = torch.from_numpy(np.stack([block.row, block.col]))
        return torch.sparse_coo_tensor(places, block.data, block.shape, device="cpu", check_invariants=False).coalesce()

    def add_row_sums(self, rows: Tensor, out: Tensor) -> None:
        """Add block @ rows to `out` with no matrix product: each row's first neighbour, then its second, and so on."""
        key = rows.dtype, rows.device
        if key not in self._neighbours:
            block = self._tensor().to_dense()
            sources = block.abs().topk(int(block.count_nonzero(dim=1).max())).indices
            weights = block.gather(1, sources).to(rows.dtype)
            self._neighbours[key] = sources.T.contiguous().to(rows.device), weights.T[..., None].to(rows.device)
        for source, weight in zip(*self._neighbours[key], strict=True):
            out.addcmul_(rows.index_select(0, source), weight)


def _dense_products_are_rounded() -> bool:
    """Whether torch may use TF32. It suits a network's layers, but would round the mixed iterates to 10 bits."""
    try:
        return torch.get_float32_matmul_precision() != "highest"
    except RuntimeError:  # The precision was set per backend.
        return True
