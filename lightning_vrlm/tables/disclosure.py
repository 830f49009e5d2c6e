"""The one place that decides what may leave a site while the sites agree on their tables.

- A `Shape` holds counts and yes-or-no answers, and leaves as it is.
- A text column's values leave only if the plan or the schema lists that column.
- A category's name, a mean or a correlation leaves only if at least 10 rows are behind it, or 10 subjects.
- Of a message that quotes a cell or a figure, only its public wording leaves.
"""

import json
from collections.abc import Callable, Mapping
from dataclasses import asdict, replace
from typing import Any

from lightning_vrlm.privacy.thresholds import LEAST_SUPPORT
from lightning_vrlm.tables.errors import CellError
from lightning_vrlm.tables.options import Plan
from lightning_vrlm.tables.profiles import Category, Moments, Shape, Values

Gather = Callable[[str], list[str]]


class Exchange:
    """Each method takes what this process's sites know, and returns what all sites have told, ordered by name.

    Args:
        gather: Takes this process's message and returns all. Without it every table is here, and nothing is held back.
    """

    def __init__(self, plan: Plan, gather: Gather | None) -> None:
        self._plan, self._gather, self.apart = plan, gather, gather is not None

    def may_name_values(self, column: str) -> bool:
        return not self.apart or self._plan.lists(column)

    def allows(self, support: int) -> bool:
        return not self.apart or support >= LEAST_SUPPORT

    def shapes(self, own: Mapping[str, dict[str, Shape]]) -> dict[str, dict[str, Shape]]:
        if not self.apart:
            return _ordered(own)
        told = self._send({site: {key: asdict(each) for key, each in shapes.items()} for site, shapes in own.items()})
        return {site: {key: Shape(**each) for key, each in shapes.items()} for site, shapes in told.items()}

    def values(self, own: Mapping[str, dict[str, Values]]) -> dict[str, dict[str, Values]]:
        if not self.apart:
            return _ordered(own)
        return read_values(self._send(write_values({site: self._cut(values) for site, values in own.items()})))

    def columns(self, own: Mapping[str, list[str]]) -> set[str]:
        """Those for which any site answers a question with yes."""
        return {key for keys in self._send(dict(own)).values() for key in keys}

    def doubts(self, own: Mapping[str, list[CellError]]) -> list[str]:
        """A site gets its own in full."""
        told = self._send({site: [doubt.public for doubt in doubts] for site, doubts in own.items()})
        told |= {site: list(map(str, doubts)) for site, doubts in own.items()}
        return [f"Site {site!r}: {doubt}" for site, doubts in told.items() for doubt in doubts]

    def statistics(self, own: Mapping[str, tuple[Any, int]]) -> dict[str, Any]:
        """Sums over a site's rows, each given with its support."""
        told = self._send({site: value if self.allows(support) else None for site, (value, support) in own.items()})
        return {site: value for site, value in told.items() if value is not None}

    def _cut(self, columns: dict[str, Values]) -> dict[str, Values]:
        found = {}
        for key, values in columns.items():
            numbers, logs = (
                each if each and self.allows(each.support) else None for each in (values.numbers, values.logs)
            )
            listed = self._plan.lists(key) or values.numbers is not None
            named = {name: each for name, each in values.categories.items() if listed and self.allows(each.support)}
            unnamed = values.unnamed + sum(each.rows for name, each in values.categories.items() if name not in named)
            reach = values.reach if numbers else 0.0
            found[key] = replace(values, numbers=numbers, logs=logs, reach=reach, categories=named, unnamed=unnamed)
        return found

    def _send(self, own: dict[str, Any]) -> dict[str, Any]:
        if self._gather is None:
            return _ordered(own)
        messages = self._gather(json.dumps(own))
        return _ordered({site: each for message in messages for site, each in json.loads(message).items()})


def write_values(told: Mapping[str, dict[str, Values]]) -> dict[str, Any]:
    return {site: {key: asdict(each) for key, each in columns.items()} for site, columns in told.items()}


def read_values(told: dict[str, Any]) -> dict[str, dict[str, Values]]:
    def built(plain: dict[str, Any]) -> Values:
        parts: dict[str, Any] = {key: plain[key] and Moments(**plain[key]) for key in ("numbers", "logs")}
        parts["categories"] = {key: Category(**each) for key, each in plain["categories"].items()}
        return Values(**plain | parts)

    return {site: {key: built(each) for key, each in columns.items()} for site, columns in told.items()}


def _ordered(by_site: Mapping[str, Any]) -> dict[str, Any]:
    return dict(sorted(by_site.items(), key=lambda entry: entry[0].casefold()))
