import pickle
import sys

import networkx as nx
import numpy as np
import pytest
import torch

from lightning_vrlm.graphs.named import NAMED
from lightning_vrlm.graphs.topology import Topology, resolve


def metropolis(graph):
    nodes = sorted(graph)
    matrix = np.zeros((len(nodes), len(nodes)))
    for u, v in graph.edges:
        i, j = nodes.index(u), nodes.index(v)
        matrix[i, j] = matrix[j, i] = 1 / (1 + max(graph.degree[u], graph.degree[v]))
    return matrix + np.diag(1 - matrix.sum(1))


def assert_assumption(topology):
    matrix, agents = topology.matrix.numpy(), len(topology)
    np.testing.assert_allclose([matrix.sum(0), matrix.sum(1)], 1, rtol=0, atol=4e-15)
    assert np.linalg.matrix_rank(matrix - np.eye(agents), tol=1e-10) == agents - 1
    assert np.linalg.norm(matrix - np.eye(agents), 2) <= 2
    assert topology.rho == pytest.approx(np.linalg.norm(matrix - 1 / agents, 2), abs=1e-12)
    assert topology.rho < 1
    assert topology.symmetric == np.array_equal(matrix, matrix.T)


@pytest.mark.parametrize("name", NAMED)
def test_named_graphs_meet_the_assumption_at_every_size(name):
    for agents in (1, 2, 4, 16) if name == "hypercube" else range(1, 18):
        topology = Topology.named(name, agents)
        assert (len(topology), topology.name) == (agents, name)
        assert_assumption(topology)


@pytest.mark.parametrize(
    ("name", "options", "graph"),
    [
        ("ring", {}, nx.cycle_graph(8)),
        ("ring", {}, nx.path_graph(2)),
        ("complete", {}, nx.complete_graph(5)),
        ("path", {}, nx.path_graph(5)),
        ("star", {}, nx.star_graph(4)),
        ("ladder", {}, nx.ladder_graph(4)),
        ("ladder", {}, nx.ladder_graph(4).subgraph(range(7))),
        ("grid", {}, nx.grid_2d_graph(3, 4)),
        ("grid", {"rows": 6}, nx.grid_2d_graph(6, 2)),
        ("torus", {}, nx.grid_2d_graph(3, 4, periodic=True)),
        ("torus", {}, nx.cycle_graph(7)),
        ("hypercube", {}, nx.hypercube_graph(3)),
    ],
)
def test_named_graphs_equal_networkx_with_metropolis_weights(name, options, graph):
    for topology in (Topology.named(name, len(graph), **options), Topology.from_graph(graph)):
        np.testing.assert_allclose(topology.matrix, metropolis(graph), rtol=0, atol=1e-15)


def test_known_values():
    ring = Topology.named("ring", 1024)
    assert ring.matrix.unique().tolist() == [0, 1 / 3]
    assert ring.rho == pytest.approx((1 + 2 * np.cos(2 * np.pi / 1024)) / 3, abs=1e-14)
    assert Topology.named("complete", 7).rho == 0
    shifts = [np.roll(np.eye(6), hop, axis=0) for hop in (0, 1, 2, 4)]
    np.testing.assert_array_equal(Topology.named("exponential", 6).matrix, sum(shifts) / 4)


def test_random_graphs_follow_their_seed_and_are_always_connected():
    first, again, other = (Topology.named("random", 12, seed=seed).matrix for seed in (1, 1, 2))
    assert torch.equal(first, again)
    assert not torch.equal(first, other)
    for seed in range(20):
        assert_assumption(Topology.named("random", 8, p=0.15, seed=seed))
    assert nx.is_tree(nx.from_numpy_array(Topology.named("random", 9, p=0).matrix.fill_diagonal_(0).numpy()))


@pytest.mark.parametrize(
    ("name", "agents", "options", "message"),
    [
        ("rnig", 4, {}, "Unknown topology 'rnig'.*ring"),
        ("ring", 0, {}, "at least 1"),
        ("ring", 2.5, {}, "whole number"),
        ("complete", 10**6, {}, "at most 4,096"),
        ("hypercube", 6, {}, "4 or 8"),
        ("grid", 8, {"rows": 3}, "divisor of 8"),
        ("ring", 8, {"seed": 3}, "no option 'seed'"),
        ("random", 8, {"p": 2}, "between 0 and 1"),
        ("random", 8, {"seed": None}, "seed must be"),
    ],
)
def test_bad_names_and_sizes(name, agents, options, message):
    with pytest.raises(ValueError, match=message):
        Topology.named(name, agents, **options)


@pytest.mark.parametrize(
    ("matrix", "message"),
    [
        ([[0.5, 0.5]], "square"),
        ([], "square"),
        ([[0.5, 0.5], [1]], "equal length"),
        (None, "real numbers"),
        (torch.eye(2, dtype=torch.complex64), "real numbers"),
        ([[0.5, 0.5], [0.5, np.nan]], "finite.*row 1, column 1"),
        ([[0.5, 0.5], [0.5, 0.499]], r"row 1.*0\.999"),
        ([[0.5, 0.5], [0.9, 0.1]], r"column 0.*1\.4"),
        (np.kron(np.eye(2), np.full((4, 4), 0.25)), "agents 4-7 never hear from agents 0-3"),
        ([[0, 1], [1, 0]], "ρ.*self-weights"),
        (np.roll(np.eye(5), 1, axis=0), "ρ.*self-weights"),
        ([[-0.5, 1.5], [1.5, -0.5]], "‖W − I‖₂ ≤ 2"),
        # Its powers converge, but its norm is 1.
        (np.array([[1, 1, 0, 0], [0, 0, 1, 1], [1, 1, 0, 0], [0, 0, 1, 1]]) / 2, "ρ"),
    ],
)
def test_errors_name_the_broken_condition(matrix, message):
    with pytest.raises(ValueError, match=message):
        Topology(matrix)


def test_negative_weights_are_allowed():
    topology = Topology([[-0.1, 0.55, 0.55], [0.55, -0.1, 0.55], [0.55, 0.55, -0.1]])
    assert topology.rho == pytest.approx(0.65)


@pytest.mark.parametrize("convert", [torch.Tensor.float, torch.Tensor.bfloat16, lambda w: w.float().tolist()])
@pytest.mark.parametrize("name", ["ring", "path", "random", "exponential"])
def test_low_precision_is_repaired(name, convert):
    exact = Topology.named(name, 12)
    topology = Topology(convert(exact.matrix))
    assert_assumption(topology)
    assert topology.symmetric == exact.symmetric
    np.testing.assert_allclose(topology.matrix, exact.matrix, rtol=1e-2 if convert is torch.Tensor.bfloat16 else 1e-6)
    assert torch.equal(Topology(topology.matrix).matrix, topology.matrix)


def test_the_matrix_cannot_be_changed_from_outside_and_survives_pickling():
    source = torch.full((2, 2), 0.5, dtype=torch.float64)
    topology = Topology(source)
    source.zero_()
    topology.matrix.zero_()
    assert pickle.loads(pickle.dumps(topology)).matrix.tolist() == [[0.5, 0.5], [0.5, 0.5]]
    assert repr(topology) == "Topology('custom', agents=2, rho=0, symmetric=True)"


def test_node_order_loops_and_repeated_edges():
    assert Topology.from_graph(nx.path_graph(["10", "2", "1"])).labels == ("1", "2", "10")
    topology = Topology.from_graph(nx.MultiGraph([("z", 1), ("z", 1), (1, 1), (1, (0, 0))]))
    assert topology.labels == ("z", "1", "(0, 0)")
    np.testing.assert_allclose(topology.matrix, metropolis(nx.path_graph(3)))
    weighted = nx.Graph([(0, 1, {"weight": 3}), (1, 2, {"weight": 5})])
    with pytest.raises(ValueError, match="ignore_weights=True"):
        Topology.from_graph(weighted)
    np.testing.assert_allclose(Topology.from_graph(weighted, ignore_weights=True).matrix, topology.matrix)


def test_directed_graphs_keep_their_edges():
    graph = nx.cycle_graph(60, nx.DiGraph)
    graph.add_edges_from((node, 0) for node in range(0, 60, 3))
    topology = Topology.from_graph(graph)
    assert_assumption(topology)
    np.testing.assert_array_equal(topology.matrix > 0, nx.to_numpy_array(graph).T + np.eye(60) > 0)
    with pytest.raises(ValueError, match="agent 0 never hears from agents 1-2"):
        Topology.from_graph(nx.path_graph(3, nx.DiGraph))


def test_resolve():
    star = Topology.named("star", 3)
    assert (len(resolve("ring", None, 5)), len(resolve("ring", 7, 5))) == (5, 7)
    for description in (star, star.matrix, star.matrix.tolist(), nx.star_graph(2)):
        assert torch.equal(resolve(description, None, 5).matrix, star.matrix)
        with pytest.raises(ValueError, match=r"agents=4.*has 3 agents"):
            resolve(description, 4, 5)
    with pytest.raises(ValueError, match="Unknown topology"):
        resolve("rnig", None, 5)


@pytest.mark.parametrize(("name", "agents", "edges"), [("ring", 1, 0), ("grid", 12, 17), ("path", 400, 399)])
def test_drawing_shows_every_agent_and_edge(name, agents, edges):
    lines, nodes = Topology.named(name, agents).draw().axes[0].collections
    assert len(lines.get_segments()) == edges
    assert len(np.unique(nodes.get_offsets().round(4), axis=0)) == agents


def test_drawing_a_directed_graph_to_a_file(tmp_path):
    figure = Topology.named("exponential", 8).draw(tmp_path / "new" / "graph.png")
    assert len(figure.axes[0].patches) == 8 * 3
    assert figure.canvas.manager is None
    assert (tmp_path / "new" / "graph.png").read_bytes().startswith(b"\x89PNG")


def test_drawing_without_matplotlib(monkeypatch):
    monkeypatch.delitem(sys.modules, "lightning_vrlm.graphs.drawing", raising=False)
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    with pytest.raises(ImportError, match="pip install matplotlib"):
        Topology.named("ring", 3).draw()
