"""How well a chance of class 1 ranks the rows, how well it is calibrated, and where to cut it."""

from typing import Any

import numpy as np
import torch
from scipy.special import expit, logit, ndtri

from lightning_vrlm.consortium.analysis.likelihood import Likelihood
from lightning_vrlm.consortium.analysis.scores import Score, Z, share
from lightning_vrlm.consortium.analysis.totals import Totals
from lightning_vrlm.privacy.gate import LEAST_SUPPORT

_MOST_BINS = 2000  # in a curve, a resample or a message
_RESAMPLES = 1000


class Ranked:
    """All sites' rows, counted by class in bins of their log odds, which the code calls margins.

    Making it is a collective, and so are `calibration`, `slope` and `decisions`.

    On one machine, each value has a bin of its own. Between sites the bins are fixed. A site then sorts each class's
    margins into runs of 10 or more, and counts surrogates that have only each run's mean and deviation.

    Attributes:
        edges: Each bin's lower end, from the lowest.
        counts: For each bin, its rows of class 0 and of class 1.
    """

    def __init__(self, margins: np.ndarray, labels: np.ndarray, totals: Totals) -> None:
        self._margins = margins = np.concatenate([totals.blurred(margins[labels == label]) for label in (0, 1)])
        self._labels = labels = np.sort(labels)  # The margins are now ordered by class.
        self._totals = totals
        self.edges = self._fixed_edges() if totals.apart else np.r_[-np.inf, np.unique(margins)[1:]]
        self.counts = totals(np.column_stack([self._binned(self.edges, labels == label) for label in (0, 1)]))

    def _binned(self, edges: np.ndarray, weights: np.ndarray | None = None) -> np.ndarray:
        return np.bincount(edges.searchsorted(self._margins, "right") - 1, weights, len(edges))

    def _fixed_edges(self) -> np.ndarray:
        """Edges at the quantiles of a normal distribution fitted to all sites' margins. Empty bins are merged."""
        margins = self._margins
        rows, total, squares = self._totals([len(margins), margins.sum(), np.square(margins).sum()])
        mean, bins = total / max(rows, 1), int(np.clip(4 * rows, 1, _MOST_BINS))
        edges = mean + max(squares / max(rows, 1) - mean**2, 1e-24) ** 0.5 * ndtri(np.arange(bins) / bins)
        return edges[_starts(self._totals(self._binned(edges)), 1)]

    def ranking(self) -> dict[str, Score]:
        """The AUROC and the average precision, with percentile intervals from 1,000 bootstrap resamples."""
        rows = self.counts.sum()
        zeros, ones = self.counts.sum(0)
        if not zeros or not ones:
            return {}
        coarse = np.add.reduceat(self.counts, _starts(self.counts.sum(1), rows / _MOST_BINS))
        drawn = np.random.default_rng(0).multinomial(round(rows), coarse.ravel() / rows, _RESAMPLES)
        bounds = np.nanquantile(_areas(drawn.reshape(_RESAMPLES, -1, 2)), (0.025, 0.975), axis=1).T
        pairs = zip(("auroc", "average_precision"), _areas(self.counts), bounds, (0.5, ones / rows), strict=True)
        return {name: Score(value, low, high, constant) for name, value, (low, high), constant in pairs}

    def roc(self) -> list[list[float]]:
        """The points of the ROC curve, as the rates of false and of true positives."""
        above = np.add.reduceat(self.counts, _starts(self.counts.sum(1), self.counts.sum() / 400))[::-1].cumsum(0)
        return [[0, 0], *(above / above[-1]).tolist()] if above[-1].all() else []

    def calibration(self) -> list[list[float]]:
        """For up to ten groups of rows: the mean predicted chance, and the observed share with its interval."""
        starts = _starts(self.counts.sum(1), max(self.counts.sum() / 10.5, 2 * LEAST_SUPPORT))
        counts, chances = np.add.reduceat(self.counts, starts), self._binned(self.edges[starts], expit(self._margins))
        groups = zip(self._totals(chances), counts.sum(1), counts[:, 1], strict=True)
        return [[total / rows, *share(ones, rows)[:3]] for total, rows, ones in groups if rows]

    def slope(self) -> Score:
        """The calibration slope, from a logistic regression on the log odds. Below 1, the chances are too extreme."""
        inputs = np.column_stack([self._margins, np.ones(len(self._margins))])
        labels = torch.from_numpy(self._labels).double()

        def losses(outputs: torch.Tensor) -> Any:
            return torch.nn.functional.binary_cross_entropy_with_logits(outputs[:, 0], labels, reduction="none")

        likelihood = Likelihood(inputs, np.ones(len(inputs)), losses, outputs=1, penalty=0.0, totals=self._totals)
        weights = likelihood.fit(np.zeros((1, 2)))
        known = likelihood.uncertainty(weights)
        margin = Z * known.covariance[0, 0] ** 0.5
        exists = not known.free.size and margin < 100
        return Score(*weights[0, 0] + np.array([0, -margin, margin])) if exists else Score(np.nan)

    def threshold_for(self, sensitivity: float) -> float:
        """The highest threshold on the chance of class 1 that has at least this sensitivity."""
        reached = self.counts[::-1, 1].cumsum()[::-1] >= sensitivity * self.counts[:, 1].sum() - 1e-9
        return float(expit(self.edges[reached][-1] - 1e-5))  # Another batch may round a row's log odds otherwise.

    def decisions(self, threshold: float) -> dict[str, Score]:
        """The sensitivity, the specificity and the precision at a threshold."""
        called, labels = self._margins >= logit(threshold), self._labels
        right_no, false_yes, false_no, right_yes = self._totals(np.bincount(2 * labels + called, minlength=4))
        return {
            "sensitivity": share(right_yes, right_yes + false_no),
            "specificity": share(right_no, right_no + false_yes),
            "precision": share(right_yes, right_yes + false_yes, self.counts[:, 1].sum() / self.counts.sum()),
        }


def _starts(sizes: np.ndarray, least: float) -> np.ndarray:
    """The first bin of each run of neighbouring bins, such that each run has at least `least` rows."""
    before, starts = np.r_[0, sizes.cumsum()], [0]
    while True:
        after = before.searchsorted(before[starts[-1]] + least)
        rest = before[-1] - before[min(after, len(sizes))]
        if not rest >= least > 0:  # Too few rows are left for a run of their own, so they join the last one.
            break
        starts.append(int(after))
    return np.array(starts)


def _areas(counts: np.ndarray) -> np.ndarray:
    """The AUROC and the average precision."""
    zeros, ones = counts[..., ::-1, 0], counts[..., ::-1, 1]
    found, called = ones.cumsum(-1), (zeros + ones).cumsum(-1)
    with np.errstate(invalid="ignore"):
        auroc = (zeros * (found - ones / 2)).sum(-1) / (zeros.sum(-1) * ones.sum(-1))
        return np.stack([auroc, (ones * found / called.clip(1)).sum(-1) / ones.sum(-1)])
