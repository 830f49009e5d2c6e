"""Packing a vector into fewer bytes."""

import math
import re
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any

import torch
import torch.nn.functional as F
from scipy.linalg import hadamard
from torch import Tensor

from lightning_vrlm.devices import upload

BLOCK = 256  # entries that share a scale
_SQUARE = torch.from_numpy(hadamard(16) / 4)


class Compressor(ABC):
    """A lossy code for one agent's message. Subclass it, and pass an instance as `GossipStrategy(compression=...)`.

    It must lose less than it is given: ‖unpack(pack(v)) − v‖ < ‖v‖, on average if it is random. So do not scale it up
    to be unbiased. What it loses is sent later.

    Attributes:
        gamma: γ, above 0 and at most 1: how far an exchange moves towards the neighbours. The more is lost, the
            smaller it must be.
        random: Whether `pack` may draw from the global generators, which are then seeded for each message.
    """

    gamma: float
    random = True

    @abstractmethod
    def pack(self, vector: Tensor) -> Sequence[Tensor]:
        """The tensors that travel. Their shapes and types must depend only on those of `vector`."""

    @abstractmethod
    def unpack(self, parts: Sequence[Tensor], size: int) -> Tensor:
        """The vector of `size` entries that they stand for."""

    def __str__(self) -> str:
        plain = (f"{k}={v!r}" for k, v in {"gamma": self.gamma, **vars(self)}.items() if isinstance(v, Real | str))
        return f"{type(self).__name__}({', '.join(plain)})"


class _Named(Compressor):
    random, gamma = False, 1.0

    def __str__(self) -> str:
        return type(self).__name__.lower()


class Whole(_Named):
    def pack(self, vector: Tensor) -> Sequence[Tensor]:
        return (vector,)

    def unpack(self, parts: Sequence[Tensor], size: int) -> Tensor:
        return parts[0]


class BF16(Whole):
    def pack(self, vector: Tensor) -> Sequence[Tensor]:
        return (vector.bfloat16(),)


def _blocks(vector: Tensor) -> Tensor:
    return (F.pad(vector, (0, -len(vector) % BLOCK)) if len(vector) % BLOCK else vector).view(-1, BLOCK)


def _scaled(levels: Tensor, scales: Tensor, size: int) -> Tensor:
    return _blocks(levels).float().mul_(scales[:, None]).view(-1)[:size]


class Int8(_Named):
    """Each entry is rounded to the nearest level between minus and plus its block's largest."""

    levels = 127

    def pack(self, vector: Tensor) -> Sequence[Tensor]:
        blocks = _blocks(vector)
        scales = (blocks.abs().amax(1) / self.levels).float()
        divisors = scales.clamp(min=torch.finfo(torch.float32).tiny)[:, None]
        return (blocks / divisors).round_().to(torch.int8).view(-1)[: len(vector)], scales

    def unpack(self, parts: Sequence[Tensor], size: int) -> Tensor:
        return _scaled(parts[0], parts[1], size)


class Int4(Int8):
    """A byte holds an entry of the vector's first half, and one of its second."""

    levels = 7

    def pack(self, vector: Tensor) -> Sequence[Tensor]:
        levels, scales = super().pack(vector)
        low, high = F.pad(levels, (0, len(levels) % 2)).view(2, -1)
        return (low & 15) | (high << 4), scales

    def unpack(self, parts: Sequence[Tensor], size: int) -> Tensor:
        return _scaled(torch.cat([parts[0] << 4 >> 4, parts[0] >> 4])[:size], parts[1], size)


class Sign(_Named):
    """One bit for each entry of a block that has been turned at random, times the block's mean size, as in DRIVE.

    Unturned, a few large entries would lag far behind, and agents on a directed graph would spiral apart.
    """

    gamma, random = 0.7, True

    def pack(self, vector: Tensor) -> Sequence[Tensor]:
        flips = torch.randint(256, (BLOCK // 8,), dtype=torch.uint8, device="cpu")
        flips = upload(flips, vector)
        turned = _hadamard(_blocks(vector) * _signs(flips))
        eighths = turned.signbit().view(torch.uint8).view(8, -1)
        bits = eighths[0].clone()
        for place in range(1, 8):
            bits.add_(eighths[place], alpha=2**place)
        return bits, turned.abs_().mean(1).float(), flips

    def unpack(self, parts: Sequence[Tensor], size: int) -> Tensor:
        bits, scales, flips = parts
        # Sums of ±1 are exact, so that every receiver gets the sender's very numbers.
        return _hadamard(_signs(bits).view(-1, BLOCK)).mul_(scales[:, None]).mul_(_signs(flips)).view(-1)[:size]


def _signs(bits: Tensor) -> Tensor:
    """±1 for each bit. Bit k of a byte belongs to the result's k-th eighth."""
    return torch.cat([bits >> place for place in range(8)]).bitwise_and_(1).view(torch.int8).mul_(-2).add_(1).float()


def _hadamard(blocks: Tensor) -> Tensor:
    """An orthogonal map that is its own inverse, and spreads each entry over its whole block."""
    square = upload(_SQUARE, blocks, blocks.dtype)
    return (square @ (blocks.view(-1, 16) @ square).view(-1, 16, 16)).view(-1, BLOCK)


@dataclass
class TopK(Compressor):
    """The largest entries, at 6 bytes each: a position and a bfloat16 value.

    Args:
        share: The share of the entries that is sent, rounded up.
        gamma: γ. By default 2 · share / (1 + share). Twice that is unstable on a complete graph.
    """

    share: float
    gamma: float = None  # type: ignore[assignment]
    random = False

    def __post_init__(self) -> None:
        if isinstance(self.share, bool) or not isinstance(self.share, Real) or not 0 < self.share <= 1:
            raise ValueError(f"A top-k's share must be above 0 and at most 1, such as 0.1, not {self.share!r}.")
        if self.gamma is None:
            self.gamma = 2 * self.share / (1 + self.share)

    def pack(self, vector: Tensor) -> Sequence[Tensor]:
        places = vector.abs().topk(math.ceil(round(self.share * len(vector), 6)) or 1, sorted=False).indices
        return places.int(), vector[places].bfloat16()

    def unpack(self, parts: Sequence[Tensor], size: int) -> Tensor:
        return parts[1].new_zeros(size, dtype=torch.float32).index_copy_(0, parts[0].long(), parts[1].float())

    def __str__(self) -> str:
        return f"topk:{self.share:g}" + f", γ = {self.gamma:g}" * (self != TopK(self.share))


NAMED = {str(each): each for each in (BF16(), Int8(), Int4(), Sign())}


def resolve_compressor(given: Any) -> Compressor | None:
    """From a name, `"topk:SHARE"`, a `Compressor` or None."""
    name, _, share = given.lower().partition(":") if isinstance(given, str) else ("", "", "")
    if given is None or (name in NAMED and not share):
        return NAMED.get(name)
    if name == "topk" and re.fullmatch(r" ?(\d+\.?\d*|\.\d+)(e-?\d+)?", share):
        return TopK(float(share))
    if not isinstance(given, Compressor):
        raise ValueError(
            f"`compression` must be None, {', '.join(map(repr, NAMED))}, a top-k with its share such as 'topk:0.1', "
            f"or an instance of a `Compressor`, not {given!r}."
        )
    if not isinstance(gamma := getattr(given, "gamma", None), Real) or not 0 < float(gamma) <= 1:
        raise ValueError(f"A compressor's `gamma` must be above 0 and at most 1, not {gamma!r}. Start with 0.2.")
    return given
