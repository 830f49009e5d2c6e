"""Perturbing the weights after the members have changed, so that no gradient is summed twice at the same point.

Two secure sums at one point, over members that differ by one site, would differ by exactly that site's gradient.
"""

from collections.abc import Iterable
from typing import Any

import lightning as L
import torch
from torch import Tensor
from typing_extensions import override

from lightning_vrlm.privacy import secret

_STEPS = 3  # A move is as long as so many of Adam's steps.
_MOST = 0.1  # It is at most this share of the weights' root mean square.


@torch.no_grad()
def move(parameters: Iterable[Tensor], most: float = torch.inf) -> None:
    """Add secret Gaussian noise to each entry. Its deviation is a tenth of the tensor's RMS, and at most `most`."""
    for parameter in parameters:
        if not parameter.requires_grad or not parameter.numel():
            continue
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
        if not self._due:
            return
        for optimizer in trainer.optimizers:
            for group in optimizer.param_groups:
                if group.get("role") != "dual":
                    move(group["params"], _STEPS * float(group["lr"]))
        self._due = False
