"""Keeping the sites that are left after a loss off the points at which the lost one has added its part.

Two secure sums at one point, over different members, would differ by exactly the gradient of the site between them.
"""

from collections.abc import Iterable
from typing import Any

import lightning as L
import torch
from torch import Tensor
from typing_extensions import override

from lightning_vrlm.privacy import secret

_STEPS, _MOST = 3, 0.1  # A move is as long as so many of Adam's steps, and at most that share of the weights' size.


@torch.no_grad()
def move(parameters: Iterable[Tensor], most: float = torch.inf) -> None:
    """By a secret and random amount in each entry."""
    for parameter in (each for each in parameters if each.requires_grad and each.numel()):
        size = min(most, _MOST * float(parameter.abs().square().mean().sqrt()))
        parameter.add_(
            secret.normal(parameter.numel()).view(parameter.shape).to(parameter.dtype).to(parameter.device), alpha=size
        )


class StepAside(L.Callback):
    """Each site takes the first gradient after a change of the members at a point that only it knows."""

    def __init__(self) -> None:
        self._due = True

    @override
    def on_train_batch_start(self, trainer: L.Trainer, *args: Any) -> None:
        groups = [group for optimizer in trainer.optimizers for group in optimizer.param_groups] if self._due else []
        for group in (group for group in groups if group.get("role") != "dual"):
            move(group["params"], _STEPS * float(group["lr"]))
        self._due = False
