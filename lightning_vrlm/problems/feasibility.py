"""Moving a trained model to where its groups' rates meet their bound, at the least cost in loss.

Training on mini-batches leaves the rates off by the batches' noise, which for a small group exceeds a tight bound. This
search uses exact passes over the training data instead. Most often a few short steps close the gap. If a group is so
small that single decisions matter, the model must move further, and its loss must be lowered again as it does.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

_MOST_ROUNDS = 100
_GENTLE_ROUNDS = 10  # These first rounds aim just inside the bound. Later ones aim deeper, to meet it more often.
_CHEAP = 0.02  # The search ends at a model that meets the bound with a loss that has risen by at most this share.
_SHRINKINGS = 0.7, 0.5, 0.35, 0.2  # factors for all weights, which are tried at the end of a long search
_LONGEST_STEP = 0.3  # as a share of the model's norm


class Measures(NamedTuple):
    """The measures of one model on all training data.

    Attributes:
        rates: Each group's value of each rate, of shape `[rates, groups]`.
        loss: The mean of the loss that the model is trained on.
        log_loss: The mean cross-entropy of its margins, whatever loss it is trained on.
        spread: The margins' standard deviation.
    """

    rates: Tensor
    loss: float
    log_loss: float
    spread: float

    @property
    def gap(self) -> float:
        return largest_gap(self.rates)


def largest_gap(rates: Tensor) -> float:
    """Return the largest difference between two groups in any rate. `rates` has shape `[rates, groups]`."""
    return float((rates.amax(1) - rates.amin(1)).max())


def best_feasible(
    x: Tensor,
    start: Measures,
    bound: float,
    measure: Callable[[Tensor], Measures],
    slopes: Callable[[Tensor, Tensor, float], tuple[Tensor, Tensor]],
) -> tuple[Tensor, Measures]:
    """Return the point of least loss that was seen to meet the bound, or else the nearest one, with its measures.

    Each round takes Polyak's step on the violations, and a step down the loss that does not undo it.

    Args:
        x: The trained model's parameters, as one vector.
        start: The measures at `x`.
        measure: Returns the measures at a point.
        slopes: Given a point, a weight for each rate of each group and a width, returns the gradient of the loss and
            that of the rates' weighted sum. In the second, a sigmoid of that width replaces each decision.
    """
    bound *= 1 - 1e-5  # A gap that equals it may come out on either side, by rounding.

    def cost(point: tuple[Tensor, Measures]) -> tuple[float, float]:
        return max(point[1].gap, bound), point[1].loss

    best, found = (x, start), start
    rate = 0.0  # the step size for the loss, once two gradients have shown its curvature
    boost = 1.0  # the factor on Polyak's step
    earlier: tuple[Tensor, Tensor] | None = None  # the last point, and the loss's gradient there
    for number in range(_MOST_ROUNDS):
        if best[1].gap <= bound and best[1].loss <= start.loss + _CHEAP * abs(start.loss):
            return best
        desperate = number >= _MOST_ROUNDS / 3 and best[1].gap > bound  # The step then ignores the loss.
        if number < _GENTLE_ROUNDS:
            aim = bound * 0.9
        elif desperate:
            aim = 0.0
        else:
            aim = bound * 0.5
        excess = (found.rates[:, :, None] - found.rates[:, None, :] - aim).clamp(min=0)
        # The width follows the margins, or shrinking them all would look like progress.
        downhill, normal = slopes(x, excess.sum(2) - excess.sum(1), found.spread / 2 or 1.0)
        if earlier and (curvature := float((x - earlier[0]) @ (downhill - earlier[1]))) > 0:
            rate = float((x - earlier[0]).square().sum()) / curvature  # the Barzilai-Borwein step size
        earlier = x, downhill
        step = (0 if desperate else rate) * downhill
        if found.gap > bound and normal.any():
            wanted = boost * float(excess.square().sum()) - min(float(step @ normal), 0)
            step += normal * (wanted / float(normal.square().sum()))
        if not step.any():
            break
        longest = _LONGEST_STEP * (1 - number / _MOST_ROUNDS) * (float(x.norm()) or 1.0)
        x = x - step * min(1, longest / float(step.norm()))
        before, found = found, measure(x)
        # Decisions flip one by one, so a short step may change nothing, and the next must be longer.
        boost = 2 * boost if found.gap > bound and torch.equal(found.rates, before.rates) else 1.0
        best = min(best, (x, found), key=cost)
    # A long search can leave the model overconfident. Shrinking all weights leaves a linear model's decisions alone.
    shrunk = [factor * best[0] for factor in _SHRINKINGS]
    return min([best, *((each, measure(each)) for each in shrunk)], key=cost)
