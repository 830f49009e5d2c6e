"""Gossip under secure sums: an exchange is the masked mean over all agents, in place of a message to each neighbour.

The result is that of the complete graph. `transport/masks.py` has the protocol.
"""

import torch
from torch import Tensor

from lightning_vrlm.gossip.routes import Mixed
from lightning_vrlm.transport.links import Links


def means(links: Links, tensors: list[Tensor]) -> list[Mixed]:
    """Each tensor's mean over all agents. All tensors travel in one secure sum."""
    own = torch.cat([rows[0] if len(rows) == 1 else rows.sum(0, dtype=_wide(rows)) for rows in tensors])
    own = own.to(_wide(own))
    if links.masks and links.transport:
        real = torch.view_as_real(own) if own.is_complex() else own
        real.copy_(links.masks.total(real.cpu(), links.transport, precise=real.dtype == torch.float64).to(real.dtype))
    parts = own.div_(links.placement.agents).split([rows.shape[1] for rows in tensors])
    return [_mixed(rows, mean) for rows, mean in zip(tensors, parts, strict=True)]


def bytes_of(tensors: list[Tensor]) -> int:
    """The size of one message. A masked number takes twice the bytes of its float."""
    return sum(2 * rows.shape[1] * _wide(rows).itemsize for rows in tensors)


def _wide(rows: Tensor) -> torch.dtype:
    return torch.promote_types(rows.dtype, torch.float32)


def _mixed(rows: Tensor, mean: Tensor) -> Mixed:
    mean = (mean if rows.is_complex() else mean.real).to(_wide(rows))
    return Mixed(lambda: mean.repeat(len(rows), 1), lambda onto, factor: onto.add_(mean - rows, alpha=factor))
