"""Masks for the sites' sums, whose secrets no site can slip into while it passes them on."""

from collections.abc import Sequence

from lightning_vrlm.consortium.secure.keys import PrivateKey, PublicKey
from lightning_vrlm.transport.errors import PeerLostError
from lightning_vrlm.transport.masks import Masks
from lightning_vrlm.transport.team import Team


def signed_masks(team: Team, key: PrivateKey, keys: Sequence[PublicKey], meeting: str) -> Masks:
    """A collective.

    Args:
        key: This site's, and `keys` the plan's for all members, in rank order.
        meeting: Names this one meeting, so that no signature of an earlier one serves.
    """
    context = f"masks {meeting} ".encode()

    def gather(half: bytes) -> list[bytes]:
        told = team.gather((half, key.sign(context + half)))
        for other, (theirs, signature) in enumerate(told):
            if not keys[other].has_signed(context + theirs, signature):
                raise PeerLostError("A site's key for the masks has come without its signature.", (other,))
        return [theirs for theirs, _ in told]

    return Masks(team.placement.rank, gather)
