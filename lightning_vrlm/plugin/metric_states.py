"""Making torchmetrics' lists fit to be gathered after the processes have taken unequal numbers of batches."""

from typing import Any

import torch
from torch import nn
from torchmetrics import Metric, MetricCollection

from lightning_vrlm.network.team import Team


def even_out(module: nn.Module, team: Team) -> None:
    """Pad each list with empty tensors of the right kind, to the longest process's length. A collective."""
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
