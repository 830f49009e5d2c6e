"""Calling a function of a module with other tensors in place of its parameters and buffers."""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import torch
from torch import Tensor, nn

T = TypeVar("T")


class Substitution(nn.Module):
    """Replaces some of a module's tensors during a call, since `torch.func`'s transforms need them as arguments."""

    def __init__(self, module: nn.Module, tensors: Sequence[Tensor | None]) -> None:
        super().__init__()
        self.module = module
        places = {id(tensor): place for place, tensor in enumerate(tensors)}
        self._slots = {  # Each attribute that holds one of them. Shared layers count once.
            f"{path}.{key}": places[id(tensor)]
            for path, layer in self.named_modules()
            for key, tensor in (*layer._parameters.items(), *layer._buffers.items())
            if tensor is not None and id(tensor) in places
        }

    def forward(self, function: Callable[[], Any]) -> Any:
        return function()

    def call(self, values: Sequence[Tensor], function: Callable[[], T]) -> T:
        """`function()`, while the module has these values in place of the tensors."""
        named = {name: values[place] for name, place in self._slots.items()}
        return torch.func.functional_call(self, named, (function,), tie_weights=False)
