"""The page's pictures.

No picture holds a user's text, such as a site's name. The browser sets that text, so any writing system is legible.
"""

import base64
import io
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, PercentFormatter

from lightning_vrlm.privacy.gate import LEAST_SUPPORT

_BLUE, _ORANGE, _GREY = "#2B8CCB", "#D55E00", "#888888"
_INK_SETTINGS = "text.color", "axes.labelcolor", "axes.edgecolor", "xtick.color", "ytick.color"
_SITE_STYLES = (
    (_BLUE, ()),
    (_ORANGE, (4, 2)),
    ("#009E73", (1, 1)),
    ("#CC79A7", (6, 2, 1, 2)),
    ("#C98A00", (8, 2)),
    (_GREY, (2, 2)),
)


class Picture(NamedTuple):
    """One figure as two PNG data URLs, for the light and the dark colour scheme."""

    light: str
    dark: str


def of_two_classes(analysis: dict[str, Any]) -> dict[str, Picture]:
    """The ROC curve and the calibration plot, if the analysis has their points."""
    if not analysis.get("roc"):
        return {}
    return {"roc": _picture(partial(_roc, analysis)), "calibration": _picture(partial(_calibration, analysis))}


def of_survival(survival: dict[str, Any]) -> dict[str, Any]:
    """The picture of the Kaplan-Meier curves, and each site's colour and dashes for the legend."""
    sites = [site for site, curve in survival["sites"].items() if curve["events"] >= LEAST_SUPPORT]
    lines: dict[str, Any]
    if len(survival["sites"]) <= 1:  # The overall curve is the only site's.
        lines = {}
    elif len(sites) <= len(_SITE_STYLES):
        lines = dict(zip(sites, _SITE_STYLES, strict=False))
    else:
        lines = dict.fromkeys(sites, (_GREY, ()))
    legend = lines if len(lines) <= len(_SITE_STYLES) else {}
    return {"picture": _picture(partial(_kaplan_meier, survival, lines), width=5.2), "legend": legend}


def _picture(draw: Callable[[Axes], None], width: float = 4) -> Picture:
    def embedded(ink: str) -> str:
        with matplotlib.rc_context(dict.fromkeys(_INK_SETTINGS, ink) | {"font.size": 11}):  # type: ignore[arg-type]
            figure = Figure(figsize=(width, 3.8), layout="constrained")
            axes = figure.subplots()
            draw(axes)
            axes.spines[["top", "right"]].set_visible(False)
            file = io.BytesIO()
            figure.savefig(file, format="png", dpi=170, transparent=True, metadata={"Software": None})
        return "data:image/png;base64," + base64.b64encode(file.getvalue()).decode()

    return Picture(embedded("#1c1c1c"), embedded("#e4e4e4"))


def _square(axes: Axes, across: str, up: str, top: float) -> None:
    """Set up square axes in percent from 0 to `top`, with a dashed diagonal."""
    axes.plot([0, top], [0, top], "--", color=_GREY, linewidth=1)
    axes.set(xlabel=across, ylabel=up, xlim=(-0.02 * top, 1.02 * top), ylim=(-0.02 * top, 1.02 * top), aspect=1)
    for axis in (axes.xaxis, axes.yaxis):
        axis.set(
            major_locator=MaxNLocator(6, steps=[1, 2, 5, 10]), major_formatter=PercentFormatter(1, int(top < 0.05))
        )


def _roc(analysis: dict[str, Any], axes: Axes) -> None:
    _square(axes, "1 − specificity", "Sensitivity", 1)
    axes.plot(*np.transpose(analysis["roc"]), color=_BLUE)
    if "test/sensitivity" in (scores := analysis["scores"]):
        point = 1 - scores["test/specificity"]["value"], scores["test/sensitivity"]["value"]
        axes.plot(*point, "o", color=_ORANGE, label="The threshold")
        axes.legend(loc="lower right", frameon=False)


def _calibration(analysis: dict[str, Any], axes: Axes) -> None:
    predicted, observed, lower, upper = np.transpose(analysis["calibration"])
    _square(axes, "Predicted risk", "Observed share", min(1.05 * max(*predicted, *upper), 1))
    axes.errorbar(predicted, observed, np.abs([observed - lower, upper - observed]), fmt="o", color=_BLUE, markersize=4)


def _kaplan_meier(survival: dict[str, Any], lines: dict[str, Any], axes: Axes) -> None:
    """Draw the sites' curves and the overall one. Each ends where under ten patients are left at risk."""

    def draw(curve: dict[str, Any], **style: Any) -> None:
        shown = np.array(curve["at_risk"]) >= LEAST_SUPPORT
        axes.step(np.array(survival["times"])[shown], np.array(curve["surviving"])[shown], where="post", **style)

    for site, (colour, dashes) in lines.items():
        draw(survival["sites"][site], color=colour, linestyle=(0, dashes), linewidth=1.5 if len(lines) < 7 else 0.6)
    draw(survival["all"], color=matplotlib.rcParams["text.color"], linewidth=2.2)
    axes.set(xlabel="Time", ylabel="Free of the event", ylim=(0, 1.02), xlim=(0, None))
    axes.yaxis.set_major_formatter(PercentFormatter(1))
