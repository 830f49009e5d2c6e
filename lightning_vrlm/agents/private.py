"""Personal parameters and buffers, which each agent keeps to itself, and evaluating an agent's data with them."""

from collections.abc import Collection, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field

import torch
from torch import Tensor, nn
from torch.optim import Optimizer

from lightning_vrlm.agents.buffers import is_cache, named_tensors
from lightning_vrlm.optim.method import Method
from lightning_vrlm.transport.team import write_


def unshared(optimizers: Iterable[Optimizer]) -> set[Tensor]:
    """The parameters in groups with `"shared": False`."""
    groups = (group for each in optimizers if isinstance(each, Method) for group in each.param_groups)
    return {parameter for group in groups if not group["shared"] for parameter in group["params"]}


def personal_buffers(module: nn.Module, private: Collection[Tensor]) -> list[str]:
    """The names of the buffers of layers whose trainable parameters are all among the personal ones in `private`.

    A layer without trainable parameters follows the module that contains it.
    """

    def stays(path: str) -> bool:
        parameters = [parameter for parameter in module.get_submodule(path).parameters() if parameter.requires_grad]
        if parameters:
            return all(parameter in private for parameter in parameters)
        return bool(path) and stays(path.rpartition(".")[0])

    dense = (name for name, buffer in module.named_buffers() if buffer.layout == torch.strided)
    return [name for name in dense if private and not is_cache(module, name) and stays(name.rpartition(".")[0])]


@dataclass
class PersonalValues:
    """The values of the parameters in groups with `"shared": False`, and of their layers' buffers, by name.

    Attributes:
        own: Each local agent's values.
        mean: The local agents' mean. A module that holds other values has been given other weights since.
    """

    own: dict[int, dict[str, Tensor]] = field(default_factory=dict)
    mean: dict[str, Tensor] = field(default_factory=dict)

    def belong_to(self, module: nn.Module) -> bool:
        """Whether the module still holds `mean`, so that the agents' own values fit its other weights."""
        present = named_tensors(module) if self.mean else {}
        # In float32, because Lightning loads a checkpoint before it converts the module to `64-true`.
        return bool(self.mean) and all(
            name in present and torch.equal(present[name].float(), mean.to(present[name]).float())
            for name, mean in self.mean.items()
        )

    @contextmanager
    def shown(self, module: nn.Module, agent: int) -> Iterator[None]:
        """Put one agent's values in the module, and the mean back afterwards."""
        if agent not in self.own:
            raise ValueError(
                "This agent's data needs its own unshared parameters, which are not here. After a fit in spawned or "
                "forked processes, pass a `ckpt_path`. With a checkpoint, pass the `agents=` that it was trained with."
            )
        _write(module, self.own[agent])
        try:
            yield
        finally:
            _write(module, self.mean)


def _write(module: nn.Module, values: dict[str, Tensor]) -> None:
    tensors = named_tensors(module)
    for name, value in values.items():
        write_(tensors[name].data if tensors[name].shape == value.shape else tensors[name], value)
