"""What a Table Schema says of each column. The format is at https://specs.frictionlessdata.io/table-schema/."""

import json
import math
import os
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import yaml

from lightning_vrlm.tables.errors import TableError
from lightning_vrlm.text import encoding_of

NUMBER, CATEGORIES, DATE = "number", "categories", "date"
_KINDS = {
    **dict.fromkeys(("number", "integer", "year", "boolean"), NUMBER),
    **dict.fromkeys(("string", "any"), CATEGORIES),
    **dict.fromkeys(("date", "datetime"), DATE),
}
_MOST_BYTES = 2**25


@dataclass(frozen=True)
class Declared:
    """What the schema and the options say of one column.

    Attributes:
        kind: `NUMBER`, `CATEGORIES` or `DATE`, or None if the values are to decide.
        enum: The column's only values, if they are listed.
        format: The format of its dates.
        missing: The spellings of a missing value, if they replace the usual ones.
        more_missing: Further spellings of a missing value.
        not_missing: Usual spellings of a missing value that are real values here.
        true: The column's own spellings of yes.
        false: Its own spellings of no.
        unlike: Whether the sites are known to differ in the column.
        required: Whether the column is said to have no missing values.
    """

    kind: str | None = None
    minimum: float = -math.inf
    maximum: float = math.inf
    enum: tuple[str, ...] | None = None
    format: str | None = None
    missing: tuple[str, ...] | None = None
    more_missing: tuple[str, ...] = ()
    not_missing: tuple[str, ...] = ()
    true: tuple[str, ...] = ()
    false: tuple[str, ...] = ()
    unlike: bool = False
    required: bool = False


def load(source: Any) -> dict[str, Any]:
    """A checked schema from a file or a dict, with every value as text, so that 038 and `no` stay as typed."""
    name = "The schema" if isinstance(source, Mapping) else f"The schema {source}"
    try:
        schema = _as_text(source if isinstance(source, Mapping) else _read(Path(os.path.expanduser(source))))
        fields = schema.get("fields") if isinstance(schema, dict) else None
        if not isinstance(fields, list) or not fields or not all(isinstance(f, dict) and "name" in f for f in fields):
            raise ValueError("It needs a list of `fields`, each with a `name` and a `type`.")
        for field in fields:
            declared(schema, field)
    except (OSError, ValueError, yaml.YAMLError) as error:
        raise TableError(f"{name}: {error}") from error
    return schema


def _read(path: Path) -> Any:
    if path.stat().st_size > _MOST_BYTES:
        raise ValueError(f"It is larger than {_MOST_BYTES // 2**20} MiB.")
    content = path.read_bytes()
    text = content.decode(encoding_of(content) or "utf-8").lstrip("\ufeff")
    if path.suffix.lower() == ".json":
        return json.loads(text, parse_float=str)
    if any(isinstance(token, yaml.AliasToken) for token in yaml.scan(text)) and text.count("&") > 100:
        raise ValueError("It has over 100 anchors. Write the fields out.")
    return yaml.load(text, yaml.BaseLoader)


def _as_text(value: Any, depth: int = 5) -> Any:
    """Turn every scalar into text. The depth covers all that is read, and bounds what YAML aliases could expand to."""
    if isinstance(value, Mapping):
        return {str(key): _as_text(each, depth - 1) for key, each in value.items()} if depth else {}
    if isinstance(value, list | tuple):
        return [_as_text(each, depth - 1) for each in value] if depth else []
    return "" if value is None else str(value)


def declared(schema: dict[str, Any], field: dict[str, Any]) -> Declared:
    """Return what a schema says in one of its fields. Raise a `ValueError` if the field is malformed."""
    name = field["name"]
    limits = field.get("constraints") or {}
    kind = str(field.get("type", "string")).lower()
    if kind not in _KINDS:
        raise ValueError(f"The field {name!r} has the type {kind!r}. The types that are read are {', '.join(_KINDS)}.")
    if not isinstance(limits, dict):
        raise ValueError(
            f"The `constraints` of {name!r} must be like {{minimum: 0, maximum: 120}} or {{enum: [a, b]}}."
        )
    try:
        bounds = [float(limits.get(key, none)) for key, none in (("minimum", "-inf"), ("maximum", "inf"))]
    except (TypeError, ValueError):
        if _KINDS[kind] != DATE:
            raise ValueError(f"The `minimum` and `maximum` of {name!r} must be numbers.") from None
        bounds = [-math.inf, math.inf]
    if not bounds[0] <= bounds[1]:
        raise ValueError(f"The `minimum` of {name!r} is above its `maximum`.")
    enum = _texts(limits, "enum", name) or _texts(field, "categories", name)
    missing = _texts(field if "missingValues" in field else schema, "missingValues", name)
    return Declared(
        CATEGORIES if enum and _KINDS[kind] != DATE else _KINDS[kind],
        bounds[0],
        bounds[1],
        enum,
        field["format"].removeprefix("fmt:") if "%" in str(field.get("format")) else None,
        missing,
        true=_texts(field, "trueValues", name) or (),
        false=_texts(field, "falseValues", name) or (),
        unlike=str(field.get("unlike")).lower() == "true",
        required=str(limits.get("required")).lower() == "true",
    )


def _texts(part: dict[str, Any], key: str, name: str) -> tuple[str, ...] | None:
    if key not in part:
        return None
    if not isinstance(part[key], list):
        raise ValueError(f"`{key}` must be a list for {name!r}, as in `{key}: [first, second]`.")
    return tuple(str(each.get("value", "") if isinstance(each, dict) else each).strip() for each in part[key])
