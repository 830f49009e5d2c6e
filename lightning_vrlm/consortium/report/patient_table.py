"""The table of the patients by site, in which no cell shows under ten of them."""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from lightning_vrlm.consortium.report import mailing
from lightning_vrlm.consortium.report.labels import Labels
from lightning_vrlm.consortium.report.numerals import count, number, percent
from lightning_vrlm.privacy.gate import LEAST_SUPPORT, lines_to_tell
from lightning_vrlm.tables.coding import Coding
from lightning_vrlm.tables.fields import Field

MOST_SITES = 14
_COLUMNS_PER_TABLE = 5
_MOST_VALUES = 8  # of one categorical column
_LARGE = 1000  # rows, among which a count that is rounded to tens still gives its percentage
WITHHELD = "–"
Cell = tuple[str, str]
"""A figure, and what stands in brackets after it."""


class Line(NamedTuple):
    """A line of the table, with a cell for all sites together and then one for each site.

    A `detail` line belongs to the line above it.
    """

    name: str
    cells: Sequence[Cell] = ()
    detail: bool = False
    unit: str = ""


class PatientTable:
    """Lays out the patients' outcomes and inputs by site. No cell shows a figure of under `least` rows."""

    def __init__(self, coding: Coding, labels: Labels, least: int = LEAST_SUPPORT) -> None:
        self._coding, self._labels, self._least = coding, labels, least

    def lay_out(self, sites: Mapping[str, Any], patients: Mapping[str, Any]) -> list[Any]:
        """Tables that fit a page's width, each as its sites' names, its lines of outcomes and its lines of inputs.

        The name None stands for all sites together. Only the `MOST_SITES` largest sites get a column of their own.
        """
        names = [None, *sites]
        outcomes = list(self._outcomes(list(sites.values())))
        described = [patients.get(site) for site in sites]
        inputs = (
            [line for field in self._coding.fields for line in self._input(field, described)] if any(described) else []
        )
        largest = sorted(range(1, len(names)), key=lambda place: -sites[str(names[place])]["train"])[:MOST_SITES]
        shown = [0, *sorted(largest)] if len(sites) > 1 else [1]

        def part(lines: list[Line], places: np.ndarray) -> list[Line]:
            return [line._replace(cells=[line.cells[place] for place in places if line.cells]) for line in lines]

        parts = np.array_split(shown, math.ceil(len(shown) / _COLUMNS_PER_TABLE))
        return [([names[place] for place in each], part(outcomes, each), part(inputs, each)) for each in parts]

    def _outcomes(self, sites: list[dict[str, Any]]) -> Iterator[Line]:
        splits = {"train": "Training rows", "val": "Validation rows", "test": "Test rows"}
        for split, name in splits.items():
            if any(sizes := [site.get(split) for site in sites]):
                known = [sum(filter(None, sizes)), *sizes]
                yield Line(
                    name,
                    [
                        (count(size) if size == 0 or (size or 0) >= LEAST_SUPPORT else f"<{LEAST_SUPPORT}", "")
                        for size in known
                    ],
                )
        rows, target = [sum(site.get(split, 0) for split in splits) for site in sites], self._coding.target.name
        if self._coding.classes:
            counts = [site.get("classes") for site in sites]
            yield from self._categories(
                self._labels.column(target), [self._labels.value(target, name) for name in self._coding.classes], counts
            )
        elif self._coding.plan.event:
            counts = [
                [s["events"], n - s["events"]] if "events" in s else None for s, n in zip(sites, rows, strict=True)
            ]
            yield from self._categories(self._labels.column(self._coding.plan.event), ["Event", "Censored"], counts)
        else:
            means = [(n, s["mean"], None) if "mean" in s else None for s, n in zip(sites, rows, strict=True)]
            yield Line(self._labels.column(target), self._means(means), unit="mean")

    def _input(self, field: Field, sites: list[dict[str, Any] | None]) -> Iterator[Line]:
        columns = [site and site["columns"][field.name] | {"rows": site["rows"]} for site in sites]
        name = self._labels.column(field.name)
        if field.categories is not None:
            values = [*(self._labels.value(field.name, each) for each in field.categories.values()), "Other", "Missing"]
            yield from self._categories(name, values, [each and [*each["counts"], each["missing"]] for each in columns])
        elif all(each.get("binary", True) for each in filter(None, columns)):
            _, ones, missing = self._counts([each and _of_zero_and_one(each) for each in columns])
            yield Line(f"{name}: {self._labels.value(field.name, '1')}", ones)
            if any(each["missing"] for each in filter(None, columns)):
                yield Line("Missing", missing, detail=True)
        else:
            known = [[each["rows"] - each["missing"], each["missing"]] if each else None for each in columns]
            moments = [
                (n[0], c["mean"], c["deviation"]) if n and c and n[0] else None
                for n, c in zip(known, columns, strict=True)
            ]
            yield Line(name) if field.date else Line(name, self._means(moments, partial=all(columns)), unit="mean (SD)")
            if field.date or any(each[1] for each in filter(None, known)):
                yield Line("Missing", self._counts(known)[1], detail=True)

    def _categories(self, name: str, values: list[str], sites: Sequence[Any]) -> Iterator[Line]:
        """A heading and a line for each value, of which the rarest are merged if there are many.

        Each entry of `sites` has a count for each value, or is None if that site has withheld its counts.
        """
        totals = np.sum([np.ones(len(values)) * (not any(sites)), *filter(None, sites)], 0)
        places = np.flatnonzero(totals)
        kept = sorted({*places[np.argsort(-totals[places], kind="stable")[:_MOST_VALUES]], places[-1]})
        merged = [site and [*np.take(site, kept), sum(site) - np.take(site, kept).sum()] for site in sites]
        names = [values[place] for place in kept]
        if len(places) > len(kept):
            names.append(f"{len(places) - len(kept):,} more")
        yield Line(name)
        yield from (Line(value, cells, detail=True) for value, cells in zip(names, self._counts(merged), strict=False))

    def _counts(self, sites: Sequence[Any]) -> list[list[Cell]]:
        """For each value, its cells. A count that would give a small one away is rounded to tens."""
        if not (known := [np.array(site) for site in sites if site]):
            return [[(WITHHELD, "")] * (len(sites) + 1)] * (_MOST_VALUES + 2)
        exact = mailing.exact_in_total(known, self._least)
        columns = [(np.sum(known, 0), exact) if len(known) == len(sites) else None]
        columns += [(np.array(site), lines_to_tell(site, self._least)) if site else None for site in sites]
        return [
            [self._count(*each, value) if each else (WITHHELD, "") for each in columns] for value in range(len(exact))
        ]

    def _count(self, counts: np.ndarray, exact: np.ndarray, place: int) -> Cell:
        """The cell of the value at `place`, given one column's counts and which of them may be shown exactly."""
        rows, total = int(counts[place]), int(counts.sum())
        if total < self._least:
            return WITHHELD, ""
        if rows < self._least:
            return f"<{self._least:,}" if rows else "0", ""
        if exact[place]:
            return count(rows), percent(rows / total)
        rounded = round(rows, -1)
        share = percent(rounded / total) if total >= _LARGE else ""
        return f"≈{count(rounded)}", share

    def _means(self, sites: Sequence[tuple[int, float, float | None] | None], partial: bool = False) -> list[Cell]:
        """The cells of a mean and a deviation, from each site's rows, mean and deviation, or None.

        The cell for all sites needs every site's figures, unless `partial` says that the others just have no values.
        """

        def cell(parts: Sequence[tuple[int, float, float | None]]) -> Cell:
            # If the small sites are few rows together, subtracting the others from the total would reveal their mean.
            if sum(each[0] for each in parts if each[0] < self._least) < self._least:
                parts = [each for each in parts if each[0] >= self._least]
            if not parts:
                return WITHHELD, ""
            rows, means, deviations = np.array(parts, float).T
            mean = float(np.average(means, weights=rows))
            squares = rows @ (deviations**2 + (means - mean) ** 2)
            return number(mean), "" if np.isnan(squares) else number(float(np.sqrt(squares / (rows.sum() - 1))))

        together = cell(list(filter(None, sites)) if partial or all(sites) else [])
        return [together, *(cell([site] if site else []) for site in sites)]


def _of_zero_and_one(column: dict[str, Any]) -> list[int]:
    """A binary column's counts of zeros, ones and empty cells."""
    known = column["rows"] - column["missing"]
    ones = round(known * column.get("mean", 0))
    return [known - ones, ones, column["missing"]]
