"""The formats that describe themselves: NumPy's .npy, Matrix Market and GraphML. Each one's size is checked first."""

import io
import re
from collections.abc import Iterator
from typing import BinaryIO
from xml.parsers import expat

import networkx as nx
import numpy as np
import scipy.io

from lightning_vrlm.graphs.assumption import check_shape, check_size
from lightning_vrlm.graphs.files.contents import EdgeList, Square
from lightning_vrlm.graphs.files.text import Line, number


def read_npy(file: BinaryIO) -> Square:
    """Read a square array saved by `numpy.save`."""
    npy = np.lib.format
    read_header = npy.read_array_header_1_0 if npy.read_magic(file) == (1, 0) else npy.read_array_header_2_0
    shape, _, dtype = read_header(file)
    if dtype.kind not in "biuf":
        raise ValueError(
            f"The array has dtype {dtype}, but only real numbers are read, and objects are never unpickled. "
            "Save it as numpy.save(path, matrix.astype(float))."
        )
    check_shape(shape)
    file.seek(0)
    try:
        return Square(np.load(file, allow_pickle=False))
    except ValueError as error:
        raise ValueError(f"The file is cut short or damaged ({error}). Save it again.") from error


def read_matrix_market(banner: Line, lines: Iterator[Line]) -> Square:
    """Read a real, integer or pattern matrix, dense or sparse, general or symmetric."""
    if not re.fullmatch(r"\S+ matrix \w+ (real|double|integer|pattern) (general|symmetric)", _words(banner)):
        raise ValueError(
            f"Line {banner.number} announces {banner.text.strip()!r}, but a mixing matrix must be a real, integer "
            "or pattern matrix that is general or symmetric."
        )
    # SciPy would read 0,5 as 0 without a word, so it gets each line in the plain spelling.
    text = io.StringIO()
    last = 1  # The lines keep their numbers, so that SciPy's errors point to the right one.
    agents = 0
    text.write("%%MatrixMarket " + re.sub("integer|double", "real", _words(banner).partition(" ")[2]))
    for line in (line for line in lines if not line.text.lstrip().startswith(("%", "#"))):
        values = _numbers(line)
        if not agents:
            check_shape([int(size) for size in values[:2]])
            agents = int(values[0])
        text.write("\n" * (line.number - last) + " ".join(f"{value:.17g}" for value in values))
        last = line.number
    try:
        matrix = scipy.io.mmread(io.StringIO(text.getvalue() + "\n"))
    except (ValueError, MemoryError) as error:
        raise ValueError(
            f"{error} The file is cut short, or its size line is wrong, or an index does not lie from 1 to {agents}."
        ) from error
    matrix = matrix if isinstance(matrix, np.ndarray) else matrix.toarray()
    return Square(np.sign(matrix) if "pattern" in _words(banner) else matrix)


def _words(line: Line) -> str:
    return " ".join(line.text.lower().split())


def _numbers(line: Line) -> list[float]:
    values = [number(word) for word in line.text.split()]
    if None in values:
        raise ValueError(f"Line {line.number} must hold finite numbers, but is {line.text[:60]!r}.")
    return [value for value in values if value is not None]


def read_graphml(file: BinaryIO) -> EdgeList:
    """Read the one graph in a GraphML document."""
    try:
        file.seek(0)
        _screen_graphml(file)
        file.seek(0)
        graph = nx.read_graphml(file)
    except (expat.ExpatError, nx.NetworkXError, LookupError, SyntaxError) as error:
        raise ValueError(f"This is not GraphML that can be read ({error}). Export the graph again.") from error
    edges = EdgeList(graph.is_directed())
    for node in graph:
        edges.add_node(node)
    for source, target, text in graph.edges(data="weight", default=graph.graph["edge_default"].get("weight", 1)):
        if (weight := number(str(text))) is None:
            raise ValueError(f"The edge from {source!r} to {target!r} has the weight {text!r}. Make it a number.")
        edges.add(source, target, weight)
    return edges


def _screen_graphml(file: BinaryIO) -> None:
    """Stream through the document and refuse what would be costly or ambiguous, before networkx loads it whole."""
    nodes: set[str] = set()
    graphs = 0

    def start(tag: str, attributes: dict[str, str]) -> None:
        nonlocal graphs
        tag = tag.rpartition(":")[2]
        if tag == "graph":
            graphs += 1
        if graphs > 1:
            raise ValueError(f"Line {parser.CurrentLineNumber} starts a second graph. Keep one, without groups.")
        for key in {"node": ["id"], "edge": ["source", "target"]}.get(tag, []):
            if key not in attributes:
                raise ValueError(f"Line {parser.CurrentLineNumber}: this {tag} has no {key}. Give it one.")
            nodes.add(attributes[key])
            check_size(len(nodes))

    def entity(*_: object) -> None:
        raise ValueError("The document declares XML entities, which can expand without bound. Remove its DOCTYPE.")

    parser = expat.ParserCreate()
    parser.StartElementHandler = start
    parser.EntityDeclHandler = entity
    parser.ParseFile(file)
