"""Read a file's cells as text, before anything is known of titles, headers or types.

The format is told from the content. A Parquet file's size is checked against the limits in `options` before its cells
are read.
"""

import csv
import io
import re
import zipfile
from pathlib import Path
from typing import NamedTuple

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
from python_calamine import CalamineError

from lightning_vrlm.tables.errors import TableError
from lightning_vrlm.tables.options import MOST_BYTES, MOST_COLUMNS, MOST_ENTRIES, MOST_ROWS, Plan, name_key
from lightning_vrlm.tables.workbooks import read_sheet
from lightning_vrlm.text import HEAD, encoding_of, separator_of

WORKBOOKS = ".xlsx", ".xlsm", ".xls", ".xlsb", ".ods"
SUFFIXES = ".csv", ".tsv", ".tab", ".txt", ".data", ".test", ".parquet", ".pq", *WORKBOOKS
_SPARE = 4  # empty columns at the end that are still read


class Cells(NamedTuple):
    """A file's cells as text.

    Attributes:
        cells: The cells. The index counts the file's rows from 1.
        form: The file's format, in words for the user.
        names: The header, if the format keeps it apart from the rows.
        separator: The separator, for delimited text.
        lengths: The number of cells that each of the first rows was written with.
    """

    cells: pd.DataFrame
    form: str
    names: list[str] | None = None
    separator: str | None = None
    lengths: tuple[int, ...] = ()


def read_cells(path: Path, plan: Plan) -> Cells:
    if not path.is_file():
        raise TableError("There is no such file. Check the path.")
    if path.stat().st_size > MOST_BYTES:
        raise TableError(f"It is larger than {MOST_BYTES / 2**30:.0f} GiB. Keep fewer rows or columns.")
    with path.open("rb") as file:
        start = file.read(4)
    if start.startswith((b"\x1f\x8b", b"BZh9", b"\xfd7zX", b"\x28\xb5\x2f\xfd")):  # gzip, bzip2, xz and zstd
        raise TableError("It is compressed. Unpack it first.")
    try:
        if start == b"PAR1":
            described = pq.read_metadata(path)
            _check_size(described.num_rows, described.num_columns)
            return from_frame(pd.read_parquet(path, dtype_backend="pyarrow"))._replace(form="Parquet")
        if start in (b"PK\x03\x04", b"\xd0\xcf\x11\xe0"):  # A zip archive, or the container of an .xls file.
            return _workbook(path, plan)
        return _delimited(path, plan)
    except (pa.ArrowException, CalamineError, zipfile.BadZipFile, csv.Error, UnicodeError) as error:
        raise TableError(f"It is damaged, or is no table ({error}). Save it again as CSV, Excel or Parquet.") from error


def from_frame(frame: pd.DataFrame) -> Cells:
    _check_size(*frame.shape)
    frame = frame.reset_index() if any(frame.index.names) and frame.index.name not in frame.columns else frame
    cells = pd.DataFrame({place: _as_text(frame.iloc[:, place]) for place in range(frame.shape[1])})
    return Cells(cells.set_axis(range(1, len(cells) + 1)), "a data frame", list(map(str, frame.columns)))


def _as_text(column: pd.Series) -> pd.Series:
    if isinstance(column.dtype, pd.SparseDtype):
        column = column.sparse.to_dense()
    if pd.api.types.infer_dtype(column) in ("bytes", "mixed"):
        column = column.map(lambda cell: cell.decode(errors="backslashreplace") if isinstance(cell, bytes) else cell)
    if column.dtype.kind == "f" and (whole := column.dropna()).abs().lt(2**53).all() and whole.round().eq(whole).all():
        column = column.astype("Float64").astype("Int64")  # Missing values make floats of identifiers, such as 1e+15.
    if column.dtype.kind in "fiu":  # Arrow's shortest spelling is quick, and reads back as the same number.
        column = pd.Series(pd.arrays.ArrowStringArray(pa.array(column, from_pandas=True).cast(pa.large_string())))
    return column.astype("string[pyarrow]").fillna("").reset_index(drop=True)


def _check_size(rows: int, columns: int) -> None:
    if rows > MOST_ROWS + HEAD or columns > MOST_COLUMNS:
        found = f"{columns:,} columns" if columns > MOST_COLUMNS else f"{rows:,} rows"
        raise TableError(f"It has {found}, and the most is {MOST_ROWS:,} rows of {MOST_COLUMNS:,} columns. Keep fewer.")
    if rows * columns > MOST_ENTRIES:
        raise TableError(
            f"It has {rows * columns:,} cells, and the most is {MOST_ENTRIES:,}. Keep fewer rows or columns."
        )


def _workbook(path: Path, plan: Plan) -> Cells:
    name, rows = read_sheet(path, plan)
    _check_size(len(rows), len(rows[0]))
    return Cells(pd.DataFrame(rows, range(1, len(rows) + 1), dtype="string[pyarrow]"), f"the sheet {name!r}")


def _count_lines(content: bytes) -> int:
    """Count line ends: a line feed, a carriage return or both, in characters of one, two or four bytes."""
    both = max(content.count(b"\r" + bytes(gap) + b"\n") for gap in (0, 1, 3))
    return content.count(b"\n") + content.count(b"\r") - both


def _delimited(path: Path, plan: Plan) -> Cells:
    content = path.read_bytes()
    lines = _count_lines(content)
    _check_size(lines, 0)
    encoding = encoding_of(content, plan.encoding)
    # Four letters in a row from outside ASCII are no Western word, but another alphabet read with the wrong code page.
    if encoding is None or (encoding == "cp1252" and not plan.encoding and re.search(rb"[\x80-\xff]{4}", content)):
        raise TableError(
            f"It is neither Unicode nor {plan.encoding or 'Western European'} text. Save it as CSV in UTF-8, or name "
            "its encoding, such as data.encoding=cp1251 for Cyrillic or data.encoding=cp932 for Japanese."
        )
    encoding = "utf_8_sig" if encoding in ("utf_8", "ascii") else encoding
    sample = content[: 2**22].decode(encoding, "ignore")
    target = "" if str(plan.target).isdigit() else name_key(plan.target)

    def bonus(mark: str, rows: list[list[str]]) -> float:
        """Cells may hold another separator in every row. Then the one that sets the target's name apart is meant."""
        return 0.01 * any(target and target in map(name_key, row) for row in rows[:20]) - 0.5 * (mark == " ")

    separator, head = separator_of(sample, bonus)
    width = max(map(len, head), default=0)
    if not width:
        raise TableError("It is empty.")
    used = max(len(plan.columns), *(place + 1 for row in head for place, cell in enumerate(row) if cell.strip()), 1)
    if width > used + _SPARE:  # A spreadsheet ends each line with a separator for every column that was ever touched.
        mark = re.escape(separator)
        text = re.sub(rf"(?<!{mark}){mark}{{{_SPARE},}}+(?=[\r\n]|\Z)", "", content.decode(encoding))
        content = text.encode(encoding)
        width = used + _SPARE
        head = [row[:width] for row in head]
    _check_size(lines, used)
    try:
        cells = pd.read_csv(
            io.BytesIO(content),
            sep=separator,
            encoding=encoding,
            names=range(width + 1),  # One to spare, for a separator at the end of a later line.
            index_col=False,
            dtype="string[pyarrow]",
            na_filter=False,
            skip_blank_lines=False,
            skipinitialspace=True,
        ).fillna("")
    except pd.errors.ParserError as error:
        cause = re.sub(r"^.*C error: ", "", str(error)).strip()
        raise TableError(
            f"It cannot be split into cells ({cause}). Close every quote, and quote cells that hold {separator!r}."
        ) from error
    form = f"{encoding.replace('_sig', '').replace('_', '-')} text, separated by {separator!r}"
    return Cells(cells.set_axis(range(1, len(cells) + 1)), form, None, separator, tuple(map(len, head)))
