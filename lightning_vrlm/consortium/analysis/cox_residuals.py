"""A Cox model's residuals, with Efron's rule for ties, and the test of proportional hazards that rests on them."""

from typing import NamedTuple

import numpy as np
from scipy import stats

from lightning_vrlm.consortium.analysis.totals import Totals


class Residuals(NamedTuple):
    """The residuals of all strata in this process.

    Attributes:
        scores: Each row's part of the log likelihood's gradient.
        trend: The events' Schoenfeld residuals, summed with the weight of each one's place in time within its stratum.
        spread: The sum of those weights' squares.
    """

    scores: np.ndarray
    trend: np.ndarray
    spread: float


def residuals(inputs: np.ndarray, weights: np.ndarray, targets: np.ndarray) -> Residuals:
    """The residuals at these weights. Each row of `targets` has a time, 1 for an event or else 0, and a stratum."""
    scores, trend, spread = np.zeros_like(inputs), np.zeros(inputs.shape[1]), 0.0
    for stratum in np.unique(targets[targets[:, 1] == 1, 2]):
        rows = np.flatnonzero(targets[:, 2] == stratum)
        rows = rows[np.argsort(targets[rows, 0], kind="stable")]
        times, happened = targets[rows, 0], targets[rows, 1] == 1
        scores[rows], schoenfeld = _of_stratum(inputs[rows], inputs[rows] @ weights, times, happened)
        ranks = stats.rankdata(times[happened]) / happened.sum()
        trend += (ranks - ranks.mean()) @ schoenfeld
        spread += float(np.square(ranks - ranks.mean()).sum())
    return Residuals(scores, trend, spread)


def _of_stratum(
    inputs: np.ndarray, outputs: np.ndarray, times: np.ndarray, happened: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The score residuals of rows in the order of time, and the events' Schoenfeld residuals."""
    risks = np.exp((outputs - outputs.max()).clip(min=-300))
    weighted = risks[:, None] * np.column_stack([np.ones(len(inputs)), inputs])
    distinct, first, tie, tied = np.unique(times[happened], return_index=True, return_inverse=True, return_counts=True)
    gone = ((np.arange(len(tie)) - first[tie]) / tied[tie])[:, None]  # the share of the tie that has been taken out

    def by_tie(values: np.ndarray) -> np.ndarray:
        return np.add.reduceat(values, first)

    at_risk = (
        weighted[::-1].cumsum(0)[::-1][times.searchsorted(times[happened])] - gone * by_tie(weighted[happened])[tie]
    )
    means = at_risk / at_risk[:, :1]
    steps = means / at_risk[:, :1]  # of the hazard, and of the hazard times the mean input
    exposure = np.pad(by_tie(steps).cumsum(0), ((1, 0), (0, 0)))[distinct.searchsorted(times, "right")]
    exposure[happened] -= by_tie(gone * steps)[tie]
    schoenfeld = inputs[happened] - (by_tie(means) / tied[:, None])[tie, 1:]
    scores = -risks[:, None] * (inputs * exposure[:, :1] - exposure[:, 1:])
    scores[happened] += schoenfeld
    return scores, schoenfeld


def proportional_hazards(
    own: Residuals, events: float, covariance: np.ndarray, tested: np.ndarray, totals: Totals
) -> tuple[float, np.ndarray]:
    """Grambsch and Therneau's test for a trend over the ranks of the times. A collective.

    It returns the p-value of the terms in the mask `tested` together, and that of each of them.
    """
    trend, spread = totals(own.trend)[tested], float(totals(own.spread))
    if not spread or not tested.any():
        return np.nan, np.full(tested.sum(), np.nan)
    covariance = covariance[np.ix_(tested, tested)]
    each = events * np.square(covariance @ trend) / (np.diag(covariance) * spread)
    return float(stats.chi2.sf(events * trend @ covariance @ trend / spread, len(trend))), stats.chi2.sf(each, 1)
