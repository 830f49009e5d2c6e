"""Gathering the states of torchmetrics over the processes."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import torch
from torch import nn
from torchmetrics import Metric, MetricCollection

from lightning_vrlm.transport import process_group
from lightning_vrlm.transport.team import Team


@contextmanager
def synced_by(module: nn.Module, team: Team) -> Iterator[None]:
    """Within this block the module's metrics sync through the team, unless they have a way of their own."""
    metrics = [layer for layer in module.modules() if isinstance(layer, Metric) and process_group.size() > 1]
    metrics = [metric for metric in metrics if metric.dist_sync_fn is None and metric.process_group is None]
    for metric in metrics:
        metric.dist_sync_fn = partial(_gather, team)
    try:
        yield
    finally:
        for metric in metrics:
            metric.dist_sync_fn = None


def _gather(team: Team, state: torch.Tensor, group: None = None) -> list[torch.Tensor]:
    return [each.to(state.device) for each in team.gather(state)]  # Another site may have no GPU.


def even_out(module: nn.Module, team: Team) -> None:
    """Pad each list with empty tensors, since the processes may have taken unequal numbers of batches. A collective."""
    if team.alone:
        return
    lists: dict[tuple[str, str], tuple[list[Any], Metric]] = {}
    for layer in module.modules():
        if isinstance(layer, MetricCollection):
            layer.values(copy_state=False)  # Members that share their state get it only now.
    for name, layer in module.named_modules():
        for key, state in layer.metric_state.items() if isinstance(layer, Metric) else ():
            if isinstance(state, list) and all(isinstance(entry, torch.Tensor) for entry in state):
                lists[name, key] = state, layer
    own = {place: (len(state), state[0].shape[1:], state[0].dtype) for place, (state, _) in lists.items() if state}
    reports = team.gather(own)
    for place, (state, metric) in lists.items():
        if forms := [report[place] for report in reports if place in report]:
            longest, shape, dtype = max(forms, key=lambda form: form[0])
            device = state[0].device if state else metric.device
            state += [torch.empty(0, *shape, dtype=dtype, device=device)] * (longest - len(state))
