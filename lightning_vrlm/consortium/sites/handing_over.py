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


def give(endpoint: Endpoint, contact: Contact, life: int, result: Result, patience: float, sent: Sent) -> None:
    transport = _pair(endpoint, contact, life, patience, sent)
    values.send(result, 1, transport)
    transport.exchange({}, {1: torch.empty(1, device="cpu")})
    linking.close(transport, 2)


def take(endpoint: Endpoint, contact: Contact, life: int, patience: float, keep: Callable[[Result], None]) -> Result:
    """The giver is thanked once the result is kept."""
    transport = _pair(endpoint, contact, life, patience, Sent())
    keep(result := values.receive(1, transport))
    transport.exchange({1: torch.zeros(1, device="cpu")}, {})
    linking.close(transport, 2)
    return result


def _pair(endpoint: Endpoint, contact: Contact, life: int, patience: float, sent: Sent) -> TreeTransport:
    name, purpose = contact.site, f"result for {life}"
    link = endpoint.open(name, purpose) if contact.dials else endpoint.accept(name, purpose, patience)
    if link is None:
        raise PeerLostError(f"{name} has not opened its link.")
    return TreeTransport(0, ["", name], [(0, 1)], {1: link}, timedelta(seconds=patience), sent, "result")
