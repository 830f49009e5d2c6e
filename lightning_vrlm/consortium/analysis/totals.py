"""Sums over the sites that show no single site's part.

Each pair of sites agrees on a secret by X25519, and expands it into a mask that one adds and the other subtracts. The
sums are taken in integers that wrap around, so the masks cancel exactly.
"""

import hashlib
from typing import TypeVar

import numpy as np
import torch
from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey, X25519PublicKey
from numpy.typing import ArrayLike

from lightning_vrlm.transport.team import Team

T = TypeVar("T")
_FRACTION, _LARGEST = 2.0**52, 2.0**54  # With 256 sites, neither part of a number overflows.


class Totals:
    """Making it, and each call, is a collective.

    Args:
        team: None if all sites' rows are here.

    Attributes:
        apart: Whether the results reach other sites, so that each must have enough rows behind it.
    """

    def __init__(self, team: Team | None) -> None:
        self._team, self.apart, self._calls = team, team is not None, 0
        own, rank = X25519PrivateKey.generate(), team.placement.rank if team else 0
        keys = enumerate(self.gather(own.public_key().public_bytes_raw()))
        self._secrets = [
            (1 if other < rank else -1, own.exchange(X25519PublicKey.from_public_bytes(key)))
            for other, key in keys
            if other != rank
        ]

    def gather(self, value: T) -> list[T]:
        """Each site's value, in the open."""
        return self._team.gather(value) if self._team else [value]

    def __call__(self, values: ArrayLike) -> np.ndarray:
        own = np.asarray(values, np.float64)
        if not self._team or self._team.alone:
            return own
        bounded = np.nan_to_num(own.ravel(), nan=_LARGEST).clip(-_LARGEST, _LARGEST)
        whole = bounded.round()
        parts = np.concatenate([whole, ((bounded - whole) * _FRACTION).round()]).astype(np.int64)
        self._calls += 1
        for sign, secret in self._secrets:
            mask = hashlib.shake_256(secret + self._calls.to_bytes(8)).digest(parts.nbytes)
            parts += sign * np.frombuffer(mask, "<i8")
        summed = torch.from_numpy(parts).to(self._team.transport.device)
        self._team.transport.all_reduce_(summed)
        whole, fraction = summed.cpu().numpy().reshape(2, *own.shape)
        return np.asarray(whole + fraction / _FRACTION)
