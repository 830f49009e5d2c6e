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
from lightning_vrlm.optim.step_size import Group, dp_step_factor, share_left

DUAL_MEMORY = "dual_"  # the prefix of the names under which the rules keep their tensors in the state


class Duals:
    """Chooses and runs a step rule for each of the method's dual groups, which hooks may add to or freeze.

    `rules` works them out afresh from the present groups. `start` fixes them for the steps that follow.
    """

    def __init__(self, method: Method) -> None:
        self._method = method
        self._running: list[tuple[Group, slice, DualStep, SimpleNamespace]] = []
        y = method.dual.flatten()
        for group, columns in method.dual.blocks:
            if starts_as_weights(group, y[columns]):  # Stored, since a resumed run cannot see y's first values.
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
        """Whether any dual group is a network. It may be asked before `start`."""
        return any(isinstance(rule, NetworkStep) for _, _, rule in self.rules())

    @property
    def runs_a_network(self) -> bool:
        """Like `have_a_network`, but by the rules that `start` has fixed."""
        return any(isinstance(rule, NetworkStep) for _, _, rule, _ in self._running)

    @property
    def simplices(self) -> list[bool]:
        """For each dual group, whether `start` found it to be a simplex."""
        return [isinstance(rule, SimplexStep) for _, _, rule, _ in self._running]

    @property
    def only_simplices_move(self) -> bool:
        """Whether every dual group is a simplex, apart from those that their prox pins to one point."""
        return all(isinstance(rule, SimplexStep) for _, _, rule, _ in self._running if rule.reach.any())

    def start(self, state: Any) -> None:
        """Give each rule its memory in the state."""
        self._running = []
        for index, (group, columns, rule) in enumerate(self.rules(state.y)):
            memory = SimpleNamespace()
            for name, width in rule.widths(columns.stop - columns.start).items():
                key = f"{DUAL_MEMORY}{index}_{name}"
                setattr(state, key, state.y.new_zeros(len(state.y), width))
                setattr(memory, name, getattr(state, key))  # The state has made a copy, which the rule must share.
            self._running.append((group, columns, rule, memory))

    def heading(self, state: Any, own: Tensor, primal_share: float, tracked: Tensor, y: Tensor) -> Heading:
        """The direction and the divisors of this step. The direction overwrites `tracked`.

        Args:
            own: Each agent's own estimate Dy.
            primal_share: The fraction of the primal step size that its decay has left.
            tracked: The tracked gradient Vy.
            y: The dual iterate, whose magnitude scales the step.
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
        """The columns and memory of each shared group with an adaptive step that may hold inequality multipliers."""
        return [
            (columns, memory)
            for group, columns, rule, memory in self._running
            if type(rule) is MultiplierStep and bounded_below(group) and group["shared"]
            if group.get("lr_dual") is None and self._method.dual.has_moved(group)
        ]

    def examine_weights(self, linear_entries: Callable[[], Tensor]) -> None:
        """Before the first step, treat supposed weights as multipliers unless the objective is linear in all of them.

        Entries in which the objective is curved have a best value, so they do not grow without end as weights do.
        """
        for _, columns, rule, memory in self._running:
            if isinstance(rule, WeightStep) and not linear_entries()[columns].all():
                memory.multipliers.fill_(1)

    def for_trials(self, y: Tensor) -> Tensor:
        """The y that the step-size probe holds fixed. A network is set to 0: any long step fools a frozen one."""
        held = y.clone()
        for _, columns, rule in self.rules(y):
            if isinstance(rule, NetworkStep):
                held[:, columns] = 0
        return held

    def for_privacy(self, steps: float, primal_entries: int) -> dict[int, float]:
        """The factors on each simplex's `lr`, by the group's index, for a DP run of that many steps.

        They also undo the speed-up that a simplex otherwise gets against a small model.
        """
        slower = simplex_share(sys.maxsize) / simplex_share(primal_entries)
        places = {id(group): place for place, group in enumerate(self._method.param_groups)}
        return {
            places[id(group)]: dp_step_factor(steps) * slower
            for group, _, rule in self.rules()
            if isinstance(rule, SimplexStep) and group["lr_dual"] is None
        }
