"""Copying any value so that the copy shares nothing with it, and telling later whether a value has changed."""

import copy
import io
import pickle
import threading
import types
import weakref
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor, nn

from lightning_vrlm.agents.buffers import differ

Kept = Mapping[int, Any]
"""The objects, by their `id`, that are never copied, and are compared by identity."""

_ATOMS = type(None), bool, int, str, bytes
_CODE = type, types.ModuleType, types.FunctionType, types.CodeType, weakref.ref
# These lead out of the process's memory, to something that separate processes would have in common too.
_HANDLES = type(threading.Lock()), type(threading.RLock()), io.TextIOWrapper, io.BufferedWriter, io.FileIO
# The hooks that this library puts on a module, and the compiler's state, serve all agents.
_SHARED_MODULES = "lightning_vrlm.agents.", "lightning_vrlm.plugin.", "torch._dynamo"


class Snapshot(NamedTuple):
    """A record of all that a value holds, at any depth, for comparing it later.

    Attributes:
        outline: Everything but the tensors' entries, which are compared on their device.
    """

    outline: Any
    tensors: Sequence[Tensor] = ()

    @classmethod
    def of(cls, value: Any, kept: Kept) -> "Snapshot":
        """A snapshot that refers to the value's own tensors. To keep it while the value may change, call `frozen`."""
        if type(value) in _ATOMS:
            return cls((type(value), value))
        if id(value) in kept:
            return cls(id(value))
        if isinstance(value, dict | list | set) and not value:
            return cls(type(value))
        walk = _Walk.over(value, kept)
        return cls(walk.outline, walk.tensors)

    def frozen(self) -> "Snapshot":
        """The snapshot with copies of its tensors."""
        return Snapshot(self.outline, [tensor.detach().clone() for tensor in self.tensors]) if self.tensors else self


def unequal(pairs: Sequence[tuple[Snapshot, Snapshot]]) -> list[bool]:
    """For each pair, whether the two differ. If none does, the host waits for an accelerator only once."""
    found = [one.outline != other.outline for one, other in pairs]
    compared = [
        (index, (first.detach(), second.detach()))
        for index, (one, other) in enumerate(pairs)
        if not found[index]
        for first, second in zip(one.tensors, other.tensors, strict=True)
    ]
    for (index, _), different in zip(compared, differ([tensors for _, tensors in compared]), strict=True):
        found[index] |= different
    return found


def arrays_in(value: Any, kept: Kept) -> list[Any]:
    """The tensors and NumPy arrays that a value holds, at any depth."""
    walk = _ArrayWalk.over(value, kept)
    return [*walk.tensors, *(each for each in walk.handles if isinstance(each, np.ndarray))]


class Copier:
    """`copy.deepcopy`, made to copy also closures, methods such as `items.append`, and tensors that have a graph.

    Values that share a part, and that go through one `Copier`, share the copy of that part.
    """

    def __init__(self, kept: Kept) -> None:
        self._kept, self._memo = kept, dict(kept)
        self._originals: list[Any] = []  # The memo goes by `id`, so they must stay alive.

    def __call__(self, value: Any) -> Any:
        if type(value) in _ATOMS or id(value) in self._kept:
            return value
        walk = _Walk.over(value, self._kept)
        self._originals.append(walk)
        self._memo |= {id(each): each for each in walk.handles}
        for tensor in walk.tensors:
            if not tensor.is_leaf and id(tensor) not in self._memo:
                self._memo[id(tensor)] = tensor.detach().clone()
        cells = [cell for function in walk.closures for cell in self._begin_closure(function)]
        for method in walk.methods:
            self._memo[id(method)] = getattr(copy.deepcopy(method.__self__, self._memo), method.__name__)
        for cell in cells:
            with suppress(ValueError):  # The cell is empty.
                self._memo[id(cell)].cell_contents = copy.deepcopy(cell.cell_contents, self._memo)
        return copy.deepcopy(value, self._memo)

    def _begin_closure(self, function: Any) -> list[types.CellType]:
        """Copy a function with empty cells, since they may refer back to it. Returns the cells that remain to fill."""
        if id(function) in self._memo:
            return []
        new = [cell for cell in function.__closure__ or () if id(cell) not in self._memo]
        self._memo |= {id(cell): types.CellType() for cell in new}
        cells = tuple(self._memo[id(cell)] for cell in function.__closure__ or ()) or None
        twin = types.FunctionType(function.__code__, function.__globals__, None, None, cells)
        self._memo[id(function)] = twin
        twin.__qualname__ = function.__qualname__
        twin.__dict__ = dict(vars(function))
        twin.__defaults__, twin.__kwdefaults__ = copy.deepcopy(_defaults(function), self._memo)
        return new


class _Walk(pickle.Pickler):
    """Goes through all that a value refers to, as pickling does. The bytes are only compared, and never unpickled.

    Attributes:
        outline: The pickled bytes, without the tensors' entries. A value that cannot be pickled goes by its `id`.
        closures: The local functions and lambdas that were met.
        methods: The bound built-in methods, such as `items.append`.
        handles: The objects that all copies share, such as classes, locks and files.
    """

    def __init__(self, file: io.BytesIO, kept: Kept) -> None:
        super().__init__(file, pickle.HIGHEST_PROTOCOL)
        self._kept = kept
        self.outline: Any = None
        self.tensors: list[Tensor] = []
        self.closures: list[Any] = []
        self.methods: list[Any] = []
        self.handles: list[Any] = []

    @classmethod
    def over(cls, value: Any, kept: Kept) -> "_Walk":
        # Without pickle's memo, equal values give equal bytes. But one that refers to itself needs the memo.
        for fast in (True, False):
            file = io.BytesIO()
            walk = cls(file, kept)
            walk.fast = fast
            with suppress(Exception):  # A class may raise anything when it is asked for its state.
                walk.dump(value)
                walk.outline = file.getvalue()
                return walk
        walk.outline = id(value), len(walk.tensors)
        return walk

    def reducer_override(self, value: Any) -> Any:
        if value is tuple:  # `_made_of` names this class, so reducing it too would never end.
            return NotImplemented
        if id(value) in self._kept:
            return _made_of(id(value))
        if _defining_module(value).startswith(_SHARED_MODULES):
            self.handles.append(value)
            return _made_of(id(value))
        if isinstance(value, Tensor):
            self.tensors.append(value)
            return _made_of(str(value.dtype), isinstance(value, nn.Parameter))
        if isinstance(value, types.FunctionType) and ("<locals>" in value.__qualname__ or value.__name__ == "<lambda>"):
            self.closures.append(value)
            return tuple, ((id(value.__code__),),), (value.__closure__, _defaults(value))
        if isinstance(value, types.CellType):
            with suppress(ValueError):  # The cell is empty.
                return tuple, ((),), [value.cell_contents]
            return _made_of()
        if isinstance(value, types.BuiltinMethodType):
            if isinstance(value.__self__, types.ModuleType | type | None):
                return _made_of(value.__qualname__)
            self.methods.append(value)
            return _made_of(value.__self__, value.__name__)
        if isinstance(value, _CODE + _HANDLES):
            self.handles.append(value)
            return _made_of(id(value))
        return NotImplemented


class _ArrayWalk(_Walk):
    """A walk that also collects NumPy arrays among its `handles`, without reading their entries."""

    def reducer_override(self, value: Any) -> Any:
        if not isinstance(value, np.ndarray):
            return super().reducer_override(value)
        self.handles.append(value)
        return _made_of()


def _defining_module(value: Any) -> str:
    """The Python module that defines a function, or an object's class."""
    return (value if isinstance(value, types.FunctionType) else type(value)).__module__ or ""


def _made_of(*parts: Any) -> Any:
    """A result for `reducer_override`, which makes pickle write `parts` in place of the value."""
    return tuple, (parts,)


def _defaults(function: Any) -> tuple[Any, Any]:
    return function.__defaults__, function.__kwdefaults__
