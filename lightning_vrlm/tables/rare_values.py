"""The values of one column that few of a site's subjects have, and the other rows whose cells stand in for them."""

from dataclasses import dataclass

import numpy as np

from lightning_vrlm.tables.columns import BOOLEAN, Column, whole_key
from lightning_vrlm.tables.support import Support

_FAR = 3  # times the range of the other values
_USUAL, _OTHER, _THIRD, _BELOW, _ABOVE, _MISSING = range(6)  # A sign such as 9999 comes after these.


@dataclass(frozen=True)
class Levels:
    """A column's rows, sorted into the sets that its inputs can tell apart.

    Attributes:
        of_rows: Each row's level, from 0.
        family: Each row's kind of level, such as missing or not. A rare level joins one of its own kind if it can.
        indicators: The rows of each input that is only a yes or a no.
        numbers: Each row's or NaN, in a column of numbers.
    """

    of_rows: np.ndarray
    family: np.ndarray
    indicators: list[np.ndarray]
    numbers: np.ndarray | None = None


def of_numbers(column: Column, numbers: np.ndarray, sentinels: list[float]) -> Levels:
    """A value that most rows share is a level, since the others then decide the column's sums alone.

    So is each of just three values, whose rows follow from the column's mean and deviation.
    """
    levels, bounds = np.full(len(numbers), _OTHER), column.texts.bounds[column.codes]
    levels[bounds < 0], levels[bounds > 0], levels[np.isnan(numbers)] = _BELOW, _ABOVE, _MISSING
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
    """A number for each row, which the rows of one category share. Each sign for a missing value is a category too."""
    used, places = np.unique(column.codes, return_inverse=True)
    keys = (whole_key(key) for key in column.texts.keys(used))
    return np.unique([BOOLEAN.get(key, key) for key in keys], return_inverse=True)[1][places]


def of_categories(column: Column) -> Levels:
    """The `pooled` ones are a single level."""
    levels, missing = categories(column) + 1, column.texts.missing[column.codes]
    if column.pooled is not None:
        levels[column.pooled[column.codes]] = 0
    return Levels(levels, missing, _varying([missing, *(levels == level for level in np.unique(levels[~missing]))]))


def _varying(indicators: list[np.ndarray]) -> list[np.ndarray]:
    return [rows for rows in indicators if rows.any() and not rows.all()]


def donors_for_rare(levels: Levels, support: Support) -> np.ndarray:
    """For each row, the one whose cell it takes. That is itself, unless its level is rare."""
    now, donors = levels.of_rows.copy(), np.arange(len(levels.of_rows))
    while len(np.unique(now)) > 1 and (sizes := support.by_level(now))[sizes > 0].min() < support.least:
        rare = now == np.where(sizes > 0, sizes, np.inf).argmin()
        kin = ~rare & (levels.family[donors] == levels.family[donors[rare.argmax()]])
        others = np.unique(now[kin if kin.any() else ~rare])
        into = others[sizes[others].argmax()]
        if levels.numbers is not None and _THIRD in now and _OTHER in others and now[rare][0] in (_USUAL, _THIRD):
            into = _OTHER  # The lowest or the highest of three joins the middle one.
        donors[rare] = _nearest(levels, np.flatnonzero(rare), np.flatnonzero(levels.of_rows == into))
        now[rare] = into
    return donors


def _nearest(levels: Levels, rows: np.ndarray, among: np.ndarray) -> np.ndarray:
    """A bound gets the nearest number, and an empty cell the median."""
    if levels.numbers is None:
        return among[:1]
    ordered, own = among[np.argsort(levels.numbers[among], kind="stable")], levels.numbers[rows]
    places = np.where(np.isnan(own), len(among) // 2, levels.numbers[ordered].searchsorted(own))
    return ordered[places.clip(max=len(among) - 1)]


def fences(numbers: np.ndarray, support: Support) -> tuple[float, float]:
    """Beyond these, a value would outweigh the rest of its column. They do not depend on the few most extreme ones."""
    highest, lowest = support.highest(numbers), support.highest(-numbers)
    if not len(highest):
        return -np.inf, np.inf
    few = min(support.least - 1, len(highest) // 4)
    low, high = -lowest[-1 - few], highest[-1 - few]
    if low >= high:  # Most rows share one value, and the others are a level of their own.
        return -np.inf, np.inf
    return float(low - _FAR * (high - low)), float(high + _FAR * (high - low))


def donors_for_far(numbers: np.ndarray, support: Support) -> np.ndarray:
    """A value beyond the fences takes the most extreme one within them."""
    (low, high), donors = fences(numbers, support), np.arange(len(numbers))
    if (within := np.flatnonzero((numbers >= low) & (numbers <= high))).size:
        donors[numbers < low], donors[numbers > high] = (
            within[numbers[within].argmin()],
            within[numbers[within].argmax()],
        )
    return donors
