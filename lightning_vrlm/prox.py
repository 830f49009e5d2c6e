"""Exact proximal operators for regularisers and constraints: the terms g and h of the problem.

Pass one to a method as `primal_prox` or `dual_prox`, or as the `prox` of a parameter group. An operator acts on a whole
parameter group, flattened to one vector u per agent:

    prox(rows, step_size)[i] = argmin over u of  value(u) + ‖u − rows[i]‖² / (2 step_size)

Any callable `(rows[agents, size], step_size) -> rows` can be used in place of the classes here. These derive from
`Prox`, and also have a `value(rows)`. An operator that couples entries cannot be the default of several groups.

Examples:
    >>> Simplex()(torch.tensor([[1.0, 0.5, -2.0]]), 1.0)
    tensor([[0.7500, 0.2500, 0.0000]])
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor

from lightning_vrlm.devices import upload, widest_float

__all__ = ["L1", "Box", "ElasticNet", "GroupL1", "L1Ball", "L2Ball", "NonNegative", "Prox", "Simplex", "SquaredL2"]


class Prox(ABC):
    """The base class of the operators: a closed convex function that knows its value and its proximal map.

    A subclass defines `apply_` and `value`.
    """

    separable: ClassVar[bool] = False
    """Whether each entry is treated alone, so that it makes no difference how parameters are grouped."""

    tensor_steps: ClassVar[bool] = False
    """Whether `step_size` may also be a column with one value per agent or, if `separable`, one value per entry."""

    def __call__(self, rows: Tensor, step_size: float) -> Tensor:
        """Apply the proximal map to a copy of `rows`, and return that.

        Args:
            rows: A tensor `[agents, size]` with each agent's flattened parameter group.
            step_size: The step size of the proximal map.
        """
        return self.apply_(rows.clone(), step_size)

    @abstractmethod
    def apply_(self, rows: Tensor, step_size: float) -> Tensor:
        """Apply the proximal map to `rows` in place, and return it.

        Args:
            rows: A tensor `[agents, size]` with each agent's flattened parameter group.
            step_size: The step size of the proximal map.
        """

    @abstractmethod
    def value(self, rows: Tensor) -> Tensor:
        """Return the function's value for each agent.

        A constraint gives 0 inside its set, up to rounding, and infinity outside.

        Args:
            rows: A tensor `[agents, size]` with each agent's flattened parameter group.
        """


class _BuiltIn(Prox):
    """The base of the operators in this module, all of which accept a tensor of step sizes."""

    tensor_steps = True

    def __init_subclass__(cls) -> None:
        # A user's own `apply_` was written for a number, unless the class says otherwise.
        if cls.__module__ != __name__ and "apply_" in vars(cls) and "tensor_steps" not in vars(cls):
            cls.tensor_steps = False


@dataclass
class L1(_BuiltIn):
    """The penalty weight · ‖u‖₁, which sets small entries to zero. It treats each entry alone.

    Args:
        weight: The penalty's factor, 0 or more.
    """

    weight: float
    separable = True

    def __post_init__(self) -> None:
        _require_non_negative(self, weight=self.weight)

    def apply_(self, rows: Tensor, step_size: float | Tensor) -> Tensor:
        return _shrink_(rows, step_size * self.weight)

    def value(self, rows: Tensor) -> Tensor:
        return self.weight * rows.abs().sum(-1)


@dataclass
class SquaredL2(_BuiltIn):
    """The penalty (weight / 2) · ‖u‖². It treats each entry alone.

    Args:
        weight: The penalty's factor, 0 or more.
    """

    weight: float
    separable = True

    def __post_init__(self) -> None:
        _require_non_negative(self, weight=self.weight)

    def apply_(self, rows: Tensor, step_size: float | Tensor) -> Tensor:
        return rows.div_(1 + step_size * self.weight)

    def value(self, rows: Tensor) -> Tensor:
        return self.weight / 2 * rows.square().sum(-1)


@dataclass
class ElasticNet(_BuiltIn):
    """The penalty l1 · ‖u‖₁ + (l2 / 2) · ‖u‖². It treats each entry alone.

    Args:
        l1: The factor of the L1 term, 0 or more.
        l2: The factor of the squared term, 0 or more.
    """

    l1: float
    l2: float
    separable = True

    def __post_init__(self) -> None:
        _require_non_negative(self, l1=self.l1, l2=self.l2)

    def apply_(self, rows: Tensor, step_size: float | Tensor) -> Tensor:
        return SquaredL2(self.l2).apply_(L1(self.l1).apply_(rows, step_size), step_size)

    def value(self, rows: Tensor) -> Tensor:
        return L1(self.l1).value(rows) + SquaredL2(self.l2).value(rows)


@dataclass
class GroupL1(_BuiltIn):
    """The penalty weight · Σ ‖block‖₂ over consecutive blocks, which sets whole blocks to zero. It couples entries.

    Args:
        weight: The penalty's factor, 0 or more.
        sizes: The length of every block, or a list of lengths that add up to the group's size. By default the parameter
            group is one block. For one block per output unit of a `Linear` weight, pass its `in_features`.
    """

    weight: float
    sizes: int | Sequence[int] | None = None

    def __post_init__(self) -> None:
        _require_non_negative(self, weight=self.weight)

    def apply_(self, rows: Tensor, step_size: float | Tensor) -> Tensor:
        threshold = self.weight * (step_size[..., None] if isinstance(step_size, Tensor) else step_size)
        for blocks in self._blocks(rows):
            norms = blocks.norm(dim=-1, keepdim=True)
            blocks.mul_(torch.where(norms > threshold, 1 - threshold / norms, 0))
        return rows

    def value(self, rows: Tensor) -> Tensor:
        return self.weight * torch.cat([blocks.norm(dim=-1) for blocks in self._blocks(rows)], -1).sum(-1)

    def _blocks(self, rows: Tensor) -> list[Tensor]:
        """Views of shape [agents, blocks, length]."""
        size = rows.shape[-1]
        sizes = size if self.sizes is None else self.sizes
        if isinstance(sizes, int):
            if sizes > 0 and size % sizes == 0:
                return [rows.unflatten(-1, (-1, sizes))]
        elif sum(sizes) == size and min(sizes) > 0:
            return [block.unsqueeze(-2) for block in rows.split(list(sizes), -1)]
        raise ValueError(f"GroupL1's sizes={sizes} do not tile a group of {size} entries. Give sizes that do.")


@dataclass
class Box(_BuiltIn):
    """The constraint lower ≤ u ≤ upper. It treats each entry alone.

    Args:
        lower: A number, a tensor with one value per entry, or None for no lower bound.
        upper: A number, a tensor with one value per entry, or None for no upper bound.
    """

    lower: float | Tensor | None = None
    upper: float | Tensor | None = None
    separable = True

    def __post_init__(self) -> None:
        lower, upper = self._bounds(torch.empty(0, dtype=torch.float64))
        if not (lower <= upper).all():
            raise ValueError(f"The box from {self.lower} to {self.upper} is empty. Keep lower at or below upper.")

    def apply_(self, rows: Tensor, step_size: float | Tensor) -> Tensor:
        return rows.clamp_(*self._bounds(rows))

    def value(self, rows: Tensor) -> Tensor:
        lower, upper = self._bounds(rows)
        return _indicator(rows, ((lower <= rows) & (rows <= upper)).all(-1))

    def _bounds(self, like: Tensor) -> tuple[Tensor, Tensor]:
        def as_tensor(bound: float | Tensor) -> Tensor:
            given = bound if isinstance(bound, Tensor) else torch.tensor(bound, dtype=like.dtype, device="cpu")
            return upload(given, like, like.dtype).flatten()

        lower = -math.inf if self.lower is None else self.lower
        upper = math.inf if self.upper is None else self.upper
        return as_tensor(lower), as_tensor(upper)


class NonNegative(Box):
    """The constraint u ≥ 0, as for the multipliers of inequality constraints. It treats each entry alone."""

    def __init__(self) -> None:
        super().__init__(lower=0.0)


@dataclass
class L2Ball(_BuiltIn):
    """The constraint ‖u‖₂ ≤ radius. It couples entries.

    Args:
        radius: The largest Euclidean norm allowed, 0 or more.
    """

    radius: float

    def __post_init__(self) -> None:
        _require_non_negative(self, radius=self.radius)

    def apply_(self, rows: Tensor, step_size: float | Tensor) -> Tensor:
        norms = rows.norm(dim=-1, keepdim=True)
        return rows.mul_(torch.where(norms > self.radius, self.radius / norms, 1))

    def value(self, rows: Tensor) -> Tensor:
        return _indicator(rows, rows.norm(dim=-1) <= self.radius * (1 + _slack(rows)))


@dataclass
class L1Ball(_BuiltIn):
    """The constraint ‖u‖₁ ≤ radius. It couples entries.

    Args:
        radius: The largest sum of absolute values allowed, 0 or more.
    """

    radius: float

    def __post_init__(self) -> None:
        _require_non_negative(self, radius=self.radius)

    def apply_(self, rows: Tensor, step_size: float | Tensor) -> Tensor:
        inside = rows.abs().sum(-1, keepdim=True) <= self.radius
        return rows.copy_(torch.where(inside, rows, rows.sign() * _onto_simplex_(rows.abs(), self.radius)))

    def value(self, rows: Tensor) -> Tensor:
        return _indicator(rows, rows.abs().sum(-1) <= self.radius * (1 + _slack(rows)))


@dataclass
class Simplex(_BuiltIn):
    """The constraint u ≥ 0 and Σ u = 1, and u ≤ cap if there is a cap. It couples entries.

    Args:
        cap: The largest value of any entry, or None for no cap. It must be at least 1 over the number of entries.
    """

    cap: float | None = None

    def __post_init__(self) -> None:
        if self.cap is not None and not self.cap > 0:
            raise ValueError(f"Simplex's cap must be positive, not {self.cap}. Pass None for no cap.")

    def apply_(self, rows: Tensor, step_size: float | Tensor) -> Tensor:
        size = rows.shape[-1]
        if self.cap is None or self.cap >= 1:
            return _onto_simplex_(rows, 1.0)
        if self.cap * size < 1 - 1e-12:
            raise ValueError(f"{size} entries of at most {self.cap} cannot sum to 1. Raise cap to at least 1/{size}.")
        wide = rows.to(widest_float(rows))
        project = _onto_capped_simplex if rows.is_cpu else _onto_capped_simplex_by_halving
        return rows.copy_(project(wide, self.cap))

    def value(self, rows: Tensor) -> Tensor:
        slack = _slack(rows)
        within = ((rows >= 0) & (rows <= (self.cap or 1) * (1 + slack))).all(-1)
        return _indicator(rows, within & ((rows.sum(-1) - 1).abs() <= slack))


def _shrink_(rows: Tensor, threshold: float | Tensor) -> Tensor:
    """Soft-threshold the rows in place."""
    if isinstance(threshold, Tensor):
        return torch.copysign(rows.abs().sub_(threshold).clamp_(min=0), rows, out=rows)
    # The `out` form of softshrink is one pass with no temporary.
    threshold = min(threshold, torch.finfo(rows.dtype).max)
    return torch.ops.aten.softshrink.out(rows, threshold, out=rows)


def _onto_simplex_(rows: Tensor, total: float) -> Tensor:
    """Find τ with Σ (row − τ)₊ = total by Newton's method, with no sort.

    From below, the steps never overshoot, and they are exact once the support stops shrinking. Each one is
    subtracted from the rows at once, so the last ones are resolved at the scale of the result, not of the input.
    """
    if not rows.is_cpu:
        return rows.copy_(_onto_simplex_by_sorting(rows, total))
    size = rows.shape[-1]
    rows -= torch.maximum(rows.amax(-1, keepdim=True) - total, rows.mean(-1, keepdim=True) - total / size)
    positive = torch.empty_like(rows)
    smallest = torch.full_like(rows[..., :1], math.inf)
    while True:
        excess = torch.clamp(rows, min=0, out=positive).sum(-1, keepdim=True) - total
        if excess.abs().max() <= 2 * torch.finfo(rows.dtype).eps * total:
            return rows.copy_(positive)
        # Counting ties keeps the largest entry in the support when `total` is lost in its rounding.
        support = torch.ge(rows, 0, out=positive).sum(-1, keepdim=True)
        rows -= excess / support.clamp(min=1)
        if not (support < smallest).any():
            return rows.clamp_(min=0)
        smallest = torch.minimum(smallest, support)


def _onto_capped_simplex(rows: Tensor, cap: float) -> Tensor:
    """Find τ with Σ clamp(row − τ, 0, cap) = 1 by Newton's method, bisecting where it leaves the bracket."""
    rows = rows - rows.amax(-1, keepdim=True)
    low, high = rows.amin(-1, keepdim=True) - cap, torch.zeros_like(rows[..., :1])
    shift = rows.mean(-1, keepdim=True) - 1 / rows.shape[-1]
    while True:
        result = (rows - shift).clamp_(0, cap)
        excess = result.sum(-1, keepdim=True) - 1
        low, high = torch.where(excess > 0, shift, low), torch.where(excess > 0, high, shift)
        newton = shift + excess / ((result > 0) & (result < cap)).sum(-1, keepdim=True)
        guess = torch.where((low < newton) & (newton < high), newton, (low + high) / 2)
        searching = (excess.abs() > 1e-14) & (low < guess) & (guess < high) & (newton != shift)
        if not searching.any():
            return result
        shift = torch.where(searching, guess, shift)


# The two below take a fixed number of operations, so the host need not wait for an accelerator to know when to stop.


def _onto_simplex_by_sorting(rows: Tensor, total: float) -> Tensor:
    counts = torch.arange(1, rows.shape[-1] + 1, device=rows.device)
    rows = rows - rows.amax(-1, keepdim=True)
    rows -= ((rows.sort(descending=True).values.cumsum(-1) - total) / counts).amax(-1, keepdim=True)
    # One Newton step removes the running sum's rounding.
    excess = rows.clamp(min=0).sum(-1, keepdim=True) - total
    return (rows - excess / (rows >= 0).sum(-1, keepdim=True).clamp(min=1)).clamp_(min=0)


def _onto_capped_simplex_by_halving(rows: Tensor, cap: float) -> Tensor:
    # τ lies within `cap` below the k-th largest entry, where k entries at the cap would reach 1.
    rows = rows - rows.topk(min(math.ceil(1 / cap), rows.shape[-1])).values[..., -1:]
    shift, width = torch.full_like(rows[..., :1], -cap / 2), cap / 4
    for _ in range(50):
        shift += width * ((rows - shift).clamp_(0, cap).sum(-1, keepdim=True) - 1).sign()
        width /= 2
    return (rows - shift).clamp_(0, cap)


def _indicator(rows: Tensor, inside: Tensor) -> Tensor:
    return torch.where(inside, 0, math.inf).to(rows.dtype)


def _slack(rows: Tensor) -> float:
    """The relative rounding error within which a point still counts as inside a set."""
    return 1000 * torch.finfo(rows.dtype).eps


def _require_non_negative(owner: Prox, **values: float) -> None:
    for name, value in values.items():
        if not 0 <= value < math.inf:
            raise ValueError(f"{type(owner).__name__}'s {name} must be a finite number of 0 or more, not {value}.")
