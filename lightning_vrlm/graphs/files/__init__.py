"""Read a graph from a file. The format is told from the content, and nothing is ever unpickled.

`formats` reads .npy, Matrix Market and GraphML. For delimited text, `text` splits the lines into cells, and `tables`
hands them to `matrix_tables` or `edge_tables`. Each reader returns one of the `contents`, which then gives the mixing
matrix. `Topology.from_file` documents what is accepted.
"""

import gzip
import io
import zlib
from itertools import chain
from pathlib import Path
from typing import BinaryIO, cast

from lightning_vrlm.graphs.files.contents import EdgeList, Reading, Square
from lightning_vrlm.graphs.files.formats import read_graphml, read_matrix_market, read_npy
from lightning_vrlm.graphs.files.tables import read_table
from lightning_vrlm.graphs.files.text import read_lines
from lightning_vrlm.text import encoding_of

_SAVE_AS = "Save the graph as CSV, .npy, Matrix Market, an edge list or GraphML."
_UNSUPPORTED = {
    b"PK\x03\x04": "This is a zip archive, such as an .xlsx, .ods, .npz or .pt file.",
    b"\xd0\xcf\x11\xe0": "This is an .xls workbook.",
    b"\x80": "This is a pickle, which is never loaded since it can run code.",
}


def read_graph(path: Path, directed: bool | None, ignore_weights: bool = False) -> Reading:
    """Return the mixing matrix that a file describes, with its agents' labels and any notices for the user."""
    if not path.is_file():
        raise FileNotFoundError(f"There is no graph file at {path.absolute()}. Check the path.")
    with path.open("rb") as file:
        packed = file.peek(2).startswith(b"\x1f\x8b")
        try:
            contents = _parse(cast(BinaryIO, gzip.GzipFile(fileobj=file)) if packed else file, path)
        except (EOFError, zlib.error, gzip.BadGzipFile) as error:
            raise ValueError(f"The file is cut short or damaged ({error}). Save it again.") from error
    return contents.weigh(directed, ignore_weights) if isinstance(contents, EdgeList) else contents.weigh(directed)


def _parse(file: BinaryIO, path: Path) -> Square | EdgeList:
    start = file.read(256)
    file.seek(0)
    if start.startswith(b"\x93NUMPY"):
        return read_npy(file)
    for signature, kind in _UNSUPPORTED.items():
        if start.startswith(signature):
            raise ValueError(f"{kind} {_SAVE_AS}")
    if (encoding := encoding_of(file.read(2**22))) is None:
        raise ValueError(f"This is a binary file of an unknown kind. {_SAVE_AS}")
    file.seek(0)
    with io.TextIOWrapper(file, encoding=encoding, errors="backslashreplace") as text:
        # XML may be one enormous line, so it is recognised before any line is read.
        if text.read(256).lstrip("\ufeff").lstrip().startswith("<"):
            return read_graphml(file)
        text.seek(0)
        lines = read_lines(text)
        first = next(lines, None)
        if first is None:
            raise ValueError(f"The file is empty. {_SAVE_AS}")
        if first.text.lstrip().lower().startswith("%%matrixmarket"):
            return read_matrix_market(first, lines)
        return read_table(chain([first], lines), is_edge_list=bool({".edges", ".edgelist"} & set(path.suffixes)))
