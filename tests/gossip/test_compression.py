"""The compressors, and compressed gossip against its equations."""

import math

import pytest
import torch

from lightning_vrlm import Compressor, GossipStrategy, TopK, Topology
from lightning_vrlm.gossip.compressors import resolve_compressor
from lightning_vrlm.gossip.mixing import Gossip
from lightning_vrlm.gossip.options import GossipOptions
from lightning_vrlm.graphs.changing import resolve_graph

# The bytes for n entries, and the most of a random vector's norm that may be lost.
CODES = {
    "bf16": (lambda n: 2 * n, 0.005),
    "int8": (lambda n: n + 4 * math.ceil(n / 256), 0.01),
    "int4": (lambda n: math.ceil(n / 2) + 4 * math.ceil(n / 256), 0.15),
    "sign": (lambda n: 36 * math.ceil(n / 256) + 32, 0.65),
    "topk:0.1": (lambda n: 6 * math.ceil(n / 10), 0.85),
}


@pytest.mark.parametrize("size", [1, 7, 256, 1001])
@pytest.mark.parametrize("name", CODES)
def test_bits_are_packed_and_little_is_lost(name, size):
    torch.manual_seed(0)
    code, (length, lost) = resolve_compressor(name), CODES[name]
    for vector in (torch.randn(size), 1e-20 * torch.randn(size, dtype=torch.float64), torch.zeros(size)):
        given = vector.clone()
        parts = code.pack(given)
        assert sum(part.nbytes for part in parts) == length(size) and torch.equal(given, vector)
        assert (code.unpack(parts, size) - vector).norm() <= lost * vector.norm()
    assert code.unpack(code.pack(torch.full((size,), math.nan)), size).isnan().any()


def test_compressed_gossip_follows_its_equations():
    torch.manual_seed(0)
    ring, code = Topology.named("ring", 5), TopK(0.2, gamma=0.3)
    gossip, copies = Gossip(ring, options=GossipOptions(compressor=code)), torch.zeros(5, 50, dtype=torch.float64)
    gossip.compression.start({"x": copies[0].clone()})
    for step in range(4):
        rows = torch.randn(5, 50, dtype=torch.float64)
        change = rows - copies
        copies += (change * (change.abs() >= change.abs().sort().values[:, [-10]])).bfloat16()
        gossip.begin(step)
        torch.testing.assert_close(gossip.exchange(x=rows).x, rows + 0.3 * (ring.matrix @ copies - copies))
    assert (gossip.messages, gossip.bytes) == (4 * 10, 4 * 10 * 60)


@pytest.mark.parametrize("graph", ["ring", "complete", "exponential", "one_peer", "random_matching"])
@pytest.mark.parametrize("name", ["int4", "sign", "topk:0.3"])
def test_each_gamma_brings_the_agents_to_their_mean(name, graph):
    torch.manual_seed(0)
    rows = torch.randn(5, 256, dtype=torch.float64) * torch.randn(256).exp()
    gossip, mean = (
        Gossip(resolve_graph(graph, 5, 5), options=GossipOptions(compressor=resolve_compressor(name))),
        rows.mean(0),
    )
    gossip.compression.start({"x": torch.zeros(256)})
    for step in range(200 if graph == "random_matching" else 130):
        gossip.begin(step)
        rows = gossip.exchange(x=rows).x
    assert (rows.mean(0) - mean).abs().max() < 1e-12 and (rows - mean).abs().max() < 1e-3


def test_a_small_tensor_travels_whole_and_a_large_dual_at_four_bits():
    gossip, rows = Gossip(Topology.named("ring", 4), options=GossipOptions(compressor=TopK(0.01))), torch.randn(4, 5120)
    mixed = gossip.exchange(x=rows, y=rows[:, :10])
    torch.testing.assert_close(mixed.y, gossip.matrix.float() @ rows[:, :10])
    assert gossip.bytes == 8 * (52 * 6 + 40)
    gossip.exchange(tracker_y=rows)
    assert gossip.bytes == 8 * (52 * 6 + 40 + 2560 + 80)


class Positive(Compressor):
    gamma = 0.5

    def pack(self, vector):
        return vector[vector > 1.9].half()

    def unpack(self, parts, size):
        return torch.zeros(size)


def test_a_message_whose_size_depends_on_its_values_is_refused():
    with pytest.raises(ValueError, match="pad them"):
        Gossip(Topology.named("ring", 4), options=GossipOptions(compressor=Positive())).exchange(x=torch.zeros(4, 100))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"compression": "int3"}, "must be None, 'bf16'"),
        ({"compression": "topk"}, "a top-k with its share"),
        ({"compression": "topk:10"}, "at most 1"),
        ({"compression": Positive}, "an instance"),
        ({"compression": TopK(0.1, gamma=2)}, "`gamma` must be"),
        ({"compression": "int4", "topology": "random_matching", "agents": 40}, "The most is 16"),
        ({"gossip_every_n_steps": 0}, "whole number"),
    ],
)
def test_bad_options_are_refused_at_once(options, message):
    with pytest.raises(ValueError, match=message):
        GossipStrategy(**options)


def test_agents_that_agree_are_not_moved_by_a_tensor_that_is_new_or_has_grown():
    gossip = Gossip(Topology.named("ring", 4), options=GossipOptions(compressor=resolve_compressor("sign")))
    for step, size in enumerate((300, 300, 700)):
        rows = torch.linspace(1, 2, size).expand(4, -1)
        gossip.begin(step)
        torch.testing.assert_close(gossip.exchange(half_x=rows).half_x, rows)
