"""Random numbers that nobody can compute again. All come straight from the operating system, and none from a seed."""

import math
import os

import numpy as np
import torch
from torch import Tensor


def random_bytes(count: int, purpose: str) -> bytes:
    """The source of all secret randomness. Tests replace it with a seeded stream for each `purpose`."""
    return os.urandom(count)


def _uniform(count: int, purpose: str) -> np.ndarray:
    """Uniform numbers that lie strictly between 0 and 1, and symmetrically about 1/2."""
    return ((np.frombuffer(random_bytes(8 * count, purpose), np.uint64) >> 12) + 0.5) * 2.0**-52


def normal(count: int) -> Tensor:
    """Standard normal numbers in float64, so that rounding a noisy value to float32 hides the gaps between floats."""
    return torch.special.ndtri(torch.from_numpy(_uniform(count, "noise")))


def discrete_laplace(scale: float) -> int:
    """An integer k, drawn with a chance in proportion to exp(−|k| / scale)."""
    up, down = np.floor(-scale * np.log(_uniform(2, "count")))
    return int(up - down)


def poisson_sample(rows: int, rate: float) -> Tensor:
    """The indices of a sample that holds each row with the chance `rate`, independently.

    It draws the gaps between the indices, so its time grows with the sample's size and not with the number of rows.
    """
    if rate >= 1:
        return torch.arange(rows, device="cpu")
    found, last = [np.empty(0)], -1.0
    while last < rows:
        gaps = 1 + np.floor(np.log(_uniform(1024, "sample")) / math.log1p(-rate))
        found.append(last + gaps.cumsum())
        last = found[-1][-1]
    places = np.concatenate(found)
    return torch.from_numpy(places[places < rows].astype(np.int64))


def seed() -> int:
    """A secret seed for dropout and augmentation.

    One more row changes the draws of all rows after it, which a known seed would let others detect.
    """
    return int.from_bytes(random_bytes(8, "seed"), "little") >> 1
