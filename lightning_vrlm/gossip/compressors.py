"""Packing a vector into fewer bytes.

Name       Smaller by    γ
bf16       2             1
int8       3.9           1
int4       7.8           1
sign       28            0.7
topk:s     2 / (3s)      2s / (1 + s)
"""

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
_HADAMARD_16 = torch.from_numpy(hadamard(16) / 4)  # Applied along both axes of a 16 × 16 block, it transforms all 256.


class Compressor(ABC):
    """The base class of a lossy code for an agent's messages. Pass an instance as `GossipStrategy(compression=...)`.

    A subclass sets `gamma`, and defines `pack` and `unpack`. It must lose less than it is given:
    ‖unpack(pack(v)) − v‖ < ‖v‖, on average if it is random. So do not scale it up to be unbiased. What it loses is sent
    in later messages.

    Attributes:
        gamma: γ, above 0 and at most 1: how far an exchange moves towards the neighbours. The more is lost, the
            smaller it must be.
        random: Whether `pack` may draw from the global generators, which are then seeded for each message.
    """

    gamma: float
    random = True

    @abstractmethod
    def pack(self, vector: Tensor) -> Sequence[Tensor]:
        """Encode a vector as the tensors to send. Their shapes and dtypes must depend only on those of `vector`."""

    @abstractmethod
    def unpack(self, parts: Sequence[Tensor], size: int) -> Tensor:
        """Decode the tensors that `pack` gave into a vector of `size` entries."""

    def __str__(self) -> str:
        plain = (f"{k}={v!r}" for k, v in {"gamma": self.gamma, **vars(self)}.items() if isinstance(v, Real | str))
        return f"{type(self).__name__}({', '.join(plain)})"


class _Named(Compressor):
    """A built-in compressor without arguments, which users choose by its class's name in lower case."""

    random = False
    gamma = 1.0

    def __str__(self) -> str:
        return type(self).__name__.lower()


class Whole(_Named):
    """Sends the vector as it is, for the tensors of a message that are not worth compressing."""

    def pack(self, vector: Tensor) -> Sequence[Tensor]:
        return (vector,)

    def unpack(self, parts: Sequence[Tensor], size: int) -> Tensor:
        return parts[0]


class BF16(Whole):
    """Rounds each entry to bfloat16."""

    def pack(self, vector: Tensor) -> Sequence[Tensor]:
        return (vector.bfloat16(),)


def _blocks(vector: Tensor) -> Tensor:
    return (F.pad(vector, (0, -len(vector) % BLOCK)) if len(vector) % BLOCK else vector).view(-1, BLOCK)


def _scaled(levels: Tensor, scales: Tensor, size: int) -> Tensor:
    return _blocks(levels).float().mul_(scales[:, None]).view(-1)[:size]


class Int8(_Named):
    """Rounds each entry to one of 255 levels, between minus and plus the largest magnitude in its block."""

    levels = 127

    def pack(self, vector: Tensor) -> Sequence[Tensor]:
        blocks = _blocks(vector)
        scales = (blocks.abs().amax(1) / self.levels).float()
        divisors = scales.clamp(min=torch.finfo(torch.float32).tiny)[:, None]
        return (blocks / divisors).round_().to(torch.int8).view(-1)[: len(vector)], scales

    def unpack(self, parts: Sequence[Tensor], size: int) -> Tensor:
        return _scaled(parts[0], parts[1], size)


class Int4(Int8):
    """Like `Int8`, with 15 levels. A byte holds one entry of the vector's first half, and one of its second."""

    levels = 7

    def pack(self, vector: Tensor) -> Sequence[Tensor]:
        levels, scales = super().pack(vector)
        low, high = F.pad(levels, (0, len(levels) % 2)).view(2, -1)
        return (low & 15) | (high << 4), scales

    def unpack(self, parts: Sequence[Tensor], size: int) -> Tensor:
        return _scaled(torch.cat([parts[0] << 4 >> 4, parts[0] >> 4])[:size], parts[1], size)


class Sign(_Named):
    """Rotates each block at random, and sends one bit for each entry and the block's mean magnitude, as in DRIVE.

    Without the rotation, a few large entries would lag far behind, and agents on a directed graph would diverge.
    """

    gamma = 0.7
    random = True

    def pack(self, vector: Tensor) -> Sequence[Tensor]:
        flips = torch.randint(256, (BLOCK // 8,), dtype=torch.uint8, device="cpu")
        flips = upload(flips, vector)
        rotated = _hadamard(_blocks(vector) * _signs(flips))
        eighths = rotated.signbit().view(torch.uint8).view(8, -1)
        bits = eighths[0].clone()
        for place in range(1, 8):
            bits.add_(eighths[place], alpha=2**place)
        return bits, rotated.abs_().mean(1).float(), flips

    def unpack(self, parts: Sequence[Tensor], size: int) -> Tensor:
        bits, scales, flips = parts
        # Sums of ±1 are exact, so that every receiver gets the same bits as the sender.
        return _hadamard(_signs(bits).view(-1, BLOCK)).mul_(scales[:, None]).mul_(_signs(flips)).view(-1)[:size]


def _signs(bits: Tensor) -> Tensor:
    """±1 for each bit. Bit k of a byte belongs to the result's k-th eighth."""
    return torch.cat([bits >> place for place in range(8)]).bitwise_and_(1).view(torch.int8).mul_(-2).add_(1).float()


def _hadamard(blocks: Tensor) -> Tensor:
    """An orthogonal map that is its own inverse, and spreads each entry over its whole block."""
    square = upload(_HADAMARD_16, blocks, blocks.dtype)
    return (square @ (blocks.view(-1, 16) @ square).view(-1, 16, 16)).view(-1, BLOCK)


@dataclass
class TopK(Compressor):
    """A compressor that sends only the largest entries, at 6 bytes each: a position and a bfloat16 value.

    `compression="topk:0.1"` is short for `TopK(0.1)`.

    Args:
        share: The share of the entries that is sent, rounded up.
        gamma: γ, how far an exchange moves towards the neighbours. By default 2 · share / (1 + share). Twice that is
            unstable on a complete graph.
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
        name = f"topk:{self.share:g}"
        return name if self == TopK(self.share) else f"{name}, γ = {self.gamma:g}"


NAMED = {str(each): each for each in (BF16(), Int8(), Int4(), Sign())}


def resolve_compressor(given: Any) -> Compressor | None:
    """Turn the strategy's `compression` into a compressor. It may be a name, `"topk:SHARE"`, an instance or None."""
    if given is None:
        return None
    if isinstance(given, str):
        name, _, share = given.lower().partition(":")
        if name in NAMED and not share:
            return NAMED[name]
        if name == "topk" and re.fullmatch(r" ?(\d+\.?\d*|\.\d+)(e-?\d+)?", share):
            return TopK(float(share))
    if not isinstance(given, Compressor):
        raise ValueError(
            f"`compression` must be None, {', '.join(map(repr, NAMED))}, a top-k with its share such as 'topk:0.1', "
            f"or an instance of a `Compressor`, not {given!r}."
        )
    gamma = getattr(given, "gamma", None)
    if not isinstance(gamma, Real) or not 0 < float(gamma) <= 1:
        raise ValueError(f"A compressor's `gamma` must be above 0 and at most 1, not {gamma!r}. Start with 0.2.")
    return given
