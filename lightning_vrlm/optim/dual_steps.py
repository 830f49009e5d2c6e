"""A dual step size that sets itself from the sizes of y and of its gradient."""

import math

import torch
from torch import Tensor

from lightning_vrlm.optim.directions import newest_weight
from lightning_vrlm.optim.estimators import Estimates
from lightning_vrlm.optim.side import Heading, Side

_MEMORY = 0.99


class Sizes(Estimates):
    own_size: Tensor  # one column per dual group
    size: Tensor


class DualSteps:
    """ηy = lr · (the size of y's entries) / (the size of Dy's entries), in each group that is `automatic`.

    Unequal step sizes would weight the agents unequally at the fixed point. So each keeps a running size of its own Dy
    in `state.own_size`, and tracks the mean over all agents in `state.size`: one number per group in each message.
    """

    def __init__(self, side: Side, start: Tensor) -> None:
        self._side = side
        self._shared = start.new_tensor([group["shared"] for group, _ in side.blocks], dtype=torch.bool)
        # y may start at 0, so its size is at least that of what the prox leaves of ±1: 1/K on a simplex of K entries.
        self._least = []
        for group, columns in side.blocks:
            ones = torch.ones_like(start[:1, columns])
            prox = group["prox"] if group.get("automatic") else None
            self._least.append(max(float(prox(sign * ones, 1e-12).abs().mean()) for sign in (1, -1)) if prox else 1.0)

    def initialize(self, state: Sizes) -> None:
        state.size = state.own_size = state.y.new_zeros(len(state.y), len(self._side.blocks))

    def advance(self, state: Sizes) -> Tensor:
        """Take in this step's Dy, and return what is to be mixed into `state.size`."""
        change = -state.own_size
        for index, (_, columns) in enumerate(self._side.blocks):
            change[:, index] += state.estimate_y[:, columns].norm(dim=1) / math.sqrt(columns.stop - columns.start)
        change *= newest_weight(_MEMORY, state.step)
        state.own_size += change
        return state.size + change * self._shared

    def heading(self, state: Sizes, agents: int) -> Heading:
        # The mean is never below this bound, though a tracker of it may be for a while.
        sizes = torch.where(self._shared, torch.maximum(state.size, state.own_size / agents), state.own_size)
        divisors: list[Tensor | None] = []
        for (group, columns), size, least in zip(self._side.blocks, sizes.T, self._least, strict=True):
            ratio = size / state.y[:, columns].abs().mean(1).clamp(min=least)
            divisors.append(torch.where(ratio > 0, ratio, 1)[:, None] if group.get("automatic") else None)
        return Heading(state.estimate_y, divisors)
