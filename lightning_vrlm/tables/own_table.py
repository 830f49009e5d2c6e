"""One site's side of the agreement: its doubts about its cells, and the rows of which it tells."""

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
    """A site's labelled training rows, read as columns of these kinds.

    Attributes:
        table: As it was read, with its `values` by key. Those never leave, but they are checked against the others'.
        shown: The rows as they are generalized, with their values in `told`. Both lack what there are doubts about.

    Args:
        signs: By key, the numbers that other sites take for a missing value.
    """

    def __init__(
        self, table: Table, kinds: Mapping[str, str], plan: Plan, least: int = 1, signs: Signs | None = None
    ) -> None:
        self.table, self.doubts, self._signs = table, list[CellError](), signs
        self.values = self._profile(table, kinds, plan)
        self.shown, self.told = table, self.values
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
        self.shown, self.told = found.table, self._profile(found.table, kinds, plan, least)
        if target := self.told.get(plan.target_key):
            changed = self.table.column(plan.target).name in found.changed
            self.told[plan.target_key] = replace(target, dropped=bool(found.dropped), changed=changed)

    def _profile(self, table: Table, kinds: Mapping[str, str], plan: Plan, least: int = 1) -> dict[str, Values]:
        subjects = profiles.subjects_of(table, plan)
        found = {key: self.attempt(_values, table, key, kind, plan, subjects, least) for key, kind in kinds.items()}
        groups = {OTHER_GROUPS: profiles.of_groups(table, plan, subjects)} if plan.group else {}
        return {key: values for key, values in found.items() if values} | groups

    def attempt(self, check: Callable[..., Any], *arguments: Any) -> Any:
        """The result, or None once its doubt is noted."""
        try:
            return check(*arguments)
        except CellError as doubt:
            self.doubts.append(doubt)
            return None

    def columns_beyond(self, named: Mapping[str, Mapping[str, str]]) -> list[str]:
        """Those in which it has other values than these, or values that it does not name."""
        own = ((key, self.told[key]) for key in named if key in self.told)
        found = [key for key, values in own if values.unnamed or values.categories.keys() - named[key].keys()]
        columns = self.shown.columns.items()
        return found + [key for key, each in columns if each.pooled is not None and each.pooled[each.codes].any()]


def _events_are_readable(table: Table, plan: Plan) -> bool:
    events.check(table, plan)
    return True


def _values(table: Table, key: str, kind: str, plan: Plan, subjects: np.ndarray | None, least: int = 1) -> Values:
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
            known, strange = dict.fromkeys(map(category_key, declared.enum), 0), np.zeros(len(texts), bool)
            strange[column.codes[column.look_up(known, 0, 1) == 1]] = True
            _refuse_cells(table.place(column, strange), column.name, f"is not among {list(declared.enum)[:20]}")
        found = profiles.of_categories(column, subjects, is_target)
        if (
            column.pooled is None
            and len(column.used) > 1
            and len(found.categories) == 1
            and len(set(key := min(found.categories))) < len(key) < 3
        ):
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
    _refuse_cells((kind != DATE and table.place(column, outside)) or None, column.name, limits)
    found = profiles.of_numbers(column, numbers, subjects, sentinels)
    found.day_first, found.logs = day_first, None if kind == DATE else found.logs
    if least > 1 and found.numbers:
        present = np.where(np.isin(numbers, sentinels), np.nan, numbers)
        found.reach = reach_to_tell(present, found.numbers, Support.in_table(table, plan, least))
    return found


def _refuse_odd_targets(table: Table, column: Column) -> None:
    """A row of averages or sums below an outcome of 0 and 1 would make it a regression, or add a class."""
    numbers = column.texts.numbers
    odd = np.isfinite(numbers) & ~np.isin(numbers, (0, 1, 2, *outliers.SENTINELS))
    if (
        0 < column.rows_with(odd) <= 2
        and len(np.unique(numbers[column.used][~odd[column.used]])) == 2 <= len(table) / 15
    ):
        advice = (
            "is unlike the other rows, which have one of two values. If that row sums up the table, delete it; if not, "
            "add data.task=classification or data.task=regression"
        )
        raise CellError(f"{table.place(column, odd)} {advice}", f"A cell of the target {column.name!r} {advice}")


def _refuse_cells(place: str | None, name: str, fault: str) -> None:
    if place:
        advice = "Correct it, or list it as a missing value."
        raise CellError(f"{place} {fault}. {advice}", f"A cell in the column {name!r} {fault}. {advice}")
