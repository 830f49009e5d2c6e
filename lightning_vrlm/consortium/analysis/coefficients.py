"""The table of coefficients: the estimates where there can be any, and else the predictor's weights."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from lightning_vrlm.tables.coding import Coding

INTERCEPT, SITE = "(intercept)", "(site)"


class Term(NamedTuple):
    """A coefficient with its 95% interval.

    Attributes:
        term: Its name in the table, such as `age` or `ward=east`.
        reference: For a category, the category that it is measured against.
        outcome: With over two classes, the class that it is about.
        remark: Why it has no estimate.
        column: The name of the table's column that it comes from. An intercept has none.
        value: The category that it stands for, or a mark such as `(missing)`.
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
    """The table of the predictor's weights in the columns' own units, with no intervals.

    Args:
        weights: A row for each output, with the bias last.
        reason: Why there are no estimates, as a clause for the table's note.
    """
    found = []
    classes, target = coding.classes, coding.target
    against_first = np.eye(len(weights))[1:] - np.eye(len(weights))[0] if classes else [[target.deviation]]
    for number, outputs in enumerate(against_first, 1):
        for term, inputs in _contrasts(coding):
            offset = 0 if term.column or classes else target.mean
            estimate = float(np.kron(outputs, inputs) @ weights.ravel()) + offset
            if len(classes) > 2:
                term = term._replace(term=f"{classes[number]}: {term.term}", outcome=classes[number])
            found.append(term._replace(estimate=estimate)._asdict())
    note = (
        f"There are no intervals and no estimates of effects, since {reason}. These are the predictor's own weights. "
        "They are not adjusted for the sites, and must not be read as effects."
    )
    return {"terms": found, "notes": [note]}


def _contrasts(coding: Coding) -> Iterator[tuple[Term, np.ndarray]]:
    """Each term, with the change of the encoded inputs that it stands for.

    The intercept has every number at 0, and each column at its first category.
    """

    def unit(place: int) -> np.ndarray:
        return np.eye(1, coding.width + 1, place)[0]

    def term(column: str, value: str | None = None, reference: str | None = None) -> Term:
        name = column if value is None else f"{column}={value}"
        return Term(name, None, None, None, reference, column=column, value=value)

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
    if not coding.plan.event:  # In a Cox model the intercept cancels.
        yield Term(INTERCEPT, None, None, None, None), origin
