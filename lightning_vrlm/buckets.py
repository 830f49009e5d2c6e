"""Processing a model's tensors a bucket at a time, so that no temporary is as large as the model.

A bucket is a range of columns of an `[agents, size]` tensor, or a list of small tensors.
"""

import ctypes
import math
import sys
from collections.abc import Callable, Iterable, Iterator
from typing import TypeVar

T = TypeVar("T")
ENTRIES = 2**20  # The size that a bucket aims for.
_MOST_BUCKETS = 32  # Each bucket costs a link's delay, or a GPU's kernel launches.


def column_buckets(width: int, rows: int = 1) -> list[slice]:
    """Even ranges that cover `width` columns, with about a million entries each in that many rows. At least one.

    >>> column_buckets(1_000_000, rows=2)
    [slice(0, 500000, None), slice(500000, 1000000, None)]
    """
    count = min(max(math.ceil(width * rows / ENTRIES), 1), _MOST_BUCKETS)
    size = max(math.ceil(width / count), 1)
    return [slice(start, start + size) for start in range(0, max(width, 1), size)]


def grouped(items: Iterable[T], entries: Callable[[T], int], most: int | None = None) -> Iterator[list[T]]:
    """Collect consecutive items into buckets of at most `most` entries. A larger item gets a bucket of its own."""
    bucket: list[T] = []
    size = 0
    for item in items:
        if bucket and size + entries(item) > (most or ENTRIES):
            yield bucket
            bucket, size = [], 0
        bucket.append(item)
        size += entries(item)
    if bucket:
        yield bucket


def with_memory_released(buckets: Iterable[T]) -> Iterator[T]:
    """Yield the buckets, and return freed memory to the system between them. This is too slow for a step."""
    for index, bucket in enumerate(buckets):
        if index:
            release_free_memory()
        yield bucket


def release_free_memory() -> None:
    """Return freed memory to the system. glibc keeps freed blocks of up to 32 MB, and often cannot reuse them."""
    if sys.platform == "linux" and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        trim(0)


def overlap(columns: slice, bucket: slice) -> slice:
    """The part of `columns` that lies in the bucket, counted from the bucket's start. It may be empty."""
    start, stop = max(columns.start, bucket.start), min(columns.stop, bucket.stop)
    return slice(start - bucket.start, stop - bucket.start) if start < stop else slice(0, 0)
