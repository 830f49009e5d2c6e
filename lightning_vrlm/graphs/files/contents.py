"""What a file holds, a grid of numbers or a list of edges, and the mixing matrix that it stands for."""

import re
from array import array
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from lightning_vrlm.graphs import assumption
from lightning_vrlm.graphs.named import agent_order
from lightning_vrlm.graphs.weights import balance, edge_weights


class Reading(NamedTuple):
    """A file's mixing matrix, its agents' labels if it has any, and the warnings for the user."""

    matrix: np.ndarray
    labels: list[str] | None
    notices: list[str]


@dataclass
class Square:
    """A square of numbers: mixing weights, or an adjacency matrix whose rows send to its columns.

    Attributes:
        rows: Where the file has each row, for error messages.
    """

    values: np.ndarray
    labels: list[str] | None = None
    rows: list[str] | None = None
    notices: list[str] = field(default_factory=list)

    def weigh(self, directed: bool | None) -> Reading:
        """Return the mixing matrix: chosen weights if there are only 0s and 1s, and else the given ones, rebalanced."""
        assumption.check_finite(self.values)
        sends = self.values != 0
        if (self.values[sends] == 1).all():
            return self._weigh_adjacency(sends, directed)
        weights = self.values.astype(np.float64)
        assumption.check_sums(weights, _rounding(self.values), self.rows)
        assumption.check_connected(sends, self.labels)
        matrix, notices = balance(weights), list(self.notices)
        # Anything closer is floating-point noise, which is not worth a notice.
        if (gap := max(np.abs(weights.sum(axis) - 1).max() for axis in (0, 1))) > 2e-7:
            notices.append(
                f"The weights look rounded, with sums up to {gap:.2g} away from 1. They were rebalanced on the same "
                f"edges, and none moved by more than {np.abs(matrix - weights).max():.2g}."
            )
        return Reading(matrix, self.labels, notices)

    def _weigh_adjacency(self, sends: np.ndarray, directed: bool | None) -> Reading:
        notices = list(self.notices)
        one_way = sends & ~sends.T
        if directed is None and one_way.any():
            if np.triu(sends, 1).any() != np.tril(sends, -1).any():
                # Read as directed, a triangle could never be connected.
                notices.append("Only one triangle of the adjacency matrix is filled, so its edges go both ways.")
                directed = False
            else:
                row, column = np.argwhere(one_way)[0]
                notices.append(
                    f"The adjacency matrix is not symmetric, first at row {row}, column {column} (counted from 0), so "
                    "it was read as a directed graph in which rows send to columns."
                )
        hears = sends | sends.T if directed is False else sends.T
        return Reading(edge_weights(hears, self.labels), self.labels, notices)


class EdgeList:
    """Weighted edges between named nodes. It refuses too many nodes as soon as it meets them."""

    def __init__(self, directed: bool | None = None) -> None:
        self._directed = directed
        self._nodes: dict[str, int] = {}
        self._senders, self._receivers, self._weights = array("H"), array("H"), array("d")

    def __len__(self) -> int:
        return len(self._nodes)

    def __contains__(self, node: str) -> bool:
        return node in self._nodes

    def add_node(self, node: str) -> int:
        if node not in self._nodes:
            assumption.check_size(len(self._nodes) + 1)
        return self._nodes.setdefault(node, len(self._nodes))

    def add(self, source: str, target: str, weight: float) -> None:
        self._senders.append(self.add_node(source))
        self._receivers.append(self.add_node(target))
        self._weights.append(weight)

    def weigh(self, directed: bool | None, ignore_weights: bool = False) -> Reading:
        """Return the mixing matrix. The edges' weights are W if every node has a self-loop, and else are chosen."""
        if not self._nodes:
            raise ValueError("The file lists no edges. Add one line for each pair of agents that are linked.")
        directed = self._directed if directed is None else directed
        labels = [str(node) for node in agent_order(self._nodes)]
        agent = np.argsort([self._nodes[node] for node in labels])
        senders, receivers, weights = agent[self._senders], agent[self._receivers], np.asarray(self._weights)
        weighted = not ignore_weights and bool(((weights != 0) & (weights != 1)).any())
        if weighted and len(set(senders[senders == receivers])) == len(labels):
            return _as_square(senders, receivers, weights, labels, directed).weigh(directed)

        sends = np.zeros((len(labels), len(labels)), dtype=bool)
        sends[senders[weights != 0], receivers[weights != 0]] = True
        np.fill_diagonal(sends, False)
        _refuse_lookalikes(labels)
        if weighted and len(set(weights[weights != 0])) > 1:
            raise ValueError(
                "The edges have weights, which may be meant for mixing or be something else, such as lengths. To mix "
                "with them, also give every agent's own weight, as an edge from it to itself. To keep only the edges, "
                "pass `ignore_weights=True` to `Topology.from_file`, or `topology.ignore_weights=true` to a recipe."
            )
        if directed is None and (sends & sends.T).any() and (sends != sends.T).any():
            raise ValueError(
                "Some edges are listed in both directions, and others in one. Pass `directed=True` if the direction "
                "matters, or else `directed=False`. In a recipe that is `topology.directed=`."
            )
        return Square(sends, labels).weigh(bool(directed))


def _refuse_lookalikes(labels: list[str]) -> None:
    """Refuse labels that differ only in case, spacing or a closing dot. They are probably one agent, mistyped."""
    seen: dict[str, str] = {}
    for label in labels:
        if (first := seen.setdefault(re.sub(r"\s|\.$", "", label).casefold(), label)) != label:
            raise ValueError(f"{first!r} and {label!r} may be one agent or two. Spell them alike, or rename one.")


def _as_square(
    senders: np.ndarray, receivers: np.ndarray, weights: np.ndarray, labels: list[str], directed: bool | None
) -> Square:
    """Lay out edges that carry mixing weights as W."""
    matrix = np.zeros((len(labels), len(labels)))
    matrix[receivers, senders] = weights
    if (clashes := np.flatnonzero(matrix[receivers, senders] != weights)).size:
        source, target = labels[senders[clashes[0]]], labels[receivers[clashes[0]]]
        raise ValueError(f"The edge from {source!r} to {target!r} is listed with two different weights. Keep one.")
    mirrored = np.where(matrix == 0, matrix.T, matrix)
    if directed is None:
        # Only one of the two readings can have rows that sum to 1.
        directed = np.abs(matrix.sum(1) - 1).max() <= np.abs(mirrored.sum(1) - 1).max()
    return Square(matrix if directed else mirrored, labels, [f"node {label!r}" for label in labels])


def _rounding(values: np.ndarray) -> np.ndarray:
    """Bound each entry's error by a unit in its last decimal place, and by 0.005: a weight of 0.3 is not 1/3."""
    precision = max(1e-6, float(np.finfo(values.dtype).eps)) if values.dtype.kind == "f" else 0
    weights = np.abs(values[values != 0].astype(np.float64))
    error = precision * weights
    for decimals in range(8, 1, -1):
        is_rounded = np.abs(weights.round(decimals) - weights) <= 1e-7 * weights
        error[is_rounded] = np.maximum(error[is_rounded], min(10.0**-decimals, 0.005) * (1 + 1e-9))
    slack = np.zeros(values.shape)
    slack[values != 0] = error
    return slack
