"""Plain values as MessagePack, with their tensors' bytes beside it. Unlike a pickle, this cannot name code to run."""

import math
from collections import Counter, OrderedDict, deque
from collections.abc import Callable, Mapping, Sequence
from datetime import date, datetime, timedelta
from pathlib import Path, PurePath
from typing import Any

import msgpack
import numpy as np
import torch
from torch import Tensor

MOST_TEXT = 2**26  # The limit in bytes on a value's text, which is its MessagePack without the tensors' data.
# The limit on entries that take up no bytes in a message, such as those of a range. Without it, a short message could
# unpack into a value of any size.
MOST_UNSENT = 2**20

_TAG = msgpack.ExtType(0, b"")  # The only key of a map that stands for one of the types below.
_DTYPES = {str(each): each for each in vars(torch).values() if isinstance(each, torch.dtype)}

# Each type, how to list its content, and how to build it from that. A subclass takes the first entry that fits.
_TYPES: dict[str, tuple[type, Callable[[Any], Any], Callable[[Any], Any]]] = {
    **{kind.__name__: (kind, list, kind) for kind in (torch.Size, tuple, set, frozenset, deque)},
    **{kind.__name__: (kind, dict, kind) for kind in (Counter, OrderedDict)},
    "dict": (Mapping, dict, dict),
    "int": (int, lambda value: str(int(value)), int),  # MessagePack's integers end at 64 bits.
    "float": (float, float, float),
    "str": (str, str.__str__, str),
    "complex": (complex, repr, complex),
    "range": (range, lambda value: [value.start, value.stop, value.step], lambda items: range(*items)),
    "list": (Sequence, list, list),
    "path": (PurePath, str, Path),
    "datetime": (datetime, datetime.isoformat, datetime.fromisoformat),
    "date": (date, date.isoformat, date.fromisoformat),
    "timedelta": (timedelta, lambda v: [v.days, v.seconds, v.microseconds], lambda items: timedelta(*items)),
    "device": (torch.device, str, torch.device),
    "dtype": (torch.dtype, str, _DTYPES.__getitem__),
}

# A container is built only from another, since one built from a range or an empty tensor could have any size.
_CONTENTS = {
    name: list if content is list else dict for name, (_, content, _) in _TYPES.items() if content in (list, dict)
}


class NotPlainError(TypeError):
    """A value cannot be sent without a pickle."""


def encode(value: Any, exact: bool = False) -> tuple[bytes, list[Tensor]]:
    """Return the value's MessagePack text, and the bytes of each of its tensors.

    An instance of a container's or a number's subclass arrives as the base class, or is refused if `exact`.
    """
    raw: list[Tensor] = []

    def tagged(part: Any) -> list[Any]:
        if isinstance(part, Tensor) and part.layout != torch.strided:
            entries = part.detach().to_sparse_coo().coalesce()
            return ["sparse", [entries.indices(), entries.values(), part.shape, part.layout == torch.sparse_csr]]
        if isinstance(part, Tensor):
            raw.append(part.detach().resolve_conj().contiguous().as_strided((part.numel(),), (1,)).view(torch.uint8))
            return ["tensor", [part.dtype, part.device.type, part.shape]]
        if isinstance(part, np.ndarray | np.generic) and part.dtype.kind in "biufcSUMm":
            data = torch.from_numpy(np.array(part).reshape(-1).view(np.uint8))
            return ["array", [data, part.dtype.str, part.shape, isinstance(part, np.generic)]]
        for name, (kind, content, _) in _TYPES.items():
            # Lightning keeps hyperparameters in an `AttributeDict`, and takes a dict back in its place.
            same = type(part) in (kind, type(Path())) or type(part).__name__ == "AttributeDict"
            if isinstance(part, kind) and (same or not exact):
                return [name, content(part)]
        raise NotPlainError(
            f"A {type(part).__name__} cannot be sent to other processes, because nothing that they receive is "
            "unpickled. Send numbers, text, tensors, arrays, and containers of those."
        )

    text = msgpack.packb(
        value, default=lambda part: {_TAG: tagged(part)}, strict_types=True, unicode_errors="surrogatepass"
    )
    if len(text) > MOST_TEXT:
        raise NotPlainError(f"A value has {len(text):,} bytes beside its tensors. The most is {MOST_TEXT:,}.")
    return text, raw


def decode(text: bytes, next_bytes: Callable[[int], Tensor], device: torch.device | str = "cpu") -> Any:
    """Rebuild the value that `encode` was given.

    Args:
        next_bytes: Gives the next tensor's bytes by their count, and should refuse a count that is too large.
        device: Takes the tensors that the sender had on an accelerator, whose kind the receiver may lack.
    """

    unsent = 0

    def count_unsent(entries: int) -> None:
        nonlocal unsent
        unsent += entries
        if unsent > MOST_UNSENT + len(text):
            raise ValueError(f"A message of {len(text):,} bytes would unpack into {unsent:,} entries. Send a tensor.")

    def build(found: dict[Any, Any]) -> Any:
        if _TAG not in found:
            return found
        name, content = found[_TAG]
        if name in _CONTENTS and type(content) is not _CONTENTS[name]:
            raise ValueError(f"A message has a {name} whose content is a {type(content).__name__}.")
        if name == "range":
            count_unsent(max(0, -((content[0] - content[1]) // (content[2] or 1))))
        if name == "tensor":
            dtype, origin, shape = content
            count_unsent(math.prod(filter(None, shape)) if 0 in shape else 0)
            size = torch.empty(shape, dtype=dtype, device="meta").nbytes
            tensor = next_bytes(size).view(dtype).view(shape) if size else torch.empty(shape, dtype=dtype, device="cpu")
            return tensor if origin == "cpu" else tensor.to(device)
        if name == "sparse":
            count_unsent(math.prod(content[2][:-1]) if content[3] else 0)
            entries = torch.sparse_coo_tensor(*content[:3], check_invariants=True)
            return entries.to_sparse_csr() if content[3] else entries
        if name == "array":
            array = np.frombuffer(bytearray(content[0].numpy()), content[1]).reshape(content[2])
            count_unsent(0 if array.nbytes else math.prod(filter(None, array.shape)))
            return array[()] if content[3] else array
        return _TYPES[name][2](content)

    return msgpack.unpackb(text, object_hook=build, strict_map_key=False, unicode_errors="surrogatepass")
