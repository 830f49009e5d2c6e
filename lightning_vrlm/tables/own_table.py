"""One site's side of the agreement: its doubts about its cells, and the summaries that it may send.

Besides the cells that cannot be read, it doubts a value outside the schema's constraints, a sentinel such as 9999 in
the target, and a few odd values in a target that otherwise has two.
"""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from lightning_vrlm.privacy.gate import too_few
from lightning_vrlm.tables import events, fields, outliers, profiles
from lightning_vrlm.tables.columns import Column, category_key
from lightning_vrlm.tables.disclosure import reach_to_tell
from lightning_vrlm.tables.errors import CellError
from lightning_vrlm.tables.generalizing import Signs, generalize
from lightning_vrlm.tables.options import Plan
from lightning_vrlm.tables.profiles import OTHER_GROUPS, Values
from lightning_vrlm.tables.reading import Table
from lightning_vrlm.tables.schema import CATEGORIES, DATE, NUMBER
from lightning_vrlm.tables.support import Support


class OwnTable:
    """A site's labelled training rows, summarized as columns of the given kinds.

    Args:
        kinds: The kinds of the inputs and the target, by key.
        least: The fewest subjects that a value may rest on. With 1, the rows are not generalized.
        signs: By key, the numbers that other sites take for a missing value.

    Attributes:
        table: The rows as they were read.
        values: The summaries of `table`, by key. They are only checked against the other sites', and are never sent.
        shown: The generalized rows.
        told: The summaries of `shown`, which may be sent. Like `values`, they lack the columns that raised a doubt.
        doubts: The doubts found so far.
    """

    def __init__(
        self, table: Table, kinds: Mapping[str, str], plan: Plan, least: int = 1, signs: Signs | None = None
    ) -> None:
        self.table = table
        self.doubts: list[CellError] = []
        self._signs = signs
        self.values = self._profile(table, kinds, plan)
        self.shown = table
        self.told = self.values
        readable = not (plan.event and self.attempt(_events_are_readable, table, plan) is None)
        if plan.group:
            self.doubts += filter(None, (table.doubt_about_labels(table.column(name), plan) for name in plan.group))
        if least > 1:
            self.told = {}
            if readable and plan.target_key in self.values:
                self._generalize({key: kind for key, kind in kinds.items() if key in self.values}, plan, least)
        if target := self.told.get(plan.target_key):
            target.rows = len(self.shown)

    def _generalize(self, kinds: Mapping[str, str], plan: Plan, least: int) -> None:
        found = generalize(self.table, kinds, plan, least, self._signs)
        if not len(found.table):
            message = too_few(f"Under {least} of its training rows or subjects have the same outcome")
            self.doubts.append(CellError(message, "It has too few rows. That site's message says what it can do."))
            return
        self.shown = found.table
        self.told = self._profile(found.table, kinds, plan, least)
        if target := self.told.get(plan.target_key):
            changed = self.table.column(plan.target).name in found.changed
            self.told[plan.target_key] = replace(target, dropped=bool(found.dropped), changed=changed)

    def _profile(self, table: Table, kinds: Mapping[str, str], plan: Plan, least: int = 1) -> dict[str, Values]:
        subjects = profiles.subjects_of(table, plan)
        found = {key: self.attempt(_values, table, key, kind, plan, subjects, least) for key, kind in kinds.items()}
        groups = {OTHER_GROUPS: profiles.of_groups(table, plan, subjects)} if plan.group else {}
        return {key: values for key, values in found.items() if values} | groups

    def attempt(self, check: Callable[..., Any], *arguments: Any) -> Any:
        """Return `check(*arguments)`. If that raises a `CellError`, add it to the doubts and return None."""
        try:
            return check(*arguments)
        except CellError as doubt:
            self.doubts.append(doubt)
            return None

    def columns_beyond(self, named: Mapping[str, Mapping[str, str]]) -> list[str]:
        """Return the keys of the columns in which this site has other categories than the `named`, or withheld ones."""
        own = ((key, self.told[key]) for key in named if key in self.told)
        found = [key for key, values in own if values.unnamed or values.categories.keys() - named[key].keys()]
        columns = self.shown.columns.items()
        return found + [key for key, each in columns if each.pooled is not None and each.pooled[each.codes].any()]


def _events_are_readable(table: Table, plan: Plan) -> bool:
    events.check(table, plan)
    return True


def _values(table: Table, key: str, kind: str, plan: Plan, subjects: np.ndarray | None, least: int = 1) -> Values:
    """Summarize one column as that kind. Raise a `CellError` if its cells leave a doubt."""
    column = table.column(key)
    texts, declared, is_target = column.texts, plan.declared(key), plan.is_target(key)
    if is_target and (doubt := table.doubt_about_na(column, plan)):
        raise doubt
    # A target of a few whole numbers must be sound as numbers, though they turn out to be classes.
    numbered = (
        is_target
        and not (plan.task or plan.positive or declared.kind == CATEGORIES)
        and profiles.shape(column).measured
    )
    if kind == CATEGORIES and numbered:
        _values(table, key, NUMBER, plan, subjects)
    if kind == CATEGORIES:
        if declared.enum:
            known = dict.fromkeys(map(category_key, declared.enum), 0)
            strange = np.zeros(len(texts), bool)
            strange[column.codes[column.look_up(known, 0, 1) == 1]] = True
            _refuse_cells(table.place(column, strange), column.name, f"is not among {list(declared.enum)[:20]}")
        found = profiles.of_categories(column, subjects, is_target)
        spellings_merged = column.pooled is None and len(column.used) > 1 and len(found.categories) == 1
        if spellings_merged and _is_doubled_letter(min(found.categories)):
            message = (
                f"The column {column.name!r} seems to hold genotypes that differ only in letter case, which is not "
                f"told apart. Write them as 0, 1 and 2, or add {plan.line('exclude', column.name)}"
            )
            raise CellError(message, message)
        return found
    numbers, day_first = fields.read_dates(table, column, plan) if kind == DATE else (None, None)
    numbers = fields.read_numbers(table, column, plan) if numbers is None else numbers
    if is_target:
        _refuse_cells(table.place(column, texts.bounds != 0), column.name, "is a bound, and no value to predict")
        if plan.task == "count":
            odd = (texts.numbers < 0) | (texts.numbers % 1 > 0)
            _refuse_cells(table.place(column, odd), column.name, "is no count, which is a whole number from 0")
        if not (plan.task or plan.positive or declared.kind):
            _refuse_odd_targets(table, column)
    sentinels = fields.sentinels_among(numbers, key, kind, plan)
    if is_target and sentinels:
        value = f"{sentinels[0]:g}"
        message = (
            f"The target {column.name!r} has {value}, far from its other values. If that means a missing one, add "
            f"{plan.line('missing', value)}; if not, add {plan.line('not_missing', value)}"
        )
        raise CellError(
            message, f"The target {column.name!r} may have a sign for missing. That site's message shows it."
        )
    outside = (texts.numbers < declared.minimum) | (texts.numbers > declared.maximum)
    limits = f"lies outside the schema's range, {declared.minimum:g} to {declared.maximum:g}"
    if kind != DATE:
        _refuse_cells(table.place(column, outside), column.name, limits)
    found = profiles.of_numbers(column, numbers, subjects, sentinels)
    found.day_first = day_first
    if kind == DATE:
        found.logs = None
    if least > 1 and found.numbers:
        present = np.where(np.isin(numbers, sentinels), np.nan, numbers)
        found.reach = reach_to_tell(present, found.numbers, Support.in_table(table, plan, least))
    return found


def _is_doubled_letter(key: str) -> bool:
    """Whether a category's key is like that of the genotypes AA, Aa and aa."""
    return len(key) == 2 and key[0] == key[1]


def _refuse_odd_targets(table: Table, column: Column) -> None:
    """Refuse one or two odd values in a two-valued target.

    They may be a closing row of averages or sums, which would make the task a regression or add a class.
    """
    numbers = column.texts.numbers
    odd = np.isfinite(numbers) & ~np.isin(numbers, (0, 1, 2, *outliers.SENTINELS))
    usual = numbers[column.used][~odd[column.used]]
    if 0 < column.rows_with(odd) <= 2 and len(np.unique(usual)) == 2 and len(table) >= 30:
        advice = (
            "is unlike the other rows, which have one of two values. If that row sums up the table, delete it; if not, "
            "add data.task=classification or data.task=regression"
        )
        raise CellError(f"{table.place(column, odd)} {advice}", f"A cell of the target {column.name!r} {advice}")


def _refuse_cells(place: str | None, name: str, fault: str) -> None:
    if place:
        advice = "Correct it, or list it as a missing value."
        raise CellError(f"{place} {fault}. {advice}", f"A cell in the column {name!r} {fault}. {advice}")
