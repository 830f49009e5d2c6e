"""Turn text into rows of cells, and cells into numbers, as NumPy, pandas, spreadsheets and people write them."""

import csv
import math
import re
import unicodedata
from collections.abc import Iterable, Iterator
from functools import lru_cache
from itertools import chain, count, islice
from typing import NamedTuple, TextIO

from lightning_vrlm.graphs.assumption import MAX_AGENTS
from lightning_vrlm.text import separator_of

HEAD = 40  # Rows that are enough to tell a table's separator and layout.
_LONGEST_LINE = 64 * MAX_AGENTS
# A comment, a rule or an empty row. Cells such as #N/A and labels such as #1 do not start a comment.
_NO_DATA = re.compile(r'[\s,;"\[\]]*(#(?!N/A|[A-Z/0]+[!?]|\d+[,;\t])|%|//|sep=)|[-=+|:,;"\[\]\s]*$')
_END_COMMENT = re.compile(r'\s#(?![\dA-Z])[^"]*$|\s#\w+ [^,;"\t]*$')
_BRACKETS = re.compile(r"^\s*(?:\w+\()?\[+(.*?)\]+\)?,?\s*$")
_ATTRIBUTES = re.compile(r"\{.*\}\s*$")
_WEIGHT = re.compile(r"""['"]weight['"]: (?:[\w.]+\()?([^,})]+)""")
_WORD = re.compile(r'"([^"]*)"|(\([^()]*\)|\S+)')


class Line(NamedTuple):
    """A line of a file, numbered from 1."""

    number: int
    text: str


class Row(NamedTuple):
    """A line that is split only on demand, since a large matrix's cells take many times the memory of its text."""

    line: int
    text: str
    separator: str
    margin: int = 0

    @property
    def cells(self) -> list[str]:
        """The cells, without the table's empty left margin and without empty cells at the end."""
        cells = _split(self.text, self.separator)
        while cells and not cells[-1]:
            cells.pop()
        return cells if any(cells[: self.margin]) else cells[self.margin :]

    @property
    def span(self) -> int:
        """The number of cells, counting the empty ones at the end."""
        return len(_split(self.text, self.separator)) - self.margin

    def with_cells(self, cells: list[str]) -> "Row":
        """The same line, holding other cells."""
        return Row(self.line, "\x1f".join(cells), "\x1f")


def read_lines(text: TextIO) -> Iterator[Line]:
    """Yield the lines that are not blank, one at a time."""
    for line_number in count(1):
        line = text.readline(_LONGEST_LINE)
        if not line:
            return
        if len(line) == _LONGEST_LINE:
            raise ValueError(f"Line {line_number} is too long to be a row for at most {MAX_AGENTS:,} agents.")
        if not line.isascii():
            line = unicodedata.normalize("NFKC", re.sub("[\ufeff\u200b]", "", line))
        if line.strip(" \t\r\n\x1a"):
            yield Line(line_number, line.rstrip("\r\n\x1a"))


def read_rows(lines: Iterable[Line]) -> tuple[list[Row], Iterator[Row]]:
    """Return a table's first rows, and an iterator over the rest, leaving out comments and empty rows."""
    data = (Line(line.number, _undecorated(line.text)) for line in lines if not _NO_DATA.match(line.text))
    head = list(islice(data, HEAD))
    separator, _ = separator_of("\n".join(re.sub(r"\([^()]*\)", "x", line.text) for line in head), _separator_bonus)
    filled = ([column for column, cell in enumerate(_split(line.text, separator)) if cell] for line in head)
    margin = min((columns[0] for columns in filled if len(columns) > 1), default=0)
    rows = (Row(line.number, line.text, separator, margin) for line in chain(head, data))
    return list(islice(rows, HEAD)), rows


@lru_cache(maxsize=4096)
def number(cell: str) -> float | None:
    """Return a cell's value if it is a finite number: 0.25, 0,25, 2.5e-1, 25%, 1/4 or TRUE."""
    try:
        value = float(cell)
    except ValueError:
        cell = re.sub("[−–]", "-", cell).replace("⁄", "/").replace(",", ".").strip("'=\"").lower()
        if cell in ("true", "false"):
            return float(cell == "true")
        if cell.startswith("(") and cell.endswith(")") and re.fullmatch(r"\d\.\d+%?", cell[1:-1]):
            cell = f"-{cell[1:-1]}"
        top, slash, bottom = (f"{cell[:-1]}/100" if cell.endswith("%") else cell).partition("/")
        try:
            value = float(top) / (float(bottom) if slash else 1)
        except (ValueError, ZeroDivisionError):
            return None
    # Python reads 1_2 as twelve, but in a table it is a label.
    return value if math.isfinite(value) and "_" not in cell else None


def is_data(cells: list[str]) -> bool:
    """Whether a row is mostly numbers, so that a typing error in it is reported instead of passing for a title."""
    values = [number(cell) for cell in islice(filter(None, cells), HEAD)]
    if values and values[0] is None:
        values = values[1:]
    return bool(values) and 2 * values.count(None) <= len(values)


def label(cell: str) -> str:
    """Return a node's name, with one spelling for a whole number: `numpy.savetxt` writes node 1 as 1.000e+00."""
    value = number(cell)
    return str(int(value)) if value is not None and value.is_integer() and not cell.isdigit() else cell


def _undecorated(line: str) -> str:
    """Drop a closing comment and a printed array's brackets, and reduce networkx's attributes to the weight."""
    if "{" in line and (attributes := _ATTRIBUTES.search(line)):
        weight = _WEIGHT.search(attributes[0])
        return line[: attributes.start()] + (weight[1] if weight else "1")
    return _BRACKETS.sub(r"\1", _END_COMMENT.sub("", line) if "#" in line else line)


def _split(line: str, separator: str) -> list[str]:
    if separator == " ":
        return [quoted or bare for quoted, bare in _WORD.findall(line)] if '"' in line or "(" in line else line.split()
    try:
        return [cell.strip() for cell in next(csv.reader([line], delimiter=separator, skipinitialspace=True))]
    except csv.Error as error:
        raise ValueError(f"The line that starts {line[:30]!r} is not a table's row ({error}).") from error


def _separator_bonus(separator: str, rows: list[list[str]]) -> float:
    """Score a separator by the share of cells that it turns into numbers.

    In '0,5 0,5' both marks split evenly. The one that gives numbers, and leaves no other mark in them, is meant.
    """
    cells = [cell.strip() for row in rows for cell in row[:HEAD] if cell.strip()]
    whole = sum(number(cell) is not None and not cell.endswith(",") for cell in cells) / max(len(cells), 1)
    return whole**3 - 0.1 * (separator == " ")
