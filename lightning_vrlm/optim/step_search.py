"""Choosing the primal step size from the losses that a few short trials reach.

A trial's step size is the first guess times a power of 3. Three trials lie far apart, since a walk from one neighbour
to the next can stall where every step is too long and all losses are alike. The last two flank the best of those.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

from torch import Tensor

TRAINING_STEPS, SCORING_STEPS = 14, 5  # of each trial. With one scoring of the start, that is 100 steps in all.
_RATIO = 3.0
_CLOSE = 0.05  # of the best trial's gain
_SHORT_RUN = 40  # steps, for which the best trial's step suits as it is. A longer run does better with a shorter one.
_LONG_RUN, _ENOUGH = 400, 0.5  # steps, and a share of the best trial's gain


class Outcome(NamedTuple):
    """What a trial has reached.

    Attributes:
        changes: Of the objective on each scoring batch. All are infinite if the trial has failed.
        curved: Whether the gradient is no longer what it was at the start.
    """

    changes: Tensor
    curved: bool


def best_factor(
    trial: Callable[[float], Outcome], start: float, steps: float, smoothing: float, game: bool
) -> float | None:
    """The factor on the first guess for a run of that many steps, or None if the trials say nothing.

    Args:
        trial: Runs one at a factor.
        start: The objective before any step.
        smoothing: The noise of the run's estimate, over that of the plain gradient which the trials take.
        game: Whether there is a dual.
    """
    outcomes: dict[int, Outcome] = {}

    def change(power: int) -> float:
        if power not in outcomes:
            outcomes[power] = trial(_RATIO**power)
        return float(outcomes[power].changes.mean())

    def noise(power: int) -> float:
        changes = outcomes[power].changes
        return float(changes.std().nan_to_num(0)) / math.sqrt(len(changes))

    if change(0) == 0 and not outcomes[0].changes.any():  # The objective does not depend on x at this y.
        return None
    far = 2 if change(0) < change(-2) else -4
    centre = min((-2, 0, far), key=change)
    best = min((centre, centre - 1, centre + 1), key=change)
    # If the objective is linear in x, any longer step is better, and only y's answer bounds it.
    if math.isinf(change(best)) or (game and not any(each.curved for each in outcomes.values())):
        return None

    gain = -change(best)
    if gain <= noise(best):
        # x starts at its best for the first y, and must move once y does. So the step need only do no harm.
        harmless = [power for power in outcomes if power <= 0 and change(power) <= 0.01 * abs(start) + noise(power)]
        return _RATIO ** max(harmless, default=best)

    # Trials that come close to the best count too, so that noise does not decide between them.
    close = _CLOSE * gain + noise(best)
    weights = {power: math.exp((change(best) - change(power)) / close) for power in outcomes}
    power = sum(power * weight for power, weight in weights.items()) / sum(weights.values())
    # Half powers are coarse enough that rounding, and so the layout, has no say.
    longest = smoothing * _RATIO ** (round(2 * power) / 2)
    suited = longest * min(_SHORT_RUN / steps, 1) ** 0.25
    # So short a trial tells no more than this range, and a guess within it is as good as any other choice.
    # A deep network from scratch starts quickest below the step that suits a long run. If the guess keeps half of the
    # gain, it wrecks nothing that the model knows, and the run has the time to gain from it.
    harmless_guess = steps >= _LONG_RUN and smoothing == 1 and -change(0) >= _ENOUGH * gain
    return 1.0 if suited <= 1 and (2 * longest >= 1 or harmless_guess) else suited


def trial_share(step: int) -> float:
    """Of the trial's step size. It falls at the end, as in a run, so that the last batches' noise does not decide."""
    return min((TRAINING_STEPS - step) / 5, 1)
