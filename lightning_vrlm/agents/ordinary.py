"""An ordinary module's agents: their own optimizers take the step, and gossip ties them together."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from typing import Any

import torch
from torch import Tensor, nn
from torch.optim import Optimizer
from typing_extensions import override

from lightning_vrlm.agents.base import Agents, Rows, as_rows
from lightning_vrlm.agents.batch_norm import BatchNorms
from lightning_vrlm.agents.buffers import named_tensors, same
from lightning_vrlm.agents.copies import Copies
from lightning_vrlm.agents.optimizer_gossip import OptimizerGossip
from lightning_vrlm.agents.pooling import Pooling
from lightning_vrlm.agents.turns import Turns
from lightning_vrlm.gossip.mixing import Gossip
from lightning_vrlm.rules import Fact, refusal
from lightning_vrlm.transport.team import Team, write_


class OrdinaryAgents(Agents):
    """The module's own tensors are the first local agent's, and are set aside while it shows the average."""

    optimizer_gossip: OptimizerGossip

    def __init__(self, module: nn.Module, team: Team, gossip: Gossip) -> None:
        super().__init__(module, team, gossip)
        self._aside: dict[Any, tuple[Tensor, Tensor]] = {}  # own and shown values, by tensor and by name
        self._copies: Copies | None = None  # if there are several
        self.turns = Turns(len(team.placement.local), self._switch)

    @torch.no_grad()
    def start(
        self,
        optimizers: list[Optimizer],
        tracks: bool,
        schedulers: Callable[[], list[Any]] = list,
        common: Callable[[], list[Any]] = list,
    ) -> None:
        """Begin at the module's values, which all processes share. The last two arguments are those of `Copies`."""
        self.turns.device = next(self.module.parameters()).device
        self._copies = None
        if self.turns.agents > 1:
            self._copies = Copies(self.module, optimizers, schedulers, common, self.turns.agents)
        self.started, self.batch_norms = True, BatchNorms(self.module, self.team)
        self.optimizer_gossip = OptimizerGossip(optimizers, tracks, self.team, self.gossip, self.turns, self.health)

    def in_turns(self, first: Callable[[], Any], other: Callable[[int], Any]) -> Any:
        """Do the first agent's work, and each other's, with its own state in the module."""
        if self._copies is None:
            return first()
        self._copies.spread_edits()
        try:
            return self.turns.run(first, other)
        finally:
            self._copies.settle()

    def once_or_for_each(self, first: Callable[[], Any], other: Callable[[int], Any]) -> None:
        """Do the first agent's work, whose changes are for all. If they may not suit the others, do theirs too."""
        if self._copies:
            self._copies.spread_edits()
        first()
        if self._copies and self._copies.edits_are_the_first_s_alone():
            try:
                self.turns.run(lambda: None, other)
            finally:
                self._copies.settle()

    def others_values(self, layer: nn.Module, name: str) -> list[Any]:
        """An attribute of one of the module's layers, for each local agent but the first."""
        return self._copies.others_values(layer, name) if self._copies else []

    @override
    def require_no_turn(self) -> None:
        if self.turns.running:
            raise refusal(Fact.ORDINARY, Fact.AGENTS_SHARE_A_PROCESS, Fact.COLLECTIVE_IN_STEP)

    @contextmanager
    def pooling(self) -> Iterator[None]:
        """Around a step. A `training_step` cannot be rehearsed, so the first shows whether BatchNorm can pool."""
        norms = self.batch_norms
        pooling = Pooling(list(norms.layers.values()), self.team, self.turns)
        if norms.undecided:
            with pooling.noting_order(lambda: self.turns.row) as same_order, pooling.noting_chance():
                yield
            norms.pooled = same_order()
        else:
            with pooling.applied(self.sizes) if norms.pooled else nullcontext():
                yield

    def each(self) -> Iterator[int]:
        """Between steps, let the module hold one local agent's state after another."""
        if self._copies is None:
            yield 0
            return
        with self._copies.visiting(averaged=bool(self._aside)):
            for row in range(self.turns.agents):
                self._copies.switch(row)
                yield row

    def _switch(self, row: int) -> None:
        assert self._copies is not None
        self._copies.switch(row)

    @override
    def rows(self) -> dict[str, Rows]:
        first = {}
        for name, tensor in named_tensors(self.module).items():
            own, shown = self._aside.get(tensor) or self._aside.get(name) or (tensor, tensor)
            edited = own is not tensor and not isinstance(tensor, nn.Parameter) and not same(tensor, shown)
            first[name] = (tensor if edited else own).detach()
        if self._copies is None:
            return {name: as_rows([own]) for name, own in first.items()}
        self.require_no_turn()
        if not self._aside:
            self._copies.spread_edits()
        others = self._copies.tensors()
        return {name: as_rows([own, *(each.get(name, own) for each in others)]) for name, own in first.items()}

    @override
    def show(self, values: dict[str, Tensor]) -> None:
        for name, tensor in named_tensors(self.module).items():
            if name in values and tensor.layout == torch.strided:
                self._aside[tensor] = self._aside[name] = tensor.detach().clone(), values[name]
                write_(tensor, values[name])

    @override
    def show_own(self) -> None:
        """What a hook has written over the average stays, as it would under DDP. Pruning may have renamed a tensor."""
        written = set()
        for name, tensor in named_tensors(self.module).items():
            aside = self._aside.get(tensor) or self._aside.get(name)
            if aside and same(tensor, aside[1]):
                write_(tensor, aside[0])
            else:
                written.add(tensor)
        self._aside = {}
        if self._copies:
            self._copies.spread_edits(for_all=written, strict=False)

    @override
    def take_edits_of_average(self, strict: bool) -> None:
        if self._copies and self._aside:
            self._copies.spread_edits(averaged=True, strict=strict)

    @override
    def forget(self) -> None:
        super().forget()
        self._aside, self._copies = {}, None

    @override
    def save(self) -> list[dict[str, Any]]:
        rows = self.rows()
        return [
            {"tensors": {name: each[row] for name, each in rows.items()}, **self.optimizer_gossip.save(row)}
            for row in range(self.turns.agents)
        ]

    @override
    def load(self, states: list[dict[str, Any]]) -> None:
        self.optimizer_gossip.load(states)
        for row in self.each():
            for name, tensor in named_tensors(self.module).items():
                if name in states[row]["tensors"] and tensor.layout == torch.strided:
                    write_(tensor, states[row]["tensors"][name])

    @override
    def regroup(self, states: list[dict[str, Any]]) -> None:
        self.load(
            [state | {"trackers": {}} for state in states]
        )  # Their corrections sum to 0 only over the earlier agents.
