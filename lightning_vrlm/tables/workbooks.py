"""Read a workbook's table as it looks on the screen. An .xlsx file's size is checked before its cells are read."""

import posixpath
import re
import zipfile
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

from python_calamine import CalamineSheet, CalamineWorkbook, SheetVisibleEnum

from lightning_vrlm.tables.errors import TableError
from lightning_vrlm.tables.options import MOST_BYTES, MOST_SHEET_CELLS, Plan, name_key
from lightning_vrlm.text import HEAD

_FILLED_CELL = re.compile(rb'<(?:\w+:)?c [^>]*?\br=["\']([A-Z]{1,3})(\d+)["\'][^>]*(?<!/)>')


def read_sheet(path: Path, plan: Plan) -> tuple[str, list[list[str]]]:
    """Return the name and the rows of the sheet with the table. A hidden one is read only if `plan.sheet` names it."""
    with path.open("rb") as file:
        size = sum(entry.file_size for entry in zipfile.ZipFile(file).infolist()) if zipfile.is_zipfile(file) else 0
        if size > MOST_BYTES:
            raise TableError(
                f"It unpacks to {size / 2**30:,.0f} GiB, and the most is {MOST_BYTES // 2**30}. Keep less."
            )
        file.seek(0)
        book = CalamineWorkbook.from_filelike(file)
    visible = [each.name for each in book.sheets_metadata if each.visible == SheetVisibleEnum.Visible]
    named = [name for name in book.sheet_names if name_key(name) == name_key(plan.sheet)]
    names = named if plan.sheet is not None and named else visible
    _check_extents(path, names)
    sheets = {name: sheet for name in names if (sheet := book.get_sheet_by_name(name)).height}
    if plan.sheet is not None:
        chosen = [name for name in named if name in sheets]
    else:
        heads = {name: {name_key(c) for row in s.to_python(nrows=HEAD) for c in row} for name, s in sheets.items()}
        tables = [name for name in sheets if sheets[name].width > 1]
        holding = [name for name in tables if name_key(plan.target) in heads[name]] or tables
        # A dictionary of the columns names the target too, but in a narrower sheet.
        chosen = [name for name in holding if sheets[name].width == max(sheets[each].width for each in holding)]
    if len(chosen) != 1:
        raise TableError(f"Its sheets are {visible}. Name the one with the table, as `data.sheet`.")
    return chosen[0], _rows(sheets[chosen[0]])


def _rows(sheet: CalamineSheet) -> list[list[str]]:
    rows = [[_text(cell) for cell in row] for row in sheet.to_python(skip_empty_area=False)]
    # A merged cell shows its value beside all its rows. Across columns it is a title or a shared heading.
    for (top, left), (bottom, _) in sheet.merged_cell_ranges or ():
        if rows and left < len(rows[0]):
            for row in rows[top + 1 : bottom + 1]:
                row[left] = rows[top][left]
    return rows


def _text(cell: Any) -> str:
    return str(int(cell)) if isinstance(cell, float) and cell.is_integer() and abs(cell) < 1e21 else str(cell)


def _check_extents(path: Path, names: list[str]) -> None:
    """Refuse sheets that span too many cells.

    The reader holds the whole rectangle around a sheet's cells, so one far cell can take gigabytes.
    """
    if not zipfile.is_zipfile(path):
        return
    with zipfile.ZipFile(path) as archive:
        if "xl/workbook.xml" not in archive.namelist():
            return
        links = {each.get("Id"): each.get("Target", "") for each in _xml(archive, "xl/_rels/workbook.xml.rels")}
        for sheet in _xml(archive, "xl/workbook.xml").iterfind(".//{*}sheet"):
            link = next((value for key, value in sheet.items() if key.endswith("}id")), None)
            part = posixpath.normpath(posixpath.join("xl", links.get(link, ""))).lstrip("/")
            if sheet.get("name") in names and part in archive.namelist():
                _check_extent(archive, part, str(sheet.get("name")))


def _xml(archive: zipfile.ZipFile, name: str) -> ElementTree.Element:
    try:
        return ElementTree.fromstring(archive.read(name))
    except (KeyError, ElementTree.ParseError) as error:
        raise zipfile.BadZipFile(error) from error


def _check_extent(archive: zipfile.ZipFile, part: str, name: str) -> None:
    filled, row, column, rest = 0, 0, b"A", b""
    with archive.open(part) as file:
        while chunk := file.read(2**22):
            whole, _, rest = (rest[-200:] + chunk).rpartition(b">")
            if cells := _FILLED_CELL.findall(whole + b">"):
                filled += len(cells)
                row = max(row, *map(int, {number for _, number in cells}))
                column = max(column, *{letters for letters, _ in cells}, key=lambda letters: (len(letters), letters))
    extent = row * sum(26**place * (letter - 64) for place, letter in enumerate(reversed(column)))
    if extent > min(MOST_SHEET_CELLS, max(5_000_000, 50 * filled)):
        advice = "Save it as CSV or Parquet" if filled > extent / 50 else "Delete the stray cells far from the table"
        raise TableError(
            f"The sheet {name!r} reaches to {column.decode()}{row}, which is {extent:,} cells, and too large for the "
            f"{filled:,} that are filled. {advice}."
        )
