"""Poisson's deviance as a loss for each row."""

import numpy as np
import torch
from scipy.special import xlogy
from torch import Tensor, nn
from typing_extensions import override

_LARGEST = 30.0  # logarithm of a mean. Beyond it the loss grows in a straight line, so that it stays finite.


class PoissonLoss(nn.PoissonNLLLoss):
    """Half the deviance over `scale`, for outputs that are the logarithms of the means."""

    def __init__(self, scale: float = 1.0) -> None:
        super().__init__(reduction="none")
        self.scale = scale

    @override
    def forward(self, log_input: Tensor, target: Tensor) -> Tensor:
        logs = log_input.reshape(target.shape)
        means = logs.clamp(max=_LARGEST).exp() * (1 + (logs - _LARGEST).clamp(min=0))
        return (means - target * logs + torch.xlogy(target, target) - target) / self.scale


def sums_of(counts: np.ndarray) -> np.ndarray:
    """For each row, what adds up to a constant's loss: 1, its count, and that times its logarithm."""
    return np.column_stack([np.ones(len(counts)), counts, xlogy(counts, counts)]).astype(float)


def constant_loss(sums: np.ndarray, mean: np.ndarray | float) -> np.ndarray:
    """The mean loss of predicting that mean, for the rows that have these sums."""
    rows, total, entropy = np.moveaxis(sums, -1, 0)
    return np.asarray((rows * mean - xlogy(total, mean) + entropy - total) / np.maximum(rows, 1))
