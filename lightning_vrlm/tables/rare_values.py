"""Find the values of one column that few of a site's subjects have, and the donor rows whose cells replace them."""

from dataclasses import dataclass

import numpy as np

from lightning_vrlm.tables.columns import BOOLEAN, Column, whole_key
from lightning_vrlm.tables.support import Support

_FAR = 3  # The fences lie this many times the range of the other values beyond them.
# The levels of a column of numbers. Each sentinel, such as 9999, gets a further one.
_USUAL, _OTHER, _THIRD, _BELOW, _ABOVE, _MISSING = range(6)


@dataclass(frozen=True)
class Levels:
    """A column's rows, sorted into levels: the sets of rows that the column's inputs can tell apart.

    Attributes:
        of_rows: Each row's level, from 0.
        family: For each row, whether it is missing, or in a target of classes, its class. A rare level joins another of
            its own family if it can.
        indicators: A mask of rows for each input that is only yes or no.
        numbers: In a column of numbers, each row's number or NaN.
    """

    of_rows: np.ndarray
    family: np.ndarray
    indicators: list[np.ndarray]
    numbers: np.ndarray | None = None


def of_numbers(column: Column, numbers: np.ndarray, sentinels: list[float]) -> Levels:
    """Return the levels of a column of numbers. Missing values, each sentinel and each kind of bound are levels.

    So is a value that most rows share, since the other rows then decide the column's sums alone. And so is each of just
    three values, whose counts follow from the column's mean and deviation.
    """
    bounds = column.texts.bounds[column.codes]
    levels = np.full(len(numbers), _OTHER)
    levels[bounds < 0] = _BELOW
    levels[bounds > 0] = _ABOVE
    levels[np.isnan(numbers)] = _MISSING
    for level, value in enumerate(sentinels, _MISSING + 1):
        levels[numbers == value] = level
    plain, missing = levels == _OTHER, levels >= _MISSING
    values, counts = np.unique(numbers[plain], return_counts=True)
    if len(values) == 3:
        levels[plain] = np.array([_USUAL, _OTHER, _THIRD])[values.searchsorted(numbers[plain])]
    elif len(values) and 2 * counts.max() >= counts.sum():
        levels[plain & (numbers == values[counts.argmax()])] = _USUAL
    told_apart = (_BELOW, _ABOVE, _USUAL, _OTHER) if len(values) <= 2 else (_BELOW, _ABOVE)
    indicators = [missing, *(levels == level for level in told_apart)]
    return Levels(levels, missing, _varying(indicators), np.where(missing, np.nan, numbers))


def categories(column: Column) -> np.ndarray:
    """Return a number for each row, which the rows of one category share. Each missing marker is a category too."""
    used, places = np.unique(column.codes, return_inverse=True)
    keys = (whole_key(key) for key in column.texts.keys(used))
    return np.unique([BOOLEAN.get(key, key) for key in keys], return_inverse=True)[1][places]


def of_categories(column: Column) -> Levels:
    """Return the levels of a column of categories. The `pooled` categories are a single level."""
    levels = categories(column) + 1
    missing = column.texts.missing[column.codes]
    if column.pooled is not None:
        levels[column.pooled[column.codes]] = 0
    return Levels(levels, missing, _varying([missing, *(levels == level for level in np.unique(levels[~missing]))]))


def _varying(indicators: list[np.ndarray]) -> list[np.ndarray]:
    return [rows for rows in indicators if rows.any() and not rows.all()]


def donors_for_rare(levels: Levels, support: Support) -> np.ndarray:
    """Return each row's donor, which is the row itself unless its level is rare. The rarest level is merged first."""
    now = levels.of_rows.copy()  # Each row's level after the merges so far.
    donors = np.arange(len(now))
    while len(np.unique(now)) > 1:
        sizes = support.by_level(now)
        if sizes[sizes > 0].min() >= support.least:
            break
        rare = now == np.where(sizes > 0, sizes, np.inf).argmin()
        same_family = ~rare & (levels.family[donors] == levels.family[donors[rare.argmax()]])
        others = np.unique(now[same_family if same_family.any() else ~rare])
        into = others[sizes[others].argmax()]
        if levels.numbers is not None and _THIRD in now and _OTHER in others and now[rare][0] in (_USUAL, _THIRD):
            into = _OTHER  # The lowest or the highest of three joins the middle one.
        donors[rare] = _nearest(levels, np.flatnonzero(rare), np.flatnonzero(levels.of_rows == into))
        now[rare] = into
    return donors


def _nearest(levels: Levels, rows: np.ndarray, among: np.ndarray) -> np.ndarray:
    """Choose donors for `rows` from `among`: the nearest number for a number or bound, and the median if missing."""
    if levels.numbers is None:
        return among[:1]
    ordered = among[np.argsort(levels.numbers[among], kind="stable")]
    own = levels.numbers[rows]
    places = np.where(np.isnan(own), len(among) // 2, levels.numbers[ordered].searchsorted(own))
    return ordered[places.clip(max=len(among) - 1)]


def fences(numbers: np.ndarray, support: Support) -> tuple[float, float]:
    """Return the bounds beyond which a value would outweigh its column. They ignore the few most extreme subjects."""
    highest, lowest = support.highest(numbers), support.highest(-numbers)
    if not len(highest):
        return -np.inf, np.inf
    few = min(support.least - 1, len(highest) // 4)
    low, high = -lowest[-1 - few], highest[-1 - few]
    if low >= high:  # Most rows share one value, and the others are a level of their own.
        return -np.inf, np.inf
    return float(low - _FAR * (high - low)), float(high + _FAR * (high - low))


def donors_for_far(numbers: np.ndarray, support: Support) -> np.ndarray:
    """Return each row's donor. A value beyond the fences takes the most extreme value within them."""
    low, high = fences(numbers, support)
    donors = np.arange(len(numbers))
    within = np.flatnonzero((numbers >= low) & (numbers <= high))
    if within.size:
        donors[numbers < low] = within[numbers[within].argmin()]
        donors[numbers > high] = within[numbers[within].argmax()]
    return donors
