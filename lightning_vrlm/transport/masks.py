"""Secure sums: sums over the processes that reveal no single process's part.

Each pair agrees on a secret by X25519, and expands it with AES into a mask that one adds and the other subtracts. The
sums are taken in 64-bit integers that wrap around, so the masks cancel exactly, and any part of a sum looks uniform.
No mask is used twice. A process's work grows in proportion to the number of processes.

Numbers travel in fixed point. A float32 is rounded to a multiple of 2⁻³⁶ and takes one word of 8 bytes. Larger numbers
and float64 take two words. A number beyond about 2⁶² over the number of processes raises a `SumOverflowError`.

With two processes the masks protect nothing, since each can take its own part from the total. The public keys are only
as authentic as the `gather` that carries them: sites sign them with the plan's keys, and a plain Trainer does not.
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

_ONE_WORD = 2.0**36  # The fixed point's scale, for a number that takes one word.
_CHUNK = 2**15  # A mask is made this many words at a time, which fit the processor's cache.
_ZEROS = memoryview(bytes(8 * _CHUNK))


class SumOverflowError(OverflowError, ValueError):
    """A number is too large for the fixed point. Every process raises it in the same sum."""


class Masks:
    """This process's secrets with every other process. Making them is a collective, and so is each sum.

    Args:
        gather: Takes this process's public key, and returns every process's.
    """

    def __init__(self, rank: int, gather: Callable[[bytes], list[bytes]]) -> None:
        own = X25519PrivateKey.generate()
        public_keys = gather(own.public_key().public_bytes_raw())
        self._keys: list[
            tuple[bool, bytes]
        ] = []  # For each other process: whether this one adds the mask, and its key.
        self._sums = 0
        for other, public_key in enumerate(public_keys):
            if other != rank:
                secret = own.exchange(X25519PublicKey.from_public_bytes(public_key))
                self._keys.append((other < rank, HKDF(hashes.SHA256(), 32, None, b"".join(public_keys)).derive(secret)))
        # The bound on one process's word under which the sum of all cannot overflow.
        self._largest = 2.0 ** (62 - (len(public_keys) - 1).bit_length())

    def total(self, own: Tensor, transport: Transport, precise: bool = True) -> Tensor:
        """The sum of all processes' real tensors, in double precision.

        Args:
            precise: Whether each number takes two words. Otherwise it takes one, and is rounded to a multiple of 2⁻³⁶,
                unless some process has a number that is too large for that.
        """
        if not self._keys or not own.numel():
            return own.double()
        values = own.detach().cpu().numpy().ravel()
        total = None if precise else self._in_one_word(values, transport)
        if total is None:
            total = self._in_two_words(values.astype(np.float64), transport)
        return torch.from_numpy(total).view(own.shape).to(own.device)

    def _in_one_word(self, values: np.ndarray, transport: Transport) -> np.ndarray | None:
        """The sum, or None if some process's numbers do not fit. A last word counts those processes."""
        words = np.zeros(len(values) + 1, np.int64)
        if max(values.max(), -values.min()) < self._largest / _ONE_WORD:
            np.rint(values * _ONE_WORD, out=words[:-1], casting="unsafe")
        else:
            words[-1] = 1
        words = self._add(words, transport)
        return None if words[-1] else words[:-1] / _ONE_WORD

    def _in_two_words(self, values: np.ndarray, transport: Transport) -> np.ndarray:
        """The sum, with one word for each number's whole part and one for its fraction. A last word flags misfits."""
        fits = np.abs(values) < self._largest
        plain = np.where(fits, values, 0)
        whole = np.rint(plain)
        words = np.concatenate([whole, np.rint((plain - whole) * self._largest), [not fits.all()]]).astype(np.int64)
        words = self._add(words, transport)
        total = words[: len(values)] + words[len(values) : -1] / self._largest
        return self._with_what_did_not_fit(total, np.where(fits, 0, values), transport) if words[-1] else total

    def _with_what_did_not_fit(self, total: np.ndarray, rest: np.ndarray, transport: Transport) -> np.ndarray:
        """Let NaN and infinity spread as in any sum, so that divergence is noticed. A huge finite number raises."""
        kinds = np.stack([rest == np.inf, rest == -np.inf, np.isnan(rest), np.isfinite(rest) & (rest != 0)])
        above, below, undefined, large = self._add(kinds.ravel().astype(np.int64), transport).reshape(4, -1) > 0
        if large.any():
            raise SumOverflowError(
                f"A secure sum holds numbers up to {self._largest:.2g}, and some site has a larger one. If the run is "
                "diverging, lower the step sizes. Otherwise scale the objective or the metric down."
            )
        return np.select([undefined | (above & below), above, below], [np.nan, np.inf, -np.inf], total)

    def _add(self, words: np.ndarray, transport: Transport) -> np.ndarray:
        """Mask the words in place, and sum them over all processes.

        The number of the sum is the upper half of AES's counter, so no mask is used twice.
        """
        self._sums += 1
        start = modes.CTR(self._sums.to_bytes(8) + bytes(8))
        buffer = bytearray(8 * _CHUNK + 16)
        streams = [(adds, Cipher(algorithms.AES(key), start).encryptor()) for adds, key in self._keys]
        for first in range(0, len(words), _CHUNK):
            part = words[first : first + _CHUNK]
            mask = np.frombuffer(buffer, "<i8", len(part))
            for adds, stream in streams:
                stream.update_into(_ZEROS[: part.nbytes], buffer)
                if adds:
                    np.add(part, mask, out=part)
                else:
                    np.subtract(part, mask, out=part)
        summed = torch.from_numpy(words).to(transport.device)
        transport.all_reduce_(summed)
        return summed.cpu().numpy()
