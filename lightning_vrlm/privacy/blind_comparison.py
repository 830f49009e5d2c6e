"""Finding out whether the processes have the same settings, without telling them what those are.

A hash would not do, since a batch size or a number of steps is soon guessed. So each process hashes a value to a point
of Curve25519, and multiplies that by a secret. Multiplied by the other's secret too, equal values give equal points.
"""

import hashlib
from collections.abc import Mapping
from typing import Any

from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey, X25519PublicKey

from lightning_vrlm.privacy import secret
from lightning_vrlm.transport.team import Team

Points = dict[str, bytes]
_FIELD = 2**255 - 19
_CURVE = 486662  # Curve25519 is v² = u³ + 486662 u² + u over that field.


class BlindComparison:
    """One process's side of the comparison. `seal` begins it, and `find_difference` ends it."""

    def seal(self, settings: Mapping[str, Any]) -> Points:
        """Hash each setting to a point, and multiply it by a fresh secret. The result is safe to send."""
        self._settings = settings
        self._key = X25519PrivateKey.from_private_bytes(secret.random_bytes(32, "comparison"))
        return self._multiplied({name: _point(f"{name}={value!r}") for name, value in settings.items()})

    def find_difference(self, sealed: list[Points], team: Team) -> str | None:
        """The first setting in which some process differs from process 0, given what each has sealed. A collective."""
        if team.alone:
            return None
        answers = team.gather([self._multiplied(points) for points in (sealed[1:] if team.leader else sealed[:1])])
        for rank in range(1, len(sealed)):
            first, other = answers[rank][0], answers[0][rank - 1]
            for name in {**first, **other}:
                if first.get(name) != other.get(name):
                    return (
                        f"{name}: process {rank} has another value than process 0, and this one has "
                        f"{self._settings.get(name)}. Under privacy it must not follow from the rows, or their number"
                    )
        return None

    def _multiplied(self, points: Points) -> Points:
        return {name: self._key.exchange(X25519PublicKey.from_public_bytes(point)) for name, point in points.items()}


def _point(text: str) -> bytes:
    """Hash the text to a point of the curve.

    Half of all hashes lie on the curve's twist, and would stay there, which would reveal one bit of the text. So it
    hashes again until Euler's criterion finds the point on the curve.
    """
    point = text.encode(errors="backslashreplace")
    while True:
        point = hashlib.sha256(point).digest()
        u = int.from_bytes(point, "little") % 2**255
        if pow(u**3 + _CURVE * u**2 + u, (_FIELD - 1) // 2, _FIELD) == 1:
            return point
