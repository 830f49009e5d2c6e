"""Turning the tracker V into the direction of the primal step."""

import math
from typing import Any

import torch
from torch import Tensor

from lightning_vrlm.optim.side import Heading, Side, steps_by_entry
from lightning_vrlm.optim.state import kept


class Direction:
    """The plain direction: the tracker itself, clipped if the Trainer asks for that. Subclasses add momentum.

    Attributes:
        defaults: The settings that every primal group gets unless it has its own. Schedulers may change them there.
        label: A suffix for the method's label, since a checkpoint resumes only with the same kind of state.
    """

    label = ""

    def __init__(self, **defaults: Any) -> None:
        self.defaults = defaults

    def check(self, group: dict[str, Any]) -> None:
        """Raise if the group's settings make no sense."""

    def advance(self, state: Any, side: Side, tracker: Tensor) -> Heading:
        """Update any running means with this step's V, and return the direction. Call it once a step."""
        return Heading(side.clipped(tracker))


class Momentum(Direction):
    """Steps along the bias-corrected running mean M = β M + (1 − β) V, which is kept in `state.momentum`."""

    label = " with momentum"

    def __init__(self, momentum: float) -> None:
        super().__init__(momentum=momentum)

    def check(self, group: dict[str, Any]) -> None:
        _require_decay("`momentum`", group["momentum"])

    def advance(self, state: Any, side: Side, tracker: Tensor) -> Heading:
        tracker, momentum = side.clipped(tracker), kept(state, "momentum", tracker)
        for group, columns in side.blocks:
            momentum[:, columns].lerp_(tracker[:, columns], newest_weight(group["momentum"], state.step))
        return Heading(momentum)


class Adam(Direction):
    """Steps along M / P, where M and S are the bias-corrected running means of V and V², and P = √S + ε.

    `state.momentum` is M and `state.squares` is S. A group whose prox couples its entries gets one P per agent, from
    the mean of its S. With `eps=None`, ε is a thousandth of the agent's mean √S, so the objective's units cancel.
    """

    label = " with Adam's scaling"

    def __init__(self, betas: tuple[float, float], eps: float | None = None, weight_decay: float = 0.0) -> None:
        super().__init__(betas=tuple(betas), eps=eps, weight_decay=weight_decay)

    def check(self, group: dict[str, Any]) -> None:
        if len(group["betas"]) != 2:
            raise ValueError(f"`betas` must be two numbers, such as (0.9, 0.99), not {group['betas']!r}.")
        for beta in group["betas"]:
            _require_decay("Each of `betas`, or of `momentum` and `scaling`,", beta)
        if group["eps"] is not None and not 0 < group["eps"] < math.inf:
            raise ValueError(f"`eps` must be a finite positive number, or None to set itself, not {group['eps']!r}.")
        if not 0 <= group["weight_decay"] < math.inf:
            raise ValueError(f"`weight_decay` must be a finite number of 0 or more, not {group['weight_decay']!r}.")

    def advance(self, state: Any, side: Side, tracker: Tensor) -> Heading:
        return self.advance_(state, side, tracker.clone(), state.step)

    def advance_(self, state: Any, side: Side, tracker: Tensor, step: int, span: int = 1) -> Heading:
        """Like `advance`, but it overwrites `tracker` with P.

        Args:
            step: The number of earlier calls, for the bias correction.
            span: The number of steps that this V stands for. S forgets as it would in that many.
        """
        if side.clip_:
            side.clip_(tracker)
        momentum, squares = kept(state, "momentum", tracker), kept(state, "squares", tracker)
        for group, columns in side.blocks:
            first = newest_weight(group["betas"][0], step)
            second = newest_weight(group["betas"][1] ** span, step)
            newest = tracker[:, columns]
            momentum[:, columns].lerp_(newest, first)
            squares[:, columns].mul_(1 - second).addcmul_(newest, newest, value=second)
        roots = torch.sqrt(squares, out=tracker)
        typical = roots.mean(1, keepdim=True)
        floor = torch.where(typical > 0, 1e-3 * typical, 1)
        divisors: list[Tensor | None] = []
        for group, columns in side.blocks:
            root = roots[:, columns]
            if not steps_by_entry(group["prox"]):
                root = squares[:, columns].mean(1, keepdim=True).sqrt_()
            divisors.append(root.add_(floor if group["eps"] is None else group["eps"]))
        return Heading(momentum, divisors)


def direction_for(momentum: float, scaling: float | None) -> Direction:
    if scaling is not None:
        return Adam((momentum, scaling))
    return Direction() if momentum == 0 else Momentum(momentum)


def newest_weight(beta: float, step: int) -> float:
    """The share of the newest value in a running mean that is corrected for its start at 0."""
    return (1 - beta) / (1 - beta ** (step + 1))


def _require_decay(name: str, value: Any) -> None:
    if isinstance(value, str) or value is None or not 0 <= value < 1:
        raise ValueError(f"{name} must be at least 0 and below 1, such as 0.9, not {value!r}.")
