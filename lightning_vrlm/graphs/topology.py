"""Who talks to whom, and with what weights."""

import hashlib
import os
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self, TypeAlias

import networkx as nx
import numpy as np
import torch

from lightning_vrlm.graphs import assumption
from lightning_vrlm.graphs.files import read_graph
from lightning_vrlm.graphs.named import NAMED, graph_edges, named_edges
from lightning_vrlm.graphs.weights import balance, edge_weights

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Matrix: TypeAlias = torch.Tensor | np.ndarray | Sequence[Sequence[float]]


class Topology:
    """A mixing matrix W that meets the paper's assumption.

    Gossip replaces agent i's value by Σ_j W[i, j] times agent j's, so W[i, j] ≠ 0 means that j sends to i. Rows and
    columns must sum to 1, and ρ = ‖W − 11ᵀ/m‖₂ must be below 1. W need not be symmetric or non-negative.

    Args:
        matrix: W, which is copied. Sums that are off only by floating-point rounding are made exact.
        name: What to call the graph in summaries and pictures.
        labels: A name for each agent, for pictures. By default its number.

    Raises:
        ValueError: If W breaks the assumption. The message names the condition.

    Example:
        >>> Topology.named("ring", 8)
        Topology('ring', agents=8, rho=0.8047379, symmetric=True)
    """

    def __init__(self, matrix: Matrix, *, name: str = "custom", labels: Sequence[str] | None = None) -> None:
        weights, self._symmetric = doubly_stochastic(matrix, connected=True)
        self._weights = weights
        self._rho = assumption.checked_rho(self._weights)
        self.name = name
        self.labels = tuple(map(str, range(len(weights)) if labels is None else labels))
        if len(self.labels) != len(weights):
            raise ValueError(f"Got {len(self.labels)} labels for {len(weights)} agents. Give one for each agent.")

    @classmethod
    def named(cls, name: str, agents: int, **options: Any) -> Self:
        """Build a standard graph.

        Args:
            name: `ring`, `complete`, `path`, `star`, `ladder`, `grid`, `torus`, `hypercube`, `exponential` (directed)
                or `random` (always connected).
            agents: The number of nodes.
            **options: `rows` for `grid` and `torus`; the edge probability `p` and `seed` for `random`.
        """
        return cls(edge_weights(named_edges(name, agents, **options)), name=name)

    @classmethod
    def from_graph(cls, graph: nx.Graph, *, ignore_weights: bool = False) -> Self:
        """Choose weights for a networkx graph: Metropolis weights, or Sinkhorn's if it is directed.

        Nodes become agents in increasing order if all are whole numbers, else in the order of `graph.nodes`. A directed
        edge (u, v) means that u sends to v. Self-loops and repeated edges make no difference. Unequal edge weights are
        refused, unless `ignore_weights` says that they are no mixing weights.
        """
        hears, labels = graph_edges(graph)
        if not ignore_weights and len({weight for *_, weight in graph.edges(data="weight", default=1)}) > 1:
            raise ValueError(
                "The graph's edges have weights, which may be meant for mixing or be something else, such as lengths. "
                "To mix with them, pass the matrix W. To keep only the edges, pass "
                "`Topology.from_graph(graph, ignore_weights=True)`."
            )
        return cls(edge_weights(hears, labels), labels=labels)

    @classmethod
    def from_file(
        cls, path: str | os.PathLike[str], *, directed: bool | None = None, ignore_weights: bool = False
    ) -> Self:
        """Read a matrix (`.npy`, Matrix Market, delimited text), an edge list or GraphML.

        Rounded weights are rebalanced on the same edges, with a warning. A file that gives only edges, as a list or as
        0s and 1s, gets the weights of `from_graph`.

        Args:
            path: The file.
            directed: Whether edges without mixing weights go one way. By default those of an edge list go both ways,
                and an adjacency matrix or GraphML speaks for itself.
            ignore_weights: Whether to keep only the edges of a weighted edge list or GraphML file.
        """
        file = Path(path).expanduser()
        try:
            reading = read_graph(file, directed, ignore_weights)
            topology = cls(reading.matrix, name=file.name, labels=reading.labels)
        except ValueError as error:
            raise ValueError(f"{file}: {error}") from error
        for notice in reading.notices:
            warnings.warn(f"{file}: {notice}", stacklevel=2)
        return topology

    def draw(self, path: str | os.PathLike[str] | None = None) -> "Figure":
        """Return a matplotlib figure of the graph beside its matrix, and save it if a path is given."""
        title = f"{self.name}: {len(self):,} agent{'s' * (len(self) > 1)}, ρ = {self.rho:.7g}"
        return picture(self._weights, self.labels, title, self.name in ("ring", "exponential"), path)

    @property
    def fingerprint(self) -> str:
        """A digest of W that rounding errors do not change."""
        return hashlib.sha256((self._weights.round(12) + 0.0).tobytes()).hexdigest()[:12]

    @property
    def matrix(self) -> torch.Tensor:
        """A fresh copy of W, in float64 on the CPU."""
        return torch.from_numpy(self._weights.copy())

    @property
    def rho(self) -> float:
        """ρ = ‖W − 11ᵀ/m‖₂, the largest share of the agents' disagreement that survives one round of gossip."""
        return self._rho

    @property
    def symmetric(self) -> bool:
        """Whether W equals its transpose."""
        return self._symmetric

    def __len__(self) -> int:
        return len(self._weights)

    def __repr__(self) -> str:
        return f"Topology({self.name!r}, agents={len(self)}, rho={self.rho:.7g}, symmetric={self.symmetric})"


def doubly_stochastic(matrix: Matrix, connected: bool = False) -> tuple[np.ndarray, bool]:
    """A checked copy whose sums are exact, and whether it is symmetric."""
    weights, precision = _as_float64(matrix)
    assumption.check_finite(weights)
    slack = precision * np.abs(weights)
    assumption.check_sums(weights, slack)
    if connected:
        assumption.check_connected(weights != 0)
    symmetric = bool((np.abs(weights - weights.T) <= slack).all())
    return balance((weights + weights.T) / 2 if symmetric else weights), symmetric


def picture(
    weights: np.ndarray, labels: Sequence[str], title: str, circular: bool, path: str | os.PathLike[str] | None
) -> "Figure":
    try:
        from lightning_vrlm.graphs.drawing import draw
    except ImportError as error:
        raise ImportError("Drawing a topology needs matplotlib. Run: pip install matplotlib") from error
    figure = draw(weights, labels, title, circular=circular)
    if path is not None:
        file = Path(path).expanduser()
        file.parent.mkdir(parents=True, exist_ok=True)
        figure.savefig(file, dpi=150)
    return figure


TopologyLike: TypeAlias = str | os.PathLike[str] | Topology | Matrix | nx.Graph


def resolve(topology: TopologyLike, agents: int | None, default_agents: int) -> Topology:
    """Turn any description of a graph into a `Topology`.

    Args:
        topology: A name, a `Topology`, a matrix, a networkx graph or a file's path. A name wins over a file so named.
        agents: The size that the result must have. `None` accepts the topology's own.
        default_agents: The size of a named graph when `agents` is `None`.
    """
    if isinstance(topology, str) and (topology in NAMED or not _looks_like_path(topology)):
        return Topology.named(topology, default_agents if agents is None else agents)
    if isinstance(topology, str | os.PathLike):
        topology = Topology.from_file(topology)
    elif isinstance(topology, nx.Graph):
        topology = Topology.from_graph(topology)
    elif not isinstance(topology, Topology):
        topology = Topology(topology)
    if agents is not None and agents != len(topology):
        raise ValueError(
            f"agents={agents!r}, but the topology {topology.name!r} has {len(topology)} agents. "
            f"Set agents={len(topology)} or leave it out."
        )
    return topology


def _looks_like_path(text: str) -> bool:
    return "." in text or Path(text).name != text or os.path.isfile(text)


def _as_float64(matrix: Any) -> tuple[np.ndarray, float]:
    """Copy a matrix, and say what relative error its entries may carry."""
    # Float32 values often arrive widened, as lists or doubles, so nothing is trusted beyond float32's precision.
    precision = 1e-6
    if hasattr(matrix, "shape"):
        assumption.check_shape(matrix.shape)
    elif isinstance(matrix, Sequence) and len(matrix) > 0:
        assumption.check_size(len(matrix))
    if isinstance(matrix, torch.Tensor):
        if matrix.is_floating_point():
            precision = max(precision, torch.finfo(matrix.dtype).eps)
        matrix = matrix.detach().cpu().to_dense().to(torch.complex128 if matrix.is_complex() else torch.float64).numpy()
    elif hasattr(matrix, "toarray"):
        matrix = matrix.toarray()
    try:
        array = np.asarray(matrix)
        if array.dtype.kind not in "biufO" or array.ndim == 0:
            raise TypeError(f"got {array.dtype if array.ndim else type(matrix).__name__}")
        weights = np.array(array, dtype=np.float64, order="C")
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"The mixing matrix must be a square table of real numbers, in rows of equal length ({error}). "
            "For a name, a graph or a file, use Topology.named, Topology.from_graph or Topology.from_file."
        ) from error
    assumption.check_shape(weights.shape)
    if array.dtype.kind == "f":
        precision = max(precision, float(np.finfo(array.dtype).eps))
    return weights, precision
