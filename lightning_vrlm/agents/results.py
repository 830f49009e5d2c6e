"""What an objective returns: checking it, and summing it up for a step."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import torch
from torch import Tensor

from lightning_vrlm.devices import upload


@dataclass(frozen=True)
class StepReport:
    """What the local agents' objectives gave in a step.

    Attributes:
        values: The last evaluation's named scalars, with one entry per local agent.
        reporters: For each name, the rows of the agents that gave it. The other agents' entries are 0.
        samples: The samples in the first evaluation.
        gradient_size: The sum of the agents' squared gradient norms, if it was asked for.
    """

    values: dict[str, Tensor] = field(default_factory=dict)
    reporters: dict[str, set[int]] = field(default_factory=dict)
    samples: int = 0
    gradient_size: Tensor | float = 0.0

    def including(self, values: dict[str, Tensor]) -> "StepReport":
        """A report that also has these values, which every local agent has given."""
        reporters = {key: set(range(len(rows))) for key, rows in values.items()}
        return replace(self, values=self.values | values, reporters=self.reporters | reporters)


class Tally:
    """Sums the objective's values over the mini-batches of one evaluation.

    Attributes:
        totals: Each local agent's weight so far.
    """

    def __init__(self, zeros: Tensor) -> None:
        self.totals, self._weights = zeros, zeros + 1
        self.gradient_size: Tensor | float = 0.0
        self._sums: dict[str, Tensor] = {}
        self._shares: dict[str, Tensor] = {}  # the weight of the mini-batches that gave each
        self._reporters: dict[str, set[int]] = {}
        self._samples = 0

    def weigh(self, rows: slice, sizes: list[int], by_size: bool) -> Tensor:
        """Begin those agents' next mini-batches, and return their weights."""
        self._samples += sum(sizes)
        if by_size:
            self._weights[rows] = upload(torch.tensor(sizes, device="cpu"), self._weights)
        self.totals[rows] += self._weights[rows]
        return self._weights[rows]

    def add(self, rows: slice, values: dict[str, Any]) -> None:
        weights = self._weights[rows]
        for key, value in values.items():
            if key not in self._sums:
                self._sums[key], self._reporters[key] = self.totals.new_zeros(len(self.totals)), set()
                self._shares[key] = torch.zeros_like(self.totals)
            self._shares[key][rows].add_(weights)
            self._reporters[key].update(range(rows.start, rows.stop))
            self._sums[key][rows].add_(weights * value)

    def keys(self) -> set[str]:
        return set(self._sums)

    def size_of(self, key: str, rows: slice) -> Tensor:
        """The norm of those agents' mean values of `key`."""
        return (self._sums[key][rows] / self.totals[rows]).norm()

    def report(self, after: StepReport) -> StepReport:
        """This evaluation's report. It keeps the samples of the earlier one, `after`, and adds to its gradient size."""
        values = {key: sums / self._shares[key].clamp(min=1) for key, sums in self._sums.items()}
        size = after.gradient_size + self.gradient_size
        return StepReport(values, self._reporters, after.samples or self._samples, size)


def named_scalars(returned: Any, logged: dict[str, Any], agent: int) -> dict[str, Any]:
    """The objective's results under their logged names, once they are seen to be scalars."""
    named = returned if isinstance(returned, Mapping) else {"objective": returned}
    objective = named.get("objective")
    if not isinstance(objective, Tensor):
        found = f"a dict with the keys {list(named)}" if named is returned else f"a {type(returned).__name__}"
        raise TypeError(
            f"`objective` must return a scalar tensor, or a dict that holds one under 'objective', but for agent "
            f"{agent} it returned {found}."
        )
    values = {**{f"train/{key}": value for key, value in named.items()}, **logged}
    for key, value in values.items():
        if isinstance(value, Tensor) and value.numel() == 1:
            values[key] = value.reshape(()) if value.ndim else value
        elif not isinstance(value, int | float):
            found = f"a tensor of shape {tuple(value.shape)}" if isinstance(value, Tensor) else type(value).__name__
            raise ValueError(
                f"`objective` must give scalars, but for agent {agent} {key.removeprefix('train/')!r} is {found}. "
                "Reduce it, for instance with `.mean()`."
            )
    if not objective.requires_grad:
        raise ValueError(
            f"The objective of agent {agent} does not depend on any trainable parameter. "
            "Compute it from the module's parameters, without `.detach()` or `torch.no_grad()`."
        )
    return values
