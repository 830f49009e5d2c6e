"""The paper's assumption on the mixing matrix W, checked with errors that name the broken condition.

The paper asks for Null(W − I) = span(1), Wᵀ1 = 1, ρ = ‖W − 11ᵀ/m‖₂ < 1 and ‖W − I‖₂ ≤ 2. Once rows and columns sum
to 1, ρ < 1 implies the rest: W shrinks every vector orthogonal to 1, and ‖W − I‖₂ ≤ 1 + ρ.
"""

from collections.abc import Sequence

import numpy as np

MAX_AGENTS = 4096  # W is dense in memory.
# A computed norm this close to 0 or 1 cannot be told from it. The slowest named graph has 1 − ρ = 2e-7.
_RESOLUTION = 1e-12


def check_size(agents: int) -> None:
    """Refuse a number of agents whose dense matrix would be empty or too large."""
    if isinstance(agents, bool) or not isinstance(agents, int | np.integer) or agents < 1:
        raise ValueError(f"A topology needs a whole number of agents, at least 1, but got {agents!r}.")
    if agents > MAX_AGENTS:
        raise ValueError(
            f"A topology holds at most {MAX_AGENTS:,} agents, but this one has {agents:,} or more. Use a smaller graph."
        )


def check_shape(shape: Sequence[int]) -> None:
    """Refuse anything but a square matrix of a supported size."""
    if len(shape) != 2 or shape[0] != shape[1]:
        raise ValueError(
            f"The mixing matrix must be square, but its shape is {tuple(shape)}. Give each agent a row and a column."
        )
    check_size(shape[0])


def check_finite(matrix: np.ndarray) -> None:
    """Refuse NaN and infinite weights."""
    if not np.isfinite(matrix).all():
        row, column = np.argwhere(~np.isfinite(matrix))[0]
        raise ValueError(
            f"The mixing matrix must be finite, but row {row}, column {column} (counted from 0) is "
            f"{matrix[row, column]}. Write 0 where two agents are not linked."
        )


def check_sums(matrix: np.ndarray, slack: np.ndarray, rows: Sequence[str] | None = None) -> None:
    """Refuse rows or columns that miss 1 by more than their entries' `slack`. `rows` says where a file has each row."""
    for axis, kind, condition in ((1, "row", "W1 = 1"), (0, "column", "Wᵀ1 = 1")):
        sums = matrix.sum(axis)
        broken = np.flatnonzero(np.abs(sums - 1) > slack.sum(axis))
        if not broken.size:
            continue
        agent = broken[0]
        where = f" ({rows[agent]})" if rows and kind == "row" else ""
        raise ValueError(
            f"Every {kind} of the mixing matrix must sum to 1 ({condition}, so that W is doubly stochastic), but "
            f"{kind} {agent}, counted from 0{where}, sums to {sums[agent]:.9g}. Correct the weights, or give only the "
            "edges, as a networkx graph or a file of 0s and 1s, to have weights chosen for you."
        )


def check_connected(hears: np.ndarray, labels: Sequence[str] | None = None) -> None:
    """Refuse a graph in which some agent's values never reach some other. `hears[i, j]` is the edge from j to i."""
    reaches_first, reached_from_first = _reachable(hears), _reachable(np.ascontiguousarray(hears.T))
    for receivers, senders in ((~reached_from_first, reached_from_first), (reaches_first, ~reaches_first)):
        if receivers.any() and senders.any():
            hear = "hears" if receivers.sum() == 1 else "hear"
            raise ValueError(
                f"The mixing matrix is not connected: {_describe(receivers, labels)} never {hear} from "
                f"{_describe(senders, labels)}. Add an edge between the two groups."
            )


def checked_rho(matrix: np.ndarray) -> float:
    """Return ρ of a matrix whose rows and columns sum to 1, refusing ρ ≥ 1."""
    rho = _spectral_norm(matrix - 1 / len(matrix))
    if rho < 1 - _RESOLUTION:
        return rho if rho > _RESOLUTION else 0.0
    message = f"The mixing matrix must have ρ = ‖W − 11ᵀ/m‖₂ < 1 for the agents to agree, but rho is {rho:.6g}."
    if (matrix >= 0).all():
        fix = "Strengthen the weakest edges." if matrix.diagonal().all() else "Add self-weights, as (W + I)/2 does."
        raise ValueError(f"{message} {fix}")
    distance = _spectral_norm(matrix - np.eye(len(matrix)))
    if distance > 2 + _RESOLUTION:
        message += f" It also breaks ‖W − I‖₂ ≤ 2, with {distance:.6g}."
    raise ValueError(f"{message} Move the negative weights towards 0.")


def _spectral_norm(matrix: np.ndarray) -> float:
    if np.array_equal(matrix[1:], np.roll(matrix[:-1], 1, axis=1)):
        # A circulant's singular values are the moduli of its first row's Fourier transform.
        return float(np.abs(np.fft.fft(matrix[0])).max())
    if np.array_equal(matrix, matrix.T):
        return float(np.abs(np.linalg.eigvalsh(matrix)).max())
    # Several times faster than an SVD, and as accurate for the largest value.
    return float(np.sqrt(np.linalg.eigvalsh(matrix.T @ matrix)[-1]))


def _reachable(edges: np.ndarray) -> np.ndarray:
    """Mark the nodes that a walk from node 0 can reach, stepping from a row to its non-zero columns."""
    seen = frontier = np.arange(len(edges)) == 0
    while frontier.any():
        frontier = edges[frontier].any(0) & ~seen
        seen = seen | frontier
    return seen


def _describe(members: np.ndarray, labels: Sequence[str] | None) -> str:
    """Spell a set of agents as 'agents 0-3, 7', or by their labels if those are not just their numbers."""
    agents = np.flatnonzero(members)
    if labels and list(labels) != [str(agent) for agent in range(len(labels))]:
        parts = [repr(labels[agent]) for agent in agents.tolist()]
    else:
        runs = np.split(agents, np.flatnonzero(np.diff(agents) > 1) + 1)
        parts = [f"{run[0]}-{run[-1]}" if len(run) > 1 else str(run[0]) for run in runs]
    noun = "agents" if len(agents) > 1 else "agent"
    more = ", ..." if len(parts) > 6 else ""
    return f"{noun} {', '.join(parts[:6])}{more}"
