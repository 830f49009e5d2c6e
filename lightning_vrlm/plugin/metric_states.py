"""Gathering the states of torchmetrics over the processes, and over the agents of each.

Two attributes of a user's metric are replaced for a while. Its `dist_sync_fn` must send through the `Team`, as every
message does. With several ordinary agents in a process, its `compute` must cover every agent's copy of the metric.
"""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import torch
from torch import Tensor, nn
from torchmetrics import Metric, MetricCollection
from torchmetrics.utilities import dim_zero_sum

from lightning_vrlm.agents.ordinary import OrdinaryAgents
from lightning_vrlm.replacing import replaced
from lightning_vrlm.transport import process_group
from lightning_vrlm.transport.team import Team

_APART = "The agents did not compute the same metrics in the same order, or one has updated it more often."


@contextmanager
def synced_by(module: nn.Module, team: Team) -> Iterator[None]:
    """Within this block the module's metrics sync through the team, unless they have their own function or group."""
    metrics = [layer for layer in module.modules() if isinstance(layer, Metric)] if process_group.size() > 1 else []
    metrics = [metric for metric in metrics if metric.dist_sync_fn is None and metric.process_group is None]
    for metric in metrics:
        metric.dist_sync_fn = _Gather(metric, team)
    try:
        yield
    finally:
        for metric in metrics:
            metric.dist_sync_fn = None


class _Gather:
    """A metric's `dist_sync_fn`, which gathers a state through the team. All copies of a module share one.

    With secure sums, a metric whose states are all sums gets only their total.
    """

    def __init__(self, metric: Metric, team: Team) -> None:
        self._team = team
        self._masked = bool(team.masks) and all(each is dim_zero_sum for each in metric._reductions.values())

    def __deepcopy__(self, memo: Any) -> "_Gather":
        return self

    def __call__(self, state: Tensor, group: None = None) -> list[Tensor]:
        return self.of_several([state])

    def of_several(self, states: list[Tensor]) -> list[Tensor]:
        """Gather the states of all processes. Each sends a list, since it may have a state for each of its agents."""
        if self._masked:
            return [self._team.total(torch.stack(states)).to(states[0].dtype).to(states[0].device)]
        device = states[0].device  # Another site may have no GPU.
        return [state.to(device) for report in self._team.gather(states) for state in report]


@contextmanager
def joined_over(agents: OrdinaryAgents, team: Team) -> Iterator[None]:
    """Within this block `compute` covers every agent's copy of a metric, as under DDP it covers every process's."""
    with ExitStack() as stack:
        for layer in agents.module.modules():
            if isinstance(layer, Metric) and isinstance(layer.dist_sync_fn, _Gather | None) and not layer.process_group:
                stack.enter_context(replaced(layer, "compute", _JoinedCompute(layer, agents, team)))
        yield


class _JoinedCompute:
    """Replaces one metric's `compute`. torchmetrics leaves that attribute out of a copy, so no copy holds this."""

    def __init__(self, metric: Metric, agents: OrdinaryAgents, team: Team) -> None:
        self._metric, self._compute, self._agents, self._gather = metric, metric.compute, agents, _Gather(metric, team)

    def __call__(self) -> Any:
        turns = self._agents.turns
        if not self._metric._to_sync:  # as within `forward`, which gives the batch's own value
            return self._compute()
        if turns.running:
            return self._in_turn()
        if not any(self._agents.others_values(self._metric, "_update_count")):
            return self._compute()
        return turns.run(self._in_turn, lambda row: self._in_turn())

    def _in_turn(self) -> Any:
        """Compute the metric in one agent's turn, waiting for the other local agents wherever a state is gathered."""
        metric, meet = self._metric, self._agents.turns.meet

        def gather(state: Tensor, group: None = None) -> list[Tensor]:
            return meet(("state", id(self)), state, self._gather.of_several, _APART)

        _share_states(self._agents.module)
        if alone := meet(("compute", id(self)), (metric.update_called, metric._computed), self._by_the_first, _APART):
            return alone[0]
        metric._computed = None
        with replaced(metric, "dist_sync_fn", gather), replaced(metric, "distributed_available_fn", _yes):
            return self._compute()

    def _by_the_first(self, reports: list[tuple[bool, Any]]) -> list[Any]:
        """Return the first agent's result in a list if the others have nothing to add, and otherwise an empty list.

        They have nothing to add if only evaluation has updated the metric, or if all have computed it already.
        """
        known = all(computed is not None for _, computed in reports)
        return [self._compute()] if known or not any(updated for updated, _ in reports[1:]) else []


def _yes() -> bool:
    return True


def _share_states(module: nn.Module) -> None:
    """Update the members of each `MetricCollection`. Those that share a state get it only when they are accessed."""
    for layer in module.modules():
        if isinstance(layer, MetricCollection):
            layer.values(copy_state=False)


def pad_list_states(module: nn.Module, team: Team) -> None:
    """Pad each list state with empty tensors to the same length on all processes. A collective.

    The processes may have taken unequal numbers of batches, and torchmetrics needs equally many entries to gather.
    """
    if team.alone:
        return
    lists: dict[tuple[str, str], tuple[list[Any], Metric]] = {}
    _share_states(module)
    for name, layer in module.named_modules():
        if not isinstance(layer, Metric):
            continue
        for key, state in layer.metric_state.items():
            if isinstance(state, list) and all(isinstance(entry, torch.Tensor) for entry in state):
                lists[name, key] = state, layer
    own = {place: (len(state), state[0].shape[1:], state[0].dtype) for place, (state, _) in lists.items() if state}
    reports = team.gather(own)
    for place, (state, metric) in lists.items():
        if forms := [report[place] for report in reports if place in report]:
            longest, shape, dtype = max(forms, key=lambda form: form[0])
            device = state[0].device if state else metric.device
            state += [torch.empty(0, *shape, dtype=dtype, device=device)] * (longest - len(state))
