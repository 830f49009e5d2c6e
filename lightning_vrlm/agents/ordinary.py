"""An ordinary module as one agent: it takes its own optimizer step, then gossips."""

from collections import defaultdict
from typing import Any

import torch
from torch import Tensor, nn
from torch.optim import Optimizer
from typing_extensions import override

from lightning_vrlm.agents.base import Agents, named_tensors
from lightning_vrlm.network.gossip import Gossip
from lightning_vrlm.network.team import Team


class OrdinaryAgent(Agents):
    """The module's own tensors are the agent's, and are set aside while it shows the average."""

    def __init__(self, module: nn.Module, team: Team, gossip: Gossip) -> None:
        if team.placement.agents != team.placement.processes:
            raise ValueError(
                f"An ordinary LightningModule is one agent per process, but there are {team.placement.agents} agents "
                f"on {team.placement.processes} processes. Make `agents` and the Trainer's `devices` match; "
                "only a `MinimaxModule` can host several agents in a process."
            )
        super().__init__(module, team, gossip)
        self._aside: dict[str, Tensor] = {}
        self._homes: dict[str, tuple[Tensor, list[int]]] = {}

    @torch.no_grad()
    def mix(self, optimizer: Optimizer, step: int) -> None:
        """Gossip the parameters that `optimizer` has just stepped."""
        kinds: dict[str, list[Tensor]] = defaultdict(list)
        for parameter in trainable(optimizer):
            kinds[f"{parameter.dtype} of {id(optimizer)}"].append(parameter)
        if not kinds:
            return
        mixed = vars(self.gossip.exchange(**{kind: self._flatten(kind, group) for kind, group in kinds.items()}))
        for kind, group in kinds.items():
            self._unflatten(kind, group, mixed[kind])
        self.health.observe(step, *mixed.values())

    def _flatten(self, kind: str, parameters: list[Tensor]) -> Tensor:
        row, addresses = self._homes.get(kind, (None, None))
        if row is not None and addresses == [parameter.data_ptr() for parameter in parameters]:
            return row
        return torch.cat([parameter.reshape(-1) for parameter in parameters])[None]

    def _unflatten(self, kind: str, parameters: list[Tensor], row: Tensor) -> None:
        # On the CPU the parameters move into the gossip's row, which saves two copies a step. cuDNN minds such moves.
        move = all(parameter.is_cpu and parameter.is_contiguous() for parameter in parameters)
        for parameter, piece in zip(parameters, row[0].split([p.numel() for p in parameters]), strict=True):
            if move:
                parameter.data = piece.view_as(parameter)
            else:
                parameter.copy_(piece.view_as(parameter))
        if move:
            self._homes[kind] = row, [parameter.data_ptr() for parameter in parameters]

    @override
    def keep_average(self) -> None:
        self._homes = {}
        for parameter in self.module.parameters():  # Weights that share storage trip up exporters.
            if parameter.untyped_storage().nbytes() > parameter.nbytes and parameter.is_cpu:
                parameter.data = parameter.data.clone()
        super().keep_average()

    @override
    def rows(self) -> dict[str, Tensor]:
        return {name: tensor.detach()[None] for name, tensor in (self._aside or named_tensors(self.module)).items()}

    @override
    def show(self, values: dict[str, Tensor]) -> None:
        self._aside = {name: tensor.detach().clone() for name, tensor in named_tensors(self.module).items()}
        self._write(values)

    @override
    def show_own(self) -> None:
        self._write(self._aside)
        self._aside = {}

    @torch.no_grad()
    def _write(self, values: dict[str, Tensor]) -> None:
        for name, tensor in named_tensors(self.module).items():
            if name in values:
                tensor.copy_(values[name])

    @override
    def save(self) -> list[dict[str, Any]]:
        return [{"tensors": {name: rows[0] for name, rows in self.rows().items()}}]

    @override
    def load(self, states: list[dict[str, Any]]) -> None:
        self._write(states[0]["tensors"])


def trainable(optimizer: Optimizer) -> list[Tensor]:
    return [parameter for group in optimizer.param_groups for parameter in group["params"] if parameter.requires_grad]
