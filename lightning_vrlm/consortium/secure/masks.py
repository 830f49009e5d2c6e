"""The masks for secure sums between sites.

Their key exchange passes through other sites. Each site signs its half, so that none can replace it on the way.
"""

from collections.abc import Sequence

from lightning_vrlm.consortium.secure.keys import PrivateKey, PublicKey
from lightning_vrlm.transport.errors import PeerLostError
from lightning_vrlm.transport.masks import Masks
from lightning_vrlm.transport.team import Team


def signed_masks(team: Team, key: PrivateKey, keys: Sequence[PublicKey], meeting: str) -> Masks:
    """Agree on the masks with all members. A collective.

    Args:
        key: This site's private key.
        keys: The members' public keys from the plan, in rank order.
        meeting: The id of this meeting, so that no signature from an earlier one is accepted.
    """
    context = f"masks {meeting} ".encode()

    def gather(half: bytes) -> list[bytes]:
        told = team.gather((half, key.sign(context + half)))
        for other, (theirs, signature) in enumerate(told):
            if not keys[other].has_signed(context + theirs, signature):
                raise PeerLostError("A site's key for the masks has come without its signature.", (other,))
        return [theirs for theirs, _ in told]

    return Masks(team.placement.rank, gather)
