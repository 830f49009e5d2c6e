"""Read a table that holds a matrix, among titles, labels and totals."""

import re
from statistics import mode

import numpy as np

from lightning_vrlm.graphs.assumption import check_size
from lightning_vrlm.graphs.files.contents import Square
from lightning_vrlm.graphs.files.text import HEAD, Row, is_data, label, number

_TOTAL = re.compile(r"(row |col(umn)? |grand )?(total|sum)s?:?", re.IGNORECASE)


def read_matrix(rows: list[Row]) -> Square:
    """Read the last rows of numbers as a square matrix, and what stands above them as labels or titles."""
    rows = _without_extras(rows)
    widths = [len(cells) if is_data(cells := row.cells) else 0 for row in rows]
    if not any(widths):
        raise ValueError(
            f"Line {rows[0].line} and those after it hold neither a matrix nor an edge list. A matrix is rows of "
            "numbers; an edge list with extra columns needs two headed 'source' and 'target'."
        )
    last = max(index for index, width in enumerate(widths) if width)
    for row in rows[last + 1 :]:
        if row.cells and number(row.cells[0]) is not None:
            raise ValueError(f"Line {row.line} starts with a number but is not a row of numbers: {row.text[:60]!r}.")
    rows, width = rows[: last + 1], max(widths)
    usual = mode(width for width in reversed(widths) if width)
    longest = rows[widths.index(width)]
    last_other = -2 if longest is rows[-1] else -1
    if width > usual and widths.count(width) == 1 and widths.count(usual) > 1 and rows[last_other].span < width:
        raise ValueError(f"Line {longest.line} has {width} cells where the others have {usual}. Remove the extra ones.")

    labelled = _has_row_labels(rows, width)
    agents = width - labelled
    check_size(agents)
    above, body = rows[:-agents], rows[-agents:]
    row_labels = [label(row.cells[0]) for row in body] if labelled else None
    header = _header(above, agents, row_labels)
    strays = [row for row in above if row is not header and is_data(row.cells) and _is_full(row.cells, width)]
    if len(body) < agents or strays or not is_data(body[0].cells):
        found = sum(map(bool, widths)) - (header is not None and is_data(header.cells))
        first = next(row for row, size in zip(rows, widths, strict=False) if size)
        raise ValueError(
            f"The matrix must be square, but lines {first.line}-{rows[-1].line} hold {found} rows of {agents} numbers. "
            "Give each agent a row and a column or, if this is an edge list, head its columns 'source' and 'target'."
        )

    matrix = np.stack([_values(row, int(labelled), agents) for row in body])
    blank = np.isnan(matrix)
    notices = [f"Empty cells were read as 0, first on line {body[blank.any(1).argmax()].line}."] if blank.any() else []
    matrix[blank] = 0
    column_labels = [label(cell) for cell in header.cells[-agents:]] if header else None
    if header and row_labels and column_labels:
        matrix = matrix[:, _column_order(row_labels, column_labels, header)]
    return Square(matrix, row_labels or column_labels, [f"line {row.line} of the file" for row in body], notices)


def _without_extras(rows: list[Row]) -> list[Row]:
    """Drop a spreadsheet's totals and closing column of remarks, and move row labels from the right to the left."""
    rows = [row for row in rows if not _TOTAL.fullmatch(next(filter(None, row.cells), ""))] or rows
    table = [row.cells for row in rows[:HEAD]]
    data = [cells for cells in table if is_data(cells)]
    width = max(map(len, data), default=0)
    last = [cells[-1] for cells in data if len(cells) == width]
    is_text = len(last) > 1 and all(number(cell) is None for cell in last)
    if not is_text and not any(cells and _TOTAL.fullmatch(cells[-1]) for cells in table):
        return rows
    are_labels = is_text and len(set(last)) == len(data) and all(number(cells[0]) is not None for cells in data)
    trimmed = []
    for row in rows:
        cells = row.cells + [""] * (min(row.span, width) - len(row.cells))
        if len(cells) == width or (cells and _TOTAL.fullmatch(cells[-1])):
            cells = cells[-1:] + cells[:-1] if are_labels else cells[:-1]
        trimmed.append(row.with_cells(cells))
    return trimmed


def _is_full(cells: list[str], width: int) -> bool:
    """Whether a row could be one of the matrix, unlike a title such as 'Agents: 8'."""
    return len(cells) == width or number(cells[0]) is not None


def _is_numbering(labels: list[str]) -> bool:
    """Whether the labels count up from 0 or from 1."""
    return any(labels == [str(start + step) for step in range(len(labels))] for start in (0, 1))


def _has_row_labels(rows: list[Row], width: int) -> bool:
    """Whether the first column labels the rows, rather than holding weights."""
    if width == 1:
        return False
    above, body = rows[: 1 - width], rows[1 - width :]
    column = [label(row.cells[0]) for row in body if is_data(row.cells)]
    if 2 * sum(bool(cell) and number(cell) is None for cell in column) > len(column):
        return True
    if len(set(column)) < width - 1 or not all(cell.isdigit() for cell in column):
        return False
    for cells in (row.cells for row in above[-2:]):
        corner_is_free = len(cells) < width or number(cells[0]) is None or width > 3
        if corner_is_free and {label(cell) for cell in cells[1 - width :]} == set(column):
            return True
    if above and is_data(above[-1].cells) and len(above[-1].cells) == width:
        return False
    # Three different whole numbers are no column of an adjacency matrix, but 0 and 1 may be.
    return width > 3 or (_is_numbering(column) and any(number(cell) not in (0, 1) for cell in body[0].cells))


def _header(above: list[Row], agents: int, row_labels: list[str] | None) -> Row | None:
    """Find the column labels. pandas may print the index's name on a line between them and the numbers."""
    for row in reversed(above[-2:]):
        cells = row.cells
        labels = [label(cell) for cell in cells[-agents:]]
        if len(cells) not in (agents, agents + bool(row_labels)) or "" in labels or len(set(labels)) < agents:
            continue
        if row_labels and set(labels) == set(row_labels):
            return row
        if _is_numbering(labels) or (agents > 2 and all(cell.isdigit() for cell in labels)):
            return row
        # Where spaces separate the cells, a title of the right length looks like labels.
        if not is_data(cells) and not (row.separator == " " and row_labels and not set(labels) & set(row_labels)):
            return row
    return None


def _column_order(rows: list[str], columns: list[str], header: Row) -> list[int]:
    """Match columns to rows by label, or by position where the two are labelled in different ways."""
    rows, columns = [name.casefold() for name in rows], [name.casefold() for name in columns]
    if sorted(rows) == sorted(columns) and len(set(rows)) == len(rows):
        position = {name: index for index, name in enumerate(columns)}
        return [position[name] for name in rows]
    if set(rows) & set(columns) and rows != columns and not (_is_numbering(rows) and _is_numbering(columns)):
        odd = sorted(set(rows) ^ set(columns))
        raise ValueError(
            f"The column labels on line {header.line} differ from the row labels in {', '.join(map(repr, odd[:4]))}. "
            "Label each agent's row and column alike."
        )
    return list(range(len(rows)))


def _values(row: Row, skip: int, agents: int) -> np.ndarray:
    """Return a row's numbers, with NaN for its empty cells."""
    cells = row.cells[skip:]
    values = list(map(number, cells))
    if None in values:
        for column, (cell, value) in enumerate(zip(cells, values, strict=True), start=row.margin + skip + 1):
            if cell and value is None:
                raise ValueError(
                    f"Line {row.line}, cell {column}: {cell[:40]!r} is not a finite number. Write a decimal or a "
                    "fraction, and 0 where two agents are not linked."
                )
    if len(cells) < agents and row.span < skip + agents:
        raise ValueError(f"Line {row.line} has {len(cells)} numbers where {agents} are needed. Add the missing ones.")
    return np.array(values + [None] * (agents - len(values)), dtype=np.float64)
