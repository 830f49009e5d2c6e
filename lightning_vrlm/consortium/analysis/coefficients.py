"""A linear model's weights as coefficients in the columns' own units."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import stats

from lightning_vrlm.consortium.analysis.likelihood import Uncertainty
from lightning_vrlm.tables.coding import Coding

INTERCEPT = "(intercept)"
_UNBOUNDED = 10  # half an interval of log ratios, for an input of unit spread


class Term(NamedTuple):
    """A coefficient with its 95% interval.

    Attributes:
        reference: The category that it is measured against, if it is one.
        outcome: With over two classes, the one that it is about.
        remark: Why it has no estimate, or none that means anything.
    """

    term: str
    estimate: float | None
    lower: float | None
    upper: float | None
    reference: str | None
    outcome: str | None = None
    remark: str | None = None


def terms(
    coding: Coding,
    weights: np.ndarray,
    counts: np.ndarray | None,
    known: Uncertainty | None,
) -> list[Term]:
    """With over two classes, each class but the first has its own terms, against the first.

    Args:
        weights: A row for each output, with the bias last.
        counts: The rows that have each input. They make the commonest category the reference, and not the first.
    """
    found, classes, target = [], coding.classes, coding.target
    against_first = np.eye(len(weights))[1:] - np.eye(len(weights))[0] if classes else [[target.deviation]]
    for number, outputs in enumerate(against_first, 1):
        for name, inputs, reference in _contrasts(coding, np.ones(coding.width) if counts is None else counts):
            contrast = np.kron(outputs, inputs)
            estimate = float(contrast @ weights.ravel()) + (target.mean if name == INTERCEPT and not classes else 0)
            outcome = classes[number] if len(classes) > 2 else None
            term = Term(name if outcome is None else f"{outcome}: {name}", estimate, None, None, reference, outcome)
            if known and np.linalg.norm(contrast @ known.free) > 1e-4 * np.linalg.norm(contrast):
                term = term._replace(estimate=None, remark="The data cannot tell it from other terms.")
            elif known:
                margin = stats.t.ppf(0.975, known.freedom) * max(contrast @ known.covariance @ contrast, 0) ** 0.5
                term = term._replace(lower=float(estimate - margin), upper=float(estimate + margin))
                if (classes or coding.plan.event) and margin > _UNBOUNDED * np.linalg.norm(inputs):
                    term = term._replace(remark="No finite estimate: too few rows, or all of one outcome.")
            found.append(term)
    return found


def _contrasts(coding: Coding, counts: np.ndarray) -> Iterator[tuple[str, np.ndarray, str | None]]:
    """Each term's change of the inputs. The intercept has every number at 0, and every category at its reference."""

    def unit(place: int) -> np.ndarray:
        return np.eye(1, coding.width + 1, place)[0]

    origin, start = unit(coding.width), 0
    for field in coding.fields:
        if field.categories is None:
            origin -= field.mean / field.deviation * unit(start)
            yield field.name, unit(start) / field.deviation, None
            marks = (
                ["(missing)"] * field.missing + ["(below a limit)"] * field.below + ["(above a limit)"] * field.above
            )
            yield from ((f"{field.name}={mark}", unit(place), None) for place, mark in enumerate(marks, start + 1))
        else:
            names = [*field.categories.values(), *["(rare values)"] * field.rare, *["(missing)"] * field.missing]
            reference = int(counts[start : start + len(field.categories)].argmax())
            origin += unit(start + reference)
            for place, name in enumerate(names):
                if place != reference and counts[start + place]:
                    yield f"{field.name}={name}", unit(start + place) - unit(start + reference), names[reference]
        start += field.width
    if not coding.plan.event:  # A Cox model's cancels.
        yield INTERCEPT, origin, None
