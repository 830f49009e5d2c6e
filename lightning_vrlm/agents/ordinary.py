"""An ordinary module as one agent: it takes its own optimizer step, then gossips."""

from collections import Counter, defaultdict
from typing import Any

import torch
from torch import Tensor, nn
from torch.optim import Optimizer
from typing_extensions import override

from lightning_vrlm.agents.base import Agents, Rows, as_rows, named_tensors
from lightning_vrlm.agents.buffers import same
from lightning_vrlm.data.draws import Draws
from lightning_vrlm.network.gossip import Gossip
from lightning_vrlm.network.team import Team, write_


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
        self._aside: dict[Any, tuple[Tensor, Tensor]] = {}  # own and shown values, by tensor and by name
        self._homes: dict[str, tuple[Tensor, list[Tensor], list[int]]] = {}
        self.draws: Draws | None = None
        self.steps: Counter[int] = Counter()

    @torch.no_grad()
    def start(self, optimizers: list[Optimizer]) -> None:
        """Begin at the module's values, which all processes share."""
        self.started, self.steps = True, Counter()
        self._mixed: dict[str, list[int]] = {}
        if self.gossip.copies:
            kinds = (kind for place, each in enumerate(optimizers) for kind in _kinds(each, place).items())
            self.gossip.copies.start({kind: torch.cat([p.reshape(-1) for p in group]) for kind, group in kinds})

    @torch.no_grad()
    def mix(self, optimizer: Optimizer, place: int, step: int) -> None:
        """Gossip the parameters that `optimizer`, which has that place among the module's, has just stepped."""
        # Each optimizer counts for itself. On one shared count, two of them could each meet only half of the graphs.
        self.gossip.begin(self.steps[place])
        self.steps[place] += 1
        if not (kinds := _kinds(optimizer, place)):
            return
        if self.gossip.copies:
            for kind, group in kinds.items():
                if self._mixed.setdefault(kind, present := list(map(id, group))) != present:  # Some were unfrozen.
                    self.gossip.copies.forget(kind)
                    self._mixed[kind] = present
        rows = {kind: self._flatten(kind, group) for kind, group in kinds.items()}
        self.health.observe(step, list(rows.values()), draws=self.draws)
        mixed = vars(self.gossip.exchange(**rows))
        for kind, group in kinds.items():
            self._unflatten(kind, group, mixed[kind])

    def _flatten(self, kind: str, parameters: list[Tensor]) -> Tensor:
        row, residents, addresses = self._homes.pop(kind, (None, [], None))
        if row is not None and addresses == [parameter.data_ptr() for parameter in parameters]:
            return row
        for frozen in set(residents) - set(parameters):  # It would keep the whole row alive.
            frozen.data = frozen.data.clone()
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
            self._homes[kind] = row, parameters, [parameter.data_ptr() for parameter in parameters]

    @override
    @torch.inference_mode(False)
    def keep_average(self) -> None:
        self._homes = {}
        for parameter in self.module.parameters():  # Weights that share storage trip up exporters.
            if parameter.untyped_storage().nbytes() > parameter.nbytes and parameter.is_cpu:
                parameter.data = parameter.data.clone()
        super().keep_average()

    @override
    def rows(self) -> dict[str, Rows]:
        rows = {}
        for name, tensor in named_tensors(self.module).items():
            own, shown = self._aside.get(tensor) or self._aside.get(name) or (tensor, tensor)
            edited = own is not tensor and not isinstance(tensor, nn.Parameter) and not same(tensor, shown)
            rows[name] = as_rows([(tensor if edited else own).detach()])
        return rows

    @override
    def show(self, values: dict[str, Tensor]) -> None:
        for name, tensor in named_tensors(self.module).items():
            if name in values and tensor.layout == torch.strided:
                self._aside[tensor] = self._aside[name] = tensor.detach().clone(), values[name]
                write_(tensor, values[name])

    @override
    def show_own(self) -> None:
        """What a hook has written over the average stays, as it would under DDP. Pruning may have renamed a tensor."""
        for name, tensor in named_tensors(self.module).items():
            aside = self._aside.get(tensor) or self._aside.get(name)
            if aside and same(tensor, aside[1]):
                write_(tensor, aside[0])
        self._aside = {}

    @override
    def forget(self) -> None:
        super().forget()
        self._aside = {}

    @override
    def save(self) -> list[dict[str, Any]]:
        return [{"tensors": {name: rows[0] for name, rows in self.rows().items()}, "steps": dict(self.steps)}]

    @override
    def load(self, states: list[dict[str, Any]]) -> None:
        self.steps = Counter(states[0].get("steps"))
        for name, tensor in named_tensors(self.module).items():
            if name in states[0]["tensors"] and tensor.layout == torch.strided:
                write_(tensor, states[0]["tensors"][name])


def _kinds(optimizer: Optimizer, place: int) -> dict[str, list[Tensor]]:
    kinds: dict[str, list[Tensor]] = defaultdict(list)
    for parameter in trainable(optimizer):
        kinds[f"{parameter.dtype} of optimizer {place}"].append(parameter)
    return kinds


def trainable(optimizer: Optimizer) -> list[Tensor]:
    return [parameter for group in optimizer.param_groups for parameter in group["params"] if parameter.requires_grad]
