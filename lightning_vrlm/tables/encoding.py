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
    """Turns any site's table into the same inputs. Get one from `Encoding.agree` or `Encoding.load`.

    - Numbers are scaled by their mean and deviation over all sites, without gross outliers. A value far outside the
      training rows, by 6 deviations at least, is clipped to that limit.
    - A missing number becomes the mean, and a further input marks it. A bound such as `<0.3` is 0.3, and is marked too.
    - A column's 1,000 commonest categories with 5 rows or more get an input each, and the others share one.
    - Index columns, identifiers, free text, constants, dates that the plan does not list, and columns that some site
      lacks are left out.

    Attributes:
        plan: The options with which the tables are read.
        width: The number of inputs, which the network's first layer must take.
        classes: The classes' names, in the order of their labels. The list is empty for a regression.
        groups: The groups' names, in the order of their numbers. By default they are the sites.
        rows: The number of each site's training rows, by the site's name.
        left_out: The columns that are not inputs, each with the reason.
    """

    @classmethod
    def agree(cls, tables: Mapping[str, Any], plan: Plan, gather: Gather | None = None) -> Self:
        """Agree on an encoding from the sites' counts, means and names of common categories.

        Args:
            tables: The training rows of the sites that this process holds, by the site's name. Each is a file's path, a
                data frame or the result of `read_table`.
            plan: The target and the other options, which must be the same at all sites.
            gather: Needed if other processes hold other sites. It takes this process's message, a JSON string, and
                returns the list of all processes' messages. It is called several times. Each value in a message rests
                on at least 10 subjects, and the plan must list each column of text.

        Raises:
            TableError: With all doubts about the tables, and the option that settles each.
        """
        return cls.of(agreement.agree(tables, plan, gather)[0])

    @classmethod
    def of(cls, coding: Coding) -> Self:
        """Return an `Encoding` with the contents of its base class, which the package uses internally."""
        return cls(**vars(coding))

    def inputs(self, table: Any) -> Tensor:
        """Return a float32 tensor with `width` inputs for each of a table's rows.

        It warns of values far outside the training rows, and of categories that training saw rarely or never.

        Args:
            table: A file's path, a data frame or the result of `read_table`. It need not have the target.
        """
        table = read_table(table, self.plan)
        inputs, unusual = self.encode(table)
        for field in self.fields:
            if (rows := unusual[field.name]).any():
                column = table.column(field.name)
                if field.categories is None:
                    kind = "a value far outside the training rows"
                elif field.rare:
                    kind = "a category that training did not see, or saw rarely"
                else:
                    kind = "a category that training did not see"
                warnings.warn(
                    f"{table.source}, column {column.name!r}: {rows.sum():,} rows have {kind}, "
                    f"such as {column.texts[column.codes[rows.argmax()]][:60]!r}.",
                    stacklevel=2,
                )
        return torch.from_numpy(inputs)

    def dataset(self, table: Any, site: str | None = None) -> TensorDataset:
        """Return the inputs, targets and group numbers of the rows that have a target.

        A regression's targets are scaled like the inputs. For a Cox model, a target holds the time, 1 for the event or
        0 for a censored row, and the group as its stratum.

        Args:
            table: A file's path, a data frame or the result of `read_table`.
            site: The name of the table's site. It is needed if the sites are the groups.
        """
        table = labelled(read_table(table, self.plan), self.plan)
        targets, groups = self.targets(table), self.group_numbers(table, site)
        if self.plan.event:
            targets = np.column_stack([targets, groups]).astype(np.float32)
        arrays = self.encode(table)[0], targets, groups
        return TensorDataset(*map(torch.from_numpy, arrays))

    def describe(self) -> list[str]:
        """Return lines of text that say how each column was understood, and what the target and the groups are."""
        lines = [f"{field.name!r}: {describe_field(field)}" for field in self.fields]
        lines += [f"{name!r}: left out, {reason}" for name, reason in self.left_out.items()]
        if self.plan.event:
            kind = f"the time until the event in {self.plan.event!r}"
        elif self.plan.task == "count":
            kind = "a count"
        elif self.classes:
            kind = f"the classes {_first_names(self.classes)}"
        else:
            kind = f"a regression, {describe_field(self.target)}"
        return [*lines, f"target {self.target.name!r}: {kind}", f"groups: {_first_names(self.groups)}"]

    def schema(self) -> str:
        """Return the text of `schema.yaml`: a Table Schema under which the same tables give the same inputs."""
        missing = self.plan.schema.get("missingValues") if self.plan.schema else None
        missing = list(dict.fromkeys([*(MISSING if missing is None else missing), *self.plan.missing]))
        fields = [self._as_declared(field, missing) for field in (*self.fields, self.target)]
        text = yaml.safe_dump(
            {"fields": fields, "missingValues": missing}, allow_unicode=True, sort_keys=False, default_flow_style=None
        )
        return "# Pass this file as data.schema. Only its fields are read, so delete or add some as you need.\n" + text

    def _as_declared(self, field: Field, missing: list[Any]) -> dict[str, Any]:
        """Return a field's entry in the schema. `missing` is the schema's own list of missing values."""
        declared = self.plan.declared(field.name)
        given = self.plan.schema_fields.get(name_key(field.name), {})
        if declared.true:
            kind = "boolean"
        elif field.categories is not None:
            kind = "string"
        else:
            kind = "date" if field.date else "number"
        found: dict[str, Any] = {"name": field.name, "type": kind}
        found |= {key: given[key] for key in ("format", "trueValues", "falseValues") if key in given}
        if field.date and self.plan.date_format:
            found["format"] = self.plan.date_format
        bounds = {key: bound for key in ("minimum", "maximum") if abs(bound := getattr(declared, key)) < float("inf")}
        # With `positive`, the other classes need not all be known.
        listed = field.categories and not field.rare and not (field is self.target and self.plan.positive)
        limits: dict[str, Any] = {"enum": list((field.categories or {}).values())} if listed else bounds
        if declared.required:
            limits["required"] = True
        if limits:
            found["constraints"] = limits
        own = missing if declared.missing is None else list(dict.fromkeys([*declared.missing, *self.plan.missing]))
        own = [text for text in own if not isinstance(text, str) or category_key(text) not in (field.categories or ())]
        own.extend(map(number_key, field.sentinels))
        if own != missing:
            found["missingValues"] = own
        if declared.unlike:
            found["unlike"] = True
        return found

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the encoding as JSON, in the format of a run folder's `encoding.json`.

        Args:
            path: The file to write.
        """
        with writing(path):
            Path(path).write_text(self.to_json(), encoding="utf-8")

    def to_json(self) -> str:
        """Return the text that `save` writes. Its format has version 2."""
        return json.dumps({"version": VERSION, **asdict(self)}, indent=2) + "\n"

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Self:
        """Read an encoding that `save` or a run has written. Formats 1 and 2 both load.

        Args:
            path: The file, such as a run folder's `encoding.json`.
        """
        return cls.from_json(Path(path).read_text(encoding="utf-8"), path)

    @classmethod
    def from_json(cls, text: str, path: object = "The encoding") -> Self:
        """Read an encoding from the text that `to_json` returns.

        Args:
            text: The JSON.
            path: What to call the text in an error message.
        """
        saved = json.loads(text)
        if (version := saved.pop("version")) > VERSION:
            raise TableError(f"{path} was written by a later lightning-vrlm. Upgrade it.")
        if version == 1:
            saved["stratified"] = False
            saved["plan"]["encoding"] = "cp1252"
            for field in (*saved["fields"], saved["target"]):
                field.update(rare=bool(field["rare"]), by_value=True)
        fields = [Field(**each) for each in saved["fields"]]
        return cls(**saved | {"plan": Plan(**saved["plan"]), "fields": fields, "target": Field(**saved["target"])})


def describe_field(field: Field) -> str:
    """Say in a phrase how a column is encoded."""
    if field.categories is not None:
        kind = f"the categories {_first_names(list(field.categories.values()))}"
        if field.rare:
            kind += ", and rare ones"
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


def _first_names(names: list[str]) -> str:
    shown = ", ".join(map(repr, names[:12]))
    return f"{shown} and {len(names) - 12:,} more" if len(names) > 12 else shown
