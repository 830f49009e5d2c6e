"""The words that the page uses for columns and their values."""

from collections.abc import Mapping
from typing import Any

from lightning_vrlm.tables.columns import BOOLEAN, category_key, whole_key
from lightning_vrlm.tables.options import name_key


class Labels:
    """A field's `title`, and the `label` of each of its `categories`. A later schema's replace an earlier one's."""

    def __init__(self, *schemas: Mapping[str, Any] | None) -> None:
        self._columns, self._values = dict[str, str](), dict[tuple[str, str], str]()
        for field in (field for schema in filter(None, schemas) for field in schema["fields"]):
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
    key = whole_key(category_key(value))
    return BOOLEAN.get(key, key)
