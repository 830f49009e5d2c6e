"""The adaptive method's dual side: each group's rule from `dual_steps`, with its memory."""

import sys
from collections.abc import Callable
from types import SimpleNamespace
from typing import Any

import torch
from torch import Tensor

from lightning_vrlm.optim.dual_steps import (
    DualStep,
    MultiplierStep,
    NetworkStep,
    SimplexStep,
    WeightStep,
    bounded_below,
    simplex_share,
    starts_as_weights,
    step_for,
)
from lightning_vrlm.optim.method import Method
from lightning_vrlm.optim.side import Heading
from lightning_vrlm.optim.step_size import Group, private_factor, share_left

DUAL_MEMORY = "dual_"  # begins the names of what the dual steps keep in the state


class Duals:
    """Follows the method's dual groups, which hooks may add to or freeze."""

    def __init__(self, method: Method) -> None:
        self._method = method
        self._running: list[tuple[Group, slice, DualStep, SimpleNamespace]] = []
        y = method.dual.flatten()
        for group, columns in method.dual.blocks:
            if starts_as_weights(group, y[columns]):  # A resumed run no longer shows how it began.
                method.group_state(group)["weights"] = True

    def rules(self, y: Tensor | None = None) -> list[tuple[Group, slice, DualStep]]:
        """Each group with its columns and its rule, at these rows or at the parameters' values."""
        y = self._method.dual.flatten()[None] if y is None else y
        found = []
        for group, columns in self._method.dual.blocks:
            rule = step_for(group, y[:1, columns])
            if "weights" in self._method.group_state(group):
                rule = WeightStep(rule.reach, climbs=False)
            found.append((group, columns, rule))
        return found

    @property
    def have_a_network(self) -> bool:
        return any(isinstance(rule, NetworkStep) for _, _, rule in self.rules())

    @property
    def runs_a_network(self) -> bool:
        """As `have_a_network`, by the rules that were chosen at the start."""
        return any(isinstance(rule, NetworkStep) for _, _, rule, _ in self._running)

    @property
    def simplices(self) -> list[bool]:
        """For each group of the running method, whether it is one."""
        return [isinstance(rule, SimplexStep) for _, _, rule, _ in self._running]

    @property
    def only_simplices_move(self) -> bool:
        return all(isinstance(rule, SimplexStep) for _, _, rule, _ in self._running if rule.reach.any())

    def start(self, state: Any) -> None:
        """Give each rule its memory in the state."""
        self._running = []
        for index, (group, columns, rule) in enumerate(self.rules(state.y)):
            memory = SimpleNamespace()
            for name, width in rule.widths(columns.stop - columns.start).items():
                setattr(state, key := f"{DUAL_MEMORY}{index}_{name}", state.y.new_zeros(len(state.y), width))
                setattr(memory, name, getattr(state, key))
            self._running.append((group, columns, rule, memory))

    def heading(self, state: Any, own: Tensor, primal_share: float, tracked: Tensor, y: Tensor) -> Heading:
        """The direction and the divisors of this step, in the memory of `tracked`.

        Args:
            own: Dy, and `tracked` is Vy.
            primal_share: What its decay has left of the primal step.
            y: The dual from which the rules take its size.
        """
        divisors: list[Tensor | None] = []
        for group, columns, rule, memory in self._running:
            if group.get("lr_dual") is None:
                rule.observe(memory, own[:, columns])
                # y must not outrun x, so it follows the primal step's decay as far as its own `lr` has not.
                decay = min(primal_share / (share_left(group) or 1.0), 1.0)
                tracked[:, columns], divisor = rule.advance(
                    memory, tracked[:, columns], y[:, columns], state.squares, decay
                )
            else:
                divisor = torch.full_like(tracked[:, :1], group["lr_dual"]).reciprocal_()
            divisors.append(divisor)
        return Heading(tracked, divisors)

    def multipliers(self) -> list[tuple[slice, SimpleNamespace]]:
        """The columns and the memory of each shared group whose step sets itself, and that may price inequalities."""
        return [
            (columns, memory)
            for group, columns, rule, memory in self._running
            if type(rule) is MultiplierStep and bounded_below(group) and group["shared"]
            if group.get("lr_dual") is None and self._method.dual.has_moved(group)
        ]

    def examine_weights(self, linear_entries: Callable[[], Tensor]) -> None:
        """Before the first step, tell weights from entries that the objective damps, which have best values."""
        for _, columns, rule, memory in self._running:
            if isinstance(rule, WeightStep) and not linear_entries()[columns].all():
                memory.multipliers.fill_(1)

    def for_trials(self, y: Tensor) -> Tensor:
        """y as the probe holds it. A network is set to 0, since one that stands still is fooled by any long step."""
        held = y.clone()
        for _, columns, rule in self.rules(y):
            if isinstance(rule, NetworkStep):
                held[:, columns] = 0
        return held

    def for_privacy(self, steps: float, primal_entries: int) -> dict[int, float]:
        """The factors, by the groups' places, that slow a simplex down for a private run of that length."""
        slower = simplex_share(sys.maxsize) / simplex_share(primal_entries)
        places = {id(group): place for place, group in enumerate(self._method.param_groups)}
        return {
            places[id(group)]: private_factor(steps) * slower
            for group, _, rule in self.rules()
            if isinstance(rule, SimplexStep) and group["lr_dual"] is None
        }
