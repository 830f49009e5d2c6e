"""Sums over the sites that show no single site's part.

Each pair of sites agrees on a secret by X25519, and expands it into a mask that one adds and the other subtracts. The
sums are taken in integers that wrap around, so the masks cancel exactly.
"""

import hashlib
from collections.abc import Sequence

import numpy as np
import torch
from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey, X25519PublicKey
from torch import Tensor

from lightning_vrlm.consortium.secure.keys import PrivateKey, PublicKey
from lightning_vrlm.transport.errors import PeerLostError
from lightning_vrlm.transport.team import Team

_FRACTION, _LARGEST = 2.0**52, 2.0**54  # With 256 sites, neither part of a number overflows.


class Masks:
    """Making them, and each sum, is a collective.

    Args:
        key: This site's, and `keys` the plan's for all members, in rank order. They sign the halves of the secrets,
            which other sites pass on.
        meeting: Names this one meeting, so that no signature of an earlier one serves.
    """

    def __init__(self, team: Team, key: PrivateKey, keys: Sequence[PublicKey], meeting: str) -> None:
        self._team, self._sums, self._secrets = team, 0, list[tuple[int, bytes]]()
        own, rank, context = X25519PrivateKey.generate(), team.placement.rank, f"masks {meeting} ".encode()
        half = own.public_key().public_bytes_raw()
        for other, (theirs, signature) in enumerate(team.gather((half, key.sign(context + half)))):
            if not keys[other].has_signed(context + theirs, signature):
                raise PeerLostError("A site's key for the masks has come without its signature.", (other,))
            if other != rank:
                self._secrets.append(
                    (1 if other < rank else -1, own.exchange(X25519PublicKey.from_public_bytes(theirs)))
                )

    def add(self, own: Tensor) -> Tensor:
        """The sum of all sites' tensors, which are in double precision."""
        if self._team.alone or not own.numel():
            return own
        bounded = np.nan_to_num(own.numpy().ravel(), nan=_LARGEST).clip(-_LARGEST, _LARGEST)
        whole = bounded.round()
        parts = np.concatenate([whole, ((bounded - whole) * _FRACTION).round()]).astype(np.int64)
        self._sums += 1
        for sign, secret in self._secrets:
            mask = hashlib.shake_256(secret + self._sums.to_bytes(8)).digest(parts.nbytes)
            parts += sign * np.frombuffer(mask, "<i8")
        self._team.transport.all_reduce_(summed := torch.from_numpy(parts))
        wholes, fractions = summed.double().view(2, *own.shape)
        return wholes + fractions / _FRACTION
