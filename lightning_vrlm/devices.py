"""What differs between the CPU and accelerators."""

from collections.abc import Sequence

import torch
from torch import Tensor


def widest_float(device: torch.device | Tensor) -> torch.dtype:
    """float64, except on Apple's GPUs, which lack it."""
    on_mps = device.is_mps if isinstance(device, Tensor) else device.type == "mps"
    return torch.float32 if on_mps else torch.float64


def upload(tensor: Tensor, like: Tensor, dtype: torch.dtype | None = None) -> Tensor:
    """Copy a tensor to the device of `like`, without waiting for that device's earlier work."""
    # A tensor that goes to the CPU moves before it changes its type, since MPS cannot convert to float64.
    tensor = (tensor.cpu() if like.is_cpu else tensor).to(dtype or tensor.dtype)
    # A non-blocking copy to MPS is unsafe.
    return tensor.to(like.device, non_blocking=tensor.is_cpu and not like.is_mps)


def read_flags(flags: Sequence[Tensor]) -> list[bool]:
    """Convert scalar boolean tensors to Python values, waiting for an accelerator only once."""
    remote = [flag for flag in flags if not flag.is_cpu]
    fetched = iter(torch.stack(remote).tolist() if remote else ())
    return [bool(flag) if flag.is_cpu else next(fetched) for flag in flags]
