"""The table of coefficients: the estimates where there can be any, and else the predictor's weights."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from lightning_vrlm.tables.coding import Coding

INTERCEPT, SITE = "(intercept)", "(site)"


class Term(NamedTuple):
    """A coefficient with its 95% interval.

    Attributes:
        reference: The category that it is measured against, if it is one.
        outcome: With over two classes, the one that it is about.
        remark: Why it has no estimate.
        column: The table's that it comes from, and `value` the category or the mark that it stands for.
    """

    term: str
    estimate: float | None
    lower: float | None
    upper: float | None
    reference: str | None
    outcome: str | None = None
    remark: str | None = None
    column: str | None = None
    value: str | None = None


def without_estimates(coding: Coding, weights: np.ndarray, reason: str) -> dict[str, Any]:
    """The predictor's weights in the columns' own units. They have a row for each output, with the bias last."""
    found, classes, target = [], coding.classes, coding.target
    against_first = np.eye(len(weights))[1:] - np.eye(len(weights))[0] if classes else [[target.deviation]]
    for number, outputs in enumerate(against_first, 1):
        for term, inputs in _contrasts(coding):
            estimate = float(np.kron(outputs, inputs) @ weights.ravel()) + (
                0 if term.column or classes else target.mean
            )
            if len(classes) > 2:
                term = term._replace(term=f"{classes[number]}: {term.term}", outcome=classes[number])
            found.append(term._replace(estimate=estimate)._asdict())
    note = (
        f"There are no intervals and no estimates of effects, since {reason}. These are the predictor's own weights. "
        "They are not adjusted for the sites, and must not be read as effects."
    )
    return {"terms": found, "notes": [note]}


def _contrasts(coding: Coding) -> Iterator[tuple[Term, np.ndarray]]:
    """Each term's change of the inputs. The intercept has every number at 0, and each column's first category."""

    def unit(place: int) -> np.ndarray:
        return np.eye(1, coding.width + 1, place)[0]

    def term(column: str, value: str | None = None, reference: str | None = None) -> Term:
        return Term(
            column if value is None else f"{column}={value}", None, None, None, reference, None, None, column, value
        )

    origin, start = unit(coding.width), 0
    for field in coding.fields:
        if field.categories is None:
            origin -= field.mean / field.deviation * unit(start)
            yield term(field.name), unit(start) / field.deviation
            marks = {"(missing)": field.missing, "(below a limit)": field.below, "(above a limit)": field.above}
            for place, mark in enumerate(filter(marks.__getitem__, marks), start + 1):
                yield term(field.name, mark), unit(place)
        else:
            further = {"(rare values)": field.rare, "(missing)": field.missing}
            first, *others = *field.categories.values(), *filter(further.__getitem__, further)
            origin += unit(start)
            for place, name in enumerate(others, start + 1):
                yield term(field.name, name, first), unit(place) - unit(start)
        start += field.width
    if not coding.plan.event:  # A Cox model's cancels.
        yield Term(INTERCEPT, None, None, None, None), origin
