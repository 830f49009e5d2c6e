"""The transport between sites: messages along links, and collectives along a spanning tree of the links.

So the sites need not all be linked to each other to take a sum.
"""

import threading
from collections import Counter, defaultdict, deque
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from datetime import timedelta
from functools import cached_property, reduce

import networkx as nx
import torch
from torch import Tensor
from typing_extensions import override

from lightning_vrlm.consortium.secure.link import Link
from lightning_vrlm.transport.base import Transport
from lightning_vrlm.transport.errors import PeerLostError, PeerTimeoutError

# A sum skips the tree if there are at most so many sites, all linked to each other, and it has at most so many bytes.
MOST_IN_ONE_HOP = 8
_MOST_BYTES_IN_ONE_HOP = 2**14
_OPERATIONS: dict[str, Callable[[Tensor, Tensor], Tensor]] = {
    "sum": torch.add,
    "product": torch.mul,
    "min": torch.minimum,
    "max": torch.maximum,
}


@dataclass
class Sent:
    """The bytes that have gone out, by kind and receiver. Another thread may `take` them."""

    _bytes: Counter[tuple[str, str]] = field(default_factory=Counter)
    _lock: threading.Lock = field(default_factory=threading.Lock)

    def add(self, kind: str, site: str, size: int) -> None:
        with self._lock:
            self._bytes[kind, site] += size

    def take(self) -> Counter[tuple[str, str]]:
        with self._lock:
            taken, self._bytes = self._bytes, Counter()
        return taken


@dataclass(frozen=True)
class TreeTransport(Transport):
    """A transport on open links.

    All sites call it in the same order, and a link keeps the order of its messages, so messages need no tags.

    Attributes:
        names: The sites, in rank order.
        edges: All pairs of ranks that have a link. They must connect the sites.
        links: This site's links, by the other site's rank.
        sent: The count of outgoing bytes, for the audit log.
        kind: The kind under which `sent` counts point-to-point messages.
    """

    rank: int
    names: Sequence[str]
    edges: Collection[tuple[int, int]]
    links: Mapping[int, Link]
    timeout: timedelta
    sent: Sent = field(default_factory=Sent)
    kind: str = "gossip"
    _awaited: defaultdict[int, deque[Tensor]] = field(default_factory=lambda: defaultdict(deque))

    @property
    @override
    def device(self) -> torch.device:
        return torch.device("cpu")

    @cached_property
    def _tree(self) -> nx.DiGraph:
        """The spanning tree. Its root is a central site, which keeps the paths short."""
        graph = nx.empty_graph(len(self.names))
        graph.add_edges_from(sorted(self.edges))
        return nx.bfs_tree(graph, min(nx.center(graph)), sort_neighbors=sorted)

    @cached_property
    def _below(self) -> dict[int, list[int]]:
        """Each child, with the ranks of its branch in the order in which it passes them up."""
        return {child: list(nx.dfs_preorder_nodes(self._tree, child)) for child in self._tree[self.rank]}

    @cached_property
    def _parent(self) -> int | None:
        return next(self._tree.predecessors(self.rank), None)

    @override
    def post(self, outgoing: dict[int, Tensor], incoming: dict[int, Tensor]) -> Callable[[], None]:
        for rank, tensor in outgoing.items():
            self._send(rank, tensor, self.kind)
        for rank, tensor in incoming.items():
            self._awaited[rank].append(tensor)

        def wait() -> None:
            for rank in incoming:
                self._receive_posted(rank)

        return wait

    @override
    def all_gather(self, tensor: Tensor) -> list[Tensor]:
        own = tensor.detach().cpu()[None]
        parts = [self._receive(child, own.expand(len(ranks), *tensor.shape)) for child, ranks in self._below.items()]
        whole = self._up_and_down(torch.cat([own, *parts]), own.expand(len(self.names), *tensor.shape), "gathered")
        order = list(nx.dfs_preorder_nodes(self._tree, next(iter(self._tree))))
        return [whole[order.index(rank)].to(tensor.device) for rank in range(len(order))]

    @override
    def all_reduce_(self, tensor: Tensor, operation: str = "sum") -> None:
        total, sites = tensor.detach().cpu(), len(self.names)
        all_linked = sites <= MOST_IN_ONE_HOP and 2 * len(self.edges) == sites * (sites - 1)
        if all_linked and total.dtype == torch.int64 and total.nbytes <= _MOST_BYTES_IN_ONE_HOP:
            # A masked sum may go from each site to all, in half the time, since integer sums do not depend on order.
            for rank in self.links:
                self._send(rank, total, "sums")
            tensor.detach().copy_(reduce(_OPERATIONS[operation], [self._receive(r, total) for r in self.links], total))
            return
        for child in self._below:
            total = _OPERATIONS[operation](total, self._receive(child, total))
        tensor.detach().copy_(self._up_and_down(total, total, "sums"))

    @override
    def broadcast_(self, tensor: Tensor, source: int) -> None:
        giver = None
        if source != self.rank:
            giver = next((child for child, ranks in self._below.items() if source in ranks), self._parent)
            assert giver is not None
            tensor.detach().copy_(self._receive(giver, tensor))
        for rank in (self._parent, *self._below):
            if rank is not None and rank != giver:
                self._send(rank, tensor, "broadcast")

    @override
    def for_gossip(self, timeout: timedelta) -> "TreeTransport":
        return replace(self, timeout=timeout)

    @override
    def for_checkpoints(self) -> Transport:
        return self

    @override
    def close(self) -> None:
        """The links belong to whoever has opened them."""

    def _up_and_down(self, branch: Tensor, like: Tensor, kind: str) -> Tensor:
        """Send this branch's result to the parent, and pass the root's result down. So all sites get the same bits."""
        if self._parent is not None:
            self._send(self._parent, branch, kind)
            branch = self._receive(self._parent, like)
        for child in self._below:
            self._send(child, branch, kind)
        return branch

    def _send(self, rank: int, tensor: Tensor, kind: str) -> None:
        self._link(rank).send(_bytes(tensor.detach().cpu().contiguous()))
        self.sent.add(kind, self.names[rank], tensor.nbytes)

    def _receive_posted(self, rank: int) -> None:
        """Fill the tensors that `post` awaits from that site, since their messages come first on the link."""
        while self._awaited[rank]:
            tensor = self._awaited[rank].popleft()
            tensor.detach().copy_(self._read(rank, tensor))

    def _receive(self, rank: int, like: Tensor) -> Tensor:
        self._receive_posted(rank)
        return self._read(rank, like)

    def _read(self, rank: int, like: Tensor) -> Tensor:
        tensor, seconds = torch.empty(like.shape, dtype=like.dtype, device="cpu"), self.timeout.total_seconds()
        try:
            self._link(rank).receive(_bytes(tensor), seconds)
        except TimeoutError:
            raise PeerTimeoutError(f"Nothing has come from {self.names[rank]} for {seconds:g} s.", (rank,)) from None
        except ConnectionError:
            raise PeerLostError(f"The connection to {self.names[rank]} was lost.", (rank,)) from None
        return tensor

    def _link(self, rank: int) -> Link:
        if rank not in self.links:
            raise ValueError(f"{self.names[rank]} is no neighbour of this site, so it can be reached only by a sum.")
        return self.links[rank]


def _bytes(tensor: Tensor) -> memoryview:
    return tensor.as_strided((tensor.numel(),), (1,)).view(torch.uint8).numpy().data
