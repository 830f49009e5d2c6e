"""Users' text: decoding it, finding its separator, and writing it out safely."""

import csv
import io
import re
import sys
from collections import Counter
from collections.abc import Callable
from contextlib import suppress
from itertools import islice
from typing import Any

import charset_normalizer

HEAD = 100  # rows that are enough to tell the separator and the header
_ENCODINGS = ["utf_8", "utf_16", "utf_16_le", "utf_16_be", "utf_32", "cp1252", "latin_1"]


def encoding_of(content: bytes) -> str | None:
    """The encoding of a table, or None if it is no text."""

    def start(encoding: str) -> str:
        return content[: 2**16].decode(encoding, "ignore")

    readings = charset_normalizer.from_bytes(content, cp_isolation=_ENCODINGS, threshold=2)
    # The library ranks them as prose, but a table is mostly ASCII.
    found = min((reading.encoding for reading in readings), key=lambda name: _unusual(start(name)), default=None)
    return None if found is None or "\0" in start(found)[:256] else found


def _unusual(text: str) -> float:
    return len(re.sub(r"[ -~\t\r\n]+", "", text)) / max(len(text), 1)


def separator_of(sample: str, bonus: Callable[[str, list[list[str]]], float]) -> tuple[str, list[list[str]]]:
    """The separator that splits a table's first rows most evenly, and those rows.

    `bonus` adds what the caller knows of the cells to a separator's evenness, which lies between 0 and 1.
    """
    heads = {mark: _head(sample, mark) for mark in "\t;|, "}
    separator = max(heads, key=lambda mark: _evenness(heads[mark]) + bonus(mark, heads[mark]))
    return separator, heads[separator]


def _head(sample: str, separator: str) -> list[list[str]]:
    rows: list[list[str]] = []
    with suppress(csv.Error):  # Under the wrong separator, a quote may never close.
        rows.extend(islice(csv.reader(io.StringIO(sample, None), delimiter=separator, skipinitialspace=True), HEAD))
    return rows


def _evenness(rows: list[list[str]]) -> float:
    """The share of the rows that have the commonest number of cells, if that is more than one, to the nearest fifth."""
    widths = Counter(len(row) for row in rows if any(row) and len(row) > 1)
    return round(5 * max(widths.values(), default=0) / max(sum(map(any, rows)), 1)) / 5


def print_anything() -> None:
    """Escape a character that the output cannot encode, such as ρ in a Windows pipe, and do not fail over it."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")


def escape_formula(value: Any) -> Any:
    """An apostrophe keeps a spreadsheet from running text as a formula."""
    return f"'{value}" if isinstance(value, str) and value.lstrip().startswith(("=", "+", "-", "@")) else value
