"""Scores with 95% intervals, over all sites' rows. Each function that takes `totals` is a collective.

Shares have Wilson's interval, and means Student's. That of a C-index comes from each row's influence.
"""

from typing import NamedTuple

import numpy as np
from scipy import stats
from scipy.special import expit, log_softmax, ndtri

from lightning_vrlm.consortium.analysis.concordance import across_sites, count_pairs
from lightning_vrlm.consortium.analysis.totals import Totals

Z = float(ndtri(0.975))


class Score(NamedTuple):
    """A score with its interval, and the score of a `constant` prediction. What does not exist is NaN."""

    value: float
    lower: float = np.nan
    upper: float = np.nan
    constant: float = np.nan


def mean(values: np.ndarray, constant: np.ndarray, totals: Totals) -> Score:
    """The mean of values that are never negative. `constant` has the same rows' values for a constant prediction."""
    rows, total, squares, other = totals([len(values), values.sum(), np.square(values).sum(), constant.sum()])
    if rows < 2:
        return Score(total if rows else np.nan)
    margin = stats.t.ppf(0.975, rows - 1) * np.sqrt(max(squares / rows - (total / rows) ** 2, 0) / (rows - 1))
    return Score(total / rows, max(total / rows - margin, 0), total / rows + margin, other / rows)


def share(hits: float, rows: float, constant: float = np.nan) -> Score:
    """The share of hits among the rows, with Wilson's interval."""
    if not rows:
        return Score(np.nan)
    lower, upper = stats.binomtest(round(hits), round(rows)).proportion_ci(method="wilson")
    return Score(hits / rows, lower, upper, constant)


def of_classes(
    outputs: np.ndarray, labels: np.ndarray, shares: np.ndarray, totals: Totals, by_class: bool
) -> dict[str, Score]:
    """The log loss, the Brier score and the accuracy.

    Args:
        shares: Each class's share of the training rows, which is the constant prediction.
        by_class: Whether all sites may tell their counts by class. The constant's scores would reveal those, so without
            it they are NaN.
    """
    logs, truth = log_softmax(outputs, 1), np.eye(len(shares))[labels]
    errors = [np.square(each - truth).sum(1) / (2 if len(shares) == 2 else 1) for each in (np.exp(logs), shares)]
    constants = np.stack([-np.log(shares.clip(1e-12))[labels], errors[1], truth[:, shares.argmax()]]) * by_class
    rows, hits, commonest = totals([len(labels), (outputs.argmax(1) == labels).sum(), constants[2].sum()])
    found = {
        "loss": mean(-(logs * truth).sum(1), constants[0], totals),
        "brier": mean(errors[0], constants[1], totals),
        "accuracy": share(hits, rows, commonest / max(rows, 1)),
    }
    return found if by_class else {name: score._replace(constant=np.nan) for name, score in found.items()}


def of_regression(estimates: np.ndarray, targets: np.ndarray, constant: float, totals: Totals) -> dict[str, Score]:
    """The root mean squared error and the mean absolute error."""
    errors, others = np.abs(estimates - targets), np.abs(constant - targets)
    return {"rmse": Score(*np.sqrt(mean(errors**2, others**2, totals))), "mae": mean(errors, others, totals)}


def of_survival(risks: np.ndarray, targets: np.ndarray, sites: list[str], totals: Totals) -> dict[str, Score]:
    """The C-index over all pairs, within sites, and at each site. `targets` has a time, an event and a site's index."""
    times, events, places = targets.T
    own = {int(place): places == place for place in np.unique(places)}
    counted = {place: count_pairs(times[rows], events[rows], risks[rows]) for place, rows in own.items()}
    right, pairs = totals(np.sum([[0, 0], *([each.right.sum(), each.pairs.sum()] for each in counted.values())], 0))
    within = right / pairs if pairs else np.nan
    squares = totals(sum(np.square(each.right - np.nan_to_num(within) * each.pairs).sum() for each in counted.values()))
    within_error = 2 * np.sqrt(squares) / max(pairs, 1)
    whole = count_pairs(times, events, risks)
    if totals.apart:
        overall = index_score(across_sites(times, events, risks, whole, totals), within_error)
    else:
        overall = index_score(whole.value, whole.error)
    by_site = {sites[place]: (each.value, each.error) for place, each in counted.items()}
    found = {
        f"group_c_index/{site}": index_score(*each) for told in totals.gather(by_site) for site, each in told.items()
    }
    return {"c_index": overall, "c_index_within_sites": index_score(within, within_error)} | found


def index_score(value: float, error: float) -> Score:
    """A C-index or an AUROC, with an interval that is formed for its log odds. An index of 0 or 1 has no interval."""
    if not 0 < value < 1 or not error:
        return Score(value, constant=0.5)
    odds, margin = np.log(value / (1 - value)), Z * error / (value * (1 - value))
    return Score(value, expit(odds - margin), expit(odds + margin), 0.5)
