"""Sending plain values between processes. No size that a peer announces is believed beyond a bound."""

from typing import Any, TypeAlias

import torch
import torch.distributed as dist
from torch import Tensor

from lightning_vrlm.network import plain

Group: TypeAlias = "dist.ProcessGroup | None"

MOST_BYTES = 2**31  # of a value that goes to every process
MOST_PART_BYTES = 2**37  # of one process's part of a checkpoint
_REFUSED = -1


def gather(value: Any, group: Group, device: torch.device) -> list[Any]:
    sizes, message, refusal = _packed(value, device)
    all_sizes = [torch.empty_like(sizes) for _ in range(dist.get_world_size(group))]
    dist.all_gather(all_sizes, sizes, group)
    lengths = [_checked(each, rank, refusal) for rank, each in enumerate(all_sizes)]
    messages = [message.new_empty(max(whole for _, whole in lengths)) for _ in lengths]
    dist.all_gather(messages, torch.nn.functional.pad(message, (0, len(messages[0]) - len(message))), group)
    own = dist.get_rank(group)
    return [value if rank == own else _unpacked(each, lengths[rank][0]) for rank, each in enumerate(messages)]


def broadcast(value: Any, source: int, device: torch.device) -> Any:
    sending = dist.get_rank() == source
    sizes, message, refusal = _packed(value if sending else None, device)
    dist.broadcast(sizes, source)
    text, whole = _checked(sizes, source, refusal)
    message = message if sending else message.new_empty(whole)
    dist.broadcast(message, source)
    return value if sending else _unpacked(message, text)


def _packed(value: Any, device: torch.device) -> tuple[Tensor, Tensor, Exception | None]:
    """A value that cannot be sent is announced as such, so that no process is left waiting for it."""
    try:
        text, raw = plain.encode(value)
    except Exception as refusal:
        return torch.full((2,), _REFUSED, device=device), torch.empty(0, dtype=torch.uint8, device=device), refusal
    message = torch.cat([part.to(device) for part in (_tensor(text), *raw)])
    return torch.tensor([len(text), len(message)], device=device), message, None


def _checked(sizes: Tensor, rank: int, refusal: Exception | None = None, most: int = MOST_BYTES) -> tuple[int, int]:
    text, whole = sizes.tolist()
    if text == _REFUSED:
        raise refusal or plain.NotPlainError(f"Process {rank} has a value that it cannot send. See its output.")
    if not 0 < text <= min(whole, plain.MOST_TEXT) or whole > most:
        raise ValueError(
            f"Process {rank} would send a value of {whole:,} bytes. The most is {most:,}; send it in parts."
        )
    return text, whole


def _unpacked(message: Tensor, text: int) -> Any:
    message = message.cpu()
    rest = message[text:]

    def next_bytes(count: int) -> Tensor:
        nonlocal rest
        part, rest = rest[:count], rest[count:]
        return part.clone()

    return plain.decode(message[:text].numpy().tobytes(), next_bytes)


def _tensor(text: bytes) -> Tensor:
    return torch.frombuffer(bytearray(text), dtype=torch.uint8)


def send(value: Any, rank: int, group: Group) -> None:
    """A tensor at a time, so that neither end holds a second copy of a checkpoint's part."""
    text, raw = plain.encode(value)
    dist.send(torch.tensor([len(text), len(text) + sum(map(len, raw))], device="cpu"), rank, group)
    for part in (_tensor(text), *raw):
        if len(part):
            dist.send(part.cpu(), rank, group)


def receive(rank: int, group: Group) -> Any:
    dist.recv(sizes := torch.empty(2, dtype=torch.int64, device="cpu"), rank, group)
    text, left = _checked(sizes, rank, most=MOST_PART_BYTES)

    def next_bytes(count: int) -> Tensor:
        nonlocal left
        if (left := left - count) < 0:
            raise ValueError(f"Process {rank} sends more than it announced.")
        dist.recv(part := torch.empty(count, dtype=torch.uint8, device="cpu"), rank, group)
        return part

    return plain.decode(next_bytes(text).numpy().tobytes(), next_bytes, on_cpu=True)
