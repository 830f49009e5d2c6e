"""A site's training rows, changed so that no input, class or group rests on few of them.

It happens once, before the site tells any value. All that it then sends is computed from the changed rows, so no
difference of two messages can bring a rare value back.
"""

from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace

import numpy as np

from lightning_vrlm.tables import events, fields, rare_values
from lightning_vrlm.tables.columns import Column, category_key, whole_key
from lightning_vrlm.tables.isolated_rows import Design, Repair
from lightning_vrlm.tables.options import Plan
from lightning_vrlm.tables.profiles import OTHER_GROUPS, groups_of
from lightning_vrlm.tables.rare_values import Levels
from lightning_vrlm.tables.reading import Table
from lightning_vrlm.tables.schema import CATEGORIES, DATE
from lightning_vrlm.tables.support import Support

Signs = Mapping[str, list[float]]
_MOST_REPAIRS = 30  # of one column. If they undo each other for longer, it becomes constant at this site.


@dataclass(frozen=True)
class Generalized:
    """What a site trains on.

    Attributes:
        given: The rows as they were read.
        changed: By a column's name, how many of its cells have taken another row's.
        dropped: The rows that were left out, since few others have their class or their event.
        regrouped: The rows whose rare group has joined the site's largest.
        rarest: The fewest subjects that an input, a class or a group sets apart.
    """

    table: Table
    given: Table
    changed: dict[str, int]
    dropped: int = 0
    regrouped: int = 0
    rarest: float = np.inf

    @property
    def kept(self) -> Table:
        """Its rows, as they were read."""
        return self.given.take(np.flatnonzero(np.isin(self.given.lines, self.table.lines)))

    def altered(self, names: Iterable[str]) -> np.ndarray:
        """Which of its rows have another's cell in one of these columns."""
        given, found = self.kept, np.zeros(len(self.table), bool)
        for name in names:
            found |= given.column(name).codes != self.table.column(name).codes
        return found

    def describe(self) -> list[str]:
        """For the site's own screen."""
        lines = [f"{name!r}: a usual value stands in for {rows:,} rare cells" for name, rows in self.changed.items()]
        if self.dropped:
            lines.append(f"{self.dropped:,} training rows left out, since too few others have their outcome")
        if self.regrouped:
            lines.append(f"{self.regrouped:,} rows of rare groups count with the largest group")
        return lines


def generalize(
    table: Table, kinds: Mapping[str, str], plan: Plan, least: int, sentinels: Signs | None = None
) -> Generalized:
    """With fewer than `least` subjects in all, no row is left.

    Args:
        kinds: Those of the inputs and the target, by key. Their cells must raise no doubt.
        sentinels: By key, further numbers that stand for a missing value.
    """
    if least <= 1:
        return Generalized(table, table, {})
    given = _without_rare_outcomes(table, kinds[plan.target_key], plan, least)
    support = Support.in_table(given, plan, least)
    if support.of(np.ones(len(given), bool)) < least:
        return Generalized(given.take(np.arange(0)), table, {}, len(table))
    cells = _Cells(given, kinds, plan, support, sentinels or {})
    while repairs := cells.rare_ones() or (design := cells.design()).near_copies() or design.isolated():
        cells.apply(repairs)
    found, regrouped, rarest_group = _with_merged_groups(cells.table, plan, support)
    changed = {each.name: int((each.codes != given.columns[key].codes).sum()) for key, each in found.columns.items()}
    subjects = support.of(np.ones(len(given), bool))
    rarest = min(cells.rarest(), rarest_group, design.fewest_disagreeing() * subjects / len(given))
    return Generalized(
        found, table, {n: c for n, c in changed.items() if c}, len(table) - len(given), regrouped, rarest
    )


def _outcomes(table: Table, kind: str, plan: Plan) -> np.ndarray:
    """Each row's class, or 1 for an event. A regression's rows all have 0."""
    column = table.column(plan.target)
    if plan.event:
        return events.events_of(table, plan)
    if plan.positive:
        keys = [category_key(text) for text in plan.positive]
        return column.look_up(dict.fromkeys([*keys, *map(whole_key, keys)], 1), 0, 0)
    return rare_values.categories(column) if kind == CATEGORIES else np.zeros(len(table), np.int64)


def _without_rare_outcomes(table: Table, kind: str, plan: Plan, least: int) -> Table:
    """The gradient holds the sum of each class's inputs. Giving those rows another class would be a falsehood."""
    outcomes = _outcomes(table, kind, plan)
    rare = Support.in_table(table, plan, least).by_level(outcomes)[outcomes] < least
    return table.take(np.flatnonzero(~(rare & (outcomes == 1) if plan.event else rare)))


class _Cells:
    """The columns, while they are being changed."""

    def __init__(self, table: Table, kinds: Mapping[str, str], plan: Plan, support: Support, sentinels: Signs) -> None:
        self._kinds, self._plan, self._support, self._sentinels = kinds, plan, support, sentinels
        self._outcomes = _outcomes(table, kinds[plan.target_key], plan)
        self._repairs, self._numbers = Counter[str](), dict[str, np.ndarray]()  # The second has each text's.
        columns = dict(table.columns)
        for key, kind in kinds.items():
            column = columns[key]
            if kind != CATEGORIES:
                read = fields.read_dates(table, column, plan)[0] if kind == DATE else column.texts.numbers[column.codes]
                self._numbers[key] = np.full(len(column.texts), np.nan)
                self._numbers[key][column.codes] = read
            elif not plan.is_target(key):
                columns[key] = self._with_rare_pooled(column)
        self.table = replace(table, columns=columns)
        self._levels = {key: self._levels_of(key) for key in kinds}
        self._unchecked = list(kinds)

    def _with_rare_pooled(self, column: Column) -> Column:
        """They stay pooled, so that no rare name becomes common by standing in for other cells."""
        categories, pooled = rare_values.categories(column), np.zeros(len(column.texts), bool)
        pooled[column.codes] = self._support.by_level(categories)[categories] < self._support.least
        return replace(column, pooled=pooled & ~column.texts.missing)

    def _levels_of(self, key: str) -> Levels:
        column, kind = self.table.columns[key], self._kinds[key]
        if kind != CATEGORIES:
            numbers = self._numbers[key][column.codes]
            own = fields.sentinels_among(numbers, key, kind, self._plan)
            return rare_values.of_numbers(column, numbers, sorted({*own, *self._sentinels.get(key, ())}))
        if not self._plan.is_target(key):
            return rare_values.of_categories(column)
        # `positive` merges several values into a class. The rare ones of each class count as one.
        values = rare_values.categories(column)
        rare = self._support.by_level(values)[values] < self._support.least
        return Levels(np.where(rare, values.max() + 1 + self._outcomes, values), self._outcomes, [])

    def rare_ones(self) -> list[Repair]:
        """In the columns that have changed since the last call."""
        unchecked, self._unchecked = self._unchecked, []
        found = (Repair(key, self._donors(key)) for key in unchecked)
        return [repair for repair in found if (repair.donors != np.arange(len(self.table))).any()]

    def _donors(self, key: str) -> np.ndarray:
        levels, rows = self._levels[key], np.arange(len(self.table))
        if not self._plan.is_target(key) and self._support.is_few(~levels.family) and levels.family.any():
            return np.where(levels.family, rows, levels.family.argmax())  # Its few values count as missing.
        donors = rare_values.donors_for_rare(levels, self._support)
        if levels.numbers is None or (donors != rows).any():
            return donors
        return rare_values.donors_for_far(levels.numbers, self._support)

    def design(self) -> Design:
        return Design({key: each for key, each in self._levels.items() if not self._plan.is_target(key)}, self._support)

    def apply(self, repairs: list[Repair]) -> None:
        for key, donors in repairs:
            self._repairs[key] += 1
            if self._repairs[key] > _MOST_REPAIRS:
                levels = self._levels[key].of_rows
                donors = np.full(len(levels), (levels == np.bincount(levels).argmax()).argmax())
            self.table = replace(self.table, columns=self.table.columns | {key: self.table.columns[key].take(donors)})
            self._levels[key] = self._levels_of(key)
            self._unchecked.append(key)

    def rarest(self) -> int:
        sizes = [self._support.by_level(each) for each in (self._outcomes, *(c.of_rows for c in self._levels.values()))]
        return min(int(each[each > 0].min()) for each in sizes)


def _with_merged_groups(table: Table, plan: Plan, support: Support) -> tuple[Table, int, float]:
    """Rare groups become one, or if that is still rare, join the largest. Also those rows, and the least support."""
    if not plan.group:
        return table, 0, np.inf
    names, places = groups_of(table, tuple(plan.group))
    sizes, keys = support.by_level(places), list(names)
    rare = sizes < support.least
    joins = support.is_few(rare[places])
    into = keys[int(sizes.argmax())] if joins else OTHER_GROUPS
    table = replace(table, merged_groups={key: into for key, is_rare in zip(keys, rare, strict=True) if is_rare})
    return (
        table,
        int(rare[places].sum()) if joins else 0,
        support.by_level(groups_of(table, tuple(plan.group))[1]).min(),
    )
