"""Helping a tracker across a graph that mixes slowly.

A tracker's correction grows by the agents' disagreement, which the graph's gap g = 1 − ρ scales twice. So on a ring,
agents with unlike data each stay fitted to their own for thousands of steps. A running mean B of the mixing's own
changes multiplies the gap for slow disagreements by 1 + k, and needs no message:

    V⁺ = W V + k B          B⁺ = 0.8 B + 0.2 (W V − V)

The agents' B sum to 0, so the tracker keeps its mean. Any symmetric W stays stable for k < 4.
"""

from torch import Tensor

from lightning_vrlm.gossip.mixing import Gossip


def catch_up_gain(gossip: Gossip) -> float:
    """k, or 0 where the graph mixes well, or is directed, changing or coarsely coded, which could make B unstable."""
    coarse = gossip.compression is not None and gossip.compression.compressor.gamma < 1
    if not gossip.steady or not gossip.topology.symmetric or coarse:
        return 0.0
    gain = 0.8 / (1 - gossip.topology.rho**gossip.options.rounds) - 1
    return min(gain, 3.0) if gain > 0.5 else 0.0


def catch_up_(mixed: Tensor, sent: Tensor, mean: Tensor, gain: float) -> Tensor:
    """Turn W V into V⁺, and B into B⁺. V, which is `sent`, is overwritten."""
    sent.sub_(mixed)
    mixed.add_(mean, alpha=gain)
    mean.mul_(0.8).sub_(sent, alpha=0.2)
    return mixed
