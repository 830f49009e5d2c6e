"""Notice a site whose labels are flipped: the inputs that raise the target elsewhere lower it there.

The check misses flipped labels that the inputs hardly predict, unless one class is rare elsewhere and common there.
"""

from collections.abc import Mapping
from itertools import combinations
from typing import Any

import numpy as np

from lightning_vrlm.tables.errors import CellError
from lightning_vrlm.tables.options import Plan

MOST_ROWS = 5000  # The check looks at no more of a site's rows than this.
_MOST_CLASSES = 20


class Labelled:
    """A site's centred inputs and targets. `classes` is the number of classes, or 0 for a regression."""

    def __init__(self, inputs: np.ndarray, targets: np.ndarray, classes: int) -> None:
        wide = targets[:, None] == np.arange(min(classes, _MOST_CLASSES)) if classes else targets[:, None]
        self._inputs, self._targets = (each - each.mean(0) for each in (inputs.astype(float), wide.astype(float)))
        self._members = wide if classes > 2 else None
        self._share = float(targets.mean()) if classes == 2 else None
        counts = np.bincount(targets) if classes else np.array([len(targets)])
        # A covariance gives away each class's mean, so its support is the size of the rarest class.
        self.support = int(counts[counts > 0].min())

    def tell(self) -> dict[str, Any]:
        """Return the site's message: the covariances of inputs and targets, times the square root of its size."""
        covariances = self._inputs.T @ self._targets / len(self._inputs) ** 0.5
        return {"covariances": covariances.tolist(), "share": self._share, "rows": len(self._inputs)}

    def check(self, site: str, others: "Consensus", plan: Plan) -> None:
        """Raise a `CellError` if the other sites' covariances predict the opposite of this site's labels."""
        if (direction := others.direction(site)) is None or len(self._inputs) < 20:
            return
        scores = self._inputs @ direction
        products = (scores * self._targets).sum(1)
        evidence = products.sum() / (np.linalg.norm(products) or 1)
        correlation = products.sum() / (np.linalg.norm(scores) * np.linalg.norm(self._targets) or 1)
        # Where the inputs say little, a rare outcome still shows, as one that is common here.
        shares = sorted((self._share, others.share(site))) if self._share is not None else (0.5, 0.5)
        mirrored = shares[0] < 0.2 and shares[1] > 0.8 and evidence < 1
        if (evidence < -3.5 and correlation < -0.15) or mirrored or self._swapped(direction):
            message = (
                f"The labels in the column {plan.outcome!r} seem to be flipped: what predicts them at the other sites "
                "predicts the opposite here. Code them alike. If the sites really differ so, add "
                f"{plan.line('unlike', plan.outcome)}"
            )
            raise CellError(message, message)

    def _swapped(self, direction: np.ndarray) -> bool:
        """Whether two of several classes lie the other way round, while the rest agree."""
        if self._members is None:
            return False
        scores = self._inputs @ (direction / np.linalg.norm(direction, axis=0).clip(1e-300))
        for one, other in combinations(np.flatnonzero(self._members.sum(0) >= 10), 2):
            rows = self._members[:, one] | self._members[:, other]
            contrast = (scores[:, one] - scores[:, other])[rows]
            if np.ptp(contrast) and np.corrcoef(contrast, self._members[rows, one])[0, 1] < -0.7:
                return True
        return False


class Consensus:
    """The covariances that all sites have sent. Each site is compared with the sum of the others'."""

    def __init__(self, told: Mapping[str, dict[str, Any]]) -> None:
        self._told = told
        self._each = {site: np.array(each["covariances"]) for site, each in told.items()}
        # A site that points against the majority is left out of the sum, so that it cannot get the others refused.
        units = {site: each / (np.linalg.norm(each) or 1) for site, each in self._each.items()}
        majority = sum(units.values())
        if len(units) > 2:
            self._each = {site: each for site, each in self._each.items() if (units[site] * majority).sum() > 0}
        self._total = sum(self._each.values())

    def direction(self, site: str) -> np.ndarray | None:
        """Return the sum of the other sites' covariances, or None if there are no others."""
        return np.asarray(self._total - self._each.get(site, 0)) if self._each.keys() - {site} else None

    def share(self, site: str) -> float:
        """Return the other sites' median share of class 1."""
        return float(np.median([each["share"] for other, each in self._told.items() if other != site]))
