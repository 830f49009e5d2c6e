"""Read a table with one edge on each row."""

import re
from collections.abc import Iterable
from itertools import chain
from statistics import mode
from typing import NamedTuple

from lightning_vrlm.graphs.files.contents import EdgeList
from lightning_vrlm.graphs.files.text import Row, label, number

_SOURCE = re.compile(r"(source|src|from|sender)(node|id|agent)?|(node|agent)[1a]")
_TARGET = re.compile(r"(target|dst|dest|destination|to|receiver)(node|id|agent)?|(node|agent)[2b]")
_MISSING = re.compile(r"|nan|NaN|n/a|#?N/A|<NA>|None|NULL|#[A-Z/0]+[!?]")


class EdgeColumns(NamedTuple):
    """The indices of an edge list's columns."""

    source: int
    target: int
    weight: int | None


def named_columns(cells: list[str]) -> EdgeColumns | None:
    """Return the columns that a row names, if it is the header of an edge list."""
    names = [re.sub(r"[\W_]", "", cell).lower() for cell in cells[:20]]
    source = next((index for index, name in enumerate(names) if _SOURCE.fullmatch(name)), None)
    target = next((index for index, name in enumerate(names) if _TARGET.fullmatch(name)), None)
    if source is None or target is None:
        return None
    if names[source] == "from" and target > source + 1 and any(name.isalpha() for name in names[:source]):
        return None  # A title split at its spaces: 'Weights from row to column'.
    weight = next((index for index, name in enumerate(names) if name in ("weight", "weights", "w")), None)
    return EdgeColumns(source, target, weight)


def read_edges(head: list[Row], rest: Iterable[Row]) -> EdgeList:
    """Read an edge list, given its first rows and an iterator over the others."""
    start, columns, width = _layout(head)
    edges = EdgeList()
    footer: Row | None = None
    for row in chain(head[start:], rest):
        cells = row.cells
        if edges and _is_remark(cells, width, edges):
            footer = footer or row
            continue
        cells += [""] * (width - len(cells))
        if footer or len(cells) > width or any(_MISSING.fullmatch(cells[end]) for end in columns[:2]):
            row = footer or row
            raise ValueError(
                f"Line {row.line} is not an edge like the others: {row.text[:60]!r}. "
                "Give each line a source and a target, and start remarks with #."
            )
        text = "" if columns.weight is None else cells[columns.weight]
        weight = number(text) if text else 1.0
        if weight is None:
            raise ValueError(f"Line {row.line}: the weight {text[:40]!r} is not a finite number. Correct or remove it.")
        edges.add(label(cells[columns.source]), label(cells[columns.target]), weight)
    return edges


def _is_remark(cells: list[str], width: int, edges: EdgeList) -> bool:
    """Whether a row is prose, such as a note under the table, and not a damaged edge."""
    if not cells or 2 <= len(cells) <= width:
        return False
    return number(cells[0]) is None and not any(label(cell) in edges for cell in cells[:2])


def _layout(head: list[Row]) -> tuple[int, EdgeColumns, int]:
    """Return the index of the first edge, the columns and the table's width."""
    table = [row.cells for row in head]
    width = mode(map(len, reversed(table)))
    for index, cells in enumerate(table):
        later = {cell for cells in table[index + 1 :] for cell in cells}
        # Nodes may themselves be called node1 and node2, but then they come up again.
        if (columns := named_columns(cells)) and not {cells[columns.source], cells[columns.target]} & later:
            if head[index].separator != " " or len(cells) == width:
                return index + 1, columns, len(cells)
        elif len(cells) == width > 2 and not cells[0]:  # pandas' index
            return index + 1, EdgeColumns(1, 2, 3 if width > 3 else None), width
    start = 0
    while start + 1 < len(table) and _is_title(head[start], table[start + 1 :], width):
        start += 1
    return start, EdgeColumns(0, 1, 2), 3


def _is_title(row: Row, later: list[list[str]], width: int) -> bool:
    """Whether a row above the `later` ones is a title, and not the first edge. Raise if it could be either."""
    cells = row.cells
    nodes = {node for cells in later if len(cells) == width for node in cells[:2]}
    if not cells or number(cells[0]) is not None or cells[0] in nodes:
        return False
    if len(cells) not in (2, 3) or (len(cells) == 3 and number(cells[2]) is None):
        return True
    numbered = sum(number(node) is None for node in nodes) <= len(nodes) // 2 and all(
        number(node) is not None for node in later[len(later) // 2][:2]
    )
    if numbered and number(cells[1]) is not None and all(number(node) is not None for node in nodes):
        raise ValueError(
            f"Line {row.line} could be a title or an edge: {row.text[:60]!r}. "
            "Start a title with #, or put the header 'source,target' above the first edge."
        )
    return cells[1] not in nodes and number(cells[1]) is None and (numbered or len(cells) != width)
