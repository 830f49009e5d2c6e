"""Sending plain values over a transport. A message above the size limit is rejected before it is received.

A message starts with two int64 sizes: that of the value's text, and that of the text and the tensors together. The
text and the tensors' bytes follow, as `serialization.encode` gives them.
"""

from typing import Any

import torch
from torch import Tensor

from lightning_vrlm.transport import serialization
from lightning_vrlm.transport.base import Transport

MOST_BYTES = 2**31  # of a value that goes to every process
MOST_PART_BYTES = 2**37  # of one process's part of a checkpoint
_REFUSED = -1  # The size that announces a value which cannot be sent.
_SHORT = 1008  # So many bytes travel with the 16 of the sizes, in the first collective of a `gather`.


def gather(value: Any, own_rank: int, transport: Transport, device: torch.device) -> list[Any]:
    """Every process's value, in rank order. Tensors that were on an accelerator arrive on `device`."""
    sizes, message, refusal = _packed(value, transport.device)
    # A short value travels with its size, which saves a slow link's delay.
    first = transport.all_gather(torch.cat([sizes.view(torch.uint8), _padded(message[:_SHORT], _SHORT)]))
    lengths = [_checked(each[:16].clone().view(torch.int64), rank, refusal) for rank, each in enumerate(first)]
    messages = [each[16:] for each in first]
    if (longest := max(whole for _, whole in lengths)) > _SHORT:
        rests = transport.all_gather(_padded(message[_SHORT:], longest - _SHORT))
        messages = [torch.cat(pair) for pair in zip(messages, rests, strict=True)]
    return [
        value if rank == own_rank else _unpacked(each, lengths[rank][0], device) for rank, each in enumerate(messages)
    ]


def _padded(message: Tensor, size: int) -> Tensor:
    return torch.nn.functional.pad(message, (0, size - len(message)))


def broadcast(value: Any, source: int, sending: bool, transport: Transport, device: torch.device) -> Any:
    """The value of the rank `source`. `sending` says whether that is this process."""
    sizes, message, refusal = _packed(value if sending else None, transport.device)
    transport.broadcast_(sizes, source)
    text, whole = _checked(sizes, source, refusal)
    message = message if sending else message.new_empty(whole)
    transport.broadcast_(message, source)
    return value if sending else _unpacked(message, text, device)


def send(value: Any, rank: int, transport: Transport) -> None:
    """Send a value to one rank, a tensor at a time, so that neither end holds a second copy of a checkpoint's part."""
    text, raw = serialization.encode(value)
    for part in (torch.tensor([len(text), len(text) + sum(map(len, raw))], device="cpu"), _tensor(text), *raw):
        transport.exchange({rank: part.cpu()}, {})


def receive(rank: int, transport: Transport) -> Any:
    """Receive the value that the rank passes to `send`."""
    sizes = torch.empty(2, dtype=torch.int64, device="cpu")
    transport.exchange({}, {rank: sizes})
    text, left = _checked(sizes, rank, most=MOST_PART_BYTES)

    def next_bytes(count: int) -> Tensor:
        nonlocal left
        left -= count
        if left < 0:
            raise ValueError(f"Process {rank} sends more than it announced.")
        part = torch.empty(count, dtype=torch.uint8, device="cpu")
        transport.exchange({}, {rank: part})
        return part

    return serialization.decode(next_bytes(text).numpy().tobytes(), next_bytes)


def _packed(value: Any, device: torch.device) -> tuple[Tensor, Tensor, Exception | None]:
    """Return a value's two sizes, its bytes, and the error if it cannot be encoded.

    The error is not raised here. The sizes announce it, so that no process is left waiting for the value.
    """
    try:
        text, raw = serialization.encode(value)
    except Exception as refusal:
        return torch.full((2,), _REFUSED, device=device), torch.empty(0, dtype=torch.uint8, device=device), refusal
    message = torch.cat([part.to(device) for part in (_tensor(text), *raw)])
    return torch.tensor([len(text), len(message)], device=device), message, None


def _checked(sizes: Tensor, rank: int, refusal: Exception | None = None, most: int = MOST_BYTES) -> tuple[int, int]:
    """Return the two sizes that a rank has announced, or raise if it has refused or they exceed the limits."""
    text, whole = sizes.tolist()
    if text == _REFUSED:
        raise refusal or serialization.NotPlainError(f"Process {rank} has a value that it cannot send. See its output.")
    if not 0 < text <= min(whole, serialization.MOST_TEXT) or whole > most:
        raise ValueError(
            f"Process {rank} would send a value of {whole:,} bytes. The most is {most:,}; send it in parts."
        )
    return text, whole


def _unpacked(message: Tensor, text: int, device: torch.device) -> Any:
    message = message.cpu()
    rest = message[text:]

    def next_bytes(count: int) -> Tensor:
        nonlocal rest
        part, rest = rest[:count], rest[count:]
        return part.clone()

    return serialization.decode(message[:text].numpy().tobytes(), next_bytes, device)


def _tensor(text: bytes) -> Tensor:
    return torch.frombuffer(bytearray(text), dtype=torch.uint8)
