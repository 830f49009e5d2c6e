"""All labelled rows that this process holds, in their columns' own units."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from lightning_vrlm.tables import kinds
from lightning_vrlm.tables.coding import Coding, Outcome
from lightning_vrlm.tables.columns import Column
from lightning_vrlm.tables.events import events_of
from lightning_vrlm.tables.fields import Field
from lightning_vrlm.tables.generalizing import Generalized
from lightning_vrlm.tables.holding_out import Sites, subject_names
from lightning_vrlm.tables.options import name_key
from lightning_vrlm.tables.reading import Table


@dataclass(frozen=True)
class Patients:
    """The rows of every split. Each array has one entry for each row.

    Attributes:
        values: For each field, the numbers or NaN, or else the `levels` of its categories.
        bounds: For each field, −1 or 1 where a cell is only a bound, such as `<0.3`.
        targets: The classes or the numbers, or else rows of a time and 1 for an event or 0 for none.
        sites: Indices into the list of the sites that are present.
        subjects: A number that a subject's rows share. Without a column of subjects, each row has its own.
        training: Whether the predictor has trained on the row.
        altered: Whether an input holds another row's cell, in place of a rare value.
        empty: For each row and field, whether the cell was empty as it was read.
    """

    values: list[np.ndarray]
    bounds: list[np.ndarray]
    targets: np.ndarray
    sites: np.ndarray
    subjects: np.ndarray
    training: np.ndarray
    altered: np.ndarray
    empty: np.ndarray

    @classmethod
    def of(cls, parts: dict[str, Sites], coding: Coding, sites: list[str], generalized: Generalized | None) -> Self:
        """Collect the tables of each split and site. `generalized` is what the rule of ten has changed in training."""
        pieces = [(split, site, table) for split, tables in parts.items() for site, table in tables.items()]
        tables = [table for *_, table in pieces]
        sizes = [len(table) for table in tables]
        training = np.repeat([split == "train" for split, *_ in pieces], sizes)
        altered = np.zeros(len(training), bool)
        if generalized:
            altered[training] = generalized.altered(field.name for field in coding.fields)
        values = [np.concatenate([_values(field, table, coding) for table in tables]) for field in coding.fields]
        empty = np.column_stack([_is_missing(each) for each in values])
        if generalized:
            empty[training] = np.column_stack(
                [_is_missing(_values(f, generalized.kept, coding)) for f in coding.fields]
            )
        return cls(
            values,
            [np.concatenate([_bounds(field, table) for table in tables]) for field in coding.fields],
            np.concatenate([_targets(coding, table) for table in tables]),
            np.repeat([sites.index(site) for _, site, _ in pieces], sizes),
            _subjects([(site, table) for _, site, table in pieces], coding),
            training,
            altered,
            empty,
        )

    def __len__(self) -> int:
        return len(self.targets)

    def take(self, rows: np.ndarray) -> Self:
        """The rows that a mask selects."""
        others = (self.targets, self.sites, self.subjects, self.training, self.altered, self.empty)
        return type(self)([v[rows] for v in self.values], [b[rows] for b in self.bounds], *(a[rows] for a in others))

    @property
    def missing(self) -> np.ndarray:
        """Whether each value is missing, in the shape [fields, rows]."""
        return np.array([_is_missing(each) for each in self.values])


def _is_missing(values: np.ndarray) -> np.ndarray:
    return np.isnan(values) if values.dtype.kind == "f" else values < 0


def _values(field: Field, table: Table, coding: Coding) -> np.ndarray:
    return field.numbers(table, coding.plan).astype(float) if field.categories is None else field.levels(table)


def _bounds(field: Field, table: Table) -> np.ndarray:
    column = table.column(field.name)
    return column.texts.bounds[column.codes]


def _targets(coding: Coding, table: Table) -> np.ndarray:
    if coding.classes:
        return coding.targets(table)
    numbers = coding.target.numbers(table, coding.plan)
    return np.column_stack([numbers, events_of(table, coding.plan)]) if coding.outcome is Outcome.TIME else numbers


def _subjects(tables: list[tuple[str, Table]], coding: Coding) -> np.ndarray:
    """A number for each row's subject.

    Within one table, a subject may have visited several sites. Separate files number their subjects separately.
    """
    plan = coding.plan
    if plan.subject is None:
        return np.arange(sum(len(table) for _, table in tables))
    numbers: dict[object, int] = {}
    found: list[int] = []
    for site, table in tables:
        scope = None if plan.site else site
        for name in subject_names(table, plan):
            key = (scope, name) if name else object()  # A row without a name is a subject of its own.
            found.append(numbers.setdefault(key, len(numbers)))
    return np.array(found)


def repeated_identifiers(parts: dict[str, Sites], coding: Coding) -> list[str]:
    """The columns that seem to identify a person who has several rows, if `data.subject` names none."""
    plan = coding.plan
    if plan.subject is not None:
        return []
    found: dict[str, None] = {}  # an ordered set
    settled = {*map(name_key, (*plan.exclude, *plan.group, plan.target, plan.site, *(f.name for f in coding.fields)))}
    for site, train in parts["train"].items():
        for key, column in train.columns.items():
            if key in settled or not kinds.may_name_subjects(column.name):
                continue
            own = [each[site].columns[key] for each in parts.values() if site in each and key in each[site].columns]
            # A test table may number its rows from 1 again, so only what repeats within a file counts.
            files = {id(each.texts): each.texts for each in own}.values()
            codes = [np.concatenate([each.codes for each in own if each.texts is texts]) for texts in files]
            counts = np.concatenate([Column(key, *each).counts for each in zip(codes, files, strict=True)])
            if len(counts) > 10 and counts[counts > 1].sum() > 0.05 * counts.sum():
                found[column.name] = None
    return list(found)
