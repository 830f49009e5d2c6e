"""What differs between the CPU and accelerators."""

from collections.abc import Sequence

import torch
from torch import Tensor


def widest_float(device: torch.device | Tensor) -> torch.dtype:
    """float64, except on Apple's GPUs, which lack it."""
    on_mps = device.is_mps if isinstance(device, Tensor) else device.type == "mps"
    return torch.float32 if on_mps else torch.float64


def upload(tensor: Tensor, like: Tensor, dtype: torch.dtype | None = None) -> Tensor:
    """The tensor on the device of `like`. The host does not wait for the device's earlier work."""
    tensor = (tensor.cpu() if like.is_cpu else tensor).to(dtype or tensor.dtype)  # MPS could not widen it.
    return tensor.to(like.device, non_blocking=tensor.is_cpu and not like.is_mps)  # On MPS that would be unsafe.


def read_flags(flags: Sequence[Tensor]) -> list[bool]:
    """Single truth values, with one wait for an accelerator however many there are."""
    remote = [flag for flag in flags if not flag.is_cpu]
    fetched = iter(torch.stack(remote).tolist() if remote else ())
    return [bool(flag) if flag.is_cpu else next(fetched) for flag in flags]
