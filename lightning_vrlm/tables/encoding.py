"""The agreed way to turn a table's rows into tensors, and its files."""

import json
import os
import warnings
from collections.abc import Mapping
from dataclasses import asdict
from datetime import date, timedelta
from pathlib import Path
from typing import Any, Self

import numpy as np
import torch
import yaml
from torch import Tensor
from torch.utils.data import TensorDataset

from lightning_vrlm.disk import writing
from lightning_vrlm.tables import agreement
from lightning_vrlm.tables.coding import Coding, labelled
from lightning_vrlm.tables.columns import MISSING, category_key, number_key
from lightning_vrlm.tables.disclosure import Gather
from lightning_vrlm.tables.errors import TableError
from lightning_vrlm.tables.fields import Field
from lightning_vrlm.tables.options import Plan, name_key
from lightning_vrlm.tables.reading import read_table

VERSION = 2


class Encoding(Coding):
    """What turns any site's table into the same inputs."""

    @classmethod
    def agree(cls, tables: Mapping[str, Any], plan: Plan, gather: Gather | None = None) -> Self:
        """Agree on an encoding from counts, means and the names of common categories.

        Args:
            tables: The training rows of the sites that this process holds, by name: files, data frames or tables.
            gather: If other processes hold other sites, takes this one's message, which is JSON, and returns all.
                It is called several times. `disclosure` says what the messages hold.

        Raises:
            TableError: With all doubts about the tables, and the option that settles each.
        """
        return cls.of(agreement.agree(tables, plan, gather)[0])

    @classmethod
    def of(cls, coding: Coding) -> Self:
        return cls(**vars(coding))

    def inputs(self, table: Any) -> Tensor:
        """A float32 row for each of the table's. It need not have the target."""
        table = read_table(table, self.plan)
        inputs, unusual = self.encode(table)
        for field in self.fields:
            if (rows := unusual[field.name]).any():
                column = table.column(field.name)
                kind = "a category that training did not see" + ", or saw rarely" * field.rare
                warnings.warn(
                    f"{table.source}, column {column.name!r}: {rows.sum():,} rows have "
                    f"{kind if field.categories is not None else 'a value far outside the training rows'}, "
                    f"such as {column.texts[column.codes[rows.argmax()]][:60]!r}.",
                    stacklevel=2,
                )
        return torch.from_numpy(inputs)

    def dataset(self, table: Any, site: str | None = None) -> TensorDataset:
        """The inputs, targets and groups of the rows that have a target. A regression's targets are scaled too.

        With an event, a target is a row of the time, 1 or 0, and the group as its stratum.

        Args:
            site: The table's, if the sites are the groups.
        """
        table = labelled(read_table(table, self.plan), self.plan)
        targets, groups = self.targets(table), self.group_numbers(table, site)
        if self.plan.event:
            targets = np.column_stack([targets, groups]).astype(np.float32)
        arrays = self.encode(table)[0], targets, groups
        return TensorDataset(*map(torch.from_numpy, arrays))

    def describe(self) -> list[str]:
        """Lines that say what was understood."""
        lines = [f"{field.name!r}: {describe_field(field)}" for field in self.fields]
        lines += [f"{name!r}: left out, {reason}" for name, reason in self.left_out.items()]
        kind = f"the classes {_some(self.classes)}" if self.classes else f"a regression, {describe_field(self.target)}"
        kind = "a count" if self.plan.task == "count" else kind
        kind = f"the time until the event in {self.plan.event!r}" if self.plan.event else kind
        return [*lines, f"target {self.target.name!r}: {kind}", f"groups: {_some(self.groups)}"]

    def schema(self) -> str:
        """A Table Schema in YAML, under which the same tables give the same inputs."""
        missing = self.plan.schema.get("missingValues") if self.plan.schema else None
        missing = list(dict.fromkeys([*(MISSING if missing is None else missing), *self.plan.missing]))
        fields = [self._as_declared(field, missing) for field in (*self.fields, self.target)]
        text = yaml.safe_dump(
            {"fields": fields, "missingValues": missing}, allow_unicode=True, sort_keys=False, default_flow_style=None
        )
        return "# Pass this file as data.schema. Only its fields are read, so delete or add some as you need.\n" + text

    def _as_declared(self, field: Field, missing: list[Any]) -> dict[str, Any]:
        declared, given = self.plan.declared(field.name), self.plan.schema_fields.get(name_key(field.name), {})
        kind = "string" if field.categories is not None else "date" if field.date else "number"
        found: dict[str, Any] = {"name": field.name, "type": "boolean" if declared.true else kind}
        found |= {key: given[key] for key in ("format", "trueValues", "falseValues") if key in given}
        found |= {"format": self.plan.date_format} if field.date and self.plan.date_format else {}
        bounds = {key: bound for key in ("minimum", "maximum") if abs(bound := getattr(declared, key)) < float("inf")}
        # With `positive`, the other classes need not all be known.
        listed = field.categories and not field.rare and not (field is self.target and self.plan.positive)
        limits: dict[str, Any] = {"enum": list((field.categories or {}).values())} if listed else bounds
        if limits := limits | ({"required": True} if declared.required else {}):
            found["constraints"] = limits
        own = missing if declared.missing is None else list(dict.fromkeys([*declared.missing, *self.plan.missing]))
        own = [text for text in own if not isinstance(text, str) or category_key(text) not in (field.categories or ())]
        if (own := own + list(map(number_key, field.sentinels))) != missing:
            found["missingValues"] = own
        return found | ({"unlike": True} if declared.unlike else {})

    def save(self, path: str | os.PathLike[str]) -> None:
        with writing(path):
            Path(path).write_text(self.to_json(), encoding="utf-8")

    def to_json(self) -> str:
        return json.dumps({"version": VERSION, **asdict(self)}, indent=2) + "\n"

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Self:
        return cls.from_json(Path(path).read_text(encoding="utf-8"), path)

    @classmethod
    def from_json(cls, text: str, path: object = "The encoding") -> Self:
        saved = json.loads(text)
        if (version := saved.pop("version")) > VERSION:
            raise TableError(f"{path} was written by a later lightning-vrlm. Upgrade it.")
        if version == 1:
            saved["stratified"], saved["plan"]["encoding"] = False, "cp1252"
            for field in (*saved["fields"], saved["target"]):
                field.update(rare=bool(field["rare"]), by_value=True)
        fields = [Field(**each) for each in saved["fields"]]
        return cls(**saved | {"plan": Plan(**saved["plan"]), "fields": fields, "target": Field(**saved["target"])})


def describe_field(field: Field) -> str:
    if field.categories is not None:
        kind = f"the categories {_some(list(field.categories.values()))}" + ", and rare ones" * field.rare
    elif field.declared:
        low, high = (field.mean + sign * (field.limit or 0) * field.deviation for sign in (-1, 1))
        return f"numbers from {low:g} to {high:g}, by the schema"
    elif field.date:
        kind = f"dates around {date(1970, 1, 1) + timedelta(field.mean)}, deviation {field.deviation:,.0f} days"
    else:
        kind = f"numbers, mean {field.mean:.4g}, deviation {field.deviation:.4g}"
    notes = {
        "some missing": field.missing,
        f"{' and '.join(map(number_key, field.sentinels))} read as missing": bool(field.sentinels),
        "some only bounds": field.below or field.above,
    }
    return ", ".join([kind, *(note for note, holds in notes.items() if holds)])


def _some(names: list[str]) -> str:
    return ", ".join(map(repr, names[:12])) + f" and {len(names) - 12:,} more" * (len(names) > 12)
