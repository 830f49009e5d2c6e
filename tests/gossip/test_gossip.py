import os
from datetime import timedelta
from unittest import mock

import numpy as np
import pytest
import torch
import torch.distributed as dist

from lightning_vrlm import Topology
from lightning_vrlm.gossip.mixing import Gossip, Transposed
from lightning_vrlm.gossip.options import GossipOptions
from lightning_vrlm.transport.links import Links
from lightning_vrlm.transport.placement import Placement, name_agents
from lightning_vrlm.transport.process_group import ProcessGroup
from lightning_vrlm.transport.team import Team
from tests.support.processes import on_processes, rank
from tests.support.quadratic import directed

GRAPHS = [("ring", 3), ("ring", 40), ("star", 7), ("complete", 31), ("exponential", 50), ("random", 11), ("path", 4)]


def exchange_on_every_graph(processes):
    if processes > 1:
        dist.init_process_group("gloo", rank=rank(), world_size=processes)
    worst, counts = 0.0, []
    for topology in [*(Topology.named(*graph) for graph in GRAPHS), Topology(directed())]:
        placement = Placement(len(topology), processes, rank())
        mine = slice(placement.local.start, placement.local.stop)
        for rounds in (1, 3):
            gossip = Gossip(topology, Links(placement, ProcessGroup(placement)), GossipOptions(rounds))
            torch.manual_seed(0)
            a, b = torch.randn(2, len(topology), 3, dtype=torch.float64)
            c, W = torch.randn(len(topology), 5), gossip.matrix
            mixed = gossip.exchange(c=c[mine], a=a[mine], b=Transposed(b[mine]), none=a[mine, :0])
            torch.testing.assert_close(mixed.c, (W.float() @ c)[mine])
            errors = [mixed.a - (W @ a)[mine], mixed.b - (W.T @ b)[mine]]
            # A result may be fed back in, under any name.
            again = gossip.exchange(c=c[mine], a=mixed.b, b=Transposed(mixed.a), none=a[mine, :0])
            errors += [again.a - (W @ W.T @ b)[mine], again.b - (W.T @ W @ a)[mine]]
            errors += [gossip.exchange(a=gossip.exchange(a=a[mine]).a).a - (W @ W @ a)[mine]]
            worst = max(worst, *(float(error.abs().max()) for error in errors))
            counts.append((gossip.messages, gossip.bytes))
    return worst, counts


def test_products_and_counts_do_not_depend_on_the_layout():
    results = [result for count in (1, 2, 3) for result in on_processes(count, exchange_on_every_graph, count)]
    assert max(worst for worst, _ in results) < 1e-13
    assert all(counts == results[0][1] for _, counts in results)


def ring_traffic():
    dist.init_process_group("gloo", rank=rank(), world_size=2)
    traffic = []
    for agents in (4, 64):
        links = Links(placement := Placement(agents, 2, rank()), ProcessGroup(placement))
        rows = torch.zeros(agents // 2, 10)
        with mock.patch.object(dist, "batch_isend_irecv", wraps=dist.batch_isend_irecv) as batch:
            Gossip(Topology.named("ring", agents), links).exchange(x=rows, y=Transposed(rows))
        traffic.append((links.bytes_sent, [len(call.args[0]) for call in batch.call_args_list]))
    return traffic


def test_only_boundary_rows_travel_in_one_message():
    assert on_processes(2, ring_traffic) == [[(2 * 2 * 40, [2])] * 2] * 2


def test_counts_follow_the_edges():
    gossip, rows = Gossip(Topology([[0.5, 0.5, 0], [0, 0.5, 0.5], [0.5, 0, 0.5]])), torch.zeros(3, 10)
    gossip.exchange(x=rows, v=rows)
    assert (gossip.messages, gossip.bytes) == (3, 3 * 80)
    gossip.exchange(x=rows, v=Transposed(rows))
    assert (gossip.messages, gossip.bytes) == (3 + 6, 2 * 3 * 80)


@pytest.mark.parametrize("rounds", [2, 3, 5, 12])
def test_several_rounds_are_the_shifted_chebyshev_polynomial(rounds):
    topology = Topology.named("ring", 8)
    values, vectors = np.linalg.eigh(topology.matrix.numpy())
    chebyshev = np.polynomial.Chebyshev.basis(rounds)
    shift = 1 / chebyshev(1 / topology.rho)
    expected = vectors * ((chebyshev(values / topology.rho) * shift + shift) / (1 + shift)) @ vectors.T
    matrix = Gossip(topology, options=GossipOptions(rounds=rounds)).matrix
    np.testing.assert_allclose(matrix, expected, atol=1e-13)
    if rounds == 5:
        assert Topology(matrix).rho == pytest.approx(0.123, abs=1e-3)


@pytest.mark.parametrize("topology", [Topology(directed()), Topology.named("complete", 3)])
def test_several_rounds_are_a_power_otherwise(topology):
    torch.testing.assert_close(
        Gossip(topology, options=GossipOptions(rounds=3)).matrix, topology.matrix.matrix_power(3)
    )


def test_placement():
    assert [list(Placement(8, 3).hosted_by(rank)) for rank in range(3)] == [[0, 1, 2], [3, 4, 5], [6, 7]]
    assert (name_agents([4]), name_agents([5, 0, 1, 2])) == ("agent 4", "agents 0-2, 5")


def test_mixing_keeps_full_precision_when_the_user_lowers_that_of_matrix_products():
    gossip, rows = Gossip(Topology.named("complete", 24)), torch.randn(24, 4096)
    torch.set_float32_matmul_precision("medium")
    try:
        mixed = gossip.exchange(x=rows).x
    finally:
        torch.set_float32_matmul_precision("highest")
    assert (mixed - rows.double().mean(0)).abs().max() < 1e-6


def growing_messages():
    """On a directed cycle, a fast sender hears nothing back from its receiver but the notes."""
    dist.init_process_group("gloo", rank=rank(), world_size=3)
    team = Team(Placement(3, 3, rank()), torch.device("cpu"))
    team.open_links(timedelta(seconds=30), 3)
    gossip, worst = Gossip(Topology([[0.5, 0.5, 0], [0, 0.5, 0.5], [0.5, 0, 0.5]]), team.links), 0.0
    with mock.patch.object(dist, "batch_isend_irecv", wraps=dist.batch_isend_irecv) as batch:
        for size in [40_000, 40_000, 10, 40_000, 90_000, 90_000, 50_000, 90_000] * 3:
            rows = torch.randn(3, size, dtype=torch.float64)
            mixed = gossip.exchange(x=rows[rank()][None]).x
            worst = max(worst, float((mixed - (gossip.matrix @ rows)[rank()]).abs().max()))
    team.gather(None)
    return worst, max(operation.tensor.nbytes for call in batch.call_args_list for operation in call.args[0])


@pytest.mark.skipif(not hasattr(os, "memfd_create"), reason="this Python has no anonymous files")
def test_large_messages_within_a_machine_bypass_the_socket():
    for worst, largest in on_processes(3, growing_messages):
        assert worst < 1e-14 and largest == 80


def test_a_total_of_wide_rows_counts_each_once_in_double_precision():
    rows = torch.randn(5, 2**19)
    found = Team(Placement(5), torch.device("cpu")).total(rows)
    torch.testing.assert_close(found, rows.double().sum(0), rtol=0, atol=1e-12)
