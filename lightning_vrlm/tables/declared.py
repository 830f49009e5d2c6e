"""Tables under differential privacy.

The encoding comes from the schema alone, and no row affects how another is read or whether it is held out.
"""

import hashlib
import math
from collections import Counter
from collections.abc import Iterable
from dataclasses import replace
from itertools import product

import numpy as np

from lightning_vrlm.tables import fields
from lightning_vrlm.tables.coding import Coding
from lightning_vrlm.tables.columns import BOOLEAN, category_key, find, whole_key
from lightning_vrlm.tables.errors import TableError, refuse
from lightning_vrlm.tables.fields import Field
from lightning_vrlm.tables.holding_out import Sites, subject_names
from lightning_vrlm.tables.options import MOST_CATEGORIES, Plan, name_key
from lightning_vrlm.tables.profiles import MOST_NUMBERED_CLASSES
from lightning_vrlm.tables.reading import Table
from lightning_vrlm.tables.schema import CATEGORIES, DATE

_EXAMPLE = """
fields:
- {name: age, type: number, constraints: {minimum: 18, maximum: 90}}
- {name: ward, type: string, constraints: {enum: [east, west]}}
- {name: ill, type: boolean}"""
_REACH = 2.0  # A declared range is scaled to run from minus this to plus this.


def coding_of(plan: Plan, sites: Iterable[str]) -> Coding:
    """Return the encoding that the schema gives. Raise with all that the schema lacks for that."""
    if plan.event:
        raise TableError("Cox's loss compares rows with each other, so it cannot be trained under privacy.")
    if plan.task == "count":
        raise TableError(
            "Privacy's clipping would understate large counts. For least squares, add data.task=regression"
        )
    if not plan.schema:
        raise TableError(
            "Under privacy, the columns' ranges and categories cannot be taken from the rows. Write them from general "
            f"knowledge into a file like this, with the target, and add data.schema=FILE{_EXAMPLE}"
        )
    skipped = {*map(name_key, (*plan.exclude, *plan.identifiers)), plan.target_key}
    names = sorted((str(name) for name in plan.inputs or () if name_key(name) not in skipped), key=name_key)
    made = [_field(name, plan) for name in names], [_target(plan)], [_as_categories(name, plan) for name in plan.group]
    refuse(each for kind in made for each in kind if isinstance(each, str))
    inputs, (target,), groups = ([each for each in kind if not isinstance(each, str)] for kind in made)
    if not inputs:
        raise TableError("The schema lists no input beside the target. Add a field for each.")
    if math.prod(len(each.categories or ()) for each in groups) > MOST_CATEGORIES:
        raise TableError(f"The schema gives `data.group` over {MOST_CATEGORIES:,} groups. Merge some.")
    sites = sorted(sites, key=str.casefold)
    joint = (zip(*each, strict=True) for each in product(*((each.categories or {}).items() for each in groups)))
    named = {" & ".join(keys): " & ".join(names) for keys, names in joint} if groups else {s: s for s in sites}
    return Coding(plan, inputs, target, dict.fromkeys(sites, 0), named, {})


def _field(name: str, plan: Plan) -> Field | str:
    """Return a column's `Field`, or a message that says what the schema lacks for it."""
    declared, given = plan.declared(name), plan.schema_fields.get(name_key(name), {})
    missing = not declared.required
    low, high = (0.0, 1.0) if str(given.get("type")).lower() == "boolean" else (declared.minimum, declared.maximum)
    if declared.kind == DATE:
        return f"Under privacy, the dates in {name!r} cannot be scaled. Give them as a number of years, with a range."
    if declared.enum:
        categories = {key: each.spelling for key, each in fields.merge([], declared).items()}
        return Field(name, categories=categories, missing=missing)
    if declared.kind == CATEGORIES:
        return f"Under privacy, the schema must list the values of {name!r}, as in `constraints: {{enum: [a, b]}}`."
    if not 0 < high - low < math.inf:
        return f"Under privacy, the schema must bound {name!r}, as in `constraints: {{minimum: 0, maximum: 120}}`."
    two_valued = high - low == 1 and str(given.get("type")).lower() != "number"
    reach = 1.0 if two_valued else _REACH
    return Field(name, (low + high) / 2, (high - low) / 2 / reach, reach, missing=missing, declared=True)


def _as_categories(name: str, plan: Plan) -> Field | str:
    """Like `_field`, for a column of classes or groups. A short range of whole numbers counts as categories."""
    found = _field(name, plan)
    if isinstance(found, str):
        return found
    if found.categories is not None:
        keys = [whole_key(key) for key in found.categories]
        keys = [BOOLEAN[key] for key in keys] if set(keys) <= BOOLEAN.keys() else keys
        return Field(name, categories=dict(zip(keys, found.categories.values(), strict=True)))
    low, high = (found.mean + sign * (found.limit or 0) * found.deviation for sign in (-1, 1))
    if low % 1 or high % 1 or high - low >= MOST_NUMBERED_CLASSES:
        return f"Under privacy, the schema must list the values of {name!r}, as in `constraints: {{enum: [0, 1]}}`."
    return Field(name, categories={str(value): str(value) for value in range(int(low), int(high) + 1)})


def _target(plan: Plan) -> Field | str:
    found = _field(str(plan.target), plan)
    if isinstance(found, str):
        return found
    if found.categories is None:
        classes = _as_categories(found.name, plan)
        if plan.task == "regression" or (isinstance(classes, str) and not (plan.task or plan.positive)):
            return replace(found, missing=False)
        found = classes
    if isinstance(found, str):
        return found
    if unknown := [text for text in plan.positive if find(category_key(text), found.categories or ()) is None]:
        return f"`data.positive` has {unknown}, which the schema does not list for {found.name!r}."
    return Field(found.name, categories=found.categories)


def require_row_by_row(coding: Coding, site: str, table: Table) -> None:
    """Refuse a group that the schema lacks, and a decimal mark that some cells have decided for the others."""
    plan = coding.plan
    for column in (table.column(each.name) for each in (*coding.fields, coding.target) if each.categories is None):
        if column.texts.mark != (plan.decimal or ".") and (place := table.place(column, column.texts.two_sided)):
            raise TableError(
                f"{place} can be read in two ways, and under privacy no other cell may settle which. Save the numbers "
                "with one decimal mark and no thousands separators. If that mark is a comma, add data.decimal=,"
            )
    if coding.plan.group and (strange := coding.group_numbers(table, site) >= len(coding.groups)).any():
        raise TableError(
            f"{table.source}, row {table.lines[strange][0]}: its group is none of the schema's, {coding.groups[:20]}. "
            "Correct it, or list its value."
        )


def hold_out(sites: Sites, coding: Coding, share: float, seed: int) -> tuple[Sites, Sites]:
    """Return each site's remaining rows and those held out, by a hash of each row's own content or subject."""
    kept = dict(sites)
    if not share:
        return kept, {}
    held = {}
    for site, table in sites.items():
        groups = coding.group_numbers(table, site)
        if not coding.plan.group:  # The group is then the site's number, which depends on the other sites.
            groups = np.zeros_like(groups)
        rows = np.column_stack([coding.encode(table)[0], coding.targets(table), groups]).astype("<f4")
        subjects = subject_names(table, coding.plan) if coding.plan.subject else [""] * len(table)
        copies = Counter[bytes]()
        places = []
        for row, subject in zip(map(np.ndarray.tobytes, rows), subjects, strict=True):
            copies[row] += 1  # Equal rows must not all fall on one side.
            key = subject.encode() or b"%b %d" % (row, copies[row])
            places.append(int.from_bytes(hashlib.blake2b(b"%d %b" % (seed, key), digest_size=4).digest()))
        out = np.array(places) < share * 2**32
        kept[site] = table.take(np.flatnonzero(~out))
        held[site] = table.take(np.flatnonzero(out))
    return kept, held
