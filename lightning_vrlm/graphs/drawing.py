"""A picture of a mixing matrix: its graph on the left and its weights on the right."""

from collections.abc import Sequence

import networkx as nx
import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure
from matplotlib.patches import FancyArrowPatch
from matplotlib.ticker import MaxNLocator

_MOST_LABELS = 64  # With more agents, the nodes are not labelled.
_MOST_ARROWS = 400  # With more edges, they are drawn without arrowheads.
_MOST_EDGES = 12_000  # With more edges, a random sample of them is drawn.
_MOST_FOR_KAMADA_KAWAI = 300  # With more agents, the cheaper spectral layout is used.
_MOST_PIXELS = 256  # along each side of the matrix's image
_EDGE, _NEGATIVE, _NODE = "#4a6785", "#c0392b", "#d6e6f5"


def draw(matrix: np.ndarray, labels: Sequence[str], title: str, circular: bool) -> Figure:
    """Draw W without touching pyplot's global state. `circular` puts the agents on a circle, in order."""
    figure = Figure(figsize=(11, 5.5), layout="constrained")
    figure.suptitle(title, parse_math=False)
    graph_axes, matrix_axes = figure.subplots(1, 2, width_ratios=(5, 4))
    _draw_graph(graph_axes, matrix, labels, circular)
    _draw_matrix(figure, matrix_axes, matrix)
    return figure


def _draw_graph(axes: Axes, matrix: np.ndarray, labels: Sequence[str], circular: bool) -> None:
    agents = len(matrix)
    hears = (matrix != 0) & ~np.eye(agents, dtype=bool)
    directed = not np.array_equal(hears, hears.T)
    points = _layout(hears | hears.T, circular)
    receivers, senders = np.nonzero(hears if directed else np.triu(hears))
    total = len(senders)
    notes = []
    if total > _MOST_EDGES:
        sample = np.random.default_rng(0).choice(total, _MOST_EDGES, replace=False)
        receivers, senders = receivers[sample], senders[sample]
        notes.append(f"{_MOST_EDGES:,} of {total:,} edges shown")
    weights = matrix[receivers, senders]
    widths = np.clip(30 / np.sqrt(total + 1), 0.4, 2) * (0.3 + 0.7 * np.abs(weights) / np.abs(weights).max(initial=0))
    colors = np.where(weights < 0, _NEGATIVE, _EDGE).tolist()
    diameter = min(24, 130 / np.sqrt(agents)) if agents <= _MOST_LABELS else max(2, 80 / np.sqrt(agents))
    if directed and total <= _MOST_ARROWS:
        for start, end, width, color in zip(points[senders], points[receivers], widths, colors, strict=True):
            arrow = FancyArrowPatch(
                start, end, arrowstyle="-|>", connectionstyle="arc3,rad=0.08", mutation_scale=4 + diameter / 3,
                shrinkA=diameter / 2, shrinkB=diameter / 2, linewidth=0.7 * width, color=color,
            )  # fmt: skip
            axes.add_artist(arrow)
    else:
        segments = list(np.stack([points[senders], points[receivers]], axis=1))
        alpha = float(np.clip(2000 / (total + 1), 0.08, 1))
        axes.add_collection(LineCollection(segments, linewidths=widths, colors=colors, alpha=alpha, zorder=1))
        if directed:
            notes.append("directed: the matrix shows who sends to whom")
    axes.scatter(points[:, 0], points[:, 1], s=diameter**2, color=_NODE, edgecolors=_EDGE, linewidths=0.6, zorder=2)
    if agents <= _MOST_LABELS:
        for (x, y), label in zip(points, labels, strict=True):
            axes.text(x, y, label, ha="center", va="center", fontsize=max(6, 0.42 * diameter), parse_math=False)
    axes.set(xlim=(-1.15, 1.15), ylim=(-1.15, 1.15), aspect="equal")
    axes.set_title("; ".join(notes), fontsize=9)
    axes.set_axis_off()


def _layout(linked: np.ndarray, circular: bool) -> np.ndarray:
    """Place the agents in [−1, 1]², so that distances on the page resemble distances in the graph."""
    agents = len(linked)
    if agents == 1:
        return np.zeros((1, 2))
    angles = 2 * np.pi * np.arange(agents) / agents
    points = np.stack([np.sin(angles), np.cos(angles)], axis=1)
    degrees = linked.sum(1)
    if circular or agents == 2 or degrees.mean() > min(max(agents / 2, 3), 40):
        return points
    graph = nx.from_numpy_array(linked)
    if degrees.max() == agents - 1 and degrees.sum() == 2 * (agents - 1):  # No distance tells a star's leaves apart.
        places = nx.shell_layout(graph, [np.flatnonzero(degrees > 1), np.flatnonzero(degrees == 1)])
    else:
        places = nx.kamada_kawai_layout(graph) if agents <= _MOST_FOR_KAMADA_KAWAI else nx.spectral_layout(graph)
    points = np.array([places[agent] for agent in range(agents)])
    return points / np.abs(points).max()


def _draw_matrix(figure: Figure, axes: Axes, matrix: np.ndarray) -> None:
    agents = len(matrix)
    # Each pixel shows its block's largest weight: plain downsampling would lose a thin band such as a ring's.
    starts = np.arange(0, agents, -(-agents // _MOST_PIXELS))
    high, low = (pick.reduceat(pick.reduceat(matrix, starts, 0), starts, 1) for pick in (np.maximum, np.minimum))
    limit, signed = np.abs(matrix).max(), matrix.min() < 0
    # The scale starts at a visible blue, so that a small weight differs from no edge.
    colors = colormaps["coolwarm_r"] if signed else ListedColormap(colormaps["Blues"](np.linspace(0.25, 1, 256)))
    image = axes.imshow(
        np.ma.masked_equal(np.where(high >= -low, high, low), 0),
        cmap=colors,
        vmin=-limit if signed else 0,
        vmax=limit,
        extent=(-0.5, agents - 0.5, agents - 0.5, -0.5),
        interpolation="nearest",
    )
    axes.set(xlabel="sender j", ylabel="receiver i")
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_locator(MaxNLocator(8, integer=True, min_n_ticks=1))
    figure.colorbar(image, ax=axes, shrink=0.7, label="W[i, j]")
