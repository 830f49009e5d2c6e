"""Values as JSON and raw tensors. Unlike a pickle, what a peer sends in this form cannot name code to run."""

import json
import sys
from collections import Counter, OrderedDict, defaultdict, deque
from collections.abc import Callable, Mapping
from datetime import date, datetime, timedelta
from enum import Enum
from pathlib import Path, PurePath
from types import SimpleNamespace
from typing import Any
from uuid import UUID

import numpy as np
import torch
from torch import Tensor

MOST_TEXT = 2**26  # bytes
_DTYPES = {str(each): each for each in vars(torch).values() if isinstance(each, torch.dtype)}


def _defaultdict(items: list) -> dict:
    factories: dict[str, Any] = {kind.__name__: kind for kind in (int, float, str, list, set, dict)}
    return defaultdict(factories.get(items[0]), items[1])


# Types that are built from a list of plain values, and the way to that list.
_SIMPLE: dict[str, tuple[Any, Callable[[Any], Any], Callable[[list], Any]]] = {
    **{kind.__name__: (kind, list, kind) for kind in (torch.Size, list, tuple, set, frozenset, deque)},
    "Counter": (Counter, lambda value: list(value.items()), lambda items: Counter(dict(items))),
    "OrderedDict": (OrderedDict, lambda value: list(value.items()), OrderedDict),
    "defaultdict": (defaultdict, lambda v: [getattr(v.default_factory, "__name__", None), dict(v)], _defaultdict),
    "dict": (Mapping, lambda value: list(value.items()), dict),
    "bytes": (bytes, lambda value: [value.hex()], lambda items: bytes.fromhex(*items)),
    "bytearray": (bytearray, lambda value: [value.hex()], lambda items: bytearray.fromhex(*items)),
    "uuid": (UUID, lambda value: [value.hex], lambda items: UUID(*items)),
    "complex": (complex, lambda value: [value.real, value.imag], lambda items: complex(*items)),
    "range": (range, lambda value: [value.start, value.stop, value.step], lambda items: range(*items)),
    "path": (PurePath, lambda value: [str(value)], lambda items: Path(*items)),
    "datetime": (datetime, lambda value: [value.isoformat()], lambda items: datetime.fromisoformat(*items)),
    "date": (date, lambda value: [value.isoformat()], lambda items: date.fromisoformat(*items)),
    "timedelta": (timedelta, lambda v: [v.days, v.seconds, v.microseconds], lambda items: timedelta(*items)),
    "device": (torch.device, lambda value: [str(value)], lambda items: torch.device(*items)),
    "dtype": (torch.dtype, lambda value: [str(value)], lambda items: _DTYPES[items[0]]),
    "namespace": (SimpleNamespace, lambda value: [vars(value)], lambda items: SimpleNamespace(**items[0])),
}
_OWN_CODE = "__del__", "__getattr__", "__setstate__", "__slots__"


class NotPlainError(TypeError):
    """A value cannot be sent without a pickle."""


def encode(value: Any, exact: bool = False) -> tuple[bytes, list[Tensor]]:
    """The value's text, and the bytes of each of its tensors.

    An instance of a container's or a number's subclass arrives as the base class, or is refused if `exact`.
    """
    raw: list[Tensor] = []

    def outline(part: Any) -> Any:
        kind = type(part)
        if part is None or kind in (bool, int, float, str):
            return part
        if isinstance(part, Tensor):
            if part.layout != torch.strided:
                entries = part.detach().to_sparse_coo().coalesce()
                return ["sparse", *map(outline, (entries.indices(), entries.values(), part.shape, str(part.layout)))]
            raw.append(part.detach().resolve_conj().contiguous().as_strided((part.numel(),), (1,)).view(torch.uint8))
            return ["tensor", str(part.dtype), str(part.device), *part.shape]
        if isinstance(part, np.ndarray | np.generic) and part.dtype.kind in "biufcSUMm":
            data = torch.from_numpy(np.array(part).reshape(-1).view(np.uint8))
            return ["array", outline(data), part.dtype.str, isinstance(part, np.generic), *part.shape]
        if kind.__module__.startswith("omegaconf.") and not exact:
            return ["config", outline(sys.modules["omegaconf"].OmegaConf.to_container(part, resolve=True))]
        if _is_record(kind):
            content = part.name if isinstance(part, Enum) else list(part) if isinstance(part, tuple) else vars(part)
            return ["record", kind.__module__, kind.__qualname__, outline(content)]
        for name, (base, listed, _) in _SIMPLE.items():
            if isinstance(part, base) and (
                not exact or kind in (base, dict, type(Path())) or kind.__name__ == "AttributeDict"
            ):
                return [name, *map(outline, listed(part))]
        for base in () if exact else (str, int, float):
            if isinstance(part, base):
                return base(part)
        raise NotPlainError(
            f"A {kind.__name__} cannot be sent to other processes, because nothing that they receive is unpickled. "
            "Send numbers, text, tensors, arrays, and containers or dataclasses of those."
        )

    text = json.dumps(outline(value), separators=(",", ":")).encode()
    if len(text) > MOST_TEXT:
        raise NotPlainError(f"A value has {len(text):,} bytes beside its tensors. The most is {MOST_TEXT:,}.")
    return text, raw


def decode(text: bytes, next_bytes: Callable[[int], Tensor], on_cpu: bool = False) -> Any:
    """`next_bytes(count)` gives the next tensor's bytes. It is the place to bound them."""

    def build(part: Any) -> Any:
        if not isinstance(part, list):
            return part
        name, *rest = part
        if name == "tensor":
            dtype, shape = _DTYPES[rest[0]], rest[2:]
            size = torch.empty(shape, dtype=dtype, device="meta").nbytes
            tensor = next_bytes(size).view(dtype).view(shape) if size else torch.empty(shape, dtype=dtype, device="cpu")
            return tensor if on_cpu or rest[1] == "cpu" else tensor.to(torch.device(rest[1]).type)
        items = [build(each) for each in rest]
        if name == "sparse":
            entries = torch.sparse_coo_tensor(*items[:3], check_invariants=True)
            return entries.to_sparse_csr() if items[3] == "torch.sparse_csr" else entries
        if name == "config":  # An interpolation would read this machine's environment.
            known = sys.modules.get("omegaconf")
            return known.OmegaConf.create(items[0]) if known and "${" not in repr(items[0]) else items[0]
        if name == "array":
            array = np.frombuffer(bytearray(items[0].numpy()), items[1]).reshape(items[3:])
            return array[()] if items[2] else array
        return _record(*items) if name == "record" else _SIMPLE[name][2](items)

    return build(json.loads(text))


def _is_record(kind: type) -> bool:
    """Whether it is an enumeration, a named tuple, or a class whose instances are nothing but their attributes."""
    if issubclass(kind, Enum) or (issubclass(kind, tuple) and hasattr(kind, "_fields")):
        return "<locals>" not in kind.__qualname__
    inherited = ("__new__", "__reduce__", "__reduce_ex__", "__getstate__")
    usual = all(getattr(kind, name) is getattr(object, name) for name in inherited) and kind.__dictoffset__ != 0
    return usual and not any(hasattr(kind, name) for name in _OWN_CODE) and not issubclass(kind, Mapping)


def _record(module: str, name: str, content: Any) -> Any:
    """Nothing is imported, and none of the class's own code runs."""
    kind: Any = sys.modules.get(module) or sys.modules.get({"__mp_main__": "__main__"}.get(module, ""))
    for step in name.split("."):
        kind = getattr(kind, "__dict__", {}).get(step)
    if not isinstance(kind, type) or not _is_record(kind):
        raise NotPlainError(
            f"Another process sent a {module}.{name}, which is no plain class that this one has loaded."
        )
    if issubclass(kind, Enum):
        return kind[content]
    if issubclass(kind, tuple):
        return tuple.__new__(kind, content)
    made: Any = object.__new__(kind)
    vars(made).update(content)
    return made
