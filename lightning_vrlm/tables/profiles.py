"""Summaries of one site's columns. `disclosure` decides how much of them the other sites get."""

import math
import re
from dataclasses import dataclass, field

import numpy as np

from lightning_vrlm.tables import outliers
from lightning_vrlm.tables.columns import BOOLEAN, Column, whole_key
from lightning_vrlm.tables.options import MOST_CATEGORIES, Plan
from lightning_vrlm.tables.reading import Table

MOST_NUMBERED_CLASSES = 10
# The key of the merged rare groups, and that of the groups' summary among the columns'. No cell or column can have it.
OTHER_GROUPS = "\t"


@dataclass
class Shape:
    """What a column looks like, in counts and yes-or-no answers. It holds no value.

    Attributes:
        present: The number of rows that have a value.
        distinct: The number of distinct texts among those rows.
        words: The number of rows that hold a word, and `dates` the number that hold a date.
        singles: The number of rows whose value no other row has.
        whole: Whether all its numbers are whole.
        measured: Whether it looks like numbers, even if words stand among them.
        padded: Whether a number has a leading zero, or more digits than a float holds.
        counting: Whether it numbers the rows.
        prose: Whether it has many sentences that stand only once.
        coded: Whether a few long numbers, far apart and not round, fill all rows, as postal codes do.
        serial: Whether it has many long numbers that look like identifiers.
        annotated: Whether it has many numbers with more in their cells, as in 80 kg, 4.9 H or 120/80.
        large: Whether all its numbers are above 10,000, as a spreadsheet's dates are.
        natural: Whether it has only whole numbers from 0, and `tailed` whether those crowd near 0, as counts do.
        tested_apart: Whether all sites are in one process and have test tables, so that no `subject` is needed.
    """

    name: str
    present: int
    distinct: int
    words: int
    dates: int
    singles: int
    measured: bool
    whole: bool
    padded: bool
    counting: bool
    prose: bool
    coded: bool
    serial: bool
    annotated: bool
    large: bool
    natural: bool
    tailed: bool
    tested_apart: bool = False


@dataclass
class Moments:
    """The mean and the standard deviation of `count` values, which come from `support` subjects."""

    count: int
    support: int
    mean: float
    deviation: float


@dataclass
class Category:
    """One category at a site: how it is spelled, and its numbers of rows and of subjects."""

    spelling: str
    rows: int
    support: int


@dataclass
class Values:
    """A summary of a column's values at one site.

    Attributes:
        missing: Whether some value is missing.
        numbers: The moments of the numbers, without gross outliers.
        reach: Those numbers' largest distance from their mean, rounded up to a power of 2.
        logs: The moments of log |x|, if there are at least 5 distinct numbers. Another unit shifts their mean, and
            leaves their deviation.
        sentinels: Which of the usual numbers for a missing value, such as 9999, stand far from the rest.
        below: Whether the column has bounds such as <0.3.
        above: Whether it has bounds such as >90.
        comma: Whether it is written with a decimal comma.
        day_first: For dates such as 3/4/2024, whether the day comes first, if the file shows that.
        categories: The categories, by key. A column of numbers has them only if it has just two values.
        unnamed: The number of rows whose category is not among `categories`.
        rows: For the target, the number of rows that the site trains on.
        dropped: For the target, whether the site has left out rows since their outcome is rare.
        changed: For the target, whether the site has replaced rare values in it.
    """

    missing: bool = False
    numbers: Moments | None = None
    reach: float = 0.0
    logs: Moments | None = None
    sentinels: list[float] = field(default_factory=list)
    below: bool = False
    above: bool = False
    comma: bool = False
    day_first: bool | None = None
    categories: dict[str, Category] = field(default_factory=dict)
    unnamed: int = 0
    rows: int = 0
    dropped: bool = False
    changed: bool = False


def shape(column: Column) -> Shape:
    texts, used, counts = column.texts, column.used, column.counts
    present = int(counts.sum())
    words = column.rows_with(texts.words)
    numerals = texts.numerals[used]
    values, weights = texts.numbers[used][numerals], counts[numerals]
    whole = bool((values == values.round()).all())
    lone = used[counts == 1]
    sentences = sum(text.count(" ") > 1 for text in texts.some(lone[:200])) if words else 0
    coded = serial = counting = False
    if whole and len(values) > 1 and not words:
        # A few ages may be all different by chance, so a short column must count without gaps.
        counting = len(values) == present > 10 and np.ptp(values) < present * (1 + (present > 50))
        if values.min() >= 1000 and (values % 5 != 0).mean() > 0.4:
            coded = 2 < len(values) <= present / 8 and np.ptp(values) > max(300, 20 * len(values))
            serial = len(values) > 20 and _look_like_identifiers(values, present)
    natural = bool(whole and len(values) > 2 and values.min() >= 0)
    return Shape(
        column.name,
        present,
        len(used),
        words,
        column.rows_with(texts.dates),
        len(lone),
        measured=bool(weights.sum() >= 0.9 * present > 0 or len(values) > max(20, 5 * (len(used) - len(values)))),
        whole=whole,
        padded=bool(numerals.any() and column.rows_with(texts.padded)),
        counting=bool(counting),
        prose=len(lone) >= max(5, 0.3 * present) and 2 * sentences > min(len(lone), 200),
        coded=bool(coded),
        serial=bool(serial),
        annotated=len(used) > 20 and 5 * words > present and column.rows_with(texts.quantities) >= 0.9 * present,
        large=bool(len(values) and values.min() > 10_000),
        natural=natural,
        tailed=bool(natural and values.min() <= 1 and _skewness(values, weights) > 0.5),
    )


def _skewness(values: np.ndarray, rows: np.ndarray) -> float:
    centred = values - np.average(values, weights=rows)
    return float(np.average(centred**3, weights=rows) / (np.average(centred**2, weights=rows) ** 1.5 or 1))


def _look_like_identifiers(values: np.ndarray, rows: int) -> bool:
    """Amounts crowd towards their low end, and repeat only by chance. Identifiers are spread evenly, or very long."""
    middle, span = float(np.median(values)), float(np.ptp(values))
    even = abs(middle - values.min() - span / 2) < span / 6
    repeated = rows - len(values) > max(0.1 * rows, 5 * rows**2 / span)
    return middle >= 1e7 or (middle >= 1e6 and repeated) or (even and (repeated or values.min() >= 1e5))


def subjects_of(table: Table, plan: Plan) -> np.ndarray | None:
    """A number for each row that its subject's rows share. A row without a subject has its own."""
    if plan.subject is None:
        return None
    column = table.column(plan.subject)
    places: dict[str, int] = {}
    numbers = np.full(len(column.texts), -1)
    numbers[column.used] = [places.setdefault(whole_key(key), len(places)) for key in column.texts.keys(column.used)]
    found = numbers[column.codes]
    return np.where(found < 0, len(places) + np.arange(len(found)), found)


def of_numbers(column: Column, numbers: np.ndarray, subjects: np.ndarray | None, sentinels: list[float]) -> Values:
    """Summarize a column of numbers. `numbers` has each row's value, or NaN."""
    missing = np.isnan(numbers) | np.isin(numbers, sentinels)
    bounds = column.texts.bounds[column.codes][~missing]
    found = Values(bool(missing.any()), sentinels=sentinels, comma=column.texts.mark == ",")
    found.below, found.above = bool((bounds < 0).any()), bool((bounds > 0).any())
    if missing.all():
        return found
    distinct = np.unique(numbers[~missing])
    low, high = outliers.fences(distinct)
    kept = ~missing & (numbers >= low) & (numbers <= high)

    def moments(values: np.ndarray, rows: np.ndarray) -> Moments:
        support = len(values) if subjects is None else len(np.unique(subjects[rows]))
        return Moments(len(values), support, float(values.mean()), float(values.std()))

    found.numbers = moments(numbers[kept], kept)
    if farthest := float(np.abs(numbers[kept] - found.numbers.mean).max()):
        found.reach = 2.0 ** math.ceil(math.log2(farthest))
    if len(distinct) >= 5 and (sized := kept & (numbers != 0)).any():
        found.logs = moments(np.log(np.abs(numbers[sized])), sized)
    if len(distinct) == 2:
        for value in distinct:
            own = moments(numbers[numbers == value], numbers == value)
            found.categories[f"{value:g}"] = Category(f"{value:g}", own.count, own.support)
    return found


def of_categories(column: Column, subjects: np.ndarray | None, as_target: bool = False) -> Values:
    """Summarize a column by its commonest categories. In a target, 1 and 1.0 are one class."""
    order = np.argsort(-column.counts, kind="stable")
    if column.pooled is not None:
        order = order[~column.pooled[column.used[order]]]
    order = order[: 10 * MOST_CATEGORIES]
    used = column.used[order]
    found = Values(missing=int(column.counts.sum()) < len(column.codes))
    keys = column.texts.keys(used)
    keys = [whole_key(key) for key in keys] if as_target else keys
    for key, text, rows, numeral in zip(
        keys, column.texts.some(used), column.counts[order].tolist(), column.texts.numerals[used], strict=True
    ):
        spelling = key if numeral else " ".join(text.split())
        category = found.categories.setdefault(key, Category(spelling, 0, 0))
        category.rows = category.support = category.rows + rows
    if subjects is not None:
        places = {key: place for place, key in enumerate(found.categories)}
        numbers = np.full(len(column.texts), len(places))
        numbers[used] = [places[key] for key in keys]
        pairs = np.unique(numbers[column.codes] + subjects * (len(places) + 1)) % (len(places) + 1)
        for category, support in zip(found.categories.values(), np.bincount(pairs).tolist(), strict=False):
            category.support = support
    found.unnamed = int(column.counts.sum() - column.counts[order].sum())
    return found


def groups_of(table: Table, names: tuple[str, ...], by_value: bool = False) -> tuple[dict[str, str], np.ndarray]:
    """Return the combinations of values in the named columns as {key: name}, and each row's index among them."""
    keys, spellings, codes = [], [], []
    joint = np.zeros(len(table), np.int64)
    for column in map(table.column, names):
        order = column.used[np.argsort(-column.counts, kind="stable")]
        own = column.texts.keys_by_value(order) if by_value else [whole_key(key) for key in column.texts.keys(order)]
        own = [BOOLEAN[key] for key in own] if set(own) <= BOOLEAN.keys() else own
        found: dict[str, str] = {}
        for key, text, numeral in zip(own, column.texts.some(order), column.texts.numerals[order], strict=True):
            found.setdefault(key, key if numeral else re.sub(r"\s+", " ", text))
        places = {key: place for place, key in enumerate(found)}
        numbers = np.full(len(column.texts), len(found))
        numbers[order] = [places[key] for key in own]
        keys.append([*found, ""])
        spellings.append([*found.values(), "missing"])
        codes.append(numbers[column.codes])
        _, first, joint = np.unique(joint * len(keys[-1]) + codes[-1], return_index=True, return_inverse=True)

    def joined(parts: list[list[str]], row: int) -> str:
        return " & ".join(each[code[row]] for each, code in zip(parts, codes, strict=True))

    named = {joined(keys, row): joined(spellings, row) for row in first}
    merged = [table.merged_groups.get(key, key) for key in named]
    kept = {key: place for place, key in enumerate(dict.fromkeys(merged))}
    return {key: named.get(key, "") for key in kept}, np.array([kept[key] for key in merged], np.int64)[joint]


def of_groups(table: Table, plan: Plan, subjects: np.ndarray | None) -> Values:
    """Summarize the groups as if they were the categories of one column."""
    names, places = groups_of(table, tuple(plan.group))
    rows = np.bincount(places)
    support = rows if subjects is None else np.bincount(np.unique(places + subjects * len(rows)) % len(rows))
    counted = zip(names.items(), rows.tolist(), support.tolist(), strict=True)
    found = {key: Category(name, count, behind) for (key, name), count, behind in counted}
    return Values(unnamed=found.pop(OTHER_GROUPS, Category("", 0, 0)).rows, categories=found)
