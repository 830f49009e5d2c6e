"""Apply an agreed encoding to a table's rows, in NumPy. `Encoding` adds tensors and files to this."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass
from enum import StrEnum, auto

import numpy as np

from lightning_vrlm.tables.columns import category_key, find, number_key
from lightning_vrlm.tables.errors import CellError, TableError
from lightning_vrlm.tables.events import events_of
from lightning_vrlm.tables.fields import Field
from lightning_vrlm.tables.numbers import of_text
from lightning_vrlm.tables.options import MOST_ENTRIES, Plan
from lightning_vrlm.tables.profiles import OTHER_GROUPS, groups_of
from lightning_vrlm.tables.reading import Table


class Outcome(StrEnum):
    """The kind of the target."""

    TWO_CLASSES = auto()
    CLASSES = auto()
    NUMBER = auto()
    COUNT = auto()
    TIME = auto()


@dataclass
class Coding:
    """What the sites have agreed: numbers are scaled over all sites, and each category becomes one input.

    Attributes:
        plan: The options with which the tables are read.
        fields: How each input column is encoded, in the order of the inputs.
        target: How the target is encoded.
        rows: The number of each site's training rows, by the site's name.
        group_keys: The groups, as {key: name}.
        left_out: The columns that are not inputs, each with the reason.
        stratified: Whether rows are held out by class. A run whose encoding has format 1 drew them at random.
    """

    plan: Plan
    fields: list[Field]
    target: Field
    rows: dict[str, int]
    group_keys: dict[str, str]
    left_out: dict[str, str]
    stratified: bool = True

    @property
    def width(self) -> int:
        """The number of inputs."""
        return sum(field.width for field in self.fields)

    @property
    def outcome(self) -> Outcome:
        """The kind of the target."""
        if self.plan.event:
            return Outcome.TIME
        if self.classes:
            return Outcome.TWO_CLASSES if len(self.classes) == 2 else Outcome.CLASSES
        return Outcome.COUNT if self.plan.task == "count" else Outcome.NUMBER

    @property
    def groups(self) -> list[str]:
        """The groups' names, in the order of their numbers."""
        return list(self.group_keys.values())

    @property
    def classes(self) -> list[str]:
        """The classes' names, in the order of their labels. The list is empty for a regression."""
        names = self.target.categories or {}
        if not self.plan.positive:
            return list(names.values())
        positive = " or ".join(names[key] for key in self._positive_keys())
        return [f"not {positive}", positive]

    def _positive_keys(self) -> list[str]:
        known = self.target.categories or {}
        keys = (
            find(category_key(text), known) or find(number_key(of_text(text)), known) for text in self.plan.positive
        )
        return list(dict.fromkeys(filter(None, keys)))

    def count_classes(self, named: Mapping[str, int], rows: int) -> np.ndarray:
        """Return each class's count at a site, given its total `rows` and the counts of the values it has `named`."""
        known = self.target.categories or {}
        counts = Counter[str | None]()
        for key, count in named.items():
            counts[find(key, known)] += count
        if not self.plan.positive:
            return np.array([counts[key] for key in known])
        positive = sum(counts[key] for key in self._positive_keys())
        return np.array([rows - positive, positive])

    def encode(self, table: Table) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        """Return a float32 row of inputs for each row, and for each column a mask of the rows with unusual values.

        A value is unusual if it is far outside the training rows, or is a category without an input of its own.
        """
        if len(table) * self.width > MOST_ENTRIES:
            raise TableError(
                f"{table.source}: {len(table):,} rows of {self.width:,} inputs are more than {MOST_ENTRIES:,} entries. "
                "Keep fewer rows, or add the columns with the most categories to `data.exclude`."
            )
        inputs = np.zeros((len(table), self.width), np.float32)
        unusual = {}
        start = 0
        for field in self.fields:
            unusual[field.name] = field.fill(inputs[:, start : start + field.width], table, self.plan)
            start += field.width
        return inputs, unusual

    def targets(self, table: Table) -> np.ndarray:
        """Return each row's class label, or its scaled value in a regression.

        With an event, a target is a pair: the time, and 1 for the event or 0 for a censored row.
        """
        target, column = self.target, table.column(self.plan.target)
        if self.plan.event:
            return np.column_stack([target.numbers(table, self.plan), events_of(table, self.plan)]).astype(np.float32)
        if target.categories is None:
            return ((target.numbers(table, self.plan) - target.mean) / target.deviation).astype(np.float32)
        if self.plan.positive:
            places = dict.fromkeys(target.categories, 0) | dict.fromkeys(self._positive_keys(), 1)
            return column.look_up(places, 0, 0, target.by_value)
        labels = column.look_up({key: place for place, key in enumerate(target.categories)}, -1, -1, target.by_value)
        if (labels < 0).any():
            unknown = np.zeros(len(column.texts), bool)
            unknown[column.codes[labels < 0]] = True
            line = self.plan.line("classes", *self.classes, *column.texts.some(unknown)[:20])
            raise CellError(
                f"{table.place(column, unknown)} is none of the classes that the sites have named, "
                f"{self.classes[:20]}. Correct it, or add {line}",
                f"The target {column.name!r} has a class too rare to be named. List all as `data.classes`.",
            )
        return labels

    def in_own_units(self, outputs: np.ndarray) -> np.ndarray:
        """Convert a model's outputs for a number or a count to the target's own unit."""
        return np.exp(outputs) if self.outcome is Outcome.COUNT else outputs * self.target.deviation + self.target.mean

    def group_numbers(self, table: Table, site: str | None) -> np.ndarray:
        """Return each row's group. One that training never saw joins the rare groups, or else gets the next number."""
        places = {key: place for place, key in enumerate(self.group_keys)}
        if self.plan.group:
            names, rows = groups_of(table, tuple(self.plan.group), self.target.by_value)
            return np.array([places.get(key, places.get(OTHER_GROUPS, len(places))) for key in names])[rows]
        if site not in places:
            raise TableError(f"The sites are the groups, so `site` must be one of {self.groups}, not {site!r}.")
        return np.full(len(table), places[site])


def labelled(table: Table, plan: Plan) -> Table:
    """Return the rows that have a target and, for a Cox model, a value in the event's column."""
    column = table.column(plan.target)
    known = column.texts.present[column.codes]
    if plan.event:
        event = table.column(plan.event)
        known &= ~event.texts.missing[event.codes]
    if not known.any():
        raise TableError(f"{table.source}: no row has a value of the target {column.name!r}.")
    return table if known.all() else table.take(np.flatnonzero(known))
