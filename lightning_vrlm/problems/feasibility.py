"""Moving a trained model the last small way to where its groups' rates meet their bound.

Mini-batches leave the rates off by their noise, which for a small group is more than a tight bound. Exact passes over
the training data do not.
"""

from collections.abc import Callable

import torch
from torch import Tensor

_MOST_ROUNDS = 20
_AIM = 0.9  # of the bound, since steps towards the bound itself would only ever come near it


def largest_gap(rates: Tensor) -> float:
    """Given a row of the groups' values for each rate."""
    return float((rates.amax(1) - rates.amin(1)).max())


def nearest_feasible(
    x: Tensor, bound: float, rates_at: Callable[[Tensor], Tensor], slope: Callable[[Tensor, Tensor], Tensor]
) -> tuple[Tensor, float]:
    """Take Polyak's steps on the violations until none is left. Return the best point, and its gap.

    Args:
        rates_at: The exact rates at a point.
        slope: At a point, the gradient of a smooth stand-in for the rates' sum under the given weights.
    """
    rates, length = rates_at(x), 1.0
    best = x, largest_gap(rates)
    for _ in range(_MOST_ROUNDS):
        if best[1] <= bound:
            break
        excess = _excess(rates, bound)
        direction = slope(x, excess.sum(2) - excess.sum(1))
        if not direction.any():
            break
        trial = x - direction * float(length * excess.square().sum() / direction.square().sum())
        found = rates_at(trial)
        # Decisions flip one by one, so a short step may change nothing, and the next must be longer.
        if torch.equal(found, rates) or _excess(found, bound).norm() < excess.norm():
            x, rates, length = trial, found, 1.5 * length
        else:
            length /= 2
        best = min(best, (trial, largest_gap(found)), key=lambda point: point[1])
    return best


def _excess(rates: Tensor, bound: float) -> Tensor:
    return (rates[:, :, None] - rates[:, None, :] - _AIM * bound).clamp(min=0)
