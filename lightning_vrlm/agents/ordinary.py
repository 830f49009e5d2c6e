"""An ordinary module's agents: their own optimizers take the step, and gossip ties them together.

Several agents in a process take `turns`, each with its own `copies` of the module's state, and train as they would with
a process each. The turns are not batched, so a step takes about as long as all agents' steps in a row.

The module's batch hooks run for each agent. Its epoch hooks do so only if the agents' attributes or the module's own
buffers differ, or if the hook changes a parameter. Otherwise they run once for all, as they do if they use `averaged()`
or `gather_parameters()`.
"""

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

_OTHER_COLLECTIVES = "The agents did not call the same collectives in the same order."


class OrdinaryAgents(Agents):
    """The local agents of an ordinary `LightningModule`.

    The module's own tensors are the first local agent's. They are set aside while the module shows the average.

    Attributes:
        watched_between_steps: Whether the user's code runs between two steps, so that any attribute may change there.
    """

    optimizer_gossip: OptimizerGossip
    watched_between_steps = True
    _may_work_alone = False  # Whether the first agent may still cancel the others' turns, in `once_or_for_each`.

    def __init__(self, module: nn.Module, team: Team, gossip: Gossip) -> None:
        super().__init__(module, team, gossip)
        self._aside: dict[Any, tuple[Tensor, Tensor]] = {}  # own and shown values, by tensor and by name
        self._copies: Copies | None = None  # None with one local agent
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
        self.batch_norms = BatchNorms(self.module, self.team)
        self.started = True
        self.optimizer_gossip = OptimizerGossip(optimizers, tracks, self.team, self.gossip, self.turns, self.health)

    def in_turns(self, first: Callable[[], Any], other: Callable[[int], Any], begun: bool = False) -> Any:
        """Call `first()` for the first agent and `other(row)` for the rest, each with its own state in the module.

        Args:
            begun: Whether the first agent has done part of its work already, since `spread_edits`.
        """
        if self._copies is None:
            return first()
        if not begun:
            self._copies.spread_edits()
        try:
            return self.turns.run(first, other)
        finally:
            self._copies.settle(deep=self.watched_between_steps)

    def spread_edits(self) -> None:
        """Give all agents what has changed since their last turns."""
        if self._copies:
            self._copies.spread_edits()

    def watch(self) -> None:
        """Start to notice every edit. Call it before the user's code runs outside the turns."""
        if self._copies:
            self._copies.watch()

    def once_or_for_each(self, first: Callable[[], Any], other: Callable[[int], Any]) -> None:
        """Do the first agent's work for all, unless the agents hold different values or it changes a parameter.

        Work that turns out to need the whole process, as `averaged` does, is done once in any case.
        """
        if self._copies is None:
            return first()
        for_each = self._copies.agents_differ()
        self._may_work_alone = for_each
        try:
            if for_each:
                self.turns.run(first, other)
                for_each = self._may_work_alone
            else:
                first()
            if not for_each and self._copies.parameters_edited():
                for_each = True
                self.turns.run(lambda: None, other)
        finally:
            self._may_work_alone = False
            if for_each:
                self._copies.settle()

    def of_every_agent(self, place: str, value: Any, team: Team) -> list[Any]:
        """Every agent's `value` in a collective of the user's code. Code that runs once gives the same for each."""

        def together(values: list[Any]) -> list[Any]:
            own = values if len(values) == self.turns.agents else values * self.turns.agents
            return [each for report in team.gather(own) for each in report]

        return self.turns.meet(place, value, together, _OTHER_COLLECTIVES)

    def others_values(self, layer: nn.Module, name: str) -> list[Any]:
        """An attribute of one of the module's layers, for each local agent but the first."""
        return self._copies.others_values(layer, name) if self._copies else []

    @override
    def require_no_turn(self) -> None:
        if not self.turns.running:
            return
        if not (self._may_work_alone and self.turns.dismiss_others()):
            raise refusal(Fact.ORDINARY, Fact.AGENTS_SHARE_A_PROCESS, Fact.COLLECTIVE_IN_STEP)
        self._may_work_alone = False

    @contextmanager
    def pooling(self) -> Iterator[None]:
        """Pool BatchNorm within a step. A `training_step` cannot be rehearsed, so the first step only tests it."""
        norms = self.batch_norms
        pooling = Pooling(list(norms.layers.values()), self.team, self.turns)
        if norms.undecided:
            with pooling.noting_order(lambda: self.turns.row) as same_order, pooling.noting_coin_tosses():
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
        self.require_no_turn()
        first = {}
        for name, tensor in named_tensors(self.module).items():
            own, shown = self._aside.get(tensor) or self._aside.get(name) or (tensor, tensor)
            # A buffer that a hook has written over the average counts as the agent's new value.
            edited = own is not tensor and not isinstance(tensor, nn.Parameter) and not same(tensor, shown)
            first[name] = (tensor if edited else own).detach()
        if self._copies is None:
            return {name: as_rows([own]) for name, own in first.items()}
        if not self._aside:
            self._copies.spread_and_watch()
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
    def adopt_module(self) -> None:
        self._drop_average()
        self.keep_average()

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
        # The trackers start afresh, since their corrections sum to 0 only over the earlier set of agents.
        self.load([state | {"trackers": {}} for state in states])
