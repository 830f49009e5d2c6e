"""Sums over the processes that show no single one's part.

Each pair agrees on a secret by X25519, and expands it with AES into a mask that one adds and the other subtracts. The
sums are taken in 64-bit integers that wrap around, so the masks cancel exactly, and any part of a sum looks uniform.
"""

from collections.abc import Callable

import numpy as np
import torch
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey, X25519PublicKey
from cryptography.hazmat.primitives.ciphers import Cipher, algorithms, modes
from cryptography.hazmat.primitives.kdf.hkdf import HKDF
from torch import Tensor

from lightning_vrlm.transport.base import Transport

_ONE_WORD = 2.0**36  # the units in 1, if a number takes one word
_CHUNK = 2**15  # words of a mask at once, which fit the processor's cache
_ZEROS = memoryview(bytes(8 * _CHUNK))


class SumOverflowError(OverflowError, ValueError):
    """A number is too large for the fixed point. Every process raises it in the same sum."""


class Masks:
    """Making them, and each sum, is a collective.

    Args:
        gather: Takes this process's half of the secrets, and returns every process's.
    """

    def __init__(self, rank: int, gather: Callable[[bytes], list[bytes]]) -> None:
        own = X25519PrivateKey.generate()
        halves = gather(own.public_key().public_bytes_raw())
        self._keys, self._sums = list[tuple[bool, bytes]](), 0
        for other, half in enumerate(halves):
            if other != rank:
                secret = own.exchange(X25519PublicKey.from_public_bytes(half))
                self._keys.append((other < rank, HKDF(hashes.SHA256(), 32, None, b"".join(halves)).derive(secret)))
        self._largest = 2.0 ** (62 - (len(halves) - 1).bit_length())  # of one process's word

    def total(self, own: Tensor, transport: Transport, precise: bool = True) -> Tensor:
        """The sum of all processes' real tensors, in double precision.

        Args:
            precise: Whether to take two words for each number. One rounds it to 2⁻³⁶, and serves unless it is large.
        """
        if not self._keys or not own.numel():
            return own.double()
        values = own.detach().cpu().numpy().ravel()
        total = None if precise else self._in_one_word(values, transport)
        total = self._in_two_words(values.astype(np.float64), transport) if total is None else total
        return torch.from_numpy(total).view(own.shape).to(own.device)

    def _in_one_word(self, values: np.ndarray, transport: Transport) -> np.ndarray | None:
        """A further word counts the processes whose numbers do not fit."""
        words = np.zeros(len(values) + 1, np.int64)
        if max(values.max(), -values.min()) < self._largest / _ONE_WORD:
            np.rint(values * _ONE_WORD, out=words[:-1], casting="unsafe")
        else:
            words[-1] = 1
        words = self._add(words, transport)
        return None if words[-1] else words[:-1] / _ONE_WORD

    def _in_two_words(self, values: np.ndarray, transport: Transport) -> np.ndarray:
        fits = np.abs(values) < self._largest
        whole = np.rint(plain := np.where(fits, values, 0))
        words = np.concatenate([whole, np.rint((plain - whole) * self._largest), [not fits.all()]]).astype(np.int64)
        words = self._add(words, transport)
        total = words[: len(values)] + words[len(values) : -1] / self._largest
        return self._with_what_did_not_fit(total, np.where(fits, 0, values), transport) if words[-1] else total

    def _with_what_did_not_fit(self, total: np.ndarray, rest: np.ndarray, transport: Transport) -> np.ndarray:
        """NaN and infinity spread as in any sum, so that a run which diverges is told so."""
        kinds = np.stack([rest == np.inf, rest == -np.inf, np.isnan(rest), np.isfinite(rest) & (rest != 0)])
        above, below, undefined, large = self._add(kinds.ravel().astype(np.int64), transport).reshape(4, -1) > 0
        if large.any():
            raise SumOverflowError(
                f"A secure sum holds numbers up to {self._largest:.2g}, and some site has a larger one. If the run is "
                "diverging, lower the step sizes. Otherwise scale the objective or the metric down."
            )
        return np.select([undefined | (above & below), above, below], [np.nan, np.inf, -np.inf], total)

    def _add(self, words: np.ndarray, transport: Transport) -> np.ndarray:
        """Each sum has its own part of the streams, so no mask is used twice."""
        self._sums += 1
        start, buffer = modes.CTR(self._sums.to_bytes(8) + bytes(8)), bytearray(8 * _CHUNK + 16)
        streams = [(adds, Cipher(algorithms.AES(key), start).encryptor()) for adds, key in self._keys]
        for first in range(0, len(words), _CHUNK):
            part = words[first : first + _CHUNK]
            mask = np.frombuffer(buffer, "<i8", len(part))
            for adds, stream in streams:
                stream.update_into(_ZEROS[: part.nbytes], buffer)
                (np.add if adds else np.subtract)(part, mask, out=part)
        transport.all_reduce_(summed := torch.from_numpy(words).to(transport.device))
        return summed.cpu().numpy()
