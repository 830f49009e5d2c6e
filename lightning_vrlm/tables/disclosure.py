"""What leaves a site while the sites agree on their tables.

- A `Shape` holds rounded counts and yes-or-no answers, on which a few odd cells have no effect.
- All `Values` are those of the site's generalized rows.
- A text column's values leave only if the plan or the schema lists that column.
- Of a message that quotes a cell or a figure, only its public wording leaves.
"""

import json
import math
from collections.abc import Callable, Mapping
from dataclasses import asdict, replace
from typing import Any

import numpy as np

from lightning_vrlm.privacy.gate import LEAST_SUPPORT
from lightning_vrlm.tables import profiles, rare_values
from lightning_vrlm.tables.columns import Column
from lightning_vrlm.tables.errors import CellError
from lightning_vrlm.tables.fields import LEAST_LIMIT
from lightning_vrlm.tables.options import Plan
from lightning_vrlm.tables.profiles import Category, Moments, Shape, Values
from lightning_vrlm.tables.support import Support

Gather = Callable[[str], list[str]]
_MOST_EXACT = 20  # A count of distinct values up to this is sent without rounding.


class Exchange:
    """The messages of the agreement.

    Each method takes what this process's sites know, by site, and returns what all sites have sent. Sites are ordered
    by name, so that every process computes the same result.

    Args:
        gather: Takes this process's message and returns all. Without it every table is here, and nothing is held back.
        least: The fewest subjects behind a value that this process sends.

    Attributes:
        apart: Whether the sites are in different processes.
    """

    def __init__(self, plan: Plan, gather: Gather | None, least: int = LEAST_SUPPORT) -> None:
        self._plan = plan
        self._gather = gather
        self.apart = gather is not None
        self.least = least if self.apart else 1

    def may_name_values(self, column: str) -> bool:
        """Whether a text column's values may be sent."""
        return not self.apart or self._plan.lists(column)

    def shapes(self, own: Mapping[str, dict[str, Shape]]) -> dict[str, dict[str, Shape]]:
        if not self.apart:
            return _ordered(own)
        told = self._send({site: {key: asdict(each) for key, each in shapes.items()} for site, shapes in own.items()})
        return {site: {key: Shape(**each) for key, each in shapes.items()} for site, shapes in told.items()}

    def values(self, own: Mapping[str, dict[str, Values]]) -> dict[str, dict[str, Values]]:
        if not self.apart:
            return _ordered(own)
        return read_values(self._send(write_values({site: self._disclosable(values) for site, values in own.items()})))

    def signs(self, own: Mapping[str, dict[str, Values]]) -> dict[str, list[float]]:
        """Return the numbers that any site takes for a missing value, by the column's key."""
        found: dict[str, list[float]] = {}
        used = {site: {key: v.sentinels for key, v in values.items() if v.sentinels} for site, values in own.items()}
        for key, signs in (entry for told in self._send(used).values() for entry in told.items()):
            found[key] = sorted({*found.get(key, ()), *signs})
        return found

    def keys(self, own: Mapping[str, list[str]]) -> set[str]:
        """Return the union of the sites' keys, which are those of columns or of common classes."""
        return {key for keys in self._send(dict(own)).values() for key in keys}

    def doubts(self, own: Mapping[str, list[CellError]]) -> list[str]:
        """Return all sites' doubts: this process's in full, and the others' in their public wording."""
        told = self._send({site: [doubt.public for doubt in doubts] for site, doubts in own.items()})
        told |= {site: list(map(str, doubts)) for site, doubts in own.items()}
        return [f"Site {site!r}: {doubt}" for site, doubts in told.items() for doubt in doubts]

    def statistics(self, own: Mapping[str, tuple[Any, int]]) -> dict[str, Any]:
        """Exchange sums over rows, given as (value, support). A site with too little support sends nothing."""
        told = self._send({site: value if support >= self.least else None for site, (value, support) in own.items()})
        return {site: value for site, value in told.items() if value is not None}

    def _disclosable(self, columns: dict[str, Values]) -> dict[str, Values]:
        """Remove the moments and categories that too few subjects are behind, and the values of unlisted text."""
        found = {}
        for key, values in columns.items():
            numbers, logs = (
                each if each and each.support >= self.least else None for each in (values.numbers, values.logs)
            )
            # With exact moments of both the numbers and their logarithms, one could solve for how many rows have each
            # value of a short scale. So those of the logarithms are rounded.
            if logs:
                spread = float(f"{logs.deviation:.1g}")
                logs = Moments(_rounded(logs.count, self.least), self.least, round(logs.mean, 1), spread)
            listed = self._plan.lists(key) or values.numbers is not None
            named = {name: each for name, each in values.categories.items() if listed and each.support >= self.least}
            unnamed = values.unnamed + sum(each.rows for name, each in values.categories.items() if name not in named)
            reach = values.reach if numbers else 0.0
            found[key] = replace(values, numbers=numbers, logs=logs, reach=reach, categories=named, unnamed=unnamed)
        return found

    def _send(self, own: dict[str, Any]) -> dict[str, Any]:
        if self._gather is None:
            return _ordered(own)
        messages = self._gather(json.dumps(own))
        return _ordered({site: each for message in messages for site, each in json.loads(message).items()})


def shape_to_tell(column: Column, support: Support) -> Shape:
    """Return the `Shape` that may leave a site.

    Each kind of cell that few subjects have is first replaced by the commonest cell, and the counts are rounded down.
    """
    if support.least <= 1:
        return profiles.shape(column)
    texts, codes = column.texts, column.codes.copy()
    rare = np.zeros(len(texts), bool)
    rare[codes] = support.by_level(codes)[codes] < support.least
    for kind in (~texts.missing, texts.missing, rare, texts.words, texts.padded, texts.numbers % 1 > 0):
        odd = kind[codes]
        if support.is_few(odd) and not odd.all():
            codes[odd] = np.bincount(codes[~odd]).argmax()
    found = profiles.shape(Column(column.name, codes, texts))
    counts = ["present", "words", "dates", "singles"]
    if found.distinct > _MOST_EXACT:
        counts.append("distinct")
    rounded: dict[str, Any] = {name: _rounded(getattr(found, name), support.least) for name in counts}
    return replace(found, **rounded)


def reach_to_tell(numbers: np.ndarray, moments: Moments, support: Support) -> float:
    """Return a bound on the values' distance from their mean, which does not reveal the most extreme values."""
    distances = support.highest(np.abs(numbers - moments.mean))
    reach = distances[-min(support.least, len(distances))]
    if distances[-1] > max(reach, LEAST_LIMIT * moments.deviation):
        beyond = np.abs(np.subtract(rare_values.fences(numbers, support), moments.mean)).max()
        reach = min(beyond, math.sqrt(moments.count) * moments.deviation)
    return 2.0 ** math.ceil(math.log2(reach)) if reach else 0.0


def _rounded(count: int, least: int) -> int:
    return count - count % least


def write_values(told: Mapping[str, dict[str, Values]]) -> dict[str, Any]:
    """Convert the sites' values to plain data for JSON. `read_values` converts them back."""
    return {site: {key: asdict(each) for key, each in columns.items()} for site, columns in told.items()}


def read_values(told: dict[str, Any]) -> dict[str, dict[str, Values]]:
    def built(plain: dict[str, Any]) -> Values:
        parts: dict[str, Any] = {key: plain[key] and Moments(**plain[key]) for key in ("numbers", "logs")}
        parts["categories"] = {key: Category(**each) for key, each in plain["categories"].items()}
        return Values(**plain | parts)

    return {site: {key: built(each) for key, each in columns.items()} for site, columns in told.items()}


def _ordered(by_site: Mapping[str, Any]) -> dict[str, Any]:
    return dict(sorted(by_site.items(), key=lambda entry: entry[0].casefold()))
