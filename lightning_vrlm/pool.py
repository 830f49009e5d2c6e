"""Reusing the memory of a step's large results from one step to the next."""

import weakref

import torch
from torch import Tensor

from lightning_vrlm.buckets import release_free_memory

_SMALL = 2**17  # Tensors of fewer bytes are allocated as usual.
_LARGE = 2**25  # glibc never serves this many bytes from its heap, so the heap's free memory is released first.
_MOST_SIZES = 8  # Free blocks are kept for this many of the most recently requested sizes.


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
        free = self._free.pop(size, [])
        self._free[size] = free  # Inserting it again makes this the most recent size.
        if len(self._free) > _MOST_SIZES:
            del self._free[next(iter(self._free))]
        if not free and size >= _LARGE:
            release_free_memory()
        block = free.pop() if free else rows.new_empty(size, dtype=torch.uint8)
        loan = block.numpy()  # The result's storage is all that keeps this array alive.
        weakref.finalize(loan, free.append, block)
        return torch.from_numpy(loan).view(rows.dtype).view(rows.shape)

    def clear(self) -> None:
        """Drop all free blocks. Tensors that are in use stay valid."""
        self._free = {}
