"""Newton's method on the sites' summed losses of a linear model, and the covariance of its weights."""

from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from scipy.linalg import helmert
from torch import Tensor

from lightning_vrlm.consortium.analysis.totals import Totals

_MOST_STEPS = 50
_CLOSE = 3e-3  # standard errors
_NULL = 1e-12  # of the largest eigenvalue


@dataclass(frozen=True)
class Uncertainty:
    """Of the weights of each output, with the bias last, as one vector.

    Attributes:
        free: Columns that span the directions in which the data leaves the weights open.
        distance: From the weights to the optimum, in standard errors.
        freedom: The degrees of freedom of a regression's residuals, or else infinity.
    """

    covariance: np.ndarray
    free: np.ndarray
    distance: float
    freedom: float


@dataclass
class Likelihood:
    """Σ_j shares_j · loss_j + (penalty / 2) ‖weights‖², over all sites' rows. Each method is a collective.

    Weights have a row for each output, with the bias last. Adding one vector to all classes' rows changes no loss, so
    the work is done in contrasts of the classes, which keep the norm.

    Attributes:
        inputs: This site's.
        losses: Maps the outputs to each row's loss.
        squared: Whether that is a squared error, whose variance must be estimated.
        coarsen: Gives what this site adds to the information matrix, in place of its exact part.
        exact: Whether every site adds its exact part. If not, the last steps correct the matrix, as in L-BFGS.
    """

    inputs: np.ndarray
    shares: np.ndarray
    losses: Callable[[Tensor], Tensor]
    outputs: int
    penalty: float
    totals: Totals
    squared: bool = False
    coarsen: Callable[[np.ndarray], np.ndarray] = np.asarray
    exact: bool = True

    @cached_property
    def _contrasts(self) -> np.ndarray:
        return helmert(self.outputs).T if self.outputs > 1 else np.ones((1, 1))

    def fit(self, weights: np.ndarray) -> np.ndarray:
        point = (self._contrasts.T @ weights).ravel()
        value, gradient = self._slope(point)
        moves: deque[tuple[np.ndarray, np.ndarray]] = deque(maxlen=0 if self.exact else 5)
        for _ in range(_MOST_STEPS):
            inverse = _inverse(self._information(point, self.shares) + self.penalty * np.eye(len(point)))[0]
            for move, change in (pair for pair in moves if pair[0] @ pair[1] > 0):
                across = np.eye(len(point)) - np.outer(move, change) / (move @ change)
                inverse = across @ inverse @ across.T + np.outer(move, move) / (move @ change)
            step = inverse @ gradient
            if (gain := gradient @ step) <= _CLOSE**2 * self._dispersion(value):
                break
            for length in 0.5 ** np.arange(30):
                if (trial := self._slope(point - length * step))[0] <= value - 0.1 * length * gain:
                    break
            else:
                break
            moves.append((length * step, gradient - trial[1]))
            point, (value, gradient) = point - length * step, trial
        return self._contrasts @ point.reshape(-1, weights.shape[1])

    def uncertainty(self, weights: np.ndarray, weighted: bool) -> Uncertainty:
        """A penalty counts as a normal prior. With `weighted` rows, it is the model's own sandwich."""
        point, ridge = (self._contrasts.T @ weights).ravel(), self.penalty * np.eye(self._size)
        (value, gradient), (inverse, free) = self._slope(point), _inverse(self._information(point, self.shares) + ridge)
        covariance = inverse @ (self._information(point, self.shares**2) + ridge) @ inverse if weighted else inverse
        freedom = max(self._rows - len(point) + free.shape[1], 1) if self.squared else np.inf
        residual = value - self.penalty / 2 * point @ point
        dispersion = self._dispersion(residual) * (self._rows / freedom if self.squared else 1)
        back = np.kron(self._contrasts, np.eye(weights.shape[1]))
        distance = np.sqrt(max(gradient @ inverse @ gradient, 0) / dispersion)
        return Uncertainty(dispersion * back @ covariance @ back.T, back @ free, float(distance), float(freedom))

    @property
    def _size(self) -> int:
        return self._contrasts.shape[1] * (self.inputs.shape[1] + 1)

    @cached_property
    def _rows(self) -> float:
        return float(self.totals(len(self.inputs)))

    def _dispersion(self, value: float) -> float:
        return max(2 * value / self._rows, 1e-14) if self.squared else 1.0

    def _total(self, point: Tensor, inputs: Tensor, shares: np.ndarray) -> Tensor:
        weights = torch.from_numpy(self._contrasts.copy()) @ point.view(self._contrasts.shape[1], -1)
        return self.losses(inputs @ weights[:, :-1].T + weights[:, -1]) @ torch.from_numpy(shares)

    def _slope(self, point: np.ndarray) -> tuple[float, np.ndarray]:
        at = torch.tensor(point, requires_grad=True)
        with torch.enable_grad():
            value = self._total(at, torch.from_numpy(self.inputs), self.shares)
        summed = self.totals(np.r_[value.item(), torch.autograd.grad(value, at)[0].numpy()])
        return summed[0] + self.penalty / 2 * point @ point, summed[1:] + self.penalty * point

    def _information(self, point: np.ndarray, shares: np.ndarray) -> np.ndarray:
        inputs = torch.from_numpy(self.inputs)
        own = torch.autograd.functional.hessian(lambda at: self._total(at, inputs, shares), torch.tensor(point))
        return self.totals(self.coarsen(own.numpy()))


def _inverse(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The pseudo-inverse, and the null space."""
    values, vectors = np.linalg.eigh((matrix + matrix.T) / 2)
    kept = values > _NULL * values.max()
    return vectors[:, kept] / values[kept] @ vectors[:, kept].T, vectors[:, ~kept]
