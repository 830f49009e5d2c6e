"""Letting an agent's evaluation data meet that agent's own values of the parameters that are not shared."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field

import torch
from torch import Tensor, nn


@dataclass
class PrivateValues:
    """The groups with `"shared": False`, by parameter name.

    Attributes:
        own: Each local agent's values.
        mean: All agents' mean. A module that holds other values has been given other weights since.
    """

    own: dict[int, dict[str, Tensor]] = field(default_factory=dict)
    mean: dict[str, Tensor] = field(default_factory=dict)

    def belong_to(self, module: nn.Module) -> bool:
        present = dict(module.named_parameters()) if self.mean else {}
        # In float32, because Lightning loads a checkpoint before it converts the module to `64-true`.
        return bool(self.mean) and all(
            name in present and torch.equal(present[name].float(), mean.to(present[name]).float())
            for name, mean in self.mean.items()
        )

    @contextmanager
    def shown(self, module: nn.Module, agent: int) -> Iterator[None]:
        _write(module, self.own[agent])
        try:
            yield
        finally:
            _write(module, self.mean)


def _write(module: nn.Module, values: dict[str, Tensor]) -> None:
    for name, value in values.items():
        module.get_parameter(name).data.copy_(value)
