import gzip
import io
import pickle
import tracemalloc

import networkx as nx
import numpy as np
import pandas as pd
import pytest
import scipy.io
import scipy.sparse

from lightning_vrlm.graphs.topology import Topology, resolve

# An unexpected notice is a failure.
pytestmark = pytest.mark.filterwarnings("error::UserWarning")

# Not symmetric, so that a transposed or reordered reading shows.
W = np.array([[4, 3, 0, 1], [1, 4, 3, 0], [0, 1, 5, 2], [3, 0, 0, 5]]) / 8
PATH3 = np.array([[2, 1, 0], [1, 1, 1], [0, 1, 2]]) / 3
PATH4 = np.array([[2, 1, 0, 0], [1, 1, 1, 0], [0, 1, 1, 1], [0, 0, 1, 2]]) / 3
PAIR = np.full((2, 2), 0.5)
CYCLE3 = np.array([[1, 0, 1], [1, 1, 0], [0, 1, 1]]) / 2
NAMES = ["Oslo", "São Paulo", "Lima, Peru", "Site 4"]


@pytest.fixture
def read(tmp_path):
    def read(content, name="graph.txt", **options):
        path = tmp_path / name
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return Topology.from_file(path, **options)

    return read


def saved(write, *args, **options):
    buffer = io.BytesIO()
    write(buffer, *args, **options)
    return buffer.getvalue()


def graphml(graph):
    return "\n".join(nx.generate_graphml(graph))


def assert_matrix(topology, expected, atol=1e-14):
    np.testing.assert_allclose(topology.matrix.numpy(), expected, rtol=0, atol=atol)


@pytest.mark.parametrize("labels", ["numbers", "from one", "names", "nodes"])
@pytest.mark.parametrize(("sep", "decimal"), [(",", "."), (",", ","), (";", ","), ("\t", ","), (" ", ","), ("|", ".")])
def test_pandas_tables(read, sep, decimal, labels):
    names = {"numbers": range(4), "from one": range(1, 5), "names": NAMES, "nodes": [f"node{i}" for i in range(4)]}
    for matrix in (W, PATH3, PAIR, PATH4 > 0, PATH3 > 0):
        index = names[labels][: len(matrix)]
        frame = pd.DataFrame(matrix * 1, index, index)
        expected = matrix if matrix.dtype != bool else {3: PATH3, 4: PATH4}[len(matrix)]
        for index, header in [(True, True), (False, True), (True, False), (False, False)]:
            text = frame.to_csv(sep=sep, decimal=decimal, index=index, header=header)
            assert_matrix(read(text), expected)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"])
def test_encodings_keep_the_labels(read, encoding):
    topology = read(pd.DataFrame(W, NAMES, NAMES).to_csv(lineterminator="\r\n").encode(encoding))
    assert_matrix(topology, W)
    assert topology.labels == tuple(NAMES)
    assert topology.name == "graph.txt"


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        (saved(np.save, W), W),
        (saved(np.save, np.asfortranarray(W).astype(">f4")), W),
        (saved(np.save, PATH4 > 0), PATH4),
        (saved(np.savetxt, W, header="weights, by row", footer="end"), W),
        (gzip.compress(saved(np.savetxt, W), mtime=0), W),
        (saved(scipy.io.mmwrite, W), W),
        (saved(scipy.io.mmwrite, PATH4), PATH4),
        (saved(scipy.io.mmwrite, scipy.sparse.coo_array(W)), W),
        (saved(scipy.io.mmwrite, scipy.sparse.coo_array(PATH4), symmetry="symmetric"), PATH4),
        (saved(scipy.io.mmwrite, scipy.sparse.coo_array(PATH4), field="pattern"), PATH4),
        (str(W), W),
        (repr(W), W),
        (pd.DataFrame(W).to_string(), W),
        (pd.DataFrame(W, list("abcd"), list("abcd")).rename_axis("site").to_string(), W),
        (pd.DataFrame(W, NAMES, NAMES)[NAMES[::-1]].to_csv(), W),
        (pd.DataFrame(W, [30, 10, 20, 40], [30, 10, 20, 40]).to_csv(index_label="id"), W),
        (pd.DataFrame(W, NAMES).to_csv(), W),
        ("2/3 1/3 0\n1/3 1/3 1/3  # the middle\n\n0 ⅓ ⅔\n", PATH3),
        ("sep=;\nOur network, 2024;;;\n;;;\n;;a;b\n;a;50%;50%\n;b;50 %;50 %\n;;;\nSource: survey;;;\n", PAIR),
        ("Table 1\nMixing weights for 3 agents\n2/3 1/3 0\n1/3 1/3 1/3\n0 1/3 2/3\n", PATH3),
        (",a,b,Sum\na,.5,.5,1\nb,.5,.5,1\nTotal,1,1,2\n", PAIR),
        ("| | a | b |\n|---|---|---|\n| a | .5 | .5 |\n| b | .5 | .5 |\n", PAIR),
        ("0.5, 0.5,\r0.5, 0.5,\r", PAIR),
        (pd.DataFrame(W, NAMES, NAMES).assign(note="checked").to_csv(), W),
        (pd.DataFrame(W, NAMES, NAMES).reset_index().iloc[:, ::-1].to_csv(index=False), W),
        (b"Weights from column to row\n" + saved(np.savetxt, W), W),
        ("FALSE,TRUE\nTRUE,FALSE\n", PAIR),
        ("1\n", [[1]]),
        (pd.DataFrame([[1.0]]).to_csv(), [[1]]),
        ("0 1\n", PAIR),
        ("0 1\n1 2\n", PATH3),
        ("9,10\n2,9\n10,11\n", PATH4),
        ("0 1 1\n1 2 1\n2 3 1\n", PATH4),
        ("a b\nb c\nc b\nb a\n", PATH3),
        ("node1,node2\nnode2,node3\n", PATH3),
        ("node1,node2\na,b\nb,c\n", PATH3),
        ("Site 1,Site 2\nSite 2,Site 3\n", PATH3),
        ("Links between our sites\nu v\n0 1\n1 2\n2 3\nExported by the network team\n", PATH4),
        ("Links;;\nTarget;Cable;Source\nb;fibre;a\nc;copper;b\n", PATH3),
        (saved(np.savetxt, [[0, 1], [1, 2], [2, 3]]), PATH4),
        (pd.DataFrame(nx.path_graph(4).edges).to_csv(), PATH4),
        (nx.to_pandas_edgelist(nx.path_graph(4)).to_csv(), PATH4),
        ("\n".join(nx.generate_edgelist(nx.path_graph(4))), PATH4),
        ("\n".join(nx.generate_edgelist(nx.grid_2d_graph(1, 3))), PATH3),
        ("\n".join(nx.generate_edgelist(nx.from_numpy_array(PATH4))), PATH4),
        ("\n".join(nx.generate_edgelist(nx.from_numpy_array(W.T, create_using=nx.DiGraph))), W),
        (graphml(nx.path_graph(NAMES)), PATH4),
        (graphml(nx.path_graph(4)).encode("utf-16"), PATH4),
        (graphml(nx.cycle_graph(3, nx.DiGraph)), CYCLE3),
        (graphml(nx.from_numpy_array(PATH4)), PATH4),
    ],
    ids=lambda value: ascii(value)[:30] if isinstance(value, str | bytes) else "",
)
def test_forms(read, content, expected):
    assert_matrix(read(content), expected)


@pytest.mark.parametrize(
    ("content", "notice", "expected"),
    [
        ("0.67,0.33,0\n0.33,0.33,0.33\n0,0.33,0.67\n", "rebalanced", PATH3),
        (saved(np.save, PATH3.round(3).astype(np.float32)), "rebalanced", PATH3),
        (",a,b,c\na,,1,\nb,1,,1\nc,,1,\n", "Empty cells.*line 2", PATH3),
        ("0 1 0\n0 0 1\n0 0 0\n", "one triangle", PATH3),
        ("0 1 0\n0 0 1\n1 0 0\n", "rows send to columns", CYCLE3),
        (",a,b,c,d\na,,1,1,1\nb,1,,,\nc,1,,,\nd,1,,,\n", "Empty cells", Topology.named("star", 4).matrix),
    ],
    ids=lambda value: ascii(value)[:30] if isinstance(value, str | bytes) else "",
)
def test_notices(read, content, notice, expected):
    with pytest.warns(UserWarning, match=notice):
        assert_matrix(read(content), expected, atol=0.005)


@pytest.mark.parametrize(
    ("content", "line", "option"),
    [
        ("a b 12.5\nb c 3\n", "ignore_weights=True", {"ignore_weights": True}),
        ("0 1\n1 0\n1 2\n", "directed=False", {"directed": False}),
        ("Oslo,Lima\nLima,OSLO\n", "'Oslo' and 'OSLO' may be one agent", None),
    ],
)
def test_a_file_with_two_readings_is_refused_with_the_line_that_settles_it(read, content, line, option):
    with pytest.raises(ValueError, match=line):
        read(content)
    if option:
        assert_matrix(read(content, **option), PATH3)


@pytest.mark.parametrize("style", ["%.2f", "%.4f", "%.3g"])
@pytest.mark.parametrize("directed", [False, True])
def test_rounded_weights_are_rebalanced_on_the_same_edges(read, style, directed):
    exact = Topology.from_graph(nx.gnp_random_graph(12, 0.4, seed=1, directed=directed)).matrix.numpy()
    with pytest.warns(UserWarning, match="rebalanced"):
        topology = read(saved(np.savetxt, exact, fmt=style))
    matrix = topology.matrix.numpy()
    assert_matrix(topology, exact, atol=0.01)
    assert np.array_equal(matrix != 0, exact != 0)
    assert topology.symmetric != directed
    np.testing.assert_allclose([matrix.sum(0), matrix.sum(1)], 1, rtol=0, atol=3e-15)


def test_direction_can_be_stated(read):
    assert_matrix(read("0 1\n1 2\n2 0\n", directed=True), CYCLE3)
    assert_matrix(read("0 1\n1 2\n2 0\n"), np.full((3, 3), 1 / 3))
    assert_matrix(read("0 1 0\n0 0 1\n1 0 0\n", directed=False), np.full((3, 3), 1 / 3))


MARKET = "%%MatrixMarket matrix coordinate real general\n"


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "empty"),
        ("# nothing\n,,\n", "only comments"),
        ("source,target\n", "no edges"),
        ("# W\n.5,.5,0\n.5,.2,.2\n0,.3,.7\n", r"row 1.*line 3 of the file.*0\.9"),
        (".5,.5\n.9,.1\n", "column 0"),
        (".5,O.5,0\n.5,0,.5\n0,.5,.5\n", "Line 1, cell 2: 'O.5'"),
        (".5,.5,0\n.5,nan,.5\n0,.5,.5\n", "Line 2, cell 2: 'nan'"),
        (".5,.5,0\n.5,1/0,.5\n0,.5,.5\n", "Line 2, cell 2"),
        (".5,.5,0\n.5,.5\n0,.5,.5\n", "Line 2 has 2 numbers"),
        (".5,.5,0\n.5,0,0,.5\n0,.5,.5\n", "Line 2 has 4 cells"),
        ("0 1 1\n1 0 1\n", "square"),
        ("0 1 0 1\n1 0 1 0\n0 1 0 1\n", "square"),
        (".5,.5\n.5,.5\n.5,.5\n", "square"),
        (",a,b\na,.5,.5\nc,.5,.5\n", "labels on line 1"),
        ("0 2 1\n2 0 1\n1 1 0\n", "weighted edge list"),
        ("Table 1\n0 1\n1 2\n2 3\n", "Line 1 could be a title or an edge"),
        ("source,target\n0,1\n1,#N/A\n", "Line 3 is not an edge"),
        ("0 1\n1 2\n2\n2 3\n", "Line 3 is not an edge"),
        ("0 1 1\n1 2 x\n2 3 1\n3 4 1\n", "Line 2: the weight 'x'"),
        ("a b\nc d\n", "agents 'c', 'd' never hear from agents 'a', 'b'"),
        ("a a .5\nb b .5\na b .5\na b .4\n", "two different weights"),
        (MARKET + "2 2 3\n1 1 1\n", "cut short"),
        (MARKET + "2 2 1\n0 1 1\n", "Line 3.*from 1 to 2"),
        (MARKET.replace("real", "complex"), "must be a real"),
        (saved(np.save, W)[:-8], "cut short"),
        (gzip.compress(saved(np.savetxt, W), mtime=0)[:-12], "cut short"),
        (saved(np.save, W.astype(object)), "never unpickled"),
        (pickle.dumps(W), "pickle"),
        (saved(np.savez, W), "zip archive"),
        (bytes(100), "binary"),
        (graphml(nx.path_graph(3))[:-20], "not GraphML"),
        (graphml(nx.empty_graph(2)), "not connected"),
        ('<!DOCTYPE g [<!ENTITY a "b">]><graphml/>', "entities"),
    ],
    ids=lambda value: ascii(value)[:30],
)
def test_errors_name_the_file_and_the_cause(read, content, message):
    with pytest.raises(ValueError, match=rf"graph\.txt: .*{message}"):
        read(content)


@pytest.mark.parametrize(
    "content",
    [
        saved(np.lib.format.write_array_header_1_0, {"descr": "<f8", "fortran_order": False, "shape": (10**5, 10**5)}),
        MARKET + "4097 4097 1\n1 1 1\n",
        ("0," * 4096 + "1\n") * 50,
        "0," * 10**6,
        "".join(f"{node} {node + 1}\n" for node in range(4096)),
        "<graphml><graph>" + "".join(f'<node id="{node}"/>' for node in range(4097)),
    ],
    ids=["npy", "market", "matrix", "one line", "edges", "graphml"],
)
def test_too_many_agents_are_refused_before_the_memory_is_taken(read, content):
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match="at most 4,096"):
            read(content)
        assert tracemalloc.get_traced_memory()[1] < 10e6
    finally:
        tracemalloc.stop()


def test_resolve_reads_paths(tmp_path):
    path = tmp_path / "w.npy"
    np.save(path, W)
    assert_matrix(resolve(path, None, 2), W)
    assert_matrix(resolve(str(path), 4, 2), W)
    with pytest.raises(FileNotFoundError, match=r"missing\.csv"):
        resolve(str(tmp_path / "missing.csv"), None, 2)
