"""Poisson's deviance as a loss for each row."""

import numpy as np
import torch
from scipy.special import xlogy
from torch import Tensor, nn
from typing_extensions import override

_LARGEST = 30.0  # Beyond this logarithm of the mean, the loss grows linearly, so that it stays finite.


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
    """For each row: 1, its count y, and y log y. Summed over rows, these are what `constant_loss` needs."""
    return np.column_stack([np.ones(len(counts)), counts, xlogy(counts, counts)]).astype(float)


def constant_loss(sums: np.ndarray, mean: np.ndarray | float) -> np.ndarray:
    """The mean loss of predicting `mean` for every row, given the rows' summed `sums_of`."""
    rows, total, entropy = np.moveaxis(sums, -1, 0)
    return np.asarray((rows * mean - xlogy(total, mean) + entropy - total) / np.maximum(rows, 1))
