"""Memory for a step's large results."""

import weakref

import torch
from torch import Tensor

from lightning_vrlm.buckets import release_free_memory

_SMALL = 2**17  # bytes
_LARGE = 2**25  # bytes, from which glibc never takes a block from its heap
_MOST_SIZES = 8


class Pool:
    """Gives out tensors that belong to whoever holds them, and takes their memory back once no view of it is left.

    The C allocator returns large blocks to the system, so a plain `torch.empty` would fault in every page at every
    step. Other devices have a caching allocator of their own.
    """

    def __init__(self) -> None:
        self._free: dict[int, list[Tensor]] = {}

    def like(self, rows: Tensor) -> Tensor:
        """A contiguous tensor of the same shape and kind, with arbitrary values."""
        size = rows.nbytes
        if size < _SMALL or not rows.is_cpu:
            return rows.new_empty(rows.shape)
        free = self._free[size] = self._free.pop(size, [])
        if len(self._free) > _MOST_SIZES:
            del self._free[next(iter(self._free))]
        if not free and size >= _LARGE:
            release_free_memory()
        block = free.pop() if free else rows.new_empty(size, dtype=torch.uint8)
        loan = block.numpy()  # The result's storage is all that keeps this array alive.
        weakref.finalize(loan, free.append, block)
        return torch.from_numpy(loan).view(rows.dtype).view(rows.shape)

    def clear(self) -> None:
        self._free = {}
