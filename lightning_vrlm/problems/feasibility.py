"""Moving a trained model to where its groups' rates meet their bound, at the least cost in loss.

Mini-batches leave the rates off by their noise, which for a small group is more than a tight bound. Exact passes over
the training data do not. Most often a few short steps close the gap. If a group is so small that single decisions
matter, the way is long, and the loss must be brought down again along it.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

_MOST_ROUNDS = 100
_GENTLE_ROUNDS = 10  # They aim just inside the bound. Later ones aim deeper, since they must reach it more often.
_CHEAP = 0.02  # of the loss. A model that meets the bound for less ends the search.
_SHRINKINGS = 0.7, 0.5, 0.35, 0.2
_LONGEST_STEP = 0.3  # of the model's norm


class Measures(NamedTuple):
    """A model on all training data.

    Attributes:
        rates: A row of the groups' values for each rate.
        log_loss: Of its margins, whatever loss it is trained on.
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
    """Given a row of the groups' values for each rate."""
    return float((rates.amax(1) - rates.amin(1)).max())


def best_feasible(
    x: Tensor,
    start: Measures,
    bound: float,
    measure: Callable[[Tensor], Measures],
    slopes: Callable[[Tensor, Tensor, float], tuple[Tensor, Tensor]],
) -> tuple[Tensor, Measures]:
    """The point of least loss that was seen to meet the bound, or else the one that came nearest.

    Each round takes Polyak's step on the violations, and a step down the loss that does not undo it.

    Args:
        slopes: At a point, the loss's gradient, and that of the rates' sum under the given weights. In the second, a
            sigmoid of the given width stands in for each decision.
    """
    bound *= 1 - 1e-5  # A gap that equals it may come out on either side, by rounding.

    def cost(point: tuple[Tensor, Measures]) -> tuple[float, float]:
        return max(point[1].gap, bound), point[1].loss

    best, found, rate, boost = (x, start), start, 0.0, 1.0
    earlier: tuple[Tensor, Tensor] | None = None
    for number in range(_MOST_ROUNDS):
        if best[1].gap <= bound and best[1].loss <= start.loss + _CHEAP * abs(start.loss):
            return best
        desperate = number >= _MOST_ROUNDS / 3 and best[1].gap > bound  # Then the loss must wait.
        aim = bound * (0.9 if number < _GENTLE_ROUNDS else 0 if desperate else 0.5)
        excess = (found.rates[:, :, None] - found.rates[:, None, :] - aim).clamp(min=0)
        # The width follows the margins, or shrinking them all would look like progress.
        downhill, normal = slopes(x, excess.sum(2) - excess.sum(1), found.spread / 2 or 1.0)
        if earlier and (curvature := float((x - earlier[0]) @ (downhill - earlier[1]))) > 0:
            rate = float((x - earlier[0]).square().sum()) / curvature  # Barzilai and Borwein's
        earlier, step = (x, downhill), (0 if desperate else rate) * downhill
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
    # A long way can leave the model too sure of itself. Shrinking all weights leaves a linear model's decisions alone.
    shrunk = [factor * best[0] for factor in _SHRINKINGS]
    return min([best, *((each, measure(each)) for each in shrunk)], key=cost)
