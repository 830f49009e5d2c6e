"""Giving all processes the same module to start from."""

import hashlib
from collections.abc import Collection

import torch
from torch import Tensor, nn

from lightning_vrlm.agents.buffers import is_cache, named_tensors
from lightning_vrlm.agents.private import personal_buffers
from lightning_vrlm.plugin.settings import require_same
from lightning_vrlm.transport.team import Team


def broadcast_module(module: nn.Module, team: Team, private: Collection[Tensor] = ()) -> None:
    """Give every process the leader's parameters and buffers. A collective.

    Left out are the personal parameters (`private`) with their layers' buffers, caches whose sizes differ between the
    processes, and frozen parameters that are the same everywhere already.
    """
    if team.alone:
        return
    tensors = named_tensors(module)
    caches = {name for name in tensors if is_cache(module, name)}
    forms = {name: (tuple(tensor.shape), tensor.dtype) for name, tensor in tensors.items()}
    require_same(team, {f"the shape of `{name}`": form for name, form in forms.items() if name not in caches})
    reports = team.gather({name: forms[name] for name in caches})
    kept = {name for name in caches if any(report.get(name) != forms[name] for report in reports)}
    own = [name for name, tensor in tensors.items() if tensor in private] + personal_buffers(module, private)
    kept.update(*team.gather(own))
    # Frozen weights are often most of a model, and every process has loaded the same.
    frozen = {n: _digest(p) for n, p in module.named_parameters() if not p.requires_grad and n not in kept}
    digests = team.gather(frozen)
    kept |= {name for name in frozen if all(other.get(name) == frozen[name] for other in digests)}
    team.broadcast_([tensor for name, tensor in tensors.items() if name not in kept])


def _digest(tensor: Tensor) -> bytes:
    return hashlib.sha256(tensor.detach().cpu().contiguous().view(-1).view(torch.uint8).numpy().data).digest()
