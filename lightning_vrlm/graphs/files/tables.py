"""Tell whether a table is a matrix or an edge list."""

import re
from collections.abc import Iterable
from itertools import chain, islice
from statistics import mode

from lightning_vrlm.graphs.assumption import MAX_AGENTS, check_size
from lightning_vrlm.graphs.files.contents import EdgeList, Square
from lightning_vrlm.graphs.files.edge_tables import named_columns, read_edges
from lightning_vrlm.graphs.files.matrix_tables import read_matrix
from lightning_vrlm.graphs.files.text import HEAD, Line, Row, is_data, number, read_rows


def read_table(lines: Iterable[Line], is_edge_list: bool) -> Square | EdgeList:
    """Read delimited text as a matrix or as an edge list, whichever it is."""
    head, rest = read_rows(lines)
    if not head:
        raise ValueError("The file holds only comments and empty rows. Add a matrix or an edge list.")
    table = [row.cells for row in head]
    check_size(max(1, max(map(len, table)) - 2))  # Two columns may hold labels and totals.
    if is_edge_list or _has_edge_header(table) or (_is_narrow(head) and _lists_edges(table)):
        return read_edges(head, rest)
    rows = list(islice(chain(head, rest), MAX_AGENTS + HEAD))
    if len(rows) == MAX_AGENTS + HEAD:
        raise ValueError(
            f"A matrix has at most {MAX_AGENTS:,} rows, but this table has more. If it is an edge list, head its "
            "columns 'source' and 'target'."
        )
    return read_matrix(rows)


def _has_edge_header(table: list[list[str]]) -> bool:
    """Whether a row heads columns as 'source' and 'target', or the like. 'node1' and 'node2' may be agents' labels."""
    return any(
        named_columns(cells) and not re.search(r"(node|agent)\W?_?[12ab]", "".join(cells).lower()) for cells in table
    )


def _is_narrow(head: list[Row]) -> bool:
    """Whether a table has at most three columns, but for the odd damaged line."""
    spans = [row.span for row in head if is_data(row.cells)]
    widest = max((len(row.cells) for row in head if is_data(row.cells)), default=0)
    return widest <= 3 or mode(spans) <= 3


def _lists_edges(table: list[list[str]]) -> bool:
    """Whether a table with no telling header is an edge list. Only a matrix of up to three agents looks like one."""
    data = [cells for cells in table if is_data(cells)]
    if len(data) < min(2, len(table) / 2) and mode(map(len, reversed(table))) in (2, 3):  # Nodes have names.
        return not any(len(cells) == 1 or not cells[0] for cells in data)
    if not data or mode(map(len, reversed(data))) not in (2, 3):
        return False
    if any(len(cells) > 1 and not cells[0] for cells in table):
        data = [cells[1:] for cells in data if cells[0]]  # pandas' index
        if all(len(cells) < 2 for cells in data):
            return False
    values = [[number(cell) for cell in cells] for cells in data if len(cells) > 1 and number(cells[1]) is not None]
    if any(value is not None and not value.is_integer() for row in values for value in row[:2]):
        return False
    if len(values) in (3, 4) and len(values[0]) == 3 and values[0] in ([0, 1, 2], [1, 2, 3]):
        values = values[1:] if len(values) == 4 and {*chain(*values[1:])} <= {0, 1} else values  # numbered columns
    if len(values) > 1 and {*chain(*values)} <= {0, 1, None}:
        return len(values) > 4
    if len(values) == 3 and values == [list(column) for column in zip(*values, strict=False)]:
        raise ValueError(
            "These three rows could be a matrix or a weighted edge list. Head an edge list 'source,target,weight'; "
            "a matrix must hold either mixing weights or only 0s and 1s."
        )
    return True
