"""The adaptive method's dual step: one rule for each kind of dual, which the parameters and the prox tell apart.

Each rule moves y by  lr · size · d / P,  where d follows the tracked gradient V, P is a running magnitude of V, and
`size` is a typical magnitude of y. So the objective's unit cancels. With M a running mean of V,

    d = M⁻ + lead (V − M⁻)

A lead above 1 looks ahead, as optimistic and PI methods do. Without it, x and y circle where neither side has
curvature.

    Rule             Recognised by                                                  Lead
    SimplexStep      The prox ignores a shift of all entries                        3
    NetworkStep      A parameter with two or more axes, and no one-sided bound      0.5
    WeightStep       Over 32 entries under y ≥ 0 that all start above 0             1
    MultiplierStep   Anything else                                                  4

Except for weights, no size exceeds the bounds of the prox, and each rises from 0 over the first 10 steps. Networks and
weights follow the decay of the primal step in full. Simplices and multipliers follow it only as far as V oscillates.
They follow a steady gradient to the end of the run, when the agents' models agree best.
"""

import math
from abc import ABC, abstractmethod
from types import SimpleNamespace
from typing import Any, ClassVar

import torch
from torch import Tensor

from lightning_vrlm.optim.side import ProxMap, steps_by_entry
from lightning_vrlm.prox import Box

LARGE_SIMPLEX = 1000  # entries
_MANY_WEIGHTS = 32  # entries
_FAR = 2.0**20  # An input this large shows where a prox has its bounds.
_WARM_UP = 10  # The step grows over this many steps, since P at first rests on too few gradients.


class DualStep(ABC):
    """The step rule of one dual group. Its running means are in `memory`, as tensors with one row per local agent.

    Args:
        reach: How far the prox lets an entry go, which may be infinite. One per entry, or one for all if the prox needs
            a common step size.
    """

    lead: ClassVar[float]
    beta: ClassVar[float] = 0.9

    def __init__(self, reach: Tensor) -> None:
        self.reach = reach

    def widths(self, entries: int) -> dict[str, int]:
        """The name and the number of columns of each tensor in the memory. They all start at 0."""
        return {"steps": 1, "momentum": entries, "scale": self.reach.shape[1]}

    def advance(
        self, memory: SimpleNamespace, v: Tensor, y: Tensor, squares_x: Tensor, decay: float
    ) -> tuple[Tensor, Tensor]:
        """Update the memory with this step's V, and return the direction d and the divisor P / size.

        Args:
            squares_x: Adam's running mean S of the squared primal gradient.
            decay: The fraction of the primal step size that its decay has left.
        """
        memory.steps += 1
        direction = self.direction(memory, v)
        memory.momentum.lerp_(v, 1 - self.beta)
        scale, size = self.sizes(memory, v, y, squares_x, decay)
        size = torch.minimum(size, self.reach) * (memory.steps / _WARM_UP).clamp_(max=1)
        return direction, torch.where(scale > 0, scale / size, 1)

    def observe(self, memory: SimpleNamespace, own: Tensor) -> None:
        """A hook that gets each agent's own, untracked gradient before `advance`."""
        return None

    def direction(self, memory: SimpleNamespace, v: Tensor) -> Tensor:
        """The direction d. It is called while the memory still holds the previous mean M⁻."""
        return torch.lerp(memory.momentum, v, self.lead)

    @abstractmethod
    def sizes(
        self, memory: SimpleNamespace, v: Tensor, y: Tensor, squares_x: Tensor, decay: float
    ) -> tuple[Tensor, Tensor]:
        """Return the running magnitude P of the gradient, and the typical magnitude of y."""

    def _squared(self, rows: Tensor) -> Tensor:
        """Each entry's square, or each agent's mean square if the prox needs a common step size."""
        return rows.square() if self.reach.shape[1] > 1 else rows.square().mean(1, keepdim=True)

    def _typical(self, rows: Tensor) -> Tensor:
        return self._squared(rows).sqrt_()


class SimplexStep(DualStep):
    """The rule for K weights with a fixed sum.

    The size is a fraction of the mean weight: `simplex_share`, or 0.032 ln K for a large simplex. A shift of all
    entries of V has no effect on such weights, so V is centred first. A constant in the objective then leaves P alone.

    In the memory, `trend` is a running mean of M, and `swing` is the typical distance of M from it. `free` is the
    magnitude of the projected gradient, which leaves out the entries that rest at a bound.
    """

    lead = 3.0

    def __init__(self, reach: Tensor, prox: ProxMap) -> None:
        super().__init__(reach)
        self._prox = prox

    def widths(self, entries: int) -> dict[str, int]:
        return super().widths(entries) | {"trend": entries, "swing": 1, "free": 1}

    def advance(
        self, memory: SimpleNamespace, v: Tensor, y: Tensor, squares_x: Tensor, decay: float
    ) -> tuple[Tensor, Tensor]:
        return super().advance(memory, v - v.mean(1, keepdim=True), y, squares_x, decay)

    def sizes(
        self, memory: SimpleNamespace, v: Tensor, y: Tensor, squares_x: Tensor, decay: float
    ) -> tuple[Tensor, Tensor]:
        # Means of norms with a short memory soon forget the tracker's first steps, when non-IID agents are far apart.
        newest = _newest(0.95, memory.steps)
        entries = v.shape[1]
        scale = memory.scale.lerp_(self._typical(v), newest)
        swing = memory.swing.lerp_(self._typical(memory.momentum - memory.trend), newest)
        memory.trend.lerp_(memory.momentum, 0.1)
        if entries <= LARGE_SIMPLEX:  # With little noise, entries that rest at a bound must not slow the others.
            probe = torch.where(scale > 0, 0.01 * self.reach / scale, 1)
            free = memory.free.lerp_(self._typical(self._prox(y + probe * v, 1e-12) - y) / probe, newest)
            scale = torch.maximum(free, 10 * swing).clamp_(0.001 * scale, scale)
            share = simplex_share(squares_x.shape[1])
        else:
            share = 0.032 * math.log(entries)
        # Only the response to oscillation decays. A steady gradient is followed at full speed to the end.
        return torch.maximum(scale, swing / decay), share * self.reach


def simplex_share(entries: int) -> float:
    """The factor on a small simplex's step, for a model of so many entries. A small model can follow a quick dual."""
    return min(max(8 / math.sqrt(entries or 1), 0.08), 0.8)


class NetworkStep(DualStep):
    """The rule for a network's weights: Adam's step with β₁ = 0.5. Looking ahead would only add noise.

    The size is 7.2 over the root of the number of entries, and at most 0.6.
    """

    lead = beta = 0.5

    def sizes(
        self, memory: SimpleNamespace, v: Tensor, y: Tensor, squares_x: Tensor, decay: float
    ) -> tuple[Tensor, Tensor]:
        root = memory.scale.lerp_(self._squared(v), _newest(0.99, memory.steps)).sqrt()
        size = min(7.2 / math.sqrt(v.shape[1]), 0.6)
        return root.add_(1e-3 * root.mean(1, keepdim=True)).div_(decay), torch.full_like(memory.steps, size)


class MultiplierStep(DualStep):
    """The rule for entries such as Lagrange multipliers, which each have a unit of their own and may start at 0.

    The size is each entry's own |y|, which says nothing at first. But y V has the objective's unit, as has the primal
    gradient's norm times a distance in x. So the least size is 0.15 times that norm at the first step, over the largest
    P so far, shared among the entries. A constraint's unit then cancels too.

    That first size can be many times too small. So until its constraint first goes from violated to met, an
    inequality's multiplier climbs: three times as fast, with a lead of 1.5, and soon forgetting the first steps' large
    V. Beyond 30 times the first size, the climb slows down with time, since a constraint may never be met.

    In the memory, `turned` is 1 once the climb has ended, `swing` is the mean square of V − M, `mean` is a running mean
    of y, `largest` is the largest P, and `primal` is the primal gradient's first norm.

    Args:
        climbs: Whether the entries have a lower bound of 0, as the multipliers of inequalities do.
    """

    lead = 4.0

    def __init__(self, reach: Tensor, climbs: bool) -> None:
        super().__init__(reach)
        self._climbs = climbs

    def widths(self, entries: int) -> dict[str, int]:
        width = self.reach.shape[1]
        own = {"mean": entries, "swing": width, "largest": width, "turned": width, "primal": 1}
        return super().widths(entries) | own

    def direction(self, memory: SimpleNamespace, v: Tensor) -> Tensor:
        # Negative where the smoothed gradient goes from positive (violated) to negative (met), as noise seldom does.
        turns = torch.lerp(memory.momentum, v, 0.3) * memory.momentum.clamp(min=0)
        if self.reach.shape[1] == 1:
            turns = turns.amin(1, keepdim=True)
        memory.turned.masked_fill_((turns < 0) | (not self._climbs), 1)
        return torch.lerp(memory.momentum, v, 1.5 + (self.lead - 1.5) * memory.turned)

    def sizes(
        self, memory: SimpleNamespace, v: Tensor, y: Tensor, squares_x: Tensor, decay: float
    ) -> tuple[Tensor, Tensor]:
        climbing = memory.turned == 0
        newest = torch.where(climbing, _newest(0.8, memory.steps), _newest(0.98, memory.steps))
        root = memory.scale.lerp_(self._squared(v), newest).sqrt()
        swing = memory.swing.lerp_(self._squared(v - memory.momentum), newest).sqrt()
        unsteady = (1.5 * swing / root).nan_to_num_(0).clamp_(max=1).masked_fill_(climbing, 0)
        memory.primal.copy_(torch.where(memory.steps == 1, squares_x.sum(1, keepdim=True).sqrt(), memory.primal))
        torch.maximum(memory.largest, root, out=memory.largest)
        least = torch.where(memory.primal > 0, 0.15 * memory.primal / memory.largest / math.sqrt(v.shape[1]), 0.5)
        # While y oscillates, its size is taken from its running mean. Otherwise each swing would widen the next.
        mean = memory.mean.lerp_(y, torch.where(climbing, 1, _newest(0.99, memory.steps)))
        size = torch.maximum(torch.lerp(self._typical(y), self._typical(mean) / 2, unsteady), least)
        size = torch.where(
            climbing, torch.minimum(3 * size, 90 * least + size * (100 / memory.steps).clamp_(max=1)), size
        )
        return root * (unsteady / decay).clamp_(min=1), size


class WeightStep(MultiplierStep):
    """The rule for many positive weights, such as one for each point of a physics-informed network.

    Their gradient is a loss, which never changes sign, so as multipliers they would grow without end and drift far
    apart. Instead they grow slowly, with a size of 0.02 times their mean. They share one P, which favours those whose
    loss is large. They are treated as multipliers after all if the objective is not linear in them, or once the agent's
    own gradient has been negative.
    """

    def widths(self, entries: int) -> dict[str, int]:
        return super().widths(entries) | {"common": 1, "multipliers": 1}

    def observe(self, memory: SimpleNamespace, own: Tensor) -> None:
        memory.multipliers.masked_fill_(own.amin(1, keepdim=True) < 0, 1)

    def advance(
        self, memory: SimpleNamespace, v: Tensor, y: Tensor, squares_x: Tensor, decay: float
    ) -> tuple[Tensor, Tensor]:
        direction, divisor = super().advance(memory, v, y, squares_x, decay)
        root = memory.common.lerp_(v.square().mean(1, keepdim=True), _newest(0.95, memory.steps)).sqrt()
        slow = torch.where(root > 0, root / (0.02 * decay * y.abs().mean(1, keepdim=True)), 1)
        multipliers = memory.multipliers > 0
        return torch.where(multipliers, direction, v), torch.where(multipliers, divisor, slow)


def _newest(beta: float, steps: Tensor) -> Tensor:
    """The share of the newest value in a running mean that is corrected for its start at 0."""
    return (1 - beta) / (1 - beta**steps)


def bounded_below(group: dict[str, Any]) -> bool:
    """Whether the group's prox is the constraint y ≥ 0, as for the multipliers of inequalities."""
    box = group["prox"]
    if not isinstance(box, Box) or box.lower is None or torch.as_tensor(box.lower).any():
        return False
    return box.upper is None or bool(torch.as_tensor(box.upper).isinf().all())


def starts_as_weights(group: dict[str, Any], start: Tensor) -> bool:
    """Whether a group with these first values takes `WeightStep`. `step_for` cannot tell that from the prox."""
    return bounded_below(group) and len(start) > _MANY_WEIGHTS and bool((start > 0).all())


def step_for(group: dict[str, Any], like: Tensor) -> DualStep:
    """The rule for a group whose rows are like `like`. It probes the prox, so a user's own is understood too."""
    prox: ProxMap = group["prox"] or (lambda rows, _: rows)

    def image(value: Tensor | float) -> Tensor:
        return prox(torch.zeros_like(like) + value, 1e-12)

    high, low = image(_FAR), image(-_FAR)
    if steps_by_entry(group["prox"]):
        reach = (high - low) / 2
    else:
        centre = image(0)
        typical = centre.abs().mean(1, keepdim=True)
        if typical > 0 and all((image(shift * typical) - centre).abs().mean() < 0.1 * typical for shift in (4, -4)):
            return SimplexStep(typical, prox)
        mixed = image(_FAR * (-1) ** torch.arange(like.shape[1], device=like.device))
        reach = torch.cat([high, low, mixed]).abs().mean(1).max().view(1, 1)
    one_sided = bool(((high > _FAR / 2) != (low < -_FAR / 2)).any())
    network = not one_sided and any(parameter.ndim > 1 for parameter in group["params"])
    reach = torch.where(reach < _FAR / 8, reach, math.inf)
    return NetworkStep(reach) if network else MultiplierStep(reach, climbs=bool((low == 0).all()))
