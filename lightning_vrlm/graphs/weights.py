"""Choose weights for a graph's edges, and repair weights whose sums are slightly off."""

from collections.abc import Sequence

import numpy as np
from scipy.sparse.csgraph import connected_components

from lightning_vrlm.graphs.assumption import check_connected

_EXACT = 8 * np.finfo(np.float64).eps


def edge_weights(hears: np.ndarray, labels: Sequence[str] | None = None) -> np.ndarray:
    """Return a mixing matrix on the edges of a connected graph. `hears[i, j]` is the edge from j to i.

    An undirected graph gets Metropolis weights, 1/(1 + the larger degree of an edge's ends). A directed one gets the
    Sinkhorn scaling of its adjacency matrix plus I. Either way each agent keeps a positive weight for itself.
    """
    check_connected(hears, labels)
    return piecewise_weights(hears)


def piecewise_weights(hears: np.ndarray) -> np.ndarray:
    """Like `edge_weights`, but the graph need not be connected."""
    hears = hears | np.eye(len(hears), dtype=bool)
    share = 1 / hears.sum(1)
    if not np.array_equal(hears, hears.T):
        if connected_components(hears, connection="strong")[0] != connected_components(hears, connection="weak")[0]:
            raise ValueError("An edge lies on no cycle, so no weights keep the agents' sum. Add the way back.")
        return balance(hears * share[:, None])
    matrix = hears * np.minimum.outer(share, share)
    # Adding what the edges left over, rather than subtracting from 1, keeps a regular graph's weights all equal.
    matrix[np.diag_indices_from(matrix)] += (hears * share[:, None] - matrix).sum(1)
    return matrix


def balance(matrix: np.ndarray) -> np.ndarray:
    """Rescale the weights until rows and columns sum to 1 in float64, keeping zeros, signs and symmetry."""
    symmetric = np.array_equal(matrix, matrix.T)
    for attempt in range(100):
        # NumPy's accurate pairwise summation works only along contiguous rows.
        row_gap, column_gap = (1 - np.ascontiguousarray(side).sum(1) for side in (matrix, matrix.T))
        mass = np.abs(matrix)
        if max(np.abs(row_gap).max(), np.abs(column_gap).max()) <= _EXACT * mass.sum(1).max():
            return matrix
        if not (mass.any(0).all() and mass.any(1).all()):
            break
        if attempt == 0 and np.ptp(row_gap) <= _EXACT and row_gap[0] < 1:
            matrix = matrix / (1 - row_gap[0])  # All that a regular graph needs, and far cheaper than a solve.
        else:
            matrix = matrix * np.exp(np.sign(matrix) * _newton_step(mass, row_gap, column_gap))
        if symmetric:
            matrix = (matrix + matrix.T) / 2
    raise ValueError(
        "No weights on these edges make every row and column of the mixing matrix sum to 1. "
        "Give every agent a weight for itself."
    )


def _newton_step(mass: np.ndarray, row_gap: np.ndarray, column_gap: np.ndarray) -> np.ndarray:
    """Return a_i + b_j such that adding mass_ij (a_i + b_j) closes the gaps, shortened if it is large.

    Sinkhorn's alternating normalisation has the same limit, but needs about m² sweeps on a long, thin graph.
    """
    row_mass = mass.sum(1)
    shares = mass / row_mass[:, None]
    # The system is singular, since a constant can move from a to b. The small ridge picks one solution.
    system = np.diag(mass.sum(0) * (1 + 1e-12)) - mass.T @ shares
    columns = np.linalg.solve(system, column_gap - row_gap @ shares)
    rows = row_gap / row_mass - shares @ columns
    step = np.where(mass > 0, np.add.outer(rows, columns), 0)
    return step / max(1, np.abs(step).max())
