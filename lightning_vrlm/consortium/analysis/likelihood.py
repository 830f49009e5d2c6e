"""Newton's method on the sites' summed losses of a linear model, and the covariance of its weights."""

from collections import deque
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from scipy.linalg import helmert
from torch import Tensor

from lightning_vrlm.consortium.analysis.totals import Totals

_MOST_STEPS = 50
_NULL = 1e-12  # An eigenvalue counts as 0 up to this share of the largest.


@dataclass(frozen=True)
class Uncertainty:
    """The uncertainty of a fit, whose weights are flattened into one vector, output by output.

    Attributes:
        covariance: The covariance of those weights.
        free: Columns that span the directions in which the data leaves the weights open.
        freedom: The degrees of freedom of a regression's residuals, or else infinity.
    """

    covariance: np.ndarray
    free: np.ndarray
    freedom: float


@dataclass
class Likelihood:
    """The objective Σ_j shares_j · loss_j + (penalty / 2) ‖weights‖², summed over all sites' rows.

    Each public method but `row_scores` is a collective.

    Weights have a row for each output, and an intercept is an input like the others. Adding one vector to all classes'
    rows changes no loss, so the work is done in Helmert contrasts of the classes, which keep the norm. A `point` is the
    weights in those contrasts, as one vector.

    Attributes:
        inputs: This site's rows of the design matrix.
        shares: The weight of each of those rows.
        losses: Maps the outputs to each row's loss.
        outputs: The number of outputs.
        squared: Whether the loss is a squared error, whose variance must be estimated.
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

    def fit(self, weights: np.ndarray, close: float = 3e-3) -> np.ndarray:
        """Take Newton's steps from `weights`, until they are within `close` standard errors of the optimum."""
        point = self._point(weights)
        value, gradient = self._value_and_gradient(point)
        moves: deque[tuple[np.ndarray, np.ndarray]] = deque(maxlen=0 if self.exact else 5)
        for _ in range(_MOST_STEPS):
            inverse = _inverse(self._information(point) + self.penalty * np.eye(len(point)))[0]
            for move, change in moves:
                if move @ change > 0:  # The BFGS update needs positive curvature.
                    across = np.eye(len(point)) - np.outer(move, change) / (move @ change)
                    inverse = across @ inverse @ across.T + np.outer(move, move) / (move @ change)
            step = inverse @ gradient
            gain = gradient @ step
            if gain <= close**2 * self._dispersion(value):
                break
            for length in 0.5 ** np.arange(30):  # Armijo's backtracking
                with suppress(OverflowError):  # Too long a step may give a loss that no masked sum holds.
                    new_value, new_gradient = self._value_and_gradient(point - length * step)
                    if new_value <= value - 0.1 * length * gain:
                        break
            else:  # No length lowers the objective enough.
                break
            moves.append((length * step, gradient - new_gradient))
            point = point - length * step
            value, gradient = new_value, new_gradient
        return self._contrasts @ point.reshape(-1, weights.shape[1])

    def information(self, weights: np.ndarray) -> np.ndarray:
        """All sites' information matrix at these weights, in the coordinates of the contrasts."""
        return self._information(self._point(weights))

    def uncertainty(self, weights: np.ndarray) -> Uncertainty:
        """The uncertainty if the model is right and the rows are independent. It ignores the penalty."""
        point = self._point(weights)
        value = self._value_and_gradient(point)[0]
        inverse, free = _inverse(self._information(point))
        freedom = max(self._rows - len(point) + free.shape[1], 1) if self.squared else np.inf
        dispersion = self._dispersion(value) * (self._rows / freedom if self.squared else 1)
        back = np.kron(self._contrasts, np.eye(weights.shape[1]))
        return Uncertainty(dispersion * back @ inverse @ back.T, back @ free, float(freedom))

    def row_scores(self, weights: np.ndarray) -> np.ndarray:
        """Each of this site's rows' gradient in the contrasts' weights, for a loss that does not couple rows."""
        outputs = torch.tensor(self.inputs @ weights.T, requires_grad=True)
        with torch.enable_grad():
            errors = torch.autograd.grad(self.losses(outputs).sum(), outputs)[0].numpy() @ self._contrasts
        return (errors[:, :, None] * self.inputs[:, None]).reshape(len(errors), errors.shape[1] * weights.shape[1])

    def sandwich(self, weights: np.ndarray, scores: np.ndarray) -> np.ndarray:
        """The covariance that holds even if the model does not, given the gradients of independent sets of rows."""
        point, products = self._point(weights), scores.T @ scores
        squares = np.square(scores)
        # The products weight a row by its squared error, so one that is fitted badly may be nearly all of an entry.
        # Such entries would reveal that row, so they come from the site's information matrix, rescaled.
        lopsided = 2 * np.square(squares.sum(0)) < self.totals.least * np.square(squares).sum(0)
        if lopsided.any():
            own = self._own_information(point)
            ratios = np.sqrt(np.diag(products) / np.diag(own).clip(min=1e-300))
            products = np.where(lopsided[:, None] | lopsided, own * np.outer(ratios, ratios), products)
        inverse = np.kron(self._contrasts, np.eye(weights.shape[1])) @ _inverse(self._information(point))[0]
        return inverse @ self.totals(self.coarsen(products)) @ inverse.T

    def _point(self, weights: np.ndarray) -> np.ndarray:
        return (self._contrasts.T @ weights).ravel()

    @cached_property
    def _rows(self) -> float:
        return float(self.totals(len(self.inputs)))

    def _dispersion(self, value: float) -> float:
        return max(2 * value / self._rows, 1e-14) if self.squared else 1.0

    def _total(self, point: Tensor) -> Tensor:
        """This site's weighted sum of losses."""
        weights = torch.from_numpy(self._contrasts.copy()) @ point.view(self._contrasts.shape[1], -1)
        outputs = torch.from_numpy(self.inputs) @ weights.T
        return self.losses(outputs) @ torch.from_numpy(self.shares) if len(outputs) else outputs.sum()

    def _value_and_gradient(self, point: np.ndarray) -> tuple[float, np.ndarray]:
        """The objective over all sites, and its gradient."""
        at = torch.tensor(point, requires_grad=True)
        with torch.enable_grad():
            value = self._total(at)
        summed = self.totals(np.r_[value.item(), torch.autograd.grad(value, at)[0].numpy()])
        return summed[0] + self.penalty / 2 * point @ point, summed[1:] + self.penalty * point

    def _own_information(self, point: np.ndarray) -> np.ndarray:
        return torch.autograd.functional.hessian(self._total, torch.tensor(point)).numpy()

    def _information(self, point: np.ndarray) -> np.ndarray:
        return self.totals(self.coarsen(self._own_information(point)))


def _inverse(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The pseudo-inverse, and the null space."""
    values, vectors = np.linalg.eigh((matrix + matrix.T) / 2)
    kept = values > _NULL * values.max()
    return vectors[:, kept] / values[kept] @ vectors[:, kept].T, vectors[:, ~kept]
