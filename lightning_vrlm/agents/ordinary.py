"""An ordinary module as one agent: its own optimizer takes the step, and gossip ties it to the others."""

from collections import Counter, defaultdict
from typing import Any

import torch
from torch import Tensor, nn
from torch.optim import LBFGS, Optimizer
from typing_extensions import override

from lightning_vrlm.agents.base import Agents, Rows, as_rows
from lightning_vrlm.agents.batch_norm import BatchNorms
from lightning_vrlm.agents.buffers import named_tensors, same
from lightning_vrlm.agents.tracking import GradientTracker, read_gradients, write_gradients
from lightning_vrlm.data.draws import Draws
from lightning_vrlm.gossip.mixing import Gossip
from lightning_vrlm.optim.catching_up import catch_up_gain
from lightning_vrlm.optim.rounds import Pace, Round
from lightning_vrlm.transport.team import Team, write_

_TRACKER = "tracker of "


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
        self.draws: Draws | None = None
        self.steps: Counter[int] = Counter()

    @torch.no_grad()
    def start(self, optimizers: list[Optimizer], tracks: bool) -> None:
        """Begin at the module's values, which all processes share."""
        self.gossip.settle()
        self.started, self.steps = True, Counter()
        self.batch_norms = BatchNorms(self.module, self.team)
        self._mixed: dict[str, list[int]] = {}
        self._trackers: dict[str, GradientTracker] = {}
        self._gain = catch_up_gain(self.gossip) if len(optimizers) == 1 else 0.0  # It would feed the swings of a GAN.
        plain = len(optimizers) > 1 or any(isinstance(each, LBFGS) for each in optimizers)
        self._pace, self._tracks = Pace.of(self.gossip, plain) if self.gossip.in_rounds else None, tracks
        self._rounds: dict[str, Round] = {}
        self._saved_rounds: dict[str, dict[str, Tensor]] = {}
        self._before: dict[str, Tensor] = {}
        if self.gossip.compression:
            kinds = (kind for place, each in enumerate(optimizers) for kind in _kinds(each, place).items())
            self.gossip.compression.start({kind: torch.cat([p.reshape(-1) for p in group]) for kind, group in kinds})

    @torch.no_grad()
    def before_step(self, optimizer: Optimizer, place: int) -> None:
        """Its gradients are final."""
        if self._pace:
            self._before = {kind: self._wide(group) for kind, group in self._begin(optimizer, place).items()}

    @torch.no_grad()
    def mix(self, optimizer: Optimizer, place: int, step: int) -> None:
        """Gossip the parameters that `optimizer`, which has that place among the module's, has just stepped."""
        kinds = self._begin(optimizer, place)
        self.steps[place] += 1
        if not kinds:
            return
        rows = {kind: self._flatten(group) for kind, group in kinds.items()}
        self.health.observe(step, list(rows.values()), draws=self.draws)
        mixed = self._end_local_step(rows, self._pace) if self._pace else vars(self.gossip.exchange(**rows))
        for kind, group in kinds.items():
            for parameter, piece in zip(group, mixed[kind][0].split([p.numel() for p in group]), strict=True):
                parameter.copy_(piece.view_as(parameter))

    def _end_local_step(self, stepped: dict[str, Tensor], pace: Pace) -> dict[str, Tensor]:
        """The step is shortened afterwards, which unlike a smaller `lr` works for any optimizer."""
        rounds, rows = {kind: self._rounds[kind] for kind in stepped}, self._before
        for kind, row in rows.items():
            rounds[kind].travel(row, -1)
            rounds[kind].travel(row.lerp_(stepped[kind].to(row), rounds[kind].share), 1)
        if pace.receives(self.gossip.step):
            self.gossip.settle()
            rows = {kind: rounds[kind].receive(row) for kind, row in rows.items()}
        if pace.sends(self.gossip.step):
            sent = {name: each for kind, row in rows.items() for name, each in rounds[kind].message(row).items()}
            self.gossip.post([each.arrive for each in rounds.values()], **sent)
        return rows

    @torch.no_grad()
    def track(self, optimizer: Optimizer, place: int, step: int, scale: float | None) -> None:
        """Replace the gradients that `optimizer` is about to use by their tracker.

        Args:
            scale: A gradient scaler's factor. A gradient that has overflowed counts as 0, and stays for it to find.
        """
        if not (kinds := self._begin(optimizer, place)):
            return
        own = {kind: read_gradients(group) for kind, group in kinds.items()}
        total = torch.stack([row.sum().abs().float() for row in own.values()]).sum()[None]
        overflow = scale is not None and not total.isfinite()
        if scale is None:  # Gossip spreads a NaN within the step, but this shows where it began.
            self.health.observe(step, [total[None]], total, self.draws)
        else:
            own = {kind: row.zero_() if overflow else row.div_(scale) for kind, row in own.items()}
        tracked = (
            {kind: self._rounds[kind].corrected(row, row) for kind, row in own.items()}
            if self._pace
            else self._tracked(own)
        )
        for kind, group in kinds.items() if not overflow else ():
            write_gradients(group, tracked[kind] if scale is None else tracked[kind] * scale)

    def _tracked(self, own: dict[str, Tensor]) -> dict[str, Tensor]:
        trackers = {kind: self._trackers.setdefault(kind, GradientTracker(self.gossip, self._gain)) for kind in own}
        sent = {_TRACKER + kind: trackers[kind].message(row) for kind, row in own.items()}
        mixed = vars(self.gossip.exchange(**sent))
        return {
            kind: trackers[kind].tracked(row, sent[_TRACKER + kind], mixed[_TRACKER + kind])
            for kind, row in own.items()
        }

    @torch.no_grad()
    def agree(self, optimizer: Optimizer, loss: Tensor) -> Tensor:
        """Give all agents the same bits of the mean gradient, and return the mean loss. A collective."""
        parameters = trainable(optimizer)
        row = self.team.mean(torch.cat([read_gradients(parameters), loss.view(1, 1)], 1))
        write_gradients(parameters, row[None, :-1])
        edges = self.gossip.agents * (self.gossip.agents - 1)
        self.gossip.messages, self.gossip.bytes = self.gossip.messages + edges, self.gossip.bytes + edges * row.nbytes
        return row[-1]

    def _begin(self, optimizer: Optimizer, place: int) -> dict[str, list[Tensor]]:
        # Each optimizer counts for itself. On one shared count, two of them could each meet only half of the graphs.
        self.gossip.begin(self.steps[place])
        kinds = _kinds(optimizer, place)
        for kind, group in kinds.items():
            if self._mixed.setdefault(kind, present := list(map(id, group))) != present:  # Some were unfrozen.
                self._mixed[kind] = present
                self.gossip.settle()
                self._trackers.pop(kind, None)
                self._rounds.pop(kind, None)
                if self.gossip.compression:
                    self.gossip.compression.forget(kind)
                    self.gossip.compression.forget(_TRACKER + kind)
            if self._pace and kind not in self._rounds:
                self._rounds[kind] = made = Round(
                    self._pace, self._wide(group), kind, _TRACKER + kind if self._tracks else None
                )
                for name, row in self._saved_rounds.pop(kind, {}).items():
                    if name in made.memory and row.shape == made.memory[name].shape:
                        made.memory[name].copy_(row)
        return kinds

    def _wide(self, parameters: list[Tensor]) -> Tensor:
        row = self._flatten(parameters)
        return row.to(torch.promote_types(row.dtype, torch.float32))

    def _flatten(self, parameters: list[Tensor]) -> Tensor:
        return torch.cat([parameter.reshape(-1) for parameter in parameters])[None]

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
        trackers = {kind: dict(tracker.state) for kind, tracker in self._trackers.items()}
        if self._pace:
            rounds = {
                kind: {name: row.clone() for name, row in each.memory.items()} for kind, each in self._rounds.items()
            }
            trackers = self._saved_rounds | rounds
        tensors = {name: rows[0] for name, rows in self.rows().items()}
        return [{"tensors": tensors, "steps": dict(self.steps), "trackers": trackers}]

    @override
    def load(self, states: list[dict[str, Any]]) -> None:
        self.steps = Counter(states[0].get("steps"))
        if self._pace:
            self._saved_rounds = dict(states[0].get("trackers", {}))
        else:
            saved = states[0].get("trackers", {}).items()
            self._trackers = {kind: GradientTracker(self.gossip, self._gain, own) for kind, own in saved}
        for name, tensor in named_tensors(self.module).items():
            if name in states[0]["tensors"] and tensor.layout == torch.strided:
                write_(tensor, states[0]["tensors"][name])

    @override
    def regroup(self, states: list[dict[str, Any]]) -> None:
        self.load([states[0] | {"trackers": {}}])  # Their corrections sum to 0 only over the earlier agents.


def _kinds(optimizer: Optimizer, place: int) -> dict[str, list[Tensor]]:
    kinds: dict[str, list[Tensor]] = defaultdict(list)
    for parameter in trainable(optimizer):
        kinds[f"{parameter.dtype} of optimizer {place}"].append(parameter)
    return kinds


def trainable(optimizer: Optimizer) -> list[Tensor]:
    return [parameter for group in optimizer.param_groups for parameter in group["params"] if parameter.requires_grad]
