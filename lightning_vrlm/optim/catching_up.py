"""Helping a tracker across a graph that mixes slowly.

A tracker's correction grows by the agents' disagreement, which the graph's gap g = 1 − ρ scales twice. So on a ring,
agents with unlike data each stay fitted to their own for thousands of steps. A running mean B of the mixing's own
changes multiplies the gap for slow disagreements by 1 + k, and needs no message:

    V⁺ = W V + k B          B⁺ = 0.8 B + 0.2 (W V − V)

The agents' B sum to 0, so the tracker keeps its mean. Any symmetric W stays stable for k < 4.
"""

from torch import Tensor

from lightning_vrlm.gossip.mixing import Gossip
from lightning_vrlm.graphs.topology import Topology


def mixes_slowly(gossip: Gossip) -> bool:
    """Never for a graph that is directed, changing or coarsely coded, on which a remedy could be unstable."""
    coarse = gossip.compression is not None and gossip.compression.compressor.gamma < 1
    return isinstance(gossip.topology, Topology) and gossip.topology.symmetric and not coarse and _gain(gossip) > 0.5


def catch_up_gain(gossip: Gossip) -> float:
    """k."""
    return min(_gain(gossip), 3.0) if gossip.steady and mixes_slowly(gossip) else 0.0


def _gain(gossip: Gossip) -> float:
    return 0.8 / (1 - gossip.topology.rho**gossip.options.rounds) - 1


def catch_up_(mixed: Tensor, sent: Tensor, mean: Tensor, gain: float) -> Tensor:
    """Turn W V into V⁺, and B into B⁺. V, which is `sent`, is overwritten."""
    sent.sub_(mixed)
    mixed.add_(mean, alpha=gain)
    mean.mul_(0.8).sub_(sent, alpha=0.2)
    return mixed
