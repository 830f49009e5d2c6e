"""Change a copy of a site's training rows, so that no input, class or group rests on few of them.

This happens once, before the site sends any value. All that it then sends is computed from the changed rows, so no
difference of two messages can bring a rare value back. The files stay as they are.

"Few" means fewer than `least` subjects, which is 10 between sites. The rows that have something rare are changed so:

- A category: they share the input for rare values if they are enough together, and else take the commonest category.
- An empty cell, or a sentinel such as 9999: they take the median or the commonest category.
- A bound such as <0.3, another number than most rows share, or one of just three numbers: they take the nearest usual
  number.
- A number beyond the others by three times their range: they take the most extreme number short of that.
- A difference between two yes-or-no inputs that otherwise agree: the second input comes to agree.
- A sum of inputs that sets them apart, such as a wrong total: they take a typical row's cells in those columns.
- A group: they join the other rare groups, or else the largest group.
- A class, or a Cox model's event: they are left out.

A change, or `Repair`, always copies the cell of another row, its donor. `rare_values` finds the repairs within a
column, and `isolated_rows` those across columns. One repair can make another value rare, so they are repeated until
none is left.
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
_MOST_REPAIRS = 30  # Repairs can undo each other. After this many, a column is made constant at this site.


@dataclass(frozen=True)
class Generalized:
    """A site's training rows after generalization, and what was changed.

    Attributes:
        table: The changed rows, on which the site trains.
        given: The rows as they were read.
        changed: By a column's name, how many of its cells were replaced by another row's.
        dropped: The number of rows left out, since few others have their class or their event.
        regrouped: The number of rows whose rare group has joined the site's largest.
        rarest: The fewest subjects that an input, a class or a group sets apart. The batch size is chosen by it.
    """

    table: Table
    given: Table
    changed: dict[str, int]
    dropped: int = 0
    regrouped: int = 0
    rarest: float = np.inf

    @property
    def kept(self) -> Table:
        """The rows of `table`, with their cells as they were read."""
        return self.given.take(np.flatnonzero(np.isin(self.given.lines, self.table.lines)))

    def altered(self, names: Iterable[str]) -> np.ndarray:
        """Return a mask of the rows of `table` whose cell was replaced in one of these columns."""
        given, found = self.kept, np.zeros(len(self.table), bool)
        for name in names:
            found |= given.column(name).codes != self.table.column(name).codes
        return found

    def describe(self) -> list[str]:
        """Return lines that say what was changed. They are for the site's own screen, and must not be sent."""
        lines = [f"{name!r}: a usual value stands in for {rows:,} rare cells" for name, rows in self.changed.items()]
        if self.dropped:
            lines.append(f"{self.dropped:,} training rows left out, since too few others have their outcome")
        if self.regrouped:
            lines.append(f"{self.regrouped:,} rows of rare groups count with the largest group")
        return lines


def generalize(
    table: Table, kinds: Mapping[str, str], plan: Plan, least: int, sentinels: Signs | None = None
) -> Generalized:
    """Generalize a site's training rows. If they have fewer than `least` subjects in all, no row is left.

    Args:
        kinds: The kinds of the inputs and the target, by key. Their cells must raise no doubt.
        least: The fewest subjects that a value may rest on. With 1, nothing is changed.
        sentinels: By key, further numbers that stand for a missing value.
    """
    if least <= 1:
        return Generalized(table, table, {})
    given = _without_rare_outcomes(table, kinds[plan.target_key], plan, least)
    support = Support.in_table(given, plan, least)
    if support.of(np.ones(len(given), bool)) < least:
        return Generalized(given.take(np.arange(0)), table, {}, len(table))
    cells = _Repairing(given, kinds, plan, support, sentinels or {})
    while True:
        repairs = cells.rare_value_repairs()
        if not repairs:
            design = cells.design()
            repairs = design.near_copies() or design.isolated()
            if not repairs:
                break
        cells.apply(repairs)
    found, regrouped, rarest_group = _with_merged_groups(cells.table, plan, support)
    changed = {each.name: int((each.codes != given.columns[key].codes).sum()) for key, each in found.columns.items()}
    subjects = support.of(np.ones(len(given), bool))
    rarest = min(cells.rarest(), rarest_group, design.fewest_disagreeing() * subjects / len(given))
    changed = {name: count for name, count in changed.items() if count}
    return Generalized(found, table, changed, len(table) - len(given), regrouped, rarest)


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
    """Leave out the rows of rare classes, and rare events.

    The gradient reveals the sum of each class's inputs, and giving those rows another class would falsify the labels.
    """
    outcomes = _outcomes(table, kind, plan)
    rare = Support.in_table(table, plan, least).by_level(outcomes)[outcomes] < least
    return table.take(np.flatnonzero(~(rare & (outcomes == 1) if plan.event else rare)))


class _Repairing:
    """A table while it is being repaired, with the `Levels` of each of its columns."""

    def __init__(self, table: Table, kinds: Mapping[str, str], plan: Plan, support: Support, sentinels: Signs) -> None:
        self._kinds, self._plan, self._support, self._sentinels = kinds, plan, support, sentinels
        self._outcomes = _outcomes(table, kinds[plan.target_key], plan)
        self._repairs = Counter[str]()
        self._numbers: dict[str, np.ndarray] = {}  # By a column's key, the number of each of its distinct texts.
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
        """Mark the rare categories as pooled. They stay so, lest a rare name become common by being a donor."""
        categories = rare_values.categories(column)
        pooled = np.zeros(len(column.texts), bool)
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

    def rare_value_repairs(self) -> list[Repair]:
        """Return the repairs within single columns. Only the columns changed since the last call are checked."""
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
    """Merge the rare groups into one, or into the largest group if that one would still be rare.

    Return the table, the number of rows that joined the largest group, and the smallest group's support.
    """
    if not plan.group:
        return table, 0, np.inf
    names, places = groups_of(table, tuple(plan.group))
    sizes, keys = support.by_level(places), list(names)
    rare = sizes < support.least
    joins = support.is_few(rare[places])
    into = keys[int(sizes.argmax())] if joins else OTHER_GROUPS
    table = replace(table, merged_groups={key: into for key, is_rare in zip(keys, rare, strict=True) if is_rare})
    regrouped = int(rare[places].sum()) if joins else 0
    _, merged_places = groups_of(table, tuple(plan.group))
    return table, regrouped, support.by_level(merged_places).min()
