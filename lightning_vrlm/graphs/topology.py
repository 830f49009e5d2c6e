"""`Topology`, the checked mixing matrix that says which agents talk to each other, and with what weights."""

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
    columns must sum to 1, and ρ = ‖W − 11ᵀ/m‖₂ must be below 1. W need not be symmetric or non-negative. It is dense in
    memory, and holds at most 4,096 agents. `len(topology)` is their number, m.

    Args:
        matrix: W as a tensor, an array or nested lists, which is copied. Sums that are off only by floating-point
            rounding, as with float32, are made exact.
        name: What to call the graph in summaries and pictures.
        labels: A name for each agent, for pictures. By default its number.

    Attributes:
        name: The graph's name.
        labels: The agents' names, in the order of W's rows.

    Raises:
        ValueError: If W breaks the assumption. The message names the condition.

    Examples:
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

        | Name | Edges |
        | --- | --- |
        | `ring` | i to i ± 1, with weights 1/3 (1/2 for two agents) |
        | `complete` | All pairs |
        | `path` | A ring without its closing edge |
        | `star` | Agent 0 to every other |
        | `ladder` | Two paths joined by rungs. An odd number of agents leaves one path longer |
        | `grid` | A rectangle, numbered row by row. A prime number of agents gives a path |
        | `torus` | A grid that wraps around. A prime number of agents gives a ring |
        | `hypercube` | Agents whose numbers differ in one bit. The number of agents must be a power of two |
        | `exponential` | Directed: i sends to i + 1, i + 2, i + 4, ..., with equal weights |
        | `random` | Each pair with probability `p`, then random edges until the graph is connected |

        Undirected graphs get Metropolis weights: an edge weighs 1/(1 + the larger degree of its ends), and each agent
        keeps the rest.

        Args:
            name: One of the names above.
            agents: The number of agents, m.
            **options: `grid` and `torus` take `rows`, by default the squarest fit. `random` takes `p`, by default 2 ln
                m / m, and `seed`, by default 0.
        """
        return cls(edge_weights(named_edges(name, agents, **options)), name=name)

    @classmethod
    def from_graph(cls, graph: nx.Graph, *, ignore_weights: bool = False) -> Self:
        """Choose mixing weights for the edges of a networkx graph.

        Nodes become agents in increasing order if all are whole numbers, and otherwise in the order of `graph.nodes`.
        Self-loops and repeated edges make no difference.

        An undirected graph gets Metropolis weights. In a directed graph, the edge (u, v) means that u sends to v, and
        the weights are the adjacency matrix plus I, with rows and columns scaled to sum to 1.

        Args:
            graph: A graph in which every agent can reach every other. Its nodes' names become the `labels`.
            ignore_weights: Whether to keep only the edges of a graph with unequal edge weights. Otherwise such a graph
                is refused, since its weights may be lengths or mixing weights.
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
        """Read a mixing matrix or a graph from a file.

        The file may be `.npy`, Matrix Market, GraphML or delimited text, plain or gzipped. The format is told from the
        content, and nothing is unpickled. Export a workbook as CSV first.

        What the file holds decides how it is read:

        - A matrix of weights is W.
        - Rounded weights, such as 0.33, are rebalanced on the same edges, with a warning. Each weight may be off by a
          unit in its last decimal place, and by 0.005 at most.
        - A matrix of 0s and 1s is a graph, and gets the weights of `from_graph`. If it is not symmetric, rows send to
          columns, as in networkx. A single triangle is undirected. Both cases give a warning.
        - An edge list or GraphML is a graph, weighted and ordered as by `from_graph`. An edge list is undirected.
          Unequal weights need `ignore_weights=True`, and a list with only some edges in both directions needs
          `directed`.
        - Weighted edges that include every agent's edge to itself are W, with `W[target, source] = weight`. A symmetric
          W may list each pair once.

        Delimited text may have:

        - commas, semicolons, tabs, bars or spaces between cells, and UTF-8, UTF-16, UTF-32 or Windows-1252 as its
          encoding;
        - numbers such as `0.25`, `0,25`, `2.5e-1`, `25%`, `1/4` and `TRUE`. An empty cell of a matrix is 0, with a
          warning;
        - titles, blank rows, and comments that start with `#`, `%` or `//`;
        - row and column labels, a row and a column of totals, and a last column of remarks. The rows give the agents'
          order, and the columns are matched to them by label.

        An edge list has the columns source, target and optionally weight. With a header that names them, they may come
        in any order and among other columns. The header also settles any doubt about whether a small table is a matrix,
        as does the suffix `.edges` or `.edgelist`.

        Args:
            path: The file.
            directed: Whether edges go one way. By default those of an edge list go both ways, and an adjacency matrix
                or GraphML speaks for itself.
            ignore_weights: Whether to keep only the edges of a weighted edge list or GraphML file.

        Raises:
            FileNotFoundError: If there is no such file.
            ValueError: If the file is damaged or ambiguous, or its matrix breaks the paper's assumption.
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
        """Return a matplotlib figure of the graph beside its matrix.

        It needs `matplotlib`, which the `recipes` extra installs. Labels are shown for up to 64 agents, and arrowheads
        for up to 400 edges.

        Args:
            path: A file to save the figure to, if any.
        """
        noun = "agents" if len(self) > 1 else "agent"
        title = f"{self.name}: {len(self):,} {noun}, ρ = {self.rho:.7g}"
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
    """Check a matrix, and return a copy whose rows and columns sum to 1 exactly, and whether it is symmetric."""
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
    """Draw a matrix, and save the figure if `path` is given. matplotlib is optional, so it is imported only here."""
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
