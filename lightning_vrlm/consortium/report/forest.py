"""The coefficients as the lines of a forest plot."""

import math
from typing import Any

from matplotlib.ticker import MaxNLocator

from lightning_vrlm.consortium.analysis.coefficients import INTERCEPT, SITE
from lightning_vrlm.consortium.report.labels import Labels
from lightning_vrlm.consortium.report.numerals import figures_of
from lightning_vrlm.tables.coding import Coding, Outcome

_RATIOS = 0.01, 0.03, 0.1, 0.25, 0.5, 0.8, 0.9, 1, 1.1, 1.25, 2, 3, 10, 30, 100


def lay_out(terms: list[dict[str, Any]], coding: Coding, labels: Labels) -> dict[str, Any]:
    """Each term's words and figures, and their positions in percent along one axis. Intercepts are left out.

    All outcomes but a number are shown as ratios on a logarithmic axis, which is cut off at 0.01 and 100.
    """
    ratios = coding.outcome is not Outcome.NUMBER
    rows = [_in_words(term, coding, labels) for term in terms if not _is_intercept(term)]
    ends = [0.0, *(value for row in rows for value in row["known"])]
    reach = math.log(_RATIOS[-1]) if ratios else math.inf
    low, high = max(min(ends), -reach), min(max(ends), reach)
    low, high = low - 0.08 * (high - low or 1), high + 0.08 * (high - low or 1)

    def place(value: float) -> float:
        return round(100 * min(max((value - low) / (high - low), 0), 1), 1)

    for row in rows:
        shown = [math.exp(min(value, 700)) for value in row["known"]] if ratios else row["known"]
        row["places"] = [place(value) for value in row["known"]]
        row["shown"] = figures_of(dict(zip(("value", "lower", "upper"), shown, strict=False)), neutral=float(ratios))
    marks = {math.log(r): r for r in _RATIOS} if ratios else {v: v for v in MaxNLocator(5).tick_values(low, high)}
    ticks: dict[float, str] = {}
    for value in sorted(marks, key=abs):  # Outward from the neutral value, skip ticks whose labels would not fit.
        if 4 < place(value) < 96 and all(abs(place(value) - other) > 14 for other in ticks):
            ticks[place(value)] = f"{marks[value]:.6g}".replace("-", "−")
    return {"rows": rows, "ticks": ticks, "neutral": place(0), "ratios": ratios, "cut": max(map(abs, ends)) > reach}


def _name(term: dict[str, Any]) -> str:
    """The term's name without the prefix that names its class."""
    return term["term"] if term["outcome"] is None else term["term"][len(term["outcome"]) + 2 :]


def _is_intercept(term: dict[str, Any]) -> bool:
    return not term.get("column") and (_name(term) == INTERCEPT or _name(term).startswith(f"{SITE} "))


def _in_words(term: dict[str, Any], coding: Coding, labels: Labels) -> dict[str, Any]:
    """A term's labels. `known` has its estimate and its interval's ends, as far as they exist."""
    column, value, reference = term.get("column") or _name(term), term.get("value"), term["reference"]
    if value is None and reference in ("0", "1") and term.get("column"):
        value = "1" if reference == "0" else "0"
    return {
        "outcome": term["outcome"] and labels.value(coding.target.name, term["outcome"]),
        "column": labels.column(column),
        "value": value and labels.value(column, value),
        "reference": reference and labels.value(column, reference),
        "remark": term["remark"],
        "known": [term[key] for key in ("estimate", "lower", "upper") if term[key] is not None],
    }
