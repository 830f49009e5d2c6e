"""Each agent's own copy of a module's buffers, such as BatchNorm's statistics."""

from collections.abc import Sequence
from itertools import compress
from typing import NamedTuple

import torch
from torch import Tensor, nn

from lightning_vrlm.devices import read_flags

_MOST_COMPARED = 4096  # entries in a buffer whose values are compared at every step


def named_tensors(module: nn.Module) -> dict[str, Tensor]:
    return {**dict(module.named_parameters()), **dict(module.named_buffers())}


def edit_count(tensor: Tensor) -> int:
    """A counter that grows with each in-place write to the tensor, other than through `.data`."""
    return tensor._version


def is_cache(module: nn.Module, name: str) -> bool:
    """Whether `name` is a buffer with `persistent=False`. Such a buffer counts as a cache, and may change its size."""
    path, _, key = name.rpartition(".")
    return key in module.get_submodule(path)._non_persistent_buffers_set


def same(one: Tensor, other: Tensor) -> bool:
    """Whether two tensors are equal, counting NaN as equal to NaN.

    Float64 is compared in float32, in which Lightning's averaging callbacks save and restore a float64 module.
    """
    dtype = torch.float32 if one.dtype == torch.float64 else one.dtype
    one, other = (each.to(one.device, dtype).to_dense() for each in (one, other))
    return one.shape == other.shape and (torch.equal(one, other) or torch.allclose(one, other, 0, 0, equal_nan=True))


def differ(pairs: Sequence[tuple[Tensor, Tensor]]) -> list[bool]:
    """For each pair, whether it is not the `same`. If no pair differs, the host waits for the device only once."""

    def may_differ(one: Tensor, other: Tensor) -> Tensor:
        if one.shape != other.shape or one.device != other.device or not one.layout == other.layout == torch.strided:
            return torch.tensor(True, device="cpu")
        return (one != other.to(one.dtype)).view(torch.uint8).any().bool()  # On a CPU, `any` is slow for bools.

    flags = read_flags([may_differ(*pair) for pair in pairs])
    return [flag and not same(*pair) for flag, pair in zip(flags, pairs, strict=True)]


class _Seen(NamedTuple):
    """A buffer as `watch` found it: the object with its `edit_count`, a copy of its value, or both."""

    buffer: Tensor | None
    edits: int
    value: Tensor | None

    def written(self, present: Tensor) -> bool:
        return self.buffer is not None and (present is not self.buffer or edit_count(present) != self.edits)


class Buffers:
    """Points the module's buffers at one agent's values after another.

    Attributes:
        values: For each local agent, its tensors in the order of `names`.
    """

    def __init__(self, module: nn.Module, agents: int) -> None:
        self._module = module
        self.names: list[str] = []
        self.values: list[list[Tensor]] = [[] for _ in range(agents)]
        self._places: list[tuple[nn.Module, str]] = []
        self._caches: list[int] = []
        self._seen: dict[str, _Seen] = {}
        self.spread_edits()

    def bind(self, values: list[Tensor]) -> None:
        """Point the module's buffers at these tensors."""
        for (owner, key), value in zip(self._places, values, strict=True):
            buffer = getattr(owner, key)
            if buffer is not None and buffer.layout == value.layout == torch.strided and buffer.device == value.device:
                buffer.data = value  # Whatever else refers to the buffer follows.
            else:
                setattr(owner, key, value)
        self.unwatch()

    def unwatch(self) -> None:
        """The agents have moved on, so edits since `watch` must not be spread again."""
        self._seen = {}

    def settle(self, row: int, keep: bool) -> None:
        """After an agent's evaluation, take back its buffers if their changes are to be kept."""
        own, present = self.values[row], self.present()
        # The module may remember a cache's size in a plain attribute, which all its agents share.
        for index in self._caches:
            if present[index] is not None and present[index].shape != own[index].shape:
                for values in self.values:
                    values[index] = present[index].detach().clone()
        if keep:
            self.values[row] = [old if new is None else new.data for old, new in zip(own, present, strict=True)]

    def restore(self, earlier: dict[str, tuple[Tensor, ...]]) -> None:
        """Go back to each buffer's earlier values, one for each agent. A cache keeps the size that it has grown to."""
        for index, name in enumerate(self.names):
            for values, value in zip(self.values, earlier[name], strict=True):
                if index not in self._caches or values[index].shape == value.shape:
                    values[index] = value
        self.unwatch()

    def watch(self, by_value: bool = False) -> None:
        """Note the buffers' state, to find edits later. A move to another device is an edit, unless `by_value`."""

        def note(index: int, seen: Tensor) -> _Seen:
            # A write through `.data` is not counted, so the small buffers of a user's own classes are compared too.
            library = type(self._places[index][0]).__module__.startswith(("torch.", "lightning_vrlm."))
            compared = by_value or not (library or index in self._caches or seen.numel() > _MOST_COMPARED)
            copy = seen.detach().clone() if compared else None
            return _Seen(None, 0, copy) if by_value else _Seen(seen, edit_count(seen), copy)

        self._seen = {self.names[index]: note(index, buffer) for index, buffer in enumerate(self.present())}

    def spread_edits(self) -> None:
        """Give every agent a copy of each buffer that is new, or that a hook has set since `watch`."""
        present = dict(self._module.named_buffers())
        watched = {name: seen for name, seen in self._seen.items() if name in present}
        compared = {name: (present[name], seen.value) for name, seen in watched.items() if seen.value is not None}
        edited = {name for name, seen in watched.items() if seen.written(present[name])}
        edited.update(compress(compared, differ(list(compared.values()))))
        if not edited and list(present) == self.names:
            return
        kept = [{n: v for n, v in zip(self.names, values, strict=True) if n not in edited} for values in self.values]
        self.values = [[own[n] if n in own else b.detach().clone() for n, b in present.items()] for own in kept]
        self.names = list(present)
        self._places = [(self._module.get_submodule(n.rpartition(".")[0]), n.rpartition(".")[2]) for n in present]
        self._caches = [index for index, name in enumerate(present) if is_cache(self._module, name)]

    def present(self) -> list[Tensor]:
        """The tensors that the module holds now, in the order of `names`."""
        return [getattr(owner, key) for owner, key in self._places]
