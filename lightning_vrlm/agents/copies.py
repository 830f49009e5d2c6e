"""Several agents' own copies of an ordinary module's state, of which the module holds one at a time.

Every attribute of the layers, the optimizers and the schedulers is a deep copy for each agent, whatever its size or
class. Only those objects themselves and the parameters keep their identity, so that whatever refers to them, such as a
callback, a closure or a compiled graph, finds the agent whose turn it is. What lies outside the module belongs to the
process: globals, class attributes, open files, the Trainer and the data.

Callbacks and validation run once in a process, on the first agent. What they assign or clear is an edit, which is
copied to all agents. If the agents held different values there, the first one's result would not suit the others, so
the edit is refused. Edits are found by comparing snapshots of all attributes: at each epoch and validation, and in each
step if a user's callback has a batch hook. That is slow for a module with thousands of tensors in a list.
"""

from collections import deque
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import compress
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.optim import Optimizer
from torchmetrics import Metric

from lightning_vrlm.agents.attributes import ABSENT, Attribute, Reader
from lightning_vrlm.agents.deep_copy import Copier, Snapshot, unequal
from lightning_vrlm.agents.edits import edited, refuse_edit
from lightning_vrlm.replacing import replace_content
from lightning_vrlm.rules import Fact, refusal

_SEVERAL_ORDINARY_AGENTS = Fact.ORDINARY, Fact.AGENTS_SHARE_A_PROCESS
_METRIC_CACHES = "_update_count", "_computed", "_forward_cache"


class _Place(NamedTuple):
    """A dict whose content each agent has for itself, such as a layer's `__dict__` or its buffers.

    Attributes:
        path: The prefix of its attributes' names.
        kind: "layer", "metric", "buffers", "parameters", "modules", "optimizer" or "scheduler". An optimizer's
            parameter groups count as "scheduler", since schedulers change them.
    """

    content: dict[str, Any]
    path: str
    kind: str
    layer: nn.Module | None = None


@dataclass
class _Parameter:
    """One agent's state of a parameter."""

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
    """Swaps the agents' states in and out of the module, and spreads edits.

    Outside the agents' turns the module holds the first agent's state. What is changed then is meant for all agents.

    Args:
        schedulers: Gives the present learning-rate schedulers, and those that they chain.
        common: Gives the objects that a process has only one of, such as the Trainer.

    Attributes:
        row: The agent whose state the module holds.
    """

    def __init__(
        self,
        module: nn.Module,
        optimizers: list[Optimizer],
        schedulers: Callable[[], list[Any]],
        common: Callable[[], list[Any]],
        agents: int,
    ) -> None:
        self._module, self._optimizers, self._schedulers, self._common = module, optimizers, schedulers, common
        self.row = 0
        self._contents: list[dict[int, dict[str, Any]]] = [{} for _ in range(agents)]
        self._parameters: list[dict[Tensor, _Parameter]] = [{} for _ in range(agents)]
        # The first agent's state, as its last turn left it.
        self._seen: dict[Attribute, Snapshot] = {}
        self._values: dict[Tensor, Tensor] = {}
        self._deep = True
        self._places: dict[int, _Place] = {}
        self._readers: dict[int, Reader] = {}
        self._at_start: dict[Attribute, Snapshot] = {}
        self.spread_edits()

    def switch(self, row: int) -> None:
        """Store the present agent's state, and put that of agent `row` in the module."""
        if row == self.row:
            return
        self._store_present()
        self.row = row
        for key, own in self._contents[row].items():
            replace_content(self._places[key].content, own)
        for parameter, held in self._parameters[row].items():
            held.put_in(parameter)

    @contextmanager
    def visiting(self, averaged: bool) -> Iterator[None]:
        """A block in which the caller may `switch` agents, and what it does to an agent stays with that agent.

        If the module is `averaged`, its parameters and buffers are not the first agent's, and say nothing of edits.
        """
        self.spread_and_watch(averaged)
        try:
            yield
        finally:
            self.switch(0)
            self.settle(averaged)

    def tensors(self) -> list[dict[str, Tensor]]:
        """The parameters and buffers of all but the first agent, by name."""
        found = []
        for contents, parameters in zip(self._contents[1:], self._parameters[1:], strict=True):
            own = {name: parameters[p].data for name, p in self._module.named_parameters() if p in parameters}
            for key, place in self._places.items():
                if place.kind == "buffers":
                    buffers = contents.get(key, {}).items()
                    own |= {place.path + name: buffer.detach() for name, buffer in buffers if buffer is not None}
            found.append(own)
        return found

    def others_values(self, layer: nn.Module, name: str) -> list[Any]:
        """An attribute of a layer, for each agent but the first."""
        return [contents.get(id(vars(layer)), {}).get(name) for contents in self._contents[1:]]

    def settle(self, averaged: bool = False, deep: bool = True) -> None:
        """Take the first agent's present state as the baseline, so that only later changes count as edits.

        Args:
            deep: Whether code that may change an attribute in place will run before the next `watch`.
        """
        self._deep = deep
        self._find_places()
        self._store_present()
        if averaged:
            self._seen = {each: seen for each, seen in self._seen.items() if self._hidden(each, True)}
        else:
            self._seen = {}
        self._seen |= {attribute: each.frozen() for attribute, each in self._snapshots(averaged).items()}
        if not averaged:
            self._values = {}  # The earlier copies' memory is free for the new ones.
            self._values = {parameter: parameter.detach().clone() for parameter in self._names}

    def watch(self) -> None:
        """From now on, notice every change, including one that is made inside an attribute's object."""
        if not self._deep:
            self.spread_edits()
            self.settle()

    def spread_and_watch(self, averaged: bool = False) -> None:
        """`watch`, with the edits spread in any case. `averaged` is as for `visiting`."""
        if self._deep:
            self.spread_edits(averaged=averaged, strict=not averaged)
        else:
            self.watch()

    def spread_edits(self, for_all: Collection[Tensor] = (), averaged: bool = False, strict: bool = True) -> None:
        """Give the other agents what has changed since `settle`, or raise if that would not be right for them.

        Args:
            for_all: The parameters that were written while the module held the average.
            averaged: As for `visiting`.
            strict: Whether to raise for an attribute in which the agents differed. Otherwise each keeps its own, as it
                should where a forward pass has left its traces.
        """
        self._find_places()
        written = [] if averaged else self._edited_parameters()
        for parameter in written:
            self._values[parameter] = parameter.detach().clone()
            if parameter not in for_all:
                refuse_edit(self._names[parameter])
        changed = self._changed(averaged)
        shared = {attribute: now for attribute, now in changed.items() if not self._is_metric_update(attribute, now)}
        own = {row: self._own_among(row, shared) for row in range(1, len(self._contents))}
        for attribute, present in changed.items():
            self._seen[attribute] = present.frozen()
            if self._kind(attribute) in ("layer", "metric"):
                self._at_start.setdefault(attribute, self._seen[attribute])
        for row, kept in own.items():
            if kept and strict:
                raise refusal(*_SEVERAL_ORDINARY_AGENTS, Fact.HOOK_EDITS_OWN_STATE, name=self._name(kept[0]))
            copier = Copier(self._kept)
            self._spread_parameters(row, set(written), copier)
            for attribute in shared:
                if attribute not in kept:
                    self._spread_attribute(row, attribute, copier)
        self._store_present()
        self._values |= {p: p.detach().clone() for p in self._names if p not in self._values}

    def agents_differ(self) -> bool:
        """Whether the agents differ in an attribute or a buffer of the user's own layers. Parameters do not count."""
        self.spread_and_watch()
        own = {
            key
            for key, place in self._places.items()
            if place.kind in ("layer", "buffers")
            and not isinstance(place.layer, Metric)
            and not type(place.layer).__module__.startswith("torch.")
        }
        compared = [attribute for attribute in self._seen if attribute.place in own and not attribute.of_torch]
        return any(self._differing(row, compared) for row in range(1, len(self._contents)))

    def parameters_edited(self) -> bool:
        self._find_places()
        return bool(self._edited_parameters())

    def _edited_parameters(self) -> list[Tensor]:
        watched = [parameter for parameter in self._names if parameter in self._values]
        return edited(watched, [self._values[parameter] for parameter in watched])

    def _changed(self, averaged: bool) -> dict[Attribute, Snapshot]:
        """The first agent's attributes that differ from the baseline, each with its present snapshot."""
        present = self._snapshots(averaged)
        gone = (each for each in self._seen.keys() - present.keys() if not self._hidden(each, averaged))
        present |= {attribute: ABSENT for attribute in gone if attribute.place in self._places}
        present = {attribute: now for attribute, now in present.items() if now is not self._seen.get(attribute)}
        flags = unequal([(now, self._seen.get(attribute, ABSENT)) for attribute, now in present.items()])
        return dict(compress(present.items(), flags))

    def _is_metric_update(self, attribute: Attribute, now: Snapshot) -> bool:
        """What evaluation adds to a metric must count once, so it stays with the first agent."""
        if self._kind(attribute) != "metric" or attribute not in self._seen or self._is_reset(attribute, now):
            return False
        return attribute.keys[0] in (*_METRIC_CACHES, *self._places[attribute.place].content["_defaults"])

    def _own_among(self, row: int, changed: dict[Attribute, Snapshot]) -> list[Attribute]:
        """The changed attributes whose new value may not suit agent `row`.

        A new value suits the agent if it had the same old value as the first agent, if it has the new value already, or
        if the change is a reset.
        """
        if not self._deep:  # Only Lightning and this library have had the module since.
            return []
        doubtful = [
            attribute
            for attribute, now in changed.items()
            if attribute in self._seen and self._kind(attribute) != "buffers" and not self._is_reset(attribute, now)
        ]
        differing = self._differing(row, doubtful)
        return list(compress(differing, unequal([(self._snapshot(row, each), changed[each]) for each in differing])))

    def _is_reset(self, attribute: Attribute, now: Snapshot) -> bool:
        """Whether the attribute is now None, empty, or back at the value that it started with."""
        value = (attribute.holder(self._places[attribute.place].content) or {}).get(attribute.keys[-1])
        if value is None or (isinstance(value, dict | list | set | deque) and not value):
            return True
        return not unequal([(now, self._at_start.get(attribute, ABSENT))])[0]

    def _differing(self, row: int, attributes: list[Attribute]) -> list[Attribute]:
        """The attributes in which agent `row` differs from the first agent's baseline."""
        pairs = [(self._snapshot(row, each), self._seen.get(each, ABSENT)) for each in attributes]
        return list(compress(attributes, unequal(pairs)))

    def _spread_attribute(self, row: int, attribute: Attribute, copier: Copier) -> None:
        source, key = attribute.holder(self._places[attribute.place].content) or {}, attribute.keys[-1]
        if (own := attribute.holder(self._contents[row].setdefault(attribute.place, {}))) is None:
            return
        if key not in source:
            own.pop(key, None)
            return
        try:
            own[key] = copier(source[key])
        except Exception as error:  # A class may raise anything when it is asked for its state.
            raise refusal(
                *_SEVERAL_ORDINARY_AGENTS, Fact.UNCOPYABLE, name=self._name(attribute), error=error
            ) from error

    def _spread_parameters(self, row: int, written: set[Tensor], copier: Copier) -> None:
        for parameter in self._names:
            before, own = self._parameters[0].get(parameter), self._parameters[row].get(parameter)
            if before is None or own is None:
                own = self._parameters[row][parameter] = _Parameter(copier(parameter.data), None, False)
            elif parameter in written:
                fits = own.data.shape == parameter.shape and own.data.dtype == parameter.dtype
                own.data = own.data.copy_(parameter.data) if fits else parameter.data.clone()
            if before is None or parameter.grad is not before.grad:
                own.grad = None if parameter.grad is None else parameter.grad.clone()
            if before is None or parameter.requires_grad != before.requires_grad:
                own.requires_grad = parameter.requires_grad

    def _snapshots(self, averaged: bool) -> dict[Attribute, Snapshot]:
        found: dict[Attribute, Snapshot] = {}
        for key, place in self._places.items():
            if not (averaged and place.kind == "buffers"):
                # Lightning steps the schedulers between two steps, and they change their lists in place.
                found |= self._readers[key].read(self._kept, self._deep or place.kind in ("buffers", "scheduler"))
        return found

    def _snapshot(self, row: int, attribute: Attribute) -> Snapshot:
        return attribute.snapshot(self._contents[row].get(attribute.place, {}), self._kept)

    def _name(self, attribute: Attribute) -> str:
        return self._places[attribute.place].path + attribute.name

    def _kind(self, attribute: Attribute) -> str | None:
        return self._places[attribute.place].kind if attribute.place in self._places else None

    def _hidden(self, attribute: Attribute, averaged: bool) -> bool:
        """Whether the module shows the average in place of the first agent's value of this attribute."""
        return averaged and self._kind(attribute) == "buffers"

    def _store_present(self) -> None:
        """Store what the module holds as the present agent's state."""
        keys = self._contents[self.row] if self.row else self._places
        self._contents[self.row] = {key: dict(self._places[key].content) for key in keys}
        self._parameters[self.row] = {parameter: _Parameter.of(parameter) for parameter in self._parameters[-1]}

    def _find_places(self) -> None:
        """List the dicts and parameters afresh, since hooks may add and remove layers, groups and schedulers."""
        owners: list[Any] = []
        places = []
        for path, layer in self._module.named_modules():
            if isinstance(layer, torch.jit.ScriptModule):
                raise refusal(
                    *_SEVERAL_ORDINARY_AGENTS,
                    Fact.UNCOPYABLE,
                    name=path,
                    error="TorchScript keeps its state outside Python",
                )
            own, prefix = vars(layer), f"{path}.".lstrip(".")
            owners.append(layer)
            places.append(_Place(own, prefix, "metric" if isinstance(layer, Metric) else "layer", layer))
            places += [_Place(own[f"_{kind}"], prefix, kind, layer) for kind in ("buffers", "parameters", "modules")]
        self._names: dict[Tensor, str] = {parameter: name for name, parameter in self._module.named_parameters()}
        for optimizer in _with_wrapped(self._optimizers):
            owners += [optimizer, optimizer.param_groups]
            places.append(_Place(vars(optimizer), "optimizer.", "optimizer"))
            for group in optimizer.param_groups:
                places.append(_Place(group, "optimizer.param_groups.", "scheduler"))
                self._names |= {
                    each: "a tensor in the optimizer" for each in group["params"] if each not in self._names
                }
        for scheduler in self._schedulers():
            owners.append(scheduler)
            places.append(_Place(vars(scheduler), "scheduler.", "scheduler"))

        gone = self._places.keys() - {id(place.content) for place in places}
        if gone:
            self._seen = {each: seen for each, seen in self._seen.items() if each.place not in gone}
        for contents in self._contents:
            for key in gone:
                contents.pop(key, None)
        self._places = {id(place.content): place for place in places}
        self._readers = {key: self._readers.get(key) or Reader(place.content) for key, place in self._places.items()}
        identities = (*owners, *self._names, *self._common(), *(place.content for place in places))
        self._kept = {id(each): each for each in identities}


def _with_wrapped(optimizers: list[Optimizer]) -> list[Optimizer]:
    """The optimizers, and those that they wrap, as Lookahead does."""
    inner = (each for optimizer in optimizers for each in vars(optimizer).values() if isinstance(each, Optimizer))
    return [*optimizers, *inner]


def load_in_place(optimizer: Optimizer, saved: dict[str, Any]) -> None:
    """Load an optimizer's state but keep its group dicts, by whose identity `Copies` finds each agent's values."""
    groups = optimizer.param_groups
    optimizer.load_state_dict(saved)
    for group, loaded in zip(groups, optimizer.param_groups, strict=True):
        group.update(loaded)
    optimizer.param_groups = groups
