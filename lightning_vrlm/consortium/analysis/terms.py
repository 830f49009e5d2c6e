"""The estimates' terms: a column of numbers for each, from the patients' values."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from lightning_vrlm.consortium.analysis.patients import Patients
from lightning_vrlm.consortium.analysis.totals import Totals
from lightning_vrlm.tables.coding import Coding
from lightning_vrlm.tables.columns import BOOLEAN, category_key, find, whole_key
from lightning_vrlm.tables.fields import Field
from lightning_vrlm.tables.options import name_key

RARE = "(rare values)"


class Input(NamedTuple):
    """A column of the design matrix.

    Attributes:
        value: The category or the mark that it stands for, or None for a number.
        rows: Its entry for each row.
        mean: A number in its own units is this plus `scale` times its entry.
        reference: The category that it is measured against. For the reference's own input, this equals `value`.
    """

    field: Field
    value: str | None
    rows: np.ndarray
    mean: float = 0.0
    scale: float = 1.0
    reference: str | None = None

    @property
    def name(self) -> str:
        return self.field.name if self.value is None else f"{self.field.name}={self.value}"

    @property
    def is_reference(self) -> bool:
        return self.value is not None and self.value == self.reference


def read_references(asked: list[str], coding: Coding) -> dict[str, str]:
    """By a field's name, the key of its reference category, given entries of the form COLUMN=VALUE."""
    fields, found = {name_key(field.name): field for field in coding.fields}, {}
    for column, _, value in (str(entry).partition("=") for entry in asked):
        if (field := fields.get(name_key(column))) is None:
            names = [each.name for each in coding.fields][:30]
            raise ValueError(f"`data.reference` names {column!r}, which is no input. The inputs are {names}.")
        known = field.categories or {"0": "0", "1": "1"}
        key = find(typed := category_key(value), known) or find(BOOLEAN.get(whole_key(typed), typed), known)
        if key is None or (field.categories is None and not 0 <= field.mean <= 1):
            choices = f"one of {list(known.values())[:30]}" if field.categories else "one only for a column of 0 and 1"
            raise ValueError(f"The reference of {field.name!r} cannot be {value!r}. Choose {choices}.")
        found[field.name] = key
    return found


def inputs_of(patients: Patients, coding: Coding, references: Mapping[str, str], totals: Totals) -> list[Input]:
    """The inputs of complete rows, those of the reference categories included. A collective."""
    found = []
    for field, values, bounds in zip(coding.fields, patients.values, patients.bounds, strict=True):
        if field.categories is None:
            found += _of_numbers(field, values, bounds, references.get(field.name), totals)
        else:
            found += _of_categories(field, values, references.get(field.name), totals)
    return found


def _of_numbers(field: Field, values: np.ndarray, bounds: np.ndarray, asked: str | None, totals: Totals) -> list[Input]:
    """A standardised input, or a plain one if all sites have only 0 and 1, and an input for each kind of bound."""
    if totals(not np.isin(values, (0, 1)).all()):
        found = [Input(field, None, (values - field.mean) / field.deviation, field.mean, field.deviation)]
    else:
        found = [Input(field, None, 1 - values if asked == "1" else values, reference=asked or "0")]
    marks = {"(below a limit)": (field.below, bounds < 0), "(above a limit)": (field.above, bounds > 0)}
    return found + [Input(field, name, rows.astype(float)) for name, (marked, rows) in marks.items() if marked]


def _of_categories(field: Field, levels: np.ndarray, asked: str | None, totals: Totals) -> list[Input]:
    """An input for each category. The reference is the one `asked` for if any row has it, or else the commonest."""
    keys, names = list(field.categories or ()), [*(field.categories or {}).values(), RARE]
    counts = totals(np.bincount(levels, minlength=len(names)))
    chosen = asked is not None and counts[keys.index(asked)] > 0
    reference = names[keys.index(str(asked)) if chosen else int(counts[:-1].argmax())]
    listed = range(len(names) if counts[-1] else len(names) - 1)  # The rare values are listed only if a row has one.
    return [Input(field, names[level], (levels == level).astype(float), reference=reference) for level in listed]
