"""What a site tells the others about its table: counts, sums and the names of categories, as plain JSON values."""

import re
from dataclasses import dataclass, field

import numpy as np

from lightning_vrlm.tables.columns import Column
from lightning_vrlm.tables.plan import MOST_CATEGORIES, Plan, TableError, name_key
from lightning_vrlm.tables.reading import Table

MOST_NUMBERED_CLASSES = 10
_NAMES_AN_ID = r"(.* )?(id|uuid|guid|mrn|ssn)|id .*|(patient|subject|record|row|case|user|customer) ?(id|no|nr|number)"


@dataclass
class Summary:
    """One column at one site.

    Attributes:
        present: The rows that have a value, of which `numerals`, `words` and `dates` count kinds.
        mean: Of the numbers, whose squared deviations from it sum to `squares`.
        categories: Each one's usual spelling and its rows, by key, unless the column is numbers or an identifier.
        first_word: Where the first cell that is no number stands, without its text.
    """

    name: str
    present: int
    numerals: int
    words: int
    dates: int
    identifier: bool
    numbers: int
    mean: float
    squares: float
    categories: dict[str, tuple[str, int]] | None = None
    first_word: str | None = None


@dataclass
class Profile:
    rows: int
    columns: dict[str, Summary]
    groups: dict[str, str] = field(default_factory=dict)


def profile(table: Table, plan: Plan) -> Profile:
    for name in plan.named:
        table.column(name)
    skipped = set(map(name_key, (*plan.exclude, plan.site))) - set(map(name_key, plan.named))
    wanted = set(map(name_key, plan.named)) if plan.features else set(table.columns) - skipped
    summaries = {key: _summary(table, column, plan) for key, column in table.columns.items() if key in wanted}
    return Profile(len(table), summaries, dict(group_names(table, plan)[0]) if plan.group else {})


def _summary(table: Table, column: Column, plan: Plan) -> Summary:
    key, counts = name_key(column.name), column.counts
    known = np.isfinite(column.numbers) & (counts > 0)
    values, weights = column.numbers[known], counts[known]
    mean = float(np.average(values, weights=weights)) if len(values) else 0.0
    present, words, distinct = int(counts.sum()), int(counts[column.words].sum()), int((counts > 0).sum())
    whole = bool((values == values.round()).all())

    asked = key in map(name_key, (*plan.named, *plan.categorical))
    counting = whole and len(values) == present > 10 and np.ptp(values) < 2 * present and not np.ptp(weights)
    unique = 2 * words > present >= 10 and 2 * distinct > present + 10
    identifier = not asked and bool(counting or unique or re.fullmatch(_NAMES_AN_ID, _spaced(column.name)))
    numerals = int(counts[column.numerals].sum())
    summary = Summary(column.name, present, numerals, words, column.dates(), identifier, int(weights.sum()), mean, 0.0)
    summary.squares = float(weights @ (values - mean) ** 2)
    if words and numerals:
        summary.first_word = table.place(column, column.words)

    is_target = key == name_key(plan.target)
    classes = is_target and (plan.task == "classification" or bool(plan.positive))
    few = is_target and plan.task is None and whole and distinct <= MOST_NUMBERED_CLASSES
    as_codes = classes or few or key in map(name_key, plan.categorical)
    if as_codes or not (identifier or 2 * summary.dates > present or numerals >= 0.9 * present > 0):
        summary.categories = categories(table, column)
    return summary


def _spaced(name: str) -> str:
    return name_key(re.sub(r"(?<=[a-z])(?=I[Dd]\b)", " ", name))


def categories(table: Table, column: Column) -> dict[str, tuple[str, int]]:
    used = np.flatnonzero(column.counts)
    found: dict[str, tuple[str, int]] = {}
    if len(used) <= 10 * MOST_CATEGORIES:  # Some may be spellings of one.
        used = used[np.argsort(-column.counts[used], kind="stable")]
        for key, index in zip(column.keys(used), used, strict=True):
            spelling, rows = found.get(
                key, (key if column.numerals[index] else " ".join(column.texts[index].split()), 0)
            )
            found[key] = spelling, rows + int(column.counts[index])
    if len(used) and not 0 < len(found) <= MOST_CATEGORIES:
        raise TableError(
            f"{table.source}, column {column.name!r} has {len(found) or len(used):,} categories, and the most is "
            f"{MOST_CATEGORIES:,}. Merge some, or add the column to `data.exclude`."
        )
    return found


def group_names(table: Table, plan: Plan, names: tuple[str, ...] | None = None) -> tuple[dict[str, str], np.ndarray]:
    """The combinations of values in the plan's group columns as {key: name}, and each row's place among them."""
    keys, spellings, codes = [], [], []
    for column in map(table.column, plan.group if names is None else names):
        found = categories(table, column)
        keys.append([*found, ""])
        spellings.append([*(spelling for spelling, _ in found.values()), "missing"])
        codes.append(column.look_up({key: place for place, key in enumerate(found)}, len(found), len(found)))
    joint = np.zeros(len(table), np.int64)
    for each, code in zip(keys, codes, strict=True):
        _, first, joint = np.unique(joint * len(each) + code, return_index=True, return_inverse=True)
    if len(first) > MOST_CATEGORIES:
        raise TableError(f"{table.source} has {len(first):,} groups, and the most is {MOST_CATEGORIES:,}. Merge some.")

    def joined(parts: list[list[str]], row: int) -> str:
        return " & ".join(each[code[row]] for each, code in zip(parts, codes, strict=True))

    return {joined(keys, row): joined(spellings, row) for row in first}, joint
