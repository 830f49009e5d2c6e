"""Keeping single rows out of the sites' information matrix.

The matrix holds, for each input, the sums of all other inputs over the rows that have it. Only its total over the sites
is shown, but a site can take its own part from that. If under 10 rows of a category are then left, their values show.
"""

from typing import NamedTuple

import numpy as np

from lightning_vrlm.consortium.analysis.totals import Totals
from lightning_vrlm.privacy.thresholds import LEAST_SUPPORT

_BLURRING = 0.1  # the share of a value's rows


class Shown(NamedTuple):
    """What a site's information matrix is formed from.

    Attributes:
        replaced: All sites' count of the rows that are not themselves in it.
        blurred: The inputs that have lost so much by that, that their intervals would be wrong.
    """

    inputs: np.ndarray
    replaced: int
    blurred: list[int]


def stand_ins(inputs: np.ndarray, widths: list[int], totals: Totals) -> Shown:
    """Such a row keeps its rare value, and has means elsewhere.

    Args:
        widths: The inputs of each of the table's columns.
    """
    if not totals.apart:
        return Shown(inputs, 0, [])
    cells = np.stack([inputs > 0, inputs <= 0])  # For a category, or a number with two values, these are the values.
    own = cells.sum(1)
    others = totals(own) - own
    exposed = totals((others > 0) & (others < LEAST_SUPPORT)) + (others + own < LEAST_SUPPORT) > 0
    rare = (cells & (exposed & (own < LEAST_SUPPORT))[:, None]).any(0)
    kept = np.logical_or.reduceat(rare, np.cumsum([0, *widths[:-1]]), 1)
    replaced = np.asarray(kept.any(1))
    kept &= (len(inputs) >= LEAST_SUPPORT) | (kept.sum(1, keepdims=True) == 1)  # In a tiny site, every value is rare.
    *sums, rows = totals(np.r_[inputs.sum(0), len(inputs)] * (len(inputs) >= LEAST_SUPPORT))
    shown = np.where(kept.repeat(widths, 1) | ~replaced[:, None], inputs, np.array(sums) / max(rows, 1))
    # Only a yes or a no leaves the site, and never for a single row.
    blurred = totals((cells[:, replaced].sum(1) > np.maximum(_BLURRING * (others + own), 1)).any(0))
    return Shown(shown, int(totals(replaced.sum())), np.flatnonzero(blurred).tolist())
