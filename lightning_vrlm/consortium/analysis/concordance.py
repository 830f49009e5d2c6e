"""Harrell's C-index: of the pairs of rows whose order of events is known, the share that a risk gets right."""

from typing import NamedTuple

import numpy as np
from scipy.interpolate import RegularGridInterpolator
from scipy.special import ndtr

from lightning_vrlm.consortium.analysis.totals import Totals
from lightning_vrlm.privacy import blurring

_ROWS_PER_CELL, _MOST_CELLS = 4, 64  # the second, along each side


class Pairs(NamedTuple):
    """For each row, the pairs that it is in, and those of them that are right. A tie in the risk counts half."""

    right: np.ndarray
    pairs: np.ndarray

    @property
    def value(self) -> float:
        return float(self.right.sum() / self.pairs.sum()) if self.pairs.any() else np.nan

    @property
    def influence(self) -> np.ndarray:
        """Each row's on the index."""
        return 2 * (self.right - self.value * self.pairs) / max(self.pairs.sum(), 1)

    @property
    def error(self) -> float:
        return float(np.linalg.norm(self.influence))


def count_pairs(times: np.ndarray, events: np.ndarray, risks: np.ndarray) -> Pairs:
    """A row that is censored at an event's time has outlived it."""
    events = events > 0
    order = np.unique(2 * np.unique(times, return_inverse=True)[1] + ~events, return_inverse=True)[1]
    ranks, top = np.unique(risks, return_inverse=True)[1], len(times)
    found = _later_and_lower(order, ranks, np.ones_like(events)) * events
    return Pairs(*found + _later_and_lower(top - order, top - ranks, events))


def _later_and_lower(order: np.ndarray, ranks: np.ndarray, among: np.ndarray) -> np.ndarray:
    """Of the rows `among` that come after each row: those of a lower rank, and all. Each bit of `order` is one sort."""
    found, span = np.zeros((2, len(order))), len(order) + 1
    for bit in range(int(order.max(initial=0)).bit_length()):
        late, block = (order >> bit) & 1 == 1, (order >> bit + 1) * span
        keys, start, own = np.sort((block + ranks)[late & among]), block[~late], ranks[~late]
        first, below, up_to, last = (keys.searchsorted(start + offset) for offset in (0, own, own + 1, span))
        found[:, ~late] += (below + up_to) / 2 - first, last - first
    return found


def across_sites(times: np.ndarray, events: np.ndarray, risks: np.ndarray, own: Pairs, totals: Totals) -> float:
    """The index of all sites' rows. A site meets the others' times and risks only as a histogram of stand-ins."""
    values = np.column_stack([np.log1p(times), risks])
    rows, (sums, squares) = float(totals(len(values))), totals([values.sum(0), np.square(values).sum(0)])
    mean = sums / max(rows, 1)
    deviation = np.sqrt((squares / max(rows, 1) - mean**2).clip(1e-24))
    places, blurred = (ndtr((each - mean) / deviation) for each in (values, _blurred(values, totals.least)))
    edges = np.linspace(0, 1, int(np.clip((rows / _ROWS_PER_CELL) ** 0.5, 1, _MOST_CELLS)) + 1)
    counts = np.histogramdd(blurred, [edges, edges])[0]
    others = totals(counts) - counts
    later_and_lower = np.pad(others[::-1].cumsum(0)[::-1].cumsum(1), ((0, 1), (1, 0)))
    count, first = RegularGridInterpolator((edges, edges), later_and_lower), places[events > 0]
    across = count(first).sum(), count(np.column_stack([first[:, 0], np.ones(len(first))])).sum()
    right, pairs = totals([own.right.sum() / 2 + across[0], own.pairs.sum() / 2 + across[1]])
    return float(right / pairs) if pairs else np.nan


def _blurred(values: np.ndarray, least: int) -> np.ndarray:
    """Stand-ins for rows of a time and a risk, from their means and deviations in cells of at least so many rows."""
    if least <= 1 or not len(values):
        return values
    strips, found = int(np.clip((len(values) / least) ** 0.5, 1, _MOST_CELLS)), list[np.ndarray]()
    for strip in np.array_split(values[values[:, 0].argsort()], strips):
        for cell in np.array_split(strip[strip[:, 1].argsort()], np.clip(len(strip) // least, 1, _MOST_CELLS)):
            times, risks = (blurring.blurred(each, len(cell)) for each in cell.T)
            found.append(np.column_stack([times, np.random.default_rng(len(found)).permutation(risks)]))
    return np.concatenate(found)
