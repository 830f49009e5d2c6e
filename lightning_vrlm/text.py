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

HEAD = 100  # This many rows are enough to tell the separator and the header.
_WIDE = ["utf_16", "utf_16_le", "utf_16_be", "utf_32"]


def encoding_of(content: bytes, code_page: str | None = None) -> str | None:
    """The name of the content's encoding: a form of Unicode, else `code_page` (by default cp1252), else None.

    Only one code page is tried, since a table has too few letters to tell code pages apart.
    """
    candidates = _WIDE if b"\0" in content[:4096] else ["utf_8", code_page or "cp1252"]
    readings = charset_normalizer.from_bytes(content, cp_isolation=candidates, threshold=10)
    # UTF-8 is preferred, since text in another encoding is hardly ever valid UTF-8.
    best = min(readings, key=lambda reading: reading.encoding != "utf_8", default=None)
    return best.encoding if best and "\0" not in content[:256].decode(best.encoding, "ignore") else None


def quote_value(text: str) -> str:
    """Text as a value that Hydra's command line reads back as the same text."""
    is_keyword = text.lower() in ("null", "true", "false", "inf", "nan")
    word = re.fullmatch(r"[A-Za-z][\w.-]*", text, re.ASCII) and not is_keyword
    if word or re.fullmatch(r"0|-?[1-9]\d{0,14}", text, re.ASCII):
        return text

    def escape(match: re.Match[str]) -> str:
        """Escape a quote or `${`, and double the backslashes before either or at the end of the text."""
        backslashes, special = match.groups()
        return 2 * backslashes + ("\\" + special if special else "")

    return '"' + re.sub(r'(\\*)("|\$\{|$)', escape, text) + '"'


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


def tolerate_unencodable_output() -> None:
    """Escape a character that the output cannot encode, such as ρ in a Windows pipe, and do not fail over it."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")


def printable(text: str) -> str:
    """The text itself, or its `repr` if it has characters that a terminal would obey or hide."""
    return text if text.isprintable() else repr(text)


def escape_formula(value: Any) -> Any:
    """Put an apostrophe before text that a spreadsheet would run as a formula. Numbers such as -1 stay as they are."""
    formula = isinstance(value, str) and value.lstrip().startswith(("=", "+", "-", "@"))
    return f"'{value}" if formula and not re.fullmatch(r"[+-]\d*([.,]\d+)?", value) else value
