"""Naming the attributes of a module's layers and optimizers, and the entries of the dicts among them."""

from collections import Counter, OrderedDict, defaultdict
from collections.abc import Iterator
from operator import is_
from typing import Any, NamedTuple

import torch
from torch import nn

from lightning_vrlm.agents.deep_copy import Kept, Snapshot

ABSENT = Snapshot("absent")
_DICT = Snapshot("a dict")
_DICTS = dict, defaultdict, OrderedDict, Counter
_OF_TORCH = frozenset(vars(nn.Module()))
_IMMUTABLE = type(None), bool, int, float, str
_MOST_ENTRIES = 64  # A larger dict is compared as one value, which is quicker.


class Attribute(NamedTuple):
    """The address of an attribute, or of an entry in a dict that an attribute holds.

    Attributes:
        place: The `id` of the dict that holds the attribute, such as a layer's `__dict__`.
        keys: The keys that lead from that dict to the value.
    """

    place: int
    keys: tuple[Any, ...]

    @property
    def name(self) -> str:
        first, *rest = self.keys
        return first + "".join(f"[{key!r}]" for key in rest)

    @property
    def of_torch(self) -> bool:
        """Whether `nn.Module` itself defines the attribute, as it does the training mode and the hooks."""
        return self.keys[0] in _OF_TORCH

    def holder(self, content: dict[str, Any]) -> dict[Any, Any] | None:
        """The dict in which the last key belongs, within one agent's `content` of the place. None if it is gone."""
        holder: Any = content
        for key in self.keys[:-1]:
            if type(holder := holder.get(key)) not in _DICTS:
                return None
        return holder

    def snapshot(self, content: dict[str, Any], kept: Kept) -> Snapshot:
        holder = self.holder(content)
        if holder is None or self.keys[-1] not in holder:
            return ABSENT
        value = holder[self.keys[-1]]
        return _DICT if _by_entry(value, self.keys, kept) else Snapshot.of(value, kept)


class Reader:
    """Takes snapshots of all attributes in one dict, such as a layer's `__dict__`.

    Most of a layer's attributes are numbers and empty dicts. Their snapshots are reused until an attribute is added,
    removed or assigned, or one of the empty dicts is filled.
    """

    def __init__(self, content: dict[str, Any]) -> None:
        self._content = content
        self._names: tuple[str, ...] | None = None
        self._values: tuple[Any, ...] = ()
        self._empty: list[Any] = []

    def read(self, kept: Kept, deep: bool) -> dict[Attribute, Snapshot]:
        """Unless `deep`, an attribute of the user's counts as the same for as long as it is the same object."""
        content, place = self._content, id(self._content)
        if self._names != tuple(content) or not all(map(is_, self._values, content.values())) or any(self._empty):
            self._names, self._values = tuple(content), tuple(content.values())
            empty = {name for name in content.keys() & _OF_TORCH if _is_empty(content[name], kept)}
            self._empty = [content[name] for name in empty]
            fixed = {name for name, value in content.items() if name in empty or _is_fixed(value, kept)}
            self._fixed = dict(_snapshots(place, {name: content[name] for name in fixed}, kept))
            self._others = [name for name in content if name not in fixed]
        followed = {name: content[name] for name in self._others if deep or name in _OF_TORCH}
        found = self._fixed | dict(_snapshots(place, followed, kept))
        return found | {
            Attribute(place, (name,)): Snapshot(id(content[name])) for name in self._others if name not in followed
        }


def _is_empty(value: Any, kept: Kept) -> bool:
    return isinstance(value, dict | set) and not value and id(value) not in kept


def _is_fixed(value: Any, kept: Kept) -> bool:
    """Whether the value's snapshot cannot change while the attribute refers to the same object."""
    parts = value if type(value) in (tuple, torch.Size) else [value]
    return all(type(part) in _IMMUTABLE or id(part) in kept for part in parts)


def _snapshots(
    place: int, holder: dict[Any, Any], kept: Kept, keys: tuple[Any, ...] = ()
) -> Iterator[tuple[Attribute, Snapshot]]:
    """Each attribute with its snapshot. A small dict is followed by its entries, so that each is compared alone."""
    for key, value in holder.items():
        attribute = Attribute(place, (*keys, key))
        if _by_entry(value, attribute.keys, kept):
            yield attribute, _DICT
            yield from _snapshots(place, value, kept, attribute.keys)
        else:
            yield attribute, Snapshot.of(value, kept)


def _by_entry(value: Any, keys: tuple[Any, ...], kept: Kept) -> bool:
    """Whether the value is a dict that is small and shallow enough to be compared entry by entry."""
    small = type(value) in _DICTS and len(value) <= _MOST_ENTRIES and len(keys) < 4
    return small and id(value) not in kept and all(type(key) in (str, int) for key in value)
