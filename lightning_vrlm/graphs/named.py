"""The edges of the named graphs and of networkx graphs, as boolean matrices: `hears[i, j]` is the edge from j to i."""

import inspect
import math
import re
from collections.abc import Callable, Hashable, Iterable
from typing import Any

import networkx as nx
import numpy as np

from lightning_vrlm.graphs.assumption import check_size


def _circulant(agents: int, hops: Iterable[int]) -> np.ndarray:
    """Return the edges from each agent i to i + hop, modulo the number of agents."""
    hears = np.zeros((agents, agents), dtype=bool)
    senders = np.arange(agents)
    for hop in hops:
        hears[(senders + hop) % agents, senders] = True
    return hears


def _product(across_rows: np.ndarray, within_row: np.ndarray) -> np.ndarray:
    """Return the Cartesian product of two graphs, with the agents numbered row by row."""
    same_row, same_column = np.eye(len(across_rows), dtype=bool), np.eye(len(within_row), dtype=bool)
    return np.kron(across_rows, same_column) | np.kron(same_row, within_row)


def _sides(agents: int, rows: int | None) -> tuple[int, int]:
    """Return a grid's numbers of rows and columns. By default it is as square as the number of agents allows."""
    if rows is None:
        rows = max(side for side in range(1, math.isqrt(agents) + 1) if agents % side == 0)
    if not isinstance(rows, int | np.integer) or rows < 1 or agents % rows:
        raise ValueError(f"{agents} agents do not fill rows={rows!r} evenly. Choose a divisor of {agents}.")
    return rows, agents // rows


def _ring(agents: int) -> np.ndarray:
    return _circulant(agents, (1, -1))


def _complete(agents: int) -> np.ndarray:
    return np.ones((agents, agents), dtype=bool)


def _path(agents: int) -> np.ndarray:
    return np.eye(agents, k=1, dtype=bool) | np.eye(agents, k=-1, dtype=bool)


def _star(agents: int) -> np.ndarray:
    hub = np.arange(agents) == 0
    return np.logical_xor.outer(hub, hub)


def _ladder(agents: int) -> np.ndarray:
    return _product(_path(2), _path((agents + 1) // 2))[:agents, :agents]


def _grid(agents: int, rows: int | None = None) -> np.ndarray:
    return _product(*map(_path, _sides(agents, rows)))


def _torus(agents: int, rows: int | None = None) -> np.ndarray:
    return _product(*map(_ring, _sides(agents, rows)))


def _hypercube(agents: int) -> np.ndarray:
    dimensions = agents.bit_length() - 1
    if agents != 2**dimensions:
        raise ValueError(
            f"A hypercube needs a power of two as its number of agents, but got {agents}. Use {2**dimensions} or "
            f"{2 ** (dimensions + 1)}, or the 'exponential' graph, which takes any number."
        )
    hears = _path(1)
    for _ in range(dimensions):
        hears = _product(_path(2), hears)
    return hears


def _exponential(agents: int) -> np.ndarray:
    return _circulant(agents, (2**power for power in range((agents - 1).bit_length())))


def _random(agents: int, p: float | None = None, seed: int = 0) -> np.ndarray:
    if p is None:
        p = 2 * math.log(agents) / agents
    if not isinstance(p, int | float | np.number) or not 0 <= p <= 1:
        raise ValueError(f"p is the probability of an edge and must lie between 0 and 1, but got {p!r}.")
    if not isinstance(seed, int | np.integer) or seed < 0:
        raise ValueError(f"seed must be a whole number ≥ 0, so that every process draws one graph, but got {seed!r}.")
    generator = np.random.default_rng(seed)
    hears = np.triu(generator.random((agents, agents)) < p, 1)
    hears = hears | hears.T
    # Joining the components, rather than drawing again, ends even when p is too small ever to connect them.
    component = np.arange(agents)
    for agent in range(agents):
        component[np.isin(component, component[hears[agent]])] = component[agent]
    while (inside := component == component[0]).sum() < agents:
        member, stranger = generator.choice(np.flatnonzero(inside)), generator.choice(np.flatnonzero(~inside))
        hears[member, stranger] = hears[stranger, member] = True
        component[component == component[stranger]] = component[0]
    return hears


NAMED: dict[str, Callable[..., np.ndarray]] = {
    "ring": _ring,
    "complete": _complete,
    "path": _path,
    "star": _star,
    "ladder": _ladder,
    "grid": _grid,
    "torus": _torus,
    "hypercube": _hypercube,
    "exponential": _exponential,
    "random": _random,
}


def named_edges(name: str, agents: int, **options: Any) -> np.ndarray:
    """Return the edges of a named graph."""
    if name not in NAMED:
        raise ValueError(
            f"Unknown topology {name!r}. Choose one of {', '.join(NAMED)}, or give a graph file's path. "
            "GossipStrategy also takes the changing graphs one_peer and random_matching."
        )
    check_size(agents)
    known = list(inspect.signature(NAMED[name]).parameters)[1:]
    if unknown := [option for option in options if option not in known]:
        raise ValueError(f"The {name} graph has no option {unknown[0]!r}. It takes {' and '.join(known) or 'none'}.")
    return NAMED[name](int(agents), **options)


def agent_order(nodes: Iterable[Hashable]) -> list[Hashable]:
    """Order nodes as agents: by value if all are whole numbers, also when written as text, else as they come."""
    nodes = list(nodes)
    if all(re.fullmatch(r"[+-]?\d+", str(node)) for node in nodes):
        return sorted(nodes, key=lambda node: int(str(node)))
    return nodes


def graph_edges(graph: nx.Graph) -> tuple[np.ndarray, list[str]]:
    """Return a networkx graph's edges and its nodes' labels, in agent order."""
    check_size(len(graph))
    agent = {node: index for index, node in enumerate(agent_order(graph))}
    hears = np.zeros((len(agent), len(agent)), dtype=bool)
    for sender, receivers in graph.adjacency():
        hears[[agent[receiver] for receiver in receivers], agent[sender]] = True
    return hears, [str(node) for node in agent]
