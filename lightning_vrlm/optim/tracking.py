"""Gradient tracking, kept as the tracker's difference C from the agent's own gradient G.

    V = W (G + C)          C⁺ = V − G          from C = 0

That is V = W (V⁻ + G − G⁻), with one copy of the model in place of two. The agents' C sum to 0, so their V have the
mean of their G, and each V tends to that mean.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from lightning_vrlm.gossip.mixing import Gossip
from lightning_vrlm.optim.side import Side
from lightning_vrlm.optim.tracker_acceleration import catch_up_


class Tracker:
    """The tracker of one tensor, with a row for each local agent. It works on a bucket of columns at a time.

    Args:
        kept: Gives the tensor of that name, which starts at 0 and which checkpoints hold.
        gain: The gain of the tracker's acceleration, from `catch_up_gain`.
    """

    def __init__(self, gossip: Gossip, kept: Callable[[str], Tensor], gain: float = 0.0) -> None:
        # An exact average sends any C to 0, so keeping one would only gather rounding errors.
        self._correction = None if gossip.averages else kept("correction")
        self._catch_up = kept("catch_up") if gain else None
        self._gain = gain

    def message(self, gradient: Tensor, bucket: slice) -> Tensor:
        """Return G + C, which the caller multiplies by W and gives to `tracked`. It overwrites C."""
        return gradient if self._correction is None else self._correction[:, bucket].add_(gradient)

    def tracked(self, gradient: Tensor, mixed: Tensor, bucket: slice) -> Tensor:
        """Given W (G + C) as `mixed`, store the next C, and return the tracker V in the memory of `mixed`."""
        if self._correction is not None:
            sent = self._correction[:, bucket]
            if self._catch_up is not None:
                catch_up_(mixed, sent, self._catch_up[:, bucket], self._gain)
            torch.sub(mixed, gradient, out=sent)
        return mixed


class Tracked(NamedTuple):
    """One side of a method: its iterate, its gradient and that gradient's tracker."""

    side: Side
    iterate: Tensor
    gradient: Tensor
    tracker: Tracker


def mix_and_track_(gossip: Gossip, **sides: Tracked) -> None:
    """Turn each iterate X into W X and each gradient into its V, in one round of messages."""
    if gossip.agents == 1:
        return
    for bucket in gossip.buckets(max(each.iterate.shape[1] for each in sides.values())):
        sent = {}
        for name, (_, iterate, gradient, tracker) in sides.items():
            sent[name] = iterate[:, bucket]
            sent[f"tracker_{name}"] = tracker.message(gradient[:, bucket], bucket)
        mixed = vars(gossip.exchange(**sent))
        for name, (side, iterate, gradient, tracker) in sides.items():
            side.assign(mixed.pop(name), iterate[:, bucket], bucket)
            gradient[:, bucket] = tracker.tracked(gradient[:, bucket], mixed.pop(f"tracker_{name}"), bucket)
