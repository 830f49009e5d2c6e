"""The messages with which sites agree on their columns, as tables and sentences for the preview.

A data owner decides by these lines, so they show every value of a message, rounded only for display.
"""

from collections.abc import Iterable, Sequence
from typing import Any

from tabulate import tabulate

from lightning_vrlm.text import printable

_COUNTS = {"present": "Filled", "distinct": "Distinct", "words": "Words", "dates": "Dates", "singles": "Unique"}
_TRAITS = {
    "measured": "numbers",
    "whole": "no fractions",
    "padded": "leading zeros",
    "counting": "numbers the rows",
    "prose": "free text",
    "coded": "codes",
    "serial": "identifiers",
    "annotated": "numbers with units",
    "large": "all above 10,000",
    "natural": "from 0 up",
    "tailed": "crowded near 0",
    "tested_apart": "has test tables",
    "missing": "has empty cells",
    "below": "has bounds such as <1",
    "above": "has bounds such as >1",
    "comma": "decimal comma",
    "dropped": "rare rows left out",
    "changed": "rare cells changed",
}
_WIDEST_CELL = 48  # characters


def describe(message: Any) -> list[str]:
    """The lines for one site's part of a message, which `tables.disclosure.Exchange` has made."""
    if not message:
        return []
    if isinstance(message, list):
        return [
            "These names, of its common classes or of columns that have rare values or are in doubt:",
            *map(_indented, message),
            "",
        ]
    if "covariances" in message and "share" in message and not isinstance(message["covariances"], dict):
        return _trend(message)
    first = next(iter(message.values()))
    if isinstance(first, list):
        rows = [[column, ", ".join(f"{sign:g}" for sign in signs)] for column, signs in message.items()]
        return ["The numbers that stand for a missing value:", *_table(["Column", "Numbers"], rows)]
    return _shapes(message) if "distinct" in first else _values(message)


def _shapes(columns: dict[str, dict[str, Any]]) -> list[str]:
    rows = [[shape["name"], *(f"{shape[key]:,}" for key in _COUNTS), _traits(shape)] for shape in columns.values()]
    titles = ["Column", *_COUNTS.values(), "Form"]
    return ["The form of each column, with its cells counted in tens:", *_table(titles, rows)]


def _values(columns: dict[str, dict[str, Any]]) -> list[str]:
    numbers, categories, remarks = [], [], []
    for key, values in columns.items():
        column = key.strip() or "(the groups)"
        if moments := values["numbers"]:
            logs = values["logs"]
            of_logs = f"{logs['mean']:g} ± {logs['deviation']:g}, of {_rows(logs['count'])}" if logs else ""
            sizes = (f"{size:.6g}" for size in (moments["mean"], moments["deviation"], values["reach"]))
            numbers.append([column, _rows(moments["count"], moments["support"]), *sizes, of_logs])
        for category in values["categories"].values():
            categories.append([column, category["spelling"], _rows(category["rows"], category["support"])])
        if values["unnamed"]:
            categories.append([column, "(others, not named)", _rows(values["unnamed"])])
        if remark := _remarks(values):
            remarks.append([column, remark])
    lines = []
    if numbers:
        titles = ["Column", "From", "Mean", "Deviation", "Within ±", "Logarithms"]
        lines += ["The mean and the spread of each column of numbers:", *_table(titles, numbers)]
    if categories:
        lines += ["The common categories:", *_table(["Column", "Category", "In"], categories)]
    if remarks:
        lines += ["Remarks on the columns:", *_table(["Column", "Remark"], remarks)]
    return lines


def _remarks(values: dict[str, Any]) -> str:
    remarks = [_traits({key: value for key, value in values.items() if key != "day_first"})]
    if values["day_first"] is not None:
        remarks.append("the day comes first" if values["day_first"] else "the month comes first")
    remarks += [f"{sign:g} means missing" for sign in values["sentinels"]]
    if values["rows"]:
        remarks.append(f"{_rows(values['rows'])} to train on")
    return ", ".join(filter(None, remarks))


def _trend(trend: dict[str, Any]) -> list[str]:
    share = "" if trend["share"] is None else f", of which {trend['share']:.1%} are of the second class"
    rows = [[str(number), *(f"{each:.4g}" for each in row)] for number, row in enumerate(trend["covariances"], 1)]
    targets = len(rows[0]) - 1 if rows else 0
    titles = ["Input", *([f"Class {number}" for number in range(targets)] if targets > 1 else ["Target"])]
    intro = (
        f"How each encoded input varies with the target in {_rows(trend['rows'])}{share}. This finds flipped labels:"
    )
    return [intro, *_table(titles, rows)]


def _traits(answers: dict[str, Any]) -> str:
    return ", ".join(_TRAITS.get(name, name) for name, answer in answers.items() if answer is True)


def _rows(count: int, subjects: int | None = None) -> str:
    return f"{count:,} rows" if subjects in (None, count) else f"{count:,} rows of {subjects:,} subjects"


def _table(titles: Sequence[str], rows: Iterable[Sequence[str]]) -> list[str]:
    cells = [[printable(cell) for cell in row] for row in rows]
    text = tabulate(cells, titles, disable_numparse=True, maxcolwidths=_WIDEST_CELL) if cells else ""
    return [*(f"  {line}" for line in text.splitlines()), ""]


def _indented(text: str) -> str:
    return f"  {printable(text)}"
