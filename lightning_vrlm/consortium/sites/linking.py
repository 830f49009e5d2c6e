"""Choosing the links of a group among those that can exist, and opening them.

Two sites can have a link if either can call the other. Where the graph asks for a link that cannot exist, the shortest
path of possible links takes its place. A graph that changes needs links between all pairs, and otherwise gives way to a
fixed graph of those that can exist. Sums travel along a spanning tree of the same links, so a site keeps one connection
for each neighbour.
"""

import time
from datetime import timedelta
from itertools import combinations

import networkx as nx
import torch

from lightning_vrlm.consortium.secure.link import Link
from lightning_vrlm.consortium.secure.tree import MOST_IN_ONE_HOP, Sent, TreeTransport
from lightning_vrlm.consortium.sites.meeting import Meeting
from lightning_vrlm.consortium.sites.presence import Group
from lightning_vrlm.graphs.changing import Graph
from lightning_vrlm.graphs.topology import Topology
from lightning_vrlm.transport.errors import PeerLostError, PeerTimeoutError

Pairs = set[tuple[int, int]]


def dials_by_rank(group: Group) -> Pairs:
    """The pairs of ranks in which the first can call the second."""
    ranks = {site: rank for rank, (site, _) in enumerate(group.members)}
    return {(ranks[caller], ranks[called]) for caller, called in group.dials}


def pairs_of(graph: Graph) -> Pairs:
    """The pairs of ranks that the graph may have exchange, the lower rank first. A graph that changes may pair any."""
    every = combinations(range(len(graph)), 2)
    if not isinstance(graph, Topology):
        return set(every)
    linked = (graph.matrix != 0).numpy()
    return {pair for pair in every if linked[pair] or linked[pair[::-1]]}


def possible_graph(wanted: Graph, dials: Pairs) -> Graph:
    """`wanted` if all its links can exist. Otherwise those that can, and a way round each of the others.

    >>> sorted(pairs_of(possible_graph(Topology.named("ring", 4), {(0, 2), (0, 3), (1, 2), (1, 3), (2, 3)})))
    [(0, 2), (0, 3), (1, 2), (2, 3)]
    """
    possible, pairs = nx.Graph(sorted(dials)), sorted(pairs_of(wanted))
    if all(possible.has_edge(*pair) for pair in pairs):
        return wanted
    graph = nx.empty_graph(len(wanted))
    for pair in pairs:
        nx.add_path(graph, nx.shortest_path(possible, *pair))
    return Topology(Topology.from_graph(graph).matrix, name="reachable")


def pairs_for_sums(dials: Pairs, sites: int) -> Pairs:
    """The links for secure sums: a shallow tree, or all links among a few sites that can all reach each other.

    Having all links saves a hop.

    >>> sorted(pairs_for_sums({(0, 2), (0, 3), (1, 2), (1, 3), (2, 3)}, 4))
    [(0, 2), (1, 2), (2, 3)]
    """
    possible = nx.empty_graph(sites)
    possible.add_edges_from(sorted(dials))
    if sites > MOST_IN_ONE_HOP or nx.density(possible) < 1:
        possible = nx.bfs_tree(possible, min(nx.center(possible)), sort_neighbors=sorted)
    return {(min(pair), max(pair)) for pair in possible.edges}


def connect(
    meeting: Meeting, group: Group, names: list[str], rank: int, pairs: Pairs, patience: float, sent: Sent
) -> TreeTransport:
    """Open this site's links, and wait until all members have."""
    dials = dials_by_rank(group)
    deadline = time.monotonic() + patience
    links: dict[int, Link] = {}
    broken: list[bool] = []

    def abort() -> None:
        broken.append(True)
        for link in list(links.values()):
            link.abort()

    meeting.on_broken = abort
    diallers: dict[int, int] = {}  # by neighbour, the rank that opens the link: the lower one, if it can
    for lower, higher in pairs:
        if rank in (lower, higher):
            neighbour = higher if rank == lower else lower
            diallers[neighbour] = lower if (lower, higher) in dials else higher
    for other, dialler in diallers.items():
        if dialler == rank:
            links[other] = meeting.endpoint.open(names[other], group.digest)
    for other in diallers:
        while other not in links:
            if broken:
                raise PeerLostError("A site has left the meeting.")
            if time.monotonic() > deadline:
                raise PeerTimeoutError(f"{names[other]} has not opened its link.", (other,))
            if link := meeting.endpoint.accept(names[other], group.digest, 0.2):
                links[other] = link
    if broken:
        abort()
    transport = TreeTransport(rank, names, pairs, links, timedelta(seconds=patience), sent)
    transport.all_reduce_(torch.zeros(1, device="cpu"))  # a barrier
    meeting.linked()
    return transport


def close(transport: TreeTransport, seconds: float) -> None:
    """Close the links, and wait up to that many seconds for the last messages to arrive."""
    deadline = time.monotonic() + seconds
    for link in transport.links.values():
        link.close()
    for link in transport.links.values():
        link.ended.wait(max(0, deadline - time.monotonic()))
