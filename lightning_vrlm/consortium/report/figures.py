"""The page's pictures. None holds a user's text, which the browser sets, so that any script is legible."""

import base64
import io
import math
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from lightning_vrlm.consortium.analysis.coefficients import INTERCEPT

_BLUE, _GREY = "#0072B2", "#888888"
_RATIOS = 0.01, 0.03, 0.1, 0.25, 0.5, 0.8, 0.9, 1, 1.1, 1.25, 2, 3, 10, 30, 100


def number(value: float | None, digits: int = 3) -> str:
    if not isinstance(value, int | float):
        return ""
    text = f"{value:,.0f}" if 10**digits <= abs(value) < 1e9 else f"{value:#.{digits}g}".rstrip(".") if value else "0"
    return text.replace("-", "−")


def draw(found: dict[str, Any]) -> dict[str, Any]:
    analysis, pictures = found["analysis"], {}
    if analysis.get("roc"):
        pictures = {"roc": _roc(analysis), "calibration": _calibration(analysis["calibration"])}
    return pictures | (_forest(found["terms"], ratios=bool(found["kind"])) if found["terms"] else {})


def _square(across: str, up: str, top: float) -> Axes:
    axes = Figure(figsize=(4, 3.8), layout="constrained").subplots()
    axes.plot([0, top], [0, top], "--", color=_GREY, linewidth=1)
    axes.set(xlabel=across, ylabel=up, xlim=(-0.02 * top, 1.02 * top), ylim=(-0.02 * top, 1.02 * top), aspect=1)
    axes.spines[["top", "right"]].set_visible(False)
    return axes


def _embedded(axes: Axes) -> str:
    picture = io.BytesIO()
    axes.get_figure(root=True).savefig(picture, format="png", dpi=170, metadata={"Software": None})  # type: ignore[union-attr]
    return "data:image/png;base64," + base64.b64encode(picture.getvalue()).decode()


def _roc(analysis: dict[str, Any]) -> str:
    axes, scores = _square("1 − specificity", "Sensitivity", 1), analysis["scores"]
    axes.plot(*np.transpose(analysis["roc"]), color=_BLUE)
    if "test/sensitivity" in scores:
        point = 1 - scores["test/specificity"]["value"], scores["test/sensitivity"]["value"]
        axes.plot(*point, "o", color="#D55E00", label="The threshold")
        axes.legend(loc="lower right", frameon=False)
    return _embedded(axes)


def _calibration(groups: list[list[float]]) -> str:
    predicted, observed, lower, upper = np.transpose(groups)
    axes = _square("Predicted chance", "Observed share", min(1.05 * max(*predicted, *upper), 1))
    axes.errorbar(predicted, observed, np.abs([observed - lower, upper - observed]), fmt="o", color=_BLUE, markersize=4)
    return _embedded(axes)


def _forest(terms: list[dict[str, Any]], ratios: bool) -> dict[str, Any]:
    """Each term's figures as they are shown, and their places in percent along one axis."""
    rows: list[dict[str, Any]] = [
        term | {"values": [term[key] for key in ("estimate", "lower", "upper")]} for term in terms
    ]
    for row in rows:
        row["name"] = row["term"] if row["outcome"] is None else row["term"][len(row["outcome"]) + 2 :]
        row["drawn"] = not row["remark"] and row["name"] != INTERCEPT
    ends = [0.0, *(value for row in rows if row["drawn"] for value in row["values"] if value is not None)]
    reach = math.log(_RATIOS[-1]) if ratios else math.inf
    cut = max(map(abs, ends)) > reach
    low, high = max(min(ends), -reach), min(max(ends), reach)
    low, high = low - 0.08 * (high - low or 1), high + 0.08 * (high - low or 1)

    def place(value: float) -> float:
        return round(100 * min(max((value - low) / (high - low), 0), 1), 1)

    for row in rows:
        known = [value for value in row["values"] if value is not None]
        row["places"] = [place(value) for value in known] if row["drawn"] else []
        shown = [math.exp(min(value, 700)) for value in known] if ratios else known
        # An odds ratio of 1.0004 a day needs the digits that tell it from 1.
        width = (known[2] - known[1] if len(known) > 1 else abs(known[0])) if known and ratios else 1
        row["shown"] = [number(value, int(np.clip(2 - np.log10(width or 1), 3, 8))) for value in shown]
    if ratios:
        marks = [(math.log(ratio), ratio) for ratio in sorted(_RATIOS, key=lambda ratio: abs(math.log(ratio)))]
    else:
        marks = sorted(
            ((value, value) for value in MaxNLocator(5).tick_values(low, high)), key=lambda mark: abs(mark[0])
        )
    ticks: dict[float, str] = {}
    for value, label in marks:
        if 4 < place(value) < 96 and all(abs(place(value) - other) > 12 for other in ticks):
            ticks[place(value)] = f"{label:.6g}".replace("-", "−")
    return {"forest": rows, "ticks": ticks, "neutral": place(0), "ratios": ratios, "cut": cut}
