"""The graph of a run that names none: a default for the number of agents, or on a resume, the checkpoint's graph."""

from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import networkx as nx
import torch

from lightning_vrlm.graphs.changing import CHANGING, Graph, resolve_graph, with_link_loss
from lightning_vrlm.graphs.named import NAMED
from lightning_vrlm.graphs.topology import Topology

_LARGEST_RING = 8  # A ring takes about m² steps to mix, and the exponential graph about log m.


def default_graph(agents: int, link_loss: float = 0) -> Topology:
    """Return the ring for up to 8 agents, and else the exponential graph.

    A large ring mixes too slowly for heterogeneous agents. With `link_loss`, the exponential graph is replaced by an
    undirected one that links agent i to i ± 1, i ± 4, i ± 16, and so on.
    """
    if agents <= _LARGEST_RING:
        return Topology.named("ring", agents)
    exponential = Topology.named("exponential", agents)
    if not link_loss:
        return exponential
    # Lost links need edges that go both ways. Every other hop keeps their number the same.
    hops = [2**power for power in range(0, (agents - 1).bit_length(), 2)]
    return Topology(Topology.from_graph(nx.circulant_graph(agents, hops)).matrix, name="two-way exponential")


def describe_graph(graph: Graph) -> dict[str, Any]:
    """Return what a checkpoint stores of its graph beside the digest: the name and, for a fixed graph, the weights."""
    if not isinstance(graph, Topology):
        return {"name": graph.name}
    edges = graph.matrix.to_sparse()
    return {"name": graph.name, "edges": edges.indices().short(), "weights": edges.values().clone()}


def find_graph(
    digest: str | None, described: dict[str, Any], agents: int, link_loss: float, every: int
) -> Graph | None:
    """Rebuild a checkpoint's graph. Return None if it was a list, a function, or a matrix that was not stored."""
    for graph in _candidates(described, agents, link_loss, every):
        with suppress(ValueError):  # A directed graph cannot lose links.
            lossy = with_link_loss(graph, link_loss, every)
            if digest in (None, graph.fingerprint, lossy.fingerprint):
                return graph
    return None


def _candidates(described: dict[str, Any], agents: int, link_loss: float, every: int) -> Iterator[Graph]:
    """Yield the graphs that a checkpoint may have used.

    The ring comes first, since it was the only default of the checkpoints that hold no digest.
    """
    for name in dict.fromkeys(["ring", *NAMED, *CHANGING]):
        if described.get("name", name) == name:
            with suppress(ValueError):  # A hypercube takes only some numbers of agents.
                yield resolve_graph(name, agents, agents, every)
    if "edges" in described:
        matrix = torch.zeros(agents, agents, dtype=torch.float64)
        yield Topology(
            matrix.index_put_(tuple(described["edges"].long()), described["weights"]), name=described["name"]
        )
    yield default_graph(agents, link_loss)
