"""The adaptive method's primal step size over a run: a first guess, what a probe makes of it, and its decay."""

import math
from collections.abc import Callable, Iterable
from typing import Any

Group = dict[str, Any]

_LARGEST_GUESS = 0.03
_FLOOR = 0.01
_PRIVATE_STEPS = 600  # for which the first guess suits a private run as it is
_LINEAR_PRIVATE_STEP, _LARGEST_LINEAR_STEP = 0.024, 0.5


class Unset(float):
    """A step size of 0 that marks the groups for which none was given."""


class StepSize:
    """Sets the `lr` of the primal groups that were given none, and lets all of them decay.

    Args:
        groups: The method's, which callbacks may add to or replace.
        length: The first guess is this over the root of the trainable entries.
        smoothing: The estimate's noise over the plain gradient's. Adam divides by that noise, so a smoother estimate
            takes longer strides at one step size.

    Attributes:
        default: The step size that those groups start from, or None once it is somebody else's to set.
        measurement: What the last probe found, and what it cost.
        share: What the cosine has left. The dual follows it even where the primal step does not decay.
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
        return primal_entries(self._groups)

    @property
    def own_entries(self) -> int:
        """The trainable entries that take the default step."""
        return _trainable_entries([self._groups[place] for place in self.places])

    def guess(self) -> float:
        return min(self.smoothing * self._length / math.sqrt(max(self.entries, 1)), _LARGEST_GUESS)

    def needs_measuring(self, scheduled: bool) -> bool:
        """At the start, and once unfreezing has doubled the entries. Never if a hook or a scheduler has set it."""
        if self.default is None or self.own_entries <= 2 * (self.measurement or {}).get("entries", 0):
            return False
        for group in (self._groups[place] for place in self.places):
            now = self.default * (self.share if self.decay else 1)
            if not (
                math.isclose(first_step_size(group), self.default) and (scheduled or math.isclose(group["lr"], now))
            ):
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
        """What a schedule or the cosine has left of these groups' step."""
        return min(max(map(share_left, groups), default=1.0) or 1.0, self.share)

    def for_privacy(self, steps: float, signal: float) -> dict[int, float]:
        """In place of a probe, which would spend the budget, the groups' factors for a private run of that length.

        A linear model must travel far for a rare outcome or category. The less noise there is, the longer its step can
        be before the weights that few rows hold in place start to wander.

        Args:
            signal: A gradient of length 1, over the noise that the whole run leaves in each entry of the mean gradient.
        """
        if self.default is None:
            return {}
        step_size = min(private_factor(steps) * self.default, _LARGEST_GUESS)
        if _is_linear(self._groups):
            linear = _LINEAR_PRIVATE_STEP * private_factor(steps) * math.sqrt(signal / max(self.entries, 1))
            step_size = max(step_size, min(linear, _LARGEST_LINEAR_STEP))
        return self.factors_for(step_size)

    def state_dict(self) -> dict[str, Any]:
        return {"default": self.default, "measurement": self.measurement}

    def load_state_dict(self, saved: dict[str, Any]) -> None:
        self.default = saved["default"] if self.places else None
        self.measurement = saved["measurement"]


def private_factor(steps: float) -> float:
    """Privacy's noise makes a random walk, whose length goes by the root of the steps."""
    return min(math.sqrt(_PRIVATE_STEPS / steps), 2) if 0 < steps < math.inf else 1


def first_step_size(group: Group) -> float:
    """Before any schedule."""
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
