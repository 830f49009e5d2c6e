"""Turn a file's cells into named columns: find the header, and leave out the rows that hold no data."""

import difflib
import os
import re
from collections import Counter
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from lightning_vrlm.tables.columns import MISSING, Column
from lightning_vrlm.tables.errors import CellError, TableError
from lightning_vrlm.tables.files import Cells, from_frame, read_cells
from lightning_vrlm.tables.options import Plan, name_key
from lightning_vrlm.tables.schema import CATEGORIES
from lightning_vrlm.text import HEAD

_NO_VALUE = {text.lower() for text in (*MISSING, "none", "nil", "unknown")}

_SUMMARY = r"((grand )?totals?|sum|summe|gesamt|average|avg|mean|mittelwert|median|sd|std ?(dev)?|min|max)\.?:?"


@dataclass(frozen=True)
class Table:
    """One file's data, or some of its rows.

    Attributes:
        source: The file's name, for messages.
        columns: The columns, by `name_key`.
        lines: Each row's number in the file.
        notes: How the file was read, and what was left out.
        merged_groups: Maps the key of each rare group to the key of the group that it has joined.
    """

    source: str
    columns: dict[str, Column]
    lines: np.ndarray
    notes: tuple[str, ...]
    merged_groups: dict[str, str] = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.lines)

    def take(self, rows: np.ndarray) -> "Table":
        return replace(self, columns={key: c.take(rows) for key, c in self.columns.items()}, lines=self.lines[rows])

    def column(self, name: Any) -> Column:
        """Return a column by any spelling of its name. Raise a `TableError` if there is none."""
        if (key := name_key(name)) not in self.columns:
            names = [column.name for column in self.columns.values()]
            near = "".join(f" Is it {each!r}?" for each in difflib.get_close_matches(str(name), names, 1))
            raise TableError(
                f"{self.source} has no column {name!r}.{near} It was read as {', '.join(self.notes)}, with the columns "
                f"{names[:30]}."
            )
        return self.columns[key]

    def place(self, column: Column, texts: np.ndarray) -> str | None:
        """Describe the first cell whose text is under the mask `texts`, for a message. Return None if there is none."""
        if not (rows := texts[column.codes]).any():
            return None
        row = int(rows.argmax())
        return f"{self.source}, column {column.name!r}, row {self.lines[row]}: {column.texts[column.codes[row]][:60]!r}"

    def doubt_about_labels(self, column: Column, plan: Plan) -> CellError | None:
        """Return the doubt about a column of sites or groups, if there is one.

        Such a column may be mostly empty, since a merged cell that is saved as CSV keeps its value only in its first
        row.
        """
        empty = int(column.texts.matches("")[column.codes].sum())
        if 2 * empty <= len(self) or (column.counts.max(initial=0) > 3 and plan.site is None):
            return self.doubt_about_na(column, plan)
        message = (
            f"The column {column.name!r} is empty in {empty:,} of {len(self):,} rows. Fill them in, or if its cells "
            "were merged in a workbook, pass the workbook itself."
        )
        return CellError(message, f"The column {column.name!r} is empty in most rows. That site's message says more.")

    def doubt_about_na(self, column: Column, plan: Plan) -> CellError | None:
        """Return a doubt if NA stands among other codes in a target, group or site, and no option says what it is."""
        declared = plan.declared(column.name)
        told = [text.lower() for text in (*plan.missing, *plan.not_missing, *(declared.enum or ()))]
        if not column.texts.has_code_na or declared.missing is not None or "na" in told:
            return None
        message = (
            f"In the column {column.name!r}, 'NA' may be a code like the others or a missing value. For a code add "
            f"{plan.line('not_missing', 'NA')}; for a missing value add {plan.line('missing', 'NA')}"
        )
        return CellError(message, message)


def read_table(source: str | os.PathLike[str] | pd.DataFrame | Table, plan: Plan) -> Table:
    """Read a CSV, TSV, Excel or Parquet file, or a data frame, as a table that `Encoding`'s methods accept.

    Those methods also take paths and data frames. Call this first to read a file only once.

    - Text may have commas, semicolons, tabs, bars or spaces between its cells, and be in UTF-8, UTF-16, UTF-32 or
      Windows-1252.
    - In a workbook, a merged cell counts in each of its rows, and hidden sheets are passed over. A formula counts as
      empty unless a spreadsheet program has saved its result.
    - Titles, empty rows, repeated headers, rows of units or labels, notes, and closing totals or averages are skipped.
    - In names, letter case, spacing and underscores do not matter. A repeated column is dropped if it is a copy, and
      otherwise numbered.
    - Numbers may have either decimal mark, thousands separators, and currency and percent signs.
    - A file may have 10 million rows, 2,000 columns, 2 billion cells and 4 GiB, unpacked. A sheet of an `.xlsx` file
      may span 100 million cells, or 5 million if it is nearly empty.

    Args:
        source: A file's path, or a data frame. A table that was already read is returned as it is.
        plan: The options. The target's name helps to find the header, the separator and the sheet.

    Raises:
        TableError: If the file is missing, damaged, too large or ambiguous.
    """
    if isinstance(source, Table):
        return source
    name = "The data frame" if isinstance(source, pd.DataFrame) else str(source)
    try:
        found = from_frame(source) if isinstance(source, pd.DataFrame) else read_cells(Path(source).expanduser(), plan)
        return _table(name, found, plan)
    except (TableError, OSError) as error:
        raise TableError(f"{name}: {error}") from error


def _table(source: str, found: Cells, plan: Plan) -> Table:
    notes = [found.form]
    names, cells = (found.names, found.cells) if found.names is not None else _below_header(found, plan, notes)
    if found.names is None and not notes[-1].startswith("no header"):
        names, cells = _with_second_header(names, cells, plan, notes)
    if not len(cells):
        raise TableError("It has no rows of data.")
    columns = [Column.of(name, cells[place], plan.declared(name)) for place, name in enumerate(names)]
    filled = np.array([~column.texts.matches("")[column.codes] for column in columns])
    rows = np.flatnonzero(_data_rows(columns, filled, cells.index.to_numpy(), notes))
    if not len(rows):
        raise TableError("It has no rows of data.")
    lines = cells.index.to_numpy()[rows]
    # A row with a cell too many has spilled into a column that has no name.
    last = max(place for place, name in enumerate(names) if name)
    for column, spilled in zip(columns[last + 1 :], filled[last + 1 :, rows], strict=True):
        if spilled.sum() > 0 and found.separator and (spilled.mean() < 0.5 or found.separator == ","):
            raise TableError(
                f"Row {lines[spilled.argmax()]} has more cells than the header, the last being "
                f"{column.texts[column.codes[rows[spilled.argmax()]]][:60]!r}. Quote the cells that hold "
                f"{found.separator!r}, or name that column."
            )
    # A column without a name is an index. One may be named `index` or `Unnamed: 0`, if it was read and saved again.
    kept = [c for c in columns if not re.fullmatch(r"(unnamed: \d+( \d+)?)?", name_key(c.name))]
    if len(rows) < len(cells):  # Read again, so that the words of skipped rows do not count.
        places = {id(column): place for place, column in enumerate(columns)}
        kept = [Column.of(c.name, cells.iloc[rows, places[id(c)]], plan.declared(c.name)) for c in kept]
    return Table(source, _with_decimal_marks(_distinct(kept, plan, notes), found, plan), lines, tuple(notes))


def _below_header(found: Cells, plan: Plan, notes: list[str]) -> tuple[list[str], pd.DataFrame]:
    """Find the header among the first rows, or name the columns if there is none. Return the names and the body."""
    head = [[cell.strip().strip("\ufeff\u200b") for cell in row] for row in found.cells.head(HEAD).to_numpy().tolist()]
    filled = [sum(map(bool, row)) for row in head]
    if not any(filled):
        raise TableError("It is empty.")
    wide = [row for row, count in enumerate(filled) if 2 * count > max(filled)]
    # A title or a row of units may be wide too, so the row that names the target is preferred.
    naming = [row for row in wide[:20] if name_key(plan.target) in map(name_key, head[row])]
    first = max(naming, key=filled.__getitem__) if naming and not _is_number(str(plan.target)) else wide[0]
    used = [place for place in range(len(head[0])) if any(head[row][place] for row in wide)]
    given = list(plan.columns)
    inputs = [name for name in given if name_key(name) != name_key(plan.target)]
    if given and Counter(name_key(c) for c in head[first] if c) in [Counter(map(name_key, n)) for n in (given, inputs)]:
        given = []
    elif given or ((not naming or _is_number(str(plan.target))) and _is_data(head[first], [head[row] for row in wide])):
        # Columns go by their places, so that an empty one does not shift the others.
        width = found.lengths[first] if first < len(found.lengths) else used[-1] + 1
        places = range(0 if found.separator else used[0], max(width, used[-1] + 1))
        given = inputs if len(inputs) == len(places) else given
        if not given or used[-1] - places[0] < len(given) <= len(places):
            used = list(places[: len(given) or used[-1] + 1 - places[0]])
        if given and len(given) != len(used):
            raise TableError(f"It has {len(used)} columns, but `data.columns` names {len(given)}.")
        if given and not _is_data(head[first], [head[row] for row in wide], unsure=True):
            raise TableError(f"Row {first + 1} looks like a header, but is not `data.columns`. Leave that option out.")
        names = dict(zip(used, given or map(str, range(1, len(used) + 1)), strict=True))
        notes.append("no header" if given else "no header, so columns are numbered from 1 (`data.columns` names them)")
        return [names.get(place, "") for place in range(len(head[0]))], found.cells.iloc[first:]
    if titles := sum(map(bool, filled[:first])):
        noun = "rows" if titles > 1 else "row"
        notes.append(f"{titles} title {noun} skipped")
    header = [head[first][0].lstrip("#").strip(), *head[first][1:]]
    body = {found.lengths[row] for row in wide if first < row < len(found.lengths)}
    if body and body == {found.lengths[first] + 1} and any(head[row][found.lengths[first]] for row in wide):
        first_cells = [head[row][0] for row in wide if row > first]
        if first_cells == [str(number + 1) for number in range(len(first_cells))]:
            header = ["", *header[:-1]]  # R gives its row names no heading.
    return header, found.cells.iloc[first + 1 :]


def _with_second_header(
    names: list[str], cells: pd.DataFrame, plan: Plan, notes: list[str]
) -> tuple[list[str], pd.DataFrame]:
    """Skip up to two rows of units or labels. They complete a heading that spans several columns."""
    for _ in range(2):
        first, *rest = [[cell.strip() for cell in row] for row in cells.head(HEAD).to_numpy().tolist()] or [[]]
        if not _is_second_header(first, rest) or list(map(name_key, first)) == list(map(name_key, names)):
            break
        names, top = list(names), ""
        for place, (name, below) in enumerate(zip(list(names), first, strict=True)):
            top = name or top
            spans = not name or (names[place + 1 : place + 2] == [""] and bool(first[place + 1]))
            if plan.is_target(below) and not any(map(plan.is_target, names)):
                names[place] = below
            elif spans and below and not plan.is_target(name):
                names[place] = f"{top} {below}".strip()
        notes.append(f"row {cells.index[0]} skipped as a second header")
        cells = cells.iloc[1:]
    return names, cells


def _is_second_header(row: list[str], rest: list[list[str]]) -> bool:
    """Whether a row has words above columns of numbers, no number there, and no value that recurs in its column."""
    words = 0
    for place, cell in enumerate(row):
        below = [other[place] for other in rest if other[place]]
        numeric = sum(map(_is_number, below)) >= max(3, 0.8 * len(below))
        if cell.lower() in _NO_VALUE:
            continue
        if cell in below or (numeric and re.fullmatch(r"[<>≤≥=$€£+−( -]*\d[\d.,% )]*", cell)):
            return False
        words += numeric
    return words > 0


def _is_number(cell: str) -> bool:
    return re.fullmatch(r"[+-]?[\d.,]*\d[\d.,]*([eE][+-]?\d+)?", cell) is not None


def _is_data(first: list[str], rows: list[list[str]], unsure: bool = False) -> bool:
    """Whether the first row has numbers where the others do. `unsure` is the answer if they have none."""
    numeric = [place for place in range(len(first)) if 2 * sum(_is_number(row[place]) for row in rows) > len(rows)]
    cells = [cell for cell in first if cell]
    if len(cells) > 2 and cells == [str(number) for number in range(len(cells))]:  # pandas' default names
        return False
    if not numeric:
        return unsure
    return 2 * sum(_is_number(first[place]) or first[place] in ("", "?") for place in numeric) > len(numeric)


def _data_rows(columns: list[Column], filled: np.ndarray, lines: np.ndarray, notes: list[str]) -> np.ndarray:
    """Mark the rows that hold data, and not a repeated header, a note or a total. `filled` is [columns, rows]."""
    counts = filled.sum(0)
    named = [column for column in columns if column.name]
    keep = counts > 0
    headers = sum(c.texts.among([c.name])[c.codes].astype(np.int16) for c in named)
    skipped = keep & (headers == len(named))
    if len(named) > 2:  # A note fills only the first cell, and with words.
        leftmost = columns[int(filled.any(1).argmax())]
        is_note = leftmost.texts.matches(r"(?s).*[^\d\W].*|\x1a") & ~leftmost.texts.numerals & ~leftmost.texts.markers
        is_note[leftmost.codes[counts > 1]] = False  # A text that fuller rows have too is a category.
        skipped |= (counts == 1) & is_note[leftmost.codes]
    last = np.flatnonzero(keep & ~skipped)[1:][-5:]
    for row in last[::-1]:  # Closing totals and averages have labels of their own, and at most notes below them.
        label = columns[int(filled[:, row].argmax())]
        if re.fullmatch(_SUMMARY, label.texts[label.codes[row]], re.I) and label.texts.counts[label.codes[row]] == 1:
            skipped[row:] |= keep[row:]
        elif counts[row] == counts.max():
            break
    if skipped.any():
        noun = "rows" if skipped.sum() > 1 else "row"
        notes.append(f"{noun} {', '.join(map(str, lines[skipped][:5]))} skipped as no data")
    return keep & ~skipped


def _distinct(columns: list[Column], plan: Plan, notes: list[str]) -> dict[str, Column]:
    """Return the columns by key. One with a repeated name is dropped if it is a copy, and else numbered."""
    found: dict[str, Column] = {}
    keys = [name_key(column.name) for column in columns]
    # Names such as T and t are numbered by their spelling, since the sites may order them differently.
    for column in sorted(columns, key=lambda each: (keys.index(name_key(each.name)), each.name)):
        key, name, number = name_key(column.name), column.name, 1
        while key in found and not found[key].texts.array.take(found[key].codes).equals(
            column.texts.array.take(column.codes)
        ):
            if key in map(name_key, (*plan.named, plan.site)):
                raise TableError(
                    f"Two columns are named {column.name!r}, and their cells differ. Rename or remove one."
                )
            number += 1
            name = f"{column.name} ({number})"
            key = name_key(name)
        if key in found or number > 1:
            notes.append(f"a second {column.name!r} " + ("dropped as a copy" if key in found else f"named {name!r}"))
        found.setdefault(key, replace(column, name=name))
    return found


def _with_decimal_marks(columns: dict[str, Column], found: Cells, plan: Plan) -> dict[str, Column]:
    """Set each column's decimal mark: the one that it shows, else the one that the options and the others agree on."""
    shown = {key: column.texts.marks_shown() for key, column in columns.items()}
    excluded = set(map(name_key, plan.exclude))
    codes = {key for key in columns if key in excluded or plan.declared(key).kind == CATEGORIES}
    in_file = set().union(*(marks for key, marks in shown.items() if key not in codes))
    for key, column in columns.items():
        texts = column.texts
        dotted = not (texts.two_sided.any() and (texts.two_sided & texts.matches(".*,.*")).any())
        if len(shown[key]) == 1:
            texts.mark = min(shown[key])
        elif dotted and found.separator is None:  # The format stores numbers, and we wrote them out.
            texts.mark = "."
        elif len(in_file) == 1:
            texts.mark = min(in_file) if plan.decimal in (None, *in_file) else None
        elif plan.decimal or not dotted or found.separator == ";" or shown[key]:
            texts.mark = plan.decimal
        else:
            texts.mark = "."
            texts.guessed = found.separator != ","
    return columns
