"""Changing graphs, lost links and local steps."""

import networkx as nx
import numpy as np
import pytest
import torch

from lightning_vrlm import GossipStrategy, Topology
from lightning_vrlm.gossip.mixing import Gossip, Transposed
from lightning_vrlm.gossip.options import GossipOptions

PAIRS = [nx.Graph([(0, 1), (2, 3)]), nx.Graph([(1, 2)])]


def applied(topology, agents=None, steps=4, every=1, rounds=1, **options):
    """The matrix that each step applies, and the gossip."""
    graph = GossipStrategy(topology, agents, gossip_every_n_steps=every, **options).topology
    gossip, identity, found = (
        Gossip(graph, options=GossipOptions(rounds=rounds, every=every)),
        torch.eye(len(graph)).double(),
        [],
    )
    for step in range(steps):
        gossip.begin(step)
        found.append(gossip.exchange(x=identity).x.numpy())
        np.testing.assert_allclose(gossip.matrix, found[-1], atol=1e-15)
    return np.array(found), gossip


@pytest.mark.parametrize(("agents", "hops"), [(1, [0] * 4), (2, [1] * 4), (5, [1, 2, 4, 1]), (8, [1, 2, 4, 1])])
def test_one_peer(agents, hops):
    found, gossip = applied("one_peer", agents)
    np.testing.assert_allclose(found, [(np.eye(agents) + np.roll(np.eye(agents), hop, 0)) / 2 for hop in hops])
    assert gossip.messages == 4 * agents * (agents > 1)
    radius = np.abs(np.linalg.eigvals(found[2] @ found[1] @ found[0] - 1 / agents)).max()
    assert gossip.topology.rho == pytest.approx(radius ** (1 / 3), abs=5e-3)
    np.testing.assert_allclose(gossip.exchange(x=Transposed(torch.eye(agents))).x, found[-1].T)


def test_local_steps_send_nothing_and_skip_no_graph():
    (usual, _), (found, gossip) = applied("one_peer", 8, 3), applied("one_peer", 8, 9, every=3)
    np.testing.assert_array_equal(found[2::3], usual)
    assert (np.delete(found, [2, 5, 8], 0) == np.eye(8)).all() and gossip.messages == 3 * 8
    np.testing.assert_allclose(applied("one_peer", 8, rounds=3)[0], 1 / 8)


def test_matchings_pair_all_but_one_and_vary():
    found, gossip = applied("random_matching", 7, 20)
    assert all(sorted(each.diagonal()) == [0.5] * 6 + [1] and (each == each.T).all() for each in found)
    assert len({each.tobytes() for each in found}) > 15 and 0.5 < gossip.topology.rho < 0.8


def test_a_list_or_a_function_may_hold_any_kind_of_graph():
    first, second = np.kron(np.eye(2), np.full((2, 2), 0.5)), np.eye(4)
    second[1:3, 1:3] = 0.5
    for given in (PAIRS, [first.tolist(), second], torch.tensor(np.array([first, second])), lambda t: PAIRS[t % 2]):
        np.testing.assert_allclose(applied(given)[0], [first, second] * 2)
    np.testing.assert_allclose(applied(["ring", "star"], 5)[0][1], Topology.named("star", 5).matrix)
    np.testing.assert_allclose(applied([first, second, first, second].__getitem__)[0][3], second)


def test_lost_links_move_their_weight_to_the_diagonal_and_carry_nothing():
    found, gossip = applied("ring", 8, 200, link_loss=0.3)
    links = found * (1 - np.eye(8))
    assert set(links.round(9).flatten()) == {0, 0.333333333} and (found == found.transpose(0, 2, 1)).all()
    np.testing.assert_allclose(found.sum(1), 1)
    assert gossip.messages == np.count_nonzero(links) == pytest.approx(0.7 * 16 * 200, rel=0.05)
    assert Topology.named("ring", 8).rho < gossip.topology.rho < 0.9


@pytest.mark.parametrize(
    ("topology", "options", "message"),
    [
        ([nx.Graph([(0, 1)]), nx.Graph([(2, 3)])], {}, "agents 2-3 never hear from agents 0-1"),
        (lambda step: PAIRS[step % 2], {"gossip_every_n_steps": 2, "agents": 4}, "not connected"),
        ([np.roll(np.eye(3), 1, 0)], {}, "do not bring them together"),
        ([np.eye(3), np.eye(4)], {}, "at place 1 in the list: It has 4 agents"),
        (lambda step: np.full((2, 2), 0.5 + (step == 9)), {}, "of step 9: Every row"),
        ([nx.DiGraph([(0, 1)]), nx.DiGraph([(1, 0)])], {}, "lies on no cycle"),
        (lambda step, coin=np.random.default_rng(0): PAIRS[coin.integers(2)], {}, "different graphs"),  # noqa: B008
        ("one_peer", {"agents": 8, "link_loss": 0.1}, "is directed"),
        (["ring"] * 256 + ["exponential"], {"agents": 8, "link_loss": 0.1}, "is directed"),
        ("ring", {"link_loss": 1}, "below 1"),
    ],
)
def test_bad_schedules_are_refused_at_once(topology, options, message):
    with pytest.raises(ValueError, match=message):
        GossipStrategy(topology, **options)
