"""The adaptive method's primal step size over a run: a first guess, what a probe makes of it, and its decay.

For n trainable entries, the first guess is 1.35/√n, or 0.49/√n if the dual is a network or multipliers, and at most
0.03. `adaptive_defaults` chooses between the two, and `step_search` has the probe's rule.
"""

import math
from collections.abc import Callable, Iterable
from typing import Any

Group = dict[str, Any]

_LARGEST_GUESS = 0.03
_FLOOR = 0.01  # The cosine ends at this fraction of the step size.
_DP_STEPS = 600  # The first guess suits a DP run of this many steps as it is.
_LINEAR_DP_STEP = 0.024
_LARGEST_LINEAR_STEP = 0.5


class Unset(float):
    """A step size of 0 that marks the groups for which none was given."""


class StepSize:
    """Sets the `lr` of the primal groups that were given none, and lets that of every primal group decay.

    Args:
        groups: The method's parameter groups, which callbacks may add to or replace.
        length: The first guess is this over the root of the number of trainable entries.
        smoothing: The estimate's noise over the plain gradient's. Adam divides by that noise, so a smoother estimate
            moves further at the same step size.

    Attributes:
        places: The indices of the groups that were given no step size.
        default: The step size that those groups start from, or None once a hook or a scheduler has set another.
        measurement: What the last probe found, and what it cost.
        share: The fraction that the cosine has left. The dual follows it even where the primal step does not decay.
    """

    def __init__(self, groups: list[Group], length: float, smoothing: float, decay: bool) -> None:
        self._groups, self._length, self.smoothing, self.decay = groups, length, smoothing, decay
        self.places = [place for place, group in enumerate(groups) if isinstance(group["lr"], Unset)]
        self.default: float | None = self.guess() if self.places else None
        self.measurement: dict[str, Any] | None = None
        self.share = 1.0
        for place in self.places:
            groups[place]["lr"] = self.default

    @property
    def entries(self) -> int:
        """The number of trainable entries in x."""
        return primal_entries(self._groups)

    @property
    def own_entries(self) -> int:
        """The number of trainable entries in the groups that take the default step size."""
        return _trainable_entries([self._groups[place] for place in self.places])

    def guess(self) -> float:
        return min(self.smoothing * self._length / math.sqrt(max(self.entries, 1)), _LARGEST_GUESS)

    def needs_measuring(self, scheduled: bool) -> bool:
        """Whether to run the probe: at the start, and whenever unfreezing has more than doubled the entries.

        If a hook or a scheduler has set the step size, it gives up the default, and never asks for a probe again.
        """
        if self.default is None or self.own_entries <= 2 * (self.measurement or {}).get("entries", 0):
            return False
        for place in self.places:
            group = self._groups[place]
            now = self.default * (self.share if self.decay else 1)
            started_at_default = math.isclose(first_step_size(group), self.default)
            if not (started_at_default and (scheduled or math.isclose(group["lr"], now))):
                self.default = None
                return False
        return True

    def factors_for(self, default: float) -> dict[int, float]:
        """Take up another default, and return what each group's step size must be multiplied by."""
        assert self.default is not None
        factor, self.default = default / self.default, default
        return dict.fromkeys(self.places, factor)

    def anneal(self, progress: float, state_of: Callable[[Group], dict[str, Any]]) -> None:
        """Follow a cosine from 1 to a hundredth, as `progress` runs from 0 to 1."""
        self.share = _FLOOR + (1 - _FLOOR) * (1 + math.cos(math.pi * progress)) / 2
        for group in self._groups:
            if self.decay and group["role"] == "primal":
                # By the ratio, so that a step size which a hook has set goes on from there.
                group["lr"] *= self.share / (state_of(group).get("annealed") or share_left(group) or 1.0)
                group.setdefault("initial_lr", group["lr"] / self.share)
                state_of(group)["annealed"] = self.share

    def share_left(self, groups: Iterable[Group]) -> float:
        """The fraction of these groups' first step size that a scheduler or the cosine has left."""
        return min(max(map(share_left, groups), default=1.0) or 1.0, self.share)

    def for_privacy(self, steps: float, signal: float) -> dict[int, float]:
        """The groups' factors for a DP run of that many steps, in place of a probe, which would spend the budget.

        The first guess is scaled by `dp_step_factor`. A linear model may take a longer step, up to 0.5, since its
        weights must travel far for a rare outcome or category. The less noise there is, the longer that step can be
        before the weights that few examples hold in place start to wander.

        Args:
            signal: The signal-to-noise ratio, as in `Method.suit_privacy`.
        """
        if self.default is None:
            return {}
        step_size = min(dp_step_factor(steps) * self.default, _LARGEST_GUESS)
        if _is_linear(self._groups):
            linear = _LINEAR_DP_STEP * dp_step_factor(steps) * math.sqrt(signal / max(self.entries, 1))
            step_size = max(step_size, min(linear, _LARGEST_LINEAR_STEP))
        return self.factors_for(step_size)

    def state_dict(self) -> dict[str, Any]:
        return {"default": self.default, "measurement": self.measurement}

    def load_state_dict(self, saved: dict[str, Any]) -> None:
        self.default = saved["default"] if self.places else None
        self.measurement = saved["measurement"]


def dp_step_factor(steps: float) -> float:
    """√(600 / steps), and at most 2. DP's noise makes a random walk, whose length grows with the root of the steps."""
    return min(math.sqrt(_DP_STEPS / steps), 2) if 0 < steps < math.inf else 1


def first_step_size(group: Group) -> float:
    """The group's step size before any schedule changed it."""
    return float(group["initial_lr" if "initial_lr" in group else "lr"])


def share_left(group: Group) -> float:
    """The share of its first step size that a schedule has left a group."""
    first = float(group.get("initial_lr", 0))
    return min(float(group["lr"]) / first, 1.0) if first else 1.0


def primal_entries(groups: list[Group]) -> int:
    return _trainable_entries([group for group in groups if group["role"] == "primal"])


def _is_linear(groups: list[Group]) -> bool:
    """Whether x is one matrix of weights, with or without its bias."""
    primal = (parameter for group in groups if group["role"] == "primal" for parameter in group["params"])
    return sorted(parameter.ndim for parameter in primal if parameter.requires_grad) in ([2], [1, 2])


def _trainable_entries(groups: list[Group]) -> int:
    return sum(parameter.numel() for group in groups for parameter in group["params"] if parameter.requires_grad)
