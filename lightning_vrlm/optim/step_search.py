"""Choosing the primal step size from the losses that a few short trials reach. `agents/trials.py` runs the trials.

1. A trial takes 14 of Adam's steps from the starting weights while y stands still. Its score is the objective on the
   next 5 batches. Its step size is the first guess, from `step_size`, times a power of 3.
2. The first three trials take the guess, a ninth of it, and then 9 times it or an 81st. They lie far apart, since a
   walk between neighbouring powers can stall where every step is too long and all losses are the same.
3. The last two trials flank the best of those by a factor of 3.
4. The best of all is about the longest step that works. A run of N steps takes (40/N)^¼ of it, and a further factor if
   its estimator smooths the gradient.
5. The guess stands if it lies between that and twice the longest step. In a run of 400 steps or more on the plain
   gradient, so does a longer guess whose trial has kept half of the best one's gain.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

from torch import Tensor

TRAINING_STEPS, SCORING_STEPS = 14, 5  # of each trial. With one scoring of the start, that is 100 steps in all.
_RATIO = 3.0
_CLOSE = 0.05  # A trial within about this fraction of the best one's gain counts as nearly as good.
_SHORT_RUN = 40  # The best trial's step size suits a run of this many steps. A longer run needs a smaller one.
_LONG_RUN = 400  # A run of this many steps may keep a guess above the best trial's step size,
_ENOUGH = 0.5  # if the guess's own trial reached this fraction of the best gain.


class Outcome(NamedTuple):
    """What a trial has reached.

    Attributes:
        changes: The change of the objective on each scoring batch. All are infinite if the trial has failed.
        curved: Whether the gradient is no longer what it was at the start.
    """

    changes: Tensor
    curved: bool


def best_factor(
    trial: Callable[[float], Outcome], start: float, steps: float, smoothing: float, game: bool
) -> float | None:
    """The factor on the first guess for a run of that many steps, or None if the trials say nothing.

    Args:
        trial: Runs a trial at the given factor on the first guess.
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
    # If the objective is linear in x, any longer step is better, and only the response of y bounds it.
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
    # Half powers are so coarse that rounding errors, which vary with the layout of processes, do not change the result.
    longest = smoothing * _RATIO ** (round(2 * power) / 2)
    suited = longest * min(_SHORT_RUN / steps, 1) ** 0.25
    # A deep network from scratch starts quickest below the step size that suits a long run. If the guess keeps half of
    # the gain, it destroys nothing that the model has learnt, and a long run has the time to profit from it.
    harmless_guess = steps >= _LONG_RUN and smoothing == 1 and -change(0) >= _ENOUGH * gain
    # Such short trials tell only the range from `suited` to twice `longest`. A guess within it is as good as any.
    if suited <= 1 and (2 * longest >= 1 or harmless_guess):
        return 1.0
    return suited


def trial_share(step: int) -> float:
    """The factor on a trial's step size in that step. It falls at the end, so that the last batches' noise fades."""
    return min((TRAINING_STEPS - step) / 5, 1)
