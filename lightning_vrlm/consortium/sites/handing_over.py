"""Giving a finished run's result to a site that has missed its end."""

from collections.abc import Callable
from datetime import timedelta

import torch

from lightning_vrlm.consortium.secure.endpoint import Endpoint
from lightning_vrlm.consortium.secure.tree import Sent, TreeTransport
from lightning_vrlm.consortium.sites import linking
from lightning_vrlm.consortium.sites.meeting import Contact
from lightning_vrlm.consortium.sites.results import Result
from lightning_vrlm.transport import values
from lightning_vrlm.transport.errors import PeerLostError


def give(endpoint: Endpoint, contact: Contact, attempt_id: int, result: Result, patience: float, sent: Sent) -> None:
    """Send the result to a site, and wait until it confirms that it has stored it."""
    transport = _pair(endpoint, contact, attempt_id, patience, sent)
    values.send(result, 1, transport)
    transport.exchange({}, {1: torch.empty(1, device="cpu")})
    linking.close(transport, 2)


def take(
    endpoint: Endpoint, contact: Contact, attempt_id: int, patience: float, keep: Callable[[Result], None]
) -> Result:
    """Receive the result and store it with `keep`. Only then confirm it to the site that has sent it."""
    transport = _pair(endpoint, contact, attempt_id, patience, Sent())
    keep(result := values.receive(1, transport))
    transport.exchange({1: torch.zeros(1, device="cpu")}, {})
    linking.close(transport, 2)
    return result


def _pair(endpoint: Endpoint, contact: Contact, attempt_id: int, patience: float, sent: Sent) -> TreeTransport:
    """A transport to the other site alone, which has rank 1 at both ends. `attempt_id` is that of the taker."""
    name, purpose = contact.site, f"result for {attempt_id}"
    link = endpoint.open(name, purpose) if contact.dials else endpoint.accept(name, purpose, patience)
    if link is None:
        raise PeerLostError(f"{name} has not opened its link.")
    return TreeTransport(0, ["", name], [(0, 1)], {1: link}, timedelta(seconds=patience), sent, "result")
