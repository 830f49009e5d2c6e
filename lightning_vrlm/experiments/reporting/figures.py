"""Draws a comparison, with one panel for each metric and one curve for each group of seeds.

A run that did not finish is in no mean, and is a thin line of its own. If it diverged, it has a cross where it ends or
leaves the panel, and does not set the y axis. Otherwise it ends in a circle.

A metric that never changes gets no panel. Accuracy panels are scaled to the last 95% of each curve. A band may run off
its panel early in a run, or where it would flatten the curves. The x axis is logarithmic if the finished runs' ends
differ more than fivefold.
"""

import math
import textwrap
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import XAxis, YAxis
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import EngFormatter, FuncFormatter, LogLocator, MaxNLocator, NullFormatter

from lightning_vrlm.experiments.reporting.averages import FEWEST_FOR_AN_INTERVAL, Curve, mean_curve
from lightning_vrlm.experiments.reporting.groups import Comparison, Group
from lightning_vrlm.experiments.reporting.panels import Axis, Panel
from lightning_vrlm.experiments.reporting.settings import NOT_TUNED, REFUSED
from lightning_vrlm.experiments.reporting.styles import line_styles

_DIVERGED: dict[str, Any] = {"marker": "X", "markersize": 7, "markeredgewidth": 0, "linestyle": ""}
_STOPPED: dict[str, Any] = {"marker": "o", "markersize": 5, "markerfacecolor": "white", "linestyle": ""}


class _Line(NamedTuple):
    """One line of a panel: the mean of a group's finished runs, or a single run that did not finish."""

    curve: Curve
    status: str
    style: dict[str, Any]


class Look(NamedTuple):
    """The user's choices for the figures. A scale is `log`, `linear`, or None for whichever suits the panel."""

    title: str | None = None
    x_scale: str | None = None
    y_scale: str | None = None


def draw(
    comparison: Comparison, panels: Sequence[Panel], axis: Axis, keep_constant: bool = False, look: Look | None = None
) -> Figure | None:
    """Returns the figure, or None if no run logged any of the panels against `axis`."""
    look = look or Look()
    styles = line_styles([group.method for group in comparison.groups])
    contents = [(panel, lines) for panel in panels if (lines := _lines(comparison, styles, panel, axis))]
    if not contents:
        return None
    if not keep_constant:
        contents = [(panel, lines) for panel, lines in contents if not _constant(lines)] or contents

    columns = 2 if len(contents) == 4 else min(3, len(contents))
    rows = math.ceil(len(contents) / columns)
    width = max(6.0, 4.0 * columns)
    handles = _legend(comparison, styles)
    labels = [textwrap.fill(str(handle.get_label()), int(12 * width)) for handle in handles]
    longest = max(len(line) for label in labels for line in label.splitlines())
    legend_columns = max(1, min(4, int(width / (0.075 * longest + 0.7))))
    legend_rows = math.ceil(sum(label.count("\n") + 1 for label in labels) / legend_columns)

    figure = Figure(figsize=(width, 2.9 * rows + 0.22 * legend_rows + 0.5), layout="constrained")
    for index, (panel, lines) in enumerate(contents, start=1):
        _draw_panel(figure.add_subplot(rows, columns, index), panel, axis, lines, look)
    figure.suptitle(comparison.title if look.title is None else look.title, fontweight="bold", parse_math=False)
    legend = figure.legend(
        handles, labels, loc="outside lower center", ncols=legend_columns, frameon=False, handlelength=3.2, fontsize=9.5
    )
    for text in legend.get_texts():
        text.set_parse_math(False)
    return figure


def _lines(comparison: Comparison, styles: list[dict[str, Any]], panel: Panel, axis: Axis) -> list[_Line]:
    return [
        _Line(curve, runs[0].status, style)
        for group, style in zip(comparison.groups, styles, strict=True)
        for runs in [group.finished, *([run] for run in group.incomplete)]
        if (curve := mean_curve(runs, panel.key, axis.key)) is not None
    ]


def _constant(lines: list[_Line]) -> bool:
    """Whether all curves lie on one level, as the share of non-zero weights does without a sparse penalty."""
    values = np.concatenate([line.curve.mean for line in lines])
    return len(values) > len(lines) and bool(np.allclose(values, values[0], rtol=1e-4, atol=0))


def _legend(comparison: Comparison, styles: list[dict[str, Any]]) -> list[Line2D]:
    handles = [
        Line2D([], [], label=_legend_entry(comparison, group), linewidth=1.8, markersize=4, **style)
        for group, style in zip(comparison.groups, styles, strict=True)
        if not group.refused
    ]
    statuses = {run.status for run in comparison.runs} - {REFUSED}
    if "diverged" in statuses:
        handles.append(Line2D([], [], color="black", label="diverged here (in no mean)", **_DIVERGED))
    if statuses - {"finished", "diverged"}:
        handles.append(Line2D([], [], color="black", label="stopped here (in no mean)", **_STOPPED))
    return handles


def _legend_entry(comparison: Comparison, group: Group) -> str:
    steps = group.step_sizes()
    sizes = ", ".join(f"{name} {value}" for name, value in (("ηx", steps.primal), ("ηy", steps.dual)) if value)
    origin = steps.origin.upper() if steps.origin == NOT_TUNED else steps.origin
    notes = filter(None, [sizes, origin, group.describe_outcomes()])
    return f"{comparison.label(group, with_step_sizes=False)} [{'; '.join(notes)}]"


def _draw_panel(axes: Axes, panel: Panel, axis: Axis, lines: list[_Line], look: Look) -> None:
    values = _values_in_view(lines, zoom="acc" in panel.key.lower())
    log = (panel.log and values.min() >= 0) if look.y_scale is None else look.y_scale == "log"
    log = bool(log and values.max() > 0)
    # An interval can reach below 0, which a logarithmic panel cannot show.
    as_range = log or any(1 < line.curve.seeds < FEWEST_FOR_AN_INTERVAL for line in lines)
    low, high = _limits(np.r_[values, _bands_in_view(lines, values, log, as_range)], log)
    axes.set(yscale="log" if log else "linear", ylim=(low, high), xlabel=axis.title)
    axes.set_title(panel.title, fontsize=11, parse_math=False)
    if any(line.curve.seeds > 1 for line in lines):
        axes.set_ylabel("bands: the seeds' range" if as_range else "bands: 95% intervals", fontsize=8, color="0.4")

    # Scores that were taken once, at the same step, stand side by side so that equal ones do not hide each other.
    side_by_side = all(len(line.curve.x) == 1 for line in lines) and len({line.curve.x[0] for line in lines}) == 1
    for number, (curve, status, style) in enumerate(lines):
        x = np.array([number]) if side_by_side else curve.x
        mean = curve.mean
        spacing = max(1, len(x) // 6)
        # Curves that coincide get their markers at different places.
        marked = min(number % spacing + (spacing > 1), len(x) - 1), spacing
        if log:
            mean = np.where(mean > 0, mean, np.nan)
        # Values near the largest float overflow the renderer's transforms.
        mean = np.clip(mean, -1e100, 1e100)
        if status == "finished":
            axes.plot(x, mean, linewidth=1.7, markersize=4 if len(x) > 1 else 7, markevery=marked, zorder=3, **style)
            band = np.clip(curve.band(as_range), 1e-100 if log else -1e100, 1e100)
            axes.fill_between(x, band[0], band[1], color=style["color"], alpha=0.15, linewidth=0)
            if len(x) == 1:
                axes.vlines(x, *band, color=style["color"], alpha=0.3, linewidth=5)
        else:
            axes.plot(x, mean, linewidth=0.9, alpha=0.8, markersize=3, markevery=marked, **style)
            end = _DIVERGED if status == "diverged" else _STOPPED
            # A curve that leaves the panel for good is marked where it does so.
            inside = np.flatnonzero((mean >= low) & (mean <= high))
            last = min(inside[-1] + 1, len(x) - 1) if inside.size else 0
            axes.plot(x[last], np.clip(mean[last], low, high), color=style["color"], clip_on=False, zorder=4, **end)

    if log:
        _label_a_short_log_axis(axes.yaxis, high / low)
    if side_by_side:
        axes.set(xlim=(-1, len(lines)), xticks=[], xlabel=f"{axis.title}: {lines[0].curve.x[0]:,.6g}")
    else:
        _scale_x(axes, lines, look)
    axes.grid(color="0.92")
    axes.set_axisbelow(True)
    axes.spines[["top", "right"]].set_visible(False)


def _scale_x(axes: Axes, lines: list[_Line], look: Look) -> None:
    """By default the axis is logarithmic if the runs' ends differ over fivefold, as their bytes may."""
    finished = [line.curve.x[-1] for line in lines if line.status == "finished"]
    ends = finished or [line.curve.x[-1] for line in lines]
    ends_differ = bool(finished) and max(ends) > 5 * min(ends) > 0
    log = ends_differ if look.x_scale is None else look.x_scale == "log"
    if log and max(ends) > 0:
        first = min(line.curve.x[line.curve.x > 0].min(initial=np.inf) for line in lines)
        axes.set_xscale("log", nonpositive="mask")
        axes.set_xlim(first / 1.3, max(ends) * 1.3)
        _label_a_short_log_axis(axes.xaxis, 1.3**2 * max(ends) / first)
    else:
        axes.set_xlim(left=0)
        axes.xaxis.set_major_locator(MaxNLocator(5, steps=[1, 2, 2.5, 5, 10]))
    if axes.get_xlim()[1] >= 10_000:
        axes.xaxis.set_major_formatter(EngFormatter(sep=""))


def _label_a_short_log_axis(axis: XAxis | YAxis, span: float) -> None:
    """Powers of ten alone would give too few ticks, and matplotlib's labels between them overlap."""
    axis.set_minor_formatter(NullFormatter())
    if span < 30:
        axis.set_major_locator(LogLocator(subs=(1, 2, 5)) if span > 6 else MaxNLocator(5))
        axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))


def _values_in_view(lines: list[_Line], zoom: bool) -> np.ndarray:
    """Picks what the y axis must show. With `zoom`, that leaves out the climb of the first 5% of each curve."""
    sound = [line.curve for line in lines if line.status != "diverged"]
    if not sound:
        means = [line.curve.mean for line in lines]
        return np.concatenate([mean[np.abs(mean) <= 100 * max(abs(mean[0]), 1)] for mean in means])
    values = []
    for x, mean, *_ in sound:
        shown = x >= x[0] + 0.05 * (x[-1] - x[0]) if zoom else slice(None)
        values.append(mean[shown])
    return np.concatenate(values)


def _bands_in_view(lines: list[_Line], means: np.ndarray, log: bool, as_range: bool) -> np.ndarray:
    """The values of the bands that the y axis should show: their later halves, clipped lest the curves look flat."""
    curves = [line.curve for line in lines if line.status == "finished"]
    ends = np.concatenate([[], *(edge[len(edge) // 2 :] for curve in curves for edge in curve.band(as_range))])
    low, high = np.clip([means[means > 0].min() if log else means.min(), means.max()], -1e100, 1e100)
    room = max(high - low, abs(high) / 2, abs(low) / 2)
    bounds = (low / 10, high * 10) if log else (low - room, high + room)
    return np.clip(ends[np.isfinite(ends)], *bounds)


def _limits(values: np.ndarray, log: bool) -> tuple[float, float]:
    """The y axis's limits for these values, with 5% of room at either end."""
    values = np.clip(values, -1e100, 1e100)
    scaled = np.log10(values[values > 0]) if log else values
    low, high = float(scaled.min()), float(scaled.max())
    pad = 0.05 * ((high - low) if high - low > 1e-9 * abs(high) else abs(high) or 1)
    return (10 ** (low - pad), 10 ** (high + pad)) if log else (low - pad, high + pad)
