"""The agreed way to turn a table's rows into tensors."""

import copy
import json
import os
import warnings
from collections.abc import Callable, Mapping
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import TensorDataset

from lightning_vrlm.tables import agreement
from lightning_vrlm.tables.agreement import Field
from lightning_vrlm.tables.columns import category_key
from lightning_vrlm.tables.options import MOST_CATEGORIES, MOST_ENTRIES, Plan, TableError
from lightning_vrlm.tables.profiles import Profile, Summary, add_values, group_names, profile
from lightning_vrlm.tables.reading import Table, read_table

VERSION = 1


@dataclass
class Encoding:
    """Numbers are scaled over all sites, and categories become one input each.

    Attributes:
        rows: Each site's training rows, by its name.
        group_keys: The groups, as {key: name}.
        left_out: The columns that are no inputs, with the reasons.
    """

    plan: Plan
    fields: list[Field]
    target: Field
    rows: dict[str, int]
    group_keys: dict[str, str]
    left_out: dict[str, str]

    @classmethod
    def agree(
        cls, tables: Mapping[str, Any], plan: Plan, gather: Callable[[str], list[str]] = lambda own: [own]
    ) -> "Encoding":
        """Agree on an encoding from counts, sums and the names of categories.

        Args:
            tables: The training rows of the sites that this process holds, by name: files, data frames or tables.
            gather: If other processes hold other sites, takes this one's message, which is JSON, and returns all.
                It is called twice.
        """
        read = {site: labelled(read_table(table, plan), plan) for site, table in tables.items()}
        own = {site: profile(table, plan) for site, table in read.items()}
        # Counts go first, so that no site tells the values of a column that turns out to be an identifier.
        for key, as_categories in agreement.in_use(_exchanged(own, gather), plan).items():
            for site, table in read.items():
                add_values(own[site].columns[key], table, as_categories)
        profiles = _exchanged(own, gather)
        target = agreement.target(profiles, plan)
        if strangers := [name for name in plan.positive if category_key(name) not in (target.categories or ())]:
            raise TableError(f"`data.positive` has {strangers}, but the classes are {list(target.categories or ())}.")
        fields, left_out, doubts = agreement.features(profiles, plan)
        for doubt in doubts:
            warnings.warn(f"{doubt} If they mean the same, spell them alike.", stacklevel=2)
        groups = {key: name for each in reversed(profiles.values()) for key, name in each.groups.items()}
        groups = {key: groups[key] for key in sorted(groups, key=agreement.order)} or {site: site for site in profiles}
        if len(groups) > MOST_CATEGORIES:
            raise TableError(f"There are {len(groups):,} groups, and the most is {MOST_CATEGORIES:,}. Merge some.")
        return cls(plan, fields, target, {site: each.rows for site, each in profiles.items()}, groups, left_out)

    @property
    def width(self) -> int:
        """The number of inputs."""
        return sum(field.width for field in self.fields)

    @property
    def groups(self) -> list[str]:
        return list(self.group_keys.values())

    @property
    def classes(self) -> list[str]:
        """Empty for a regression."""
        names = self.target.categories or {}
        if not self.plan.positive:
            return list(names.values())
        positive = " or ".join(names[key] for key in map(category_key, self.plan.positive))
        return [f"not {positive}", positive]

    def inputs(self, table: Any) -> Tensor:
        """A float32 row for each of the table's. It need not have the target."""
        table = read_table(table, self.plan)
        if len(table) * self.width > MOST_ENTRIES:
            raise TableError(
                f"{table.source}: {len(table):,} rows of {self.width:,} inputs are more than {MOST_ENTRIES:,} entries. "
                "Keep fewer rows, or add the columns with the most categories to `data.exclude`."
            )
        inputs, start = np.zeros((len(table), self.width), np.float32), 0
        for field in self.fields:
            _fill(inputs[:, start : start + field.width], table, field)
            start += field.width
        return torch.from_numpy(inputs)

    def dataset(self, table: Any, site: str | None = None) -> TensorDataset:
        """The inputs, targets and groups of the rows that have a target. A regression's targets are scaled too.

        Args:
            site: The table's, if the sites are the groups.
        """
        table = labelled(read_table(table, self.plan), self.plan)
        places = {key: place for place, key in enumerate(self.group_keys)}
        if self.plan.group:  # A group that training never saw is numbered after the others.
            names, rows = group_names(table, self.plan)
            groups = np.array([places.get(key, len(places)) for key in names])[rows]
        elif site in places:
            groups = np.full(len(table), places[site])
        else:
            raise TableError(f"The sites are the groups, so `site` must be one of {self.groups}, not {site!r}.")
        return TensorDataset(self.inputs(table), torch.from_numpy(self._targets(table)), torch.from_numpy(groups))

    def _targets(self, table: Table) -> np.ndarray:
        column, keys = table.column(self.plan.target), self.target.categories
        if keys is None:
            return ((_numbers(table, self.target) - self.target.mean) / self.target.deviation).astype(np.float32)
        if self.plan.positive:
            return column.look_up(dict.fromkeys(map(category_key, self.plan.positive), 1), 0, 0)
        labels = column.look_up({key: place for place, key in enumerate(keys)}, -1, -1)
        if (labels < 0).any():
            unknown = np.zeros(len(column.texts), bool)
            unknown[column.codes[labels < 0]] = True
            raise TableError(
                f"{table.place(column, unknown)} is none of the training rows' classes, {self.classes[:20]}. "
                "Correct it, or merge rare classes."
            )
        return labels

    def describe(self) -> list[str]:
        """Lines that say what was understood."""
        lines = [f"{field.name!r}: {_describe(field)}" for field in self.fields]
        lines += [f"{name!r}: left out, {reason}" for name, reason in self.left_out.items()]
        kind = f"the classes {_some(self.classes)}" if self.classes else f"a regression, {_describe(self.target)}"
        return [*lines, f"target {self.target.name!r}: {kind}", f"groups: {_some(self.groups)}"]

    def save(self, path: str | os.PathLike[str]) -> None:
        Path(path).write_text(self.to_json(), encoding="utf-8")

    def to_json(self) -> str:
        return json.dumps({"version": VERSION, **asdict(self)}, indent=2) + "\n"

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> "Encoding":
        return cls.from_json(Path(path).read_text(encoding="utf-8"), path)

    @classmethod
    def from_json(cls, text: str, path: Any = "The encoding") -> "Encoding":
        saved = json.loads(text)
        if saved.pop("version") > VERSION:
            raise TableError(f"{path} was written by a later lightning-vrlm. Upgrade it.")
        fields = [Field(**each) for each in saved["fields"]]
        return cls(**saved | {"plan": Plan(**saved["plan"]), "fields": fields, "target": Field(**saved["target"])})


def _exchanged(own: dict[str, Profile], gather: Callable[[str], list[str]]) -> dict[str, Profile]:
    whole = {site: asdict(each) for site, each in own.items()}
    sent = copy.deepcopy(whole)
    for column in (column for each in sent.values() for column in each["columns"].values()):
        column["first_word"] = None  # It quotes a cell.
    told = {site: each for message in gather(json.dumps(sent)) for site, each in json.loads(message).items()} | whole
    return {
        site: Profile(each["rows"], {key: Summary(**c) for key, c in each["columns"].items()}, each["groups"])
        for site, each in sorted(told.items(), key=lambda entry: entry[0].casefold())
    }


def labelled(table: Table, plan: Plan) -> Table:
    """The rows that have a target."""
    column = table.column(plan.target)
    known = (np.isfinite(column.numbers) | column.words)[column.codes]
    if not known.any():
        raise TableError(f"{table.source}: no row has a value of the target {column.name!r}.")
    return table if known.all() else table.take(np.flatnonzero(known))


def _fill(inputs: np.ndarray, table: Table, field: Field) -> None:
    column = table.column(field.name)
    if field.categories is None:
        numbers = _numbers(table, field)
        inputs[:, 0] = np.nan_to_num((numbers - field.mean) / field.deviation)
        inputs[:, 1:] = np.isnan(numbers)[:, None]
        return
    places = dict.fromkeys(field.rare, len(field.categories)) | {key: k for k, key in enumerate(field.categories)}
    found = column.look_up(places, field.width - 1 if field.missing else -1, -2)
    if (new := found == -2).any():
        warnings.warn(
            f"{table.source}, column {column.name!r}: {new.sum():,} rows have a category that training did not see, "
            f"such as {column.texts[column.codes[new.argmax()]][:60]!r}. They count as "
            f"{'a rare one' if field.rare else 'none of the known ones'}.",
            stacklevel=2,
        )
        found[new] = len(field.categories) if field.rare else -1
    inputs[found >= 0, found[found >= 0]] = 1


def _numbers(table: Table, field: Field) -> np.ndarray:
    column = table.column(field.name)
    if place := table.place(column, column.strays):
        raise TableError(f"{place} is no number. Correct it, or if it means a missing value, add it to `data.missing`.")
    if (column.mark is None or (column.guessed and field.comma)) and (place := table.place(column, column.two_sided)):
        raise TableError(
            f"{place} may have a decimal mark or a thousands separator, and the file does not settle which. Save "
            "the numbers without thousands separators, or set `data.decimal` to '.' or ',' "
            "unless other columns contradict it."
        )
    return column.numbers[column.codes]


def _describe(field: Field) -> str:
    if field.categories is None:
        kind = f"numbers, mean {field.mean:.4g}, deviation {field.deviation:.4g}"
    else:
        kind = f"the categories {_some(list(field.categories.values()))}" + f", {len(field.rare)} rare" * bool(
            field.rare
        )
    return kind + ", some missing" * field.missing


def _some(names: list[str]) -> str:
    return ", ".join(map(repr, names[:12])) + f" and {len(names) - 12:,} more" * (len(names) > 12)
