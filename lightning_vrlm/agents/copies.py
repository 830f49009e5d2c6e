"""Several agents' own copies of an ordinary module's state, of which the module holds one at a time."""

import copy
from collections import defaultdict
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import compress
from typing import Any

from torch import Tensor, nn
from torch.optim import Optimizer
from torchmetrics import Metric

from lightning_vrlm.agents.buffers import differ, edit_count, named_tensors, same
from lightning_vrlm.agents.containers import Containers, Place

Attributes = dict[str, Any]
_ABSENT = object()


@dataclass
class _Parameter:
    data: Tensor
    grad: Tensor | None
    requires_grad: bool

    @classmethod
    def of(cls, parameter: Tensor) -> "_Parameter":
        return cls(parameter.data, parameter.grad, parameter.requires_grad)

    def put_in(self, parameter: Tensor) -> None:
        parameter.grad = None
        parameter.data = self.data
        parameter.grad, parameter.requires_grad = self.grad, self.requires_grad


class Copies:
    """Each agent has its own parameters, gradients, buffers and optimizer state, and its own value of any attribute
    that it assigns, and its own content of the `Containers`. Torchmetrics stay common, and then hold what they would
    after a sync.

    Outside the agents' turns the module is the first agent's. What is changed then is meant for all of them.

    Args:
        others: Gives further objects whose attributes each agent is to have for itself.
    """

    def __init__(
        self, module: nn.Module, optimizers: list[Optimizer], others: Callable[[], list[Any]], agents: int
    ) -> None:
        self._module, self._optimizers, self._others, self.row = module, optimizers, others, 0
        self._attributes: list[dict[Any, Attributes]] = [{} for _ in range(agents)]
        self._parameters: list[dict[Tensor, _Parameter]] = [{} for _ in range(agents)]
        self._values: dict[Tensor, Tensor] = {}  # the first agent's, as its last turn left them
        self._common: dict[str, tuple[Tensor, int]] = {}
        self._places: dict[Any, Place] = {}
        self._containers = Containers()
        self.spread_edits()

    def switch(self, row: int) -> None:
        if row != self.row:
            self._keep()
            self.row = row
            for key, own in self._attributes[row].items():
                (place := self._places[key]).update(own)
                for name in place.keys() - own.keys():
                    del place[name]
            for parameter, held in self._parameters[row].items():
                held.put_in(parameter)

    @contextmanager
    def visiting(self, averaged: bool) -> Iterator[None]:
        """Within it one may `switch`, and what is done to an agent stays with that one.

        If the module is `averaged`, its tensors' values are not the first agent's, and say nothing of edits.
        """
        values = self._values
        if averaged:
            self._values = {}
            self._follow_moved_buffers()
        self.spread_edits()
        try:
            yield
        finally:
            self.switch(0)
            self.settle()
            if averaged:
                self._values = values

    def _follow_moved_buffers(self) -> None:
        """Moving the module to another device replaces its buffers, as Lightning does after `fit`. That is no edit."""
        for _, layer in self._layers():
            before = self._attributes[0].get(("buffers", layer), {})
            for name, buffer in layer.named_buffers(recurse=False, remove_duplicate=False):
                if before.get(name) is not None and before[name] is not buffer and same(buffer, before[name]):
                    before[name] = buffer

    def tensors(self) -> list[dict[str, Tensor]]:
        """The parameters and buffers of all but the first agent, by name."""
        found = []
        for attributes, parameters in zip(self._attributes[1:], self._parameters[1:], strict=True):
            own = {name: parameters[p].data for name, p in self._module.named_parameters() if p in parameters}
            for path, layer in self._layers():
                buffers = attributes.get(("buffers", layer), {}).items()
                own |= {f"{path}.{name}".lstrip("."): each.detach() for name, each in buffers if each is not None}
            found.append(own)
        return found

    def spread_edits(self, for_all: Collection[Tensor] = ()) -> None:
        """Give the others what has changed since `settle`, or raise if that is a parameter that is not `for_all`."""
        self._places = self._find_places()
        watched = [each for each in named_tensors(self._module).values() if each in self._values]
        written = set(compress(watched, differ([(each.detach(), self._values[each]) for each in watched])))
        for name, parameter in self._module.named_parameters():
            edited = parameter in written
            if edited and parameter not in for_all:
                self._values[parameter] = parameter.data.clone()
                raise RuntimeError(
                    f"A hook changed `{name}`, but a process hosts several agents, and the change would reach only "
                    "one. Make it in the module's `training_step` or `on_train_batch_end`, which run for each agent, "
                    "or within `trainer.strategy.averaged()`."
                )
            self._spread_parameter(parameter, edited)
        for row in range(1, len(self._attributes)):
            clones: dict[Tensor, Tensor] = {}
            kept, self._attributes[row] = self._attributes[row], {}
            for key, place in self._places.items():
                if key in self._attributes[0] and key not in kept:  # The first agent has made it for itself.
                    continue
                before = self._attributes[0].get(key, {})
                own = self._attributes[row][key] = kept.get(key, {})
                for name in before.keys() - place.keys():
                    own.pop(name, None)
                for name, value in place.items():
                    if before.get(name, _ABSENT) is not value or (key[0] == "buffers" and value in written):
                        own[name] = _for_another(key[0], name, value, clones)
        self.settle()

    def end_turns(self) -> None:
        """A container that the first agent has made in its turn is not one to give to the others."""
        self._places |= self._find_containers()
        self.settle()

    def settle(self) -> None:
        """The first agent's state is its own doing, and no edit."""
        self._keep()
        strided = (each for each in named_tensors(self._module).values() if not each.is_sparse)
        self._values = {}  # The earlier copies' memory is free for the new ones.
        self._values = {each: each.detach().clone() for each in strided}
        last = self._attributes[-1].values() if self._containers.tensors else ()
        held = [value for own in last for value in own.values()]
        lent = {id(each) for value in held for each in (value if isinstance(value, tuple) else [value])}
        self._common = {
            name: (each, edit_count(each))
            for name, each, holder in self._containers.tensors
            if id(holder) in lent and each not in self._values and not each.is_inference()
        }

    def require_common_unchanged(self) -> None:
        for name, (tensor, edits) in self._common.items():
            if edit_count(tensor) != edits:
                raise RuntimeError(
                    f"A step changed the tensor `{name}` in place, but all agents of a process have it in common. "
                    "Assign a new tensor, or make it a buffer with `register_buffer`, so that each has its own."
                )

    def _spread_parameter(self, parameter: Tensor, edited: bool) -> None:
        before = self._parameters[0].get(parameter)
        for each in self._parameters[1:]:
            own = each.setdefault(parameter, _Parameter.of(parameter))
            if before is None or edited:
                own.data = parameter.data.clone()
            if before is None or parameter.grad is not before.grad:
                own.grad = None if parameter.grad is None else parameter.grad.clone()
            if before and parameter.requires_grad != before.requires_grad:
                own.requires_grad = parameter.requires_grad

    def _keep(self) -> None:
        keys = self._attributes[self.row] if self.row else self._places
        self._attributes[self.row] = {key: dict(self._places[key]) for key in keys}
        self._parameters[self.row] = {p: _Parameter.of(p) for p in self._parameters[-1]}

    def _layers(self) -> list[tuple[str, nn.Module]]:
        return [(path, layer) for path, layer in self._module.named_modules() if not isinstance(layer, Metric)]

    def _find_containers(self) -> dict[Any, Place]:
        self._containers.find(self._layers(), self._others())
        return {("container", key): place for key, place in self._containers.places.items()}

    def _find_places(self) -> dict[Any, Place]:
        places = self._find_containers() | {("other", id(each)): vars(each) for each in self._others()}
        for _, layer in self._layers():
            places["layer", layer], places["buffers", layer] = vars(layer), vars(layer)["_buffers"]
        for optimizer in self._optimizers:
            inner = (each for each in vars(optimizer).values() if isinstance(each, Optimizer))  # as in a wrapper
            for each in (optimizer, *inner):
                places["optimizer", each] = vars(each)
                places |= {("group", id(group)): group for group in each.param_groups}
        return places


def load_in_place(optimizer: Optimizer, saved: dict[str, Any]) -> None:
    """Torch would replace the parameter groups, but the agents' copies go by those that are there."""
    groups = optimizer.param_groups
    optimizer.load_state_dict(saved)
    for group, loaded in zip(groups, optimizer.param_groups, strict=True):
        group.update(loaded)
    optimizer.param_groups = groups


def _for_another(kind: str, name: str, value: Any, clones: dict[Tensor, Tensor]) -> Any:
    if kind == "buffers" and value is not None:
        return clones[value] if value in clones else clones.setdefault(value, value.detach().clone())
    if kind == "optimizer" and name == "state":
        return defaultdict(dict, {key: copy.deepcopy(each) for key, each in value.items()})
    return value
