"""The words that the page uses for columns and their values."""

from collections.abc import Mapping
from typing import Any

from lightning_vrlm.tables.columns import BOOLEAN, category_key, whole_key
from lightning_vrlm.tables.options import name_key


class Labels:
    """The labels in schemas: a field's `title`, and the `label` of each of its `categories`.

    A later schema overrides an earlier one. A column or a value without a label keeps its own name.
    """

    def __init__(self, *schemas: Mapping[str, Any] | None) -> None:
        self._columns: dict[str, str] = {}
        self._values: dict[tuple[str, str], str] = {}
        fields = [field for schema in schemas if schema for field in schema["fields"]]
        for field in fields:
            key = name_key(field["name"])
            if field.get("title"):
                self._columns[key] = str(field["title"])
            for each in field.get("categories", ()):
                if isinstance(each, dict) and each.get("label"):
                    self._values[key, value_key(each.get("value", ""))] = str(each["label"])

    def column(self, name: str) -> str:
        return self._columns.get(name_key(name), name)

    def value(self, column: str, value: str) -> str:
        return self._values.get((name_key(column), value_key(value)), value)


def value_key(value: str) -> str:
    """The key under which different spellings of a value match, such as `1`, `1.0` and `true`."""
    key = whole_key(category_key(value))
    return BOOLEAN.get(key, key)
