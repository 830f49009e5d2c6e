"""Accelerating gradient tracking on a graph that mixes slowly.

A tracker corrects the agents' disagreement at a rate of about g², where g = 1 − ρ is the graph's spectral gap. So on a
ring, agents with heterogeneous data each stay fitted to their own for thousands of steps. Adding a running mean B of
the changes that mixing makes multiplies the gap for slow disagreements by 1 + k, and needs no message:

    V⁺ = W V + k B          B⁺ = 0.8 B + 0.2 (W V − V)

The agents' B sum to 0, so the tracker keeps its mean. The gain is k = 0.8 / g − 1, but at most 3, since any symmetric W
stays stable for k < 4. A graph with k ≤ 0.5 counts as mixing quickly. B takes one more copy of the model.
"""

from torch import Tensor

from lightning_vrlm.gossip.mixing import Gossip
from lightning_vrlm.graphs.topology import Topology


def mixes_slowly(gossip: Gossip) -> bool:
    """Whether the mixing is worth accelerating, and may be.

    Acceleration could be unstable on a directed or changing graph, or under a coarse compressor (sign or top-k).
    """
    coarse = gossip.compression is not None and gossip.compression.compressor.gamma < 1
    return isinstance(gossip.topology, Topology) and gossip.topology.symmetric and not coarse and _gain(gossip) > 0.5


def catch_up_gain(gossip: Gossip) -> float:
    """The gain k of the tracker's acceleration, or 0 if the graph mixes quickly or W is not the same in each step."""
    return min(_gain(gossip), 3.0) if gossip.steady and mixes_slowly(gossip) else 0.0


def _gain(gossip: Gossip) -> float:
    return 0.8 / (1 - gossip.topology.rho**gossip.options.rounds) - 1


def catch_up_(mixed: Tensor, sent: Tensor, mean: Tensor, gain: float) -> Tensor:
    """In place, turn `mixed` from W V into V⁺, and `mean` from B into B⁺. `sent` is V, and is overwritten."""
    sent.sub_(mixed)
    mixed.add_(mean, alpha=gain)
    mean.mul_(0.8).sub_(sent, alpha=0.2)
    return mixed
