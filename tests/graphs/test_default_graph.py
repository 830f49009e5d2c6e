"""The graph of a run that names none."""

import pytest

from lightning_vrlm import GossipStrategy, Topology


@pytest.mark.parametrize("agents", [2, 8, 9, 64, 251])
def test_it_is_the_ring_up_to_8_agents_and_mixes_as_well_beyond(agents):
    graph = GossipStrategy(agents=agents).topology
    assert graph.name == ("ring" if agents <= 8 else "exponential")
    assert graph.rho <= Topology.named("ring", 8).rho


def test_it_still_takes_lost_links_and_compression():
    assert GossipStrategy(agents=61, link_loss=0.1, compression="int4").topology.rho < 0.85
