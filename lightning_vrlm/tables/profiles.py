"""What a site tells the others about its table: counts, sums and the names of categories, as plain JSON values."""

import re
import warnings
from dataclasses import dataclass, field

import numpy as np

from lightning_vrlm.tables.columns import Column
from lightning_vrlm.tables.options import MOST_CATEGORIES, Plan, TableError, name_key
from lightning_vrlm.tables.reading import Table

MOST_NUMBERED_CLASSES = 10
_NAMES_AN_ID = r"(.* )?(id|uuid|guid|mrn|ssn)|id .*|(patient|subject|record|row|case|user|customer) ?(id|no|nr|number)"
_NAMES_A_CONTACT = r"(.* )?(e ?mail( address)?|(tele)?phone( number)?|surname)|(first|last|full|patient) ?name"


@dataclass
class Summary:
    """One column at one site. The attributes with defaults tell of its values, and are filled only when asked for.

    Attributes:
        present: The rows that have a value, of which `numbers`, `words` and `dates` count kinds.
        measured: Whether it looks like numbers, even if words stand among them.
        few: Whether it has few enough whole numbers to be classes.
        comma: Whether its decimal mark is a comma.
        mean: Of the numbers, whose squared deviations from it sum to `squares`.
        categories: Each one's usual spelling and its rows, by key.
        first_word: The first cell that is no number, and its place.
    """

    name: str
    present: int
    numbers: int
    words: int
    dates: int
    identifier: bool
    measured: bool
    few: bool
    comma: bool
    mean: float = 0.0
    squares: float = 0.0
    categories: dict[str, tuple[str, int]] | None = None
    first_word: str | None = None


@dataclass
class Profile:
    rows: int
    columns: dict[str, Summary]
    groups: dict[str, str] = field(default_factory=dict)


def profile(table: Table, plan: Plan) -> Profile:
    """With counts alone, from which the sites settle which columns to use and how."""
    wanted = wanted_columns(table, plan)
    summaries = {key: _summary(column, plan) for key, column in table.columns.items() if key in wanted}
    return Profile(len(table), summaries, dict(group_names(table, plan)[0]) if plan.group else {})


def wanted_columns(table: Table, plan: Plan) -> set[str]:
    """The keys of those that the plan does not rule out."""
    for name in plan.named:
        table.column(name)
    skipped = set(map(name_key, (*plan.exclude, plan.site))) - set(map(name_key, plan.named))
    return set(map(name_key, plan.named)) if plan.features else set(table.columns) - skipped


def add_values(summary: Summary, table: Table, as_categories: bool) -> None:
    column = table.column(summary.name)
    values, weights = _numbers(column)
    summary.mean = float(np.average(values, weights=weights)) if len(values) else 0.0
    summary.squares = float(weights @ (values - summary.mean) ** 2)
    if summary.words and column.counts[column.numerals].any():
        summary.first_word = table.place(column, column.words)
    if as_categories:
        # What looks like free text here stays here, even if the column holds categories at larger sites.
        summary.categories = (
            {} if summary.identifier and 2 * summary.words > summary.present else categories(table, column)
        )


def _numbers(column: Column) -> tuple[np.ndarray, np.ndarray]:
    known = np.isfinite(column.numbers) & (column.counts > 0)
    return column.numbers[known], column.counts[known]


def _summary(column: Column, plan: Plan) -> Summary:
    counts, name, (values, weights) = column.counts, _spaced(column.name), _numbers(column)
    present, words, distinct = int(counts.sum()), int(counts[column.words].sum()), int((counts > 0).sum())
    whole = bool((values == values.round()).all())

    # A few ages may be all different by chance, so a short column must count without gaps.
    counting = whole and len(values) == present > 10 and np.ptp(values) < present * (1 + (present > 50))
    unique = 2 * words > present >= 10 and 2 * distinct > present + 10
    named = re.fullmatch(_NAMES_AN_ID, name) or (distinct > 20 and re.fullmatch(_NAMES_A_CONTACT, name))
    asked = name_key(column.name) in map(name_key, (*plan.named, *plan.categorical))
    measured = counts[column.numerals].sum() >= 0.9 * present > 0 or len(values) > max(20, 5 * (distinct - len(values)))
    return Summary(
        column.name,
        present,
        int(weights.sum()),
        words,
        column.dates(),
        identifier=not asked and bool(counting or unique or named),
        measured=bool(measured),
        few=whole and distinct <= MOST_NUMBERED_CLASSES,
        comma=column.mark == ",",
    )


def _spaced(name: str) -> str:
    return name_key(re.sub(r"(?<=[a-z])(?=I[Dd]\b)", " ", name))


def categories(table: Table, column: Column) -> dict[str, tuple[str, int]]:
    used = np.flatnonzero(column.counts)
    found: dict[str, tuple[str, int]] = {}
    alike: dict[str, list[str]] = {}
    if len(used) <= 10 * MOST_CATEGORIES:  # Some may be spellings of one.
        used = used[np.argsort(-column.counts[used], kind="stable")]
        for key, index in zip(column.keys(used), used, strict=True):
            spelling, rows = found.get(
                key, (key if column.numerals[index] else " ".join(column.texts[index].split()), 0)
            )
            found[key] = spelling, rows + int(column.counts[index])
            if np.isfinite(column.numbers[index]):
                alike.setdefault(key, []).append(column.texts[index])
    for texts in alike.values() if len(found) > 2 else ():  # Such as the codes 038 and 38, or chromosomes 1 and Y.
        if len(texts) > 1 and any(text[-1].isdigit() for text in texts):
            warnings.warn(
                f"{table.source}, column {column.name!r}: {texts} count as one category. If they differ, put a letter "
                "before every value of the column.",
                stacklevel=2,
            )
            break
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
