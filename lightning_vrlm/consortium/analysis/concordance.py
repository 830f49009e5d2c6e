"""Harrell's C-index: of the pairs of rows whose order of events is known, the share that a risk gets right."""

from typing import NamedTuple

import numpy as np
from scipy.interpolate import RegularGridInterpolator
from scipy.special import ndtr

from lightning_vrlm.consortium.analysis.totals import Totals
from lightning_vrlm.privacy import blurring

# The histogram of times and risks has about so many rows in a cell, and at most so many cells along each side.
_ROWS_PER_CELL = 4
_MOST_CELLS = 64


class Pairs(NamedTuple):
    """For each row, the comparable `pairs` that it is in, and how many are `right`. A tie in the risk counts half."""

    right: np.ndarray
    pairs: np.ndarray

    @property
    def value(self) -> float:
        """The C-index, or NaN if no pair is comparable."""
        return float(self.right.sum() / self.pairs.sum()) if self.pairs.any() else np.nan

    @property
    def influence(self) -> np.ndarray:
        """Each row's influence on the C-index."""
        return 2 * (self.right - self.value * self.pairs) / max(self.pairs.sum(), 1)

    @property
    def error(self) -> float:
        """The standard error of the C-index."""
        return float(np.linalg.norm(self.influence))


def count_pairs(times: np.ndarray, events: np.ndarray, risks: np.ndarray) -> Pairs:
    """Count each row's comparable and concordant pairs. A row that is censored at an event's time has outlived it."""
    events = events > 0
    order = np.unique(2 * np.unique(times, return_inverse=True)[1] + ~events, return_inverse=True)[1]
    ranks, top = np.unique(risks, return_inverse=True)[1], len(times)
    found = _later_and_lower(order, ranks, np.ones_like(events)) * events
    return Pairs(*found + _later_and_lower(top - order, top - ranks, events))


def _later_and_lower(order: np.ndarray, ranks: np.ndarray, among: np.ndarray) -> np.ndarray:
    """For each row, count the rows of the mask `among` that come later: those of a lower rank, and all of them.

    It sorts once for each bit of `order`, so it need not compare all pairs.
    """
    found, span = np.zeros((2, len(order))), len(order) + 1
    for bit in range(int(order.max(initial=0)).bit_length()):
        late, block = (order >> bit) & 1 == 1, (order >> bit + 1) * span
        keys, start, own = np.sort((block + ranks)[late & among]), block[~late], ranks[~late]
        first, below, up_to, last = (keys.searchsorted(start + offset) for offset in (0, own, own + 1, span))
        found[:, ~late] += (below + up_to) / 2 - first, last - first
    return found


def across_sites(times: np.ndarray, events: np.ndarray, risks: np.ndarray, own: Pairs, totals: Totals) -> float:
    """The C-index of all sites' rows together. A collective.

    Pairs within a site are counted exactly. For pairs across sites, a site sees the others' times and risks only as a
    histogram of blurred values, so the result is approximate.
    """
    values = np.column_stack([np.log1p(times), risks])
    rows = float(totals(len(values)))
    sums, squares = totals([values.sum(0), np.square(values).sum(0)])
    mean = sums / max(rows, 1)
    deviation = np.sqrt((squares / max(rows, 1) - mean**2).clip(1e-24))
    places, blurred = (ndtr((each - mean) / deviation) for each in (values, _blurred(values, totals.least)))
    edges = np.linspace(0, 1, int(np.clip((rows / _ROWS_PER_CELL) ** 0.5, 1, _MOST_CELLS)) + 1)
    counts = np.histogramdd(blurred, [edges, edges])[0]
    others = totals(counts) - counts
    later_and_lower = np.pad(others[::-1].cumsum(0)[::-1].cumsum(1), ((0, 1), (1, 0)))
    count = RegularGridInterpolator((edges, edges), later_and_lower)
    first = places[events > 0]  # Only a row with an event can be the earlier one of a pair.
    across = count(first).sum(), count(np.column_stack([first[:, 0], np.ones(len(first))])).sum()
    right, pairs = totals([own.right.sum() / 2 + across[0], own.pairs.sum() / 2 + across[1]])
    return float(right / pairs) if pairs else np.nan


def _blurred(values: np.ndarray, least: int) -> np.ndarray:
    """Surrogates for rows of a time and a risk, from their means and deviations in cells of at least `least` rows."""
    if least <= 1 or not len(values):
        return values
    strips = int(np.clip((len(values) / least) ** 0.5, 1, _MOST_CELLS))
    found: list[np.ndarray] = []
    for strip in np.array_split(values[values[:, 0].argsort()], strips):
        for cell in np.array_split(strip[strip[:, 1].argsort()], np.clip(len(strip) // least, 1, _MOST_CELLS)):
            times, risks = (blurring.blurred(each, len(cell)) for each in cell.T)
            found.append(np.column_stack([times, np.random.default_rng(len(found)).permutation(risks)]))
    return np.concatenate(found)
