"""An ordinary module's agents: their own optimizers take the step, and gossip ties them together."""

from collections import Counter, defaultdict
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from typing import Any

import torch
from torch import Tensor, nn
from torch.optim import LBFGS, Optimizer
from typing_extensions import override

from lightning_vrlm.agents.base import Agents, Rows, as_rows
from lightning_vrlm.agents.batch_norm import BatchNorms
from lightning_vrlm.agents.buffers import named_tensors, same
from lightning_vrlm.agents.copies import Copies
from lightning_vrlm.agents.pooling import Pooling
from lightning_vrlm.agents.tracking import GradientTracker, read_gradients, write_gradients
from lightning_vrlm.agents.turns import Turns
from lightning_vrlm.data.draws import Draws
from lightning_vrlm.gossip.mixing import Gossip
from lightning_vrlm.optim.catching_up import catch_up_gain
from lightning_vrlm.optim.rounds import Pace, Round
from lightning_vrlm.transport.team import Team, write_

_TRACKER = "tracker of "
WITHIN_A_TURN = (
    "The agents of one process take their `training_step` one after another, so it cannot hold a collective. "
    "Move that to another hook, or make `devices` equal to `agents`."
)


class OrdinaryAgents(Agents):
    """The module's own tensors are the first local agent's, and are set aside while it shows the average.

    `track`, `before_step`, `mix` and `agree` are called in each agent's turn, and work on all their rows at once.
    """

    def __init__(self, module: nn.Module, team: Team, gossip: Gossip) -> None:
        super().__init__(module, team, gossip)
        self._aside: dict[Any, tuple[Tensor, Tensor]] = {}  # own and shown values, by tensor and by name
        self._copies: Copies | None = None  # if there are several
        self.turns = Turns(len(team.placement.local), self._switch)
        self.draws: Draws | None = None
        self.steps: Counter[int] = Counter()

    @torch.no_grad()
    def start(self, optimizers: list[Optimizer], tracks: bool, others: Callable[[], list[Any]]) -> None:
        """Begin at the module's values, which all processes share. `others` is that of `Copies`."""
        self.turns.device = next(self.module.parameters()).device
        self._copies = Copies(self.module, optimizers, others, self.turns.agents) if self.turns.agents > 1 else None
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

    def in_turns(self, first: Callable[[], Any], other: Callable[[int], Any]) -> Any:
        """Do the first agent's work, and each other's, with its own state in the module."""
        if self._copies is None:
            return first()
        self._copies.spread_edits()
        try:
            result = self.turns.run(first, other)
            self._copies.require_common_unchanged()
            return result
        finally:
            self._copies.end_turns()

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

    @torch.no_grad()
    def before_step(self, optimizer: Optimizer, place: int) -> None:
        """Its gradients are final. No agent steps before all are here, or their backward passes would see an edit."""

        def together(rows: dict[str, Tensor]) -> dict[str, Tensor]:
            self._begin(kinds, place, rows)
            self._before = {kind: _wide(row) for kind, row in rows.items()}
            return {}

        kinds = _kinds(optimizer, place)
        self.turns.meet(("step", place), _flatten(kinds) if self._pace else {}, together)

    @torch.no_grad()
    def mix(self, optimizer: Optimizer, place: int, step: int) -> None:
        """Gossip the parameters that `optimizer`, which has that place among the module's, has just stepped."""

        def together(rows: dict[str, Tensor]) -> dict[str, Tensor]:
            self._begin(kinds, place, rows)
            self.steps[place] += 1
            if not rows:
                return rows
            self.health.observe(step, list(rows.values()), draws=self.draws)
            return self._end_local_step(rows, self._pace) if self._pace else vars(self.gossip.exchange(**rows))

        kinds = _kinds(optimizer, place)
        mixed = self.turns.meet(("mix", place), _flatten(kinds), together)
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

        def together(own: dict[str, Tensor]) -> dict[str, Tensor]:
            self._begin(kinds, place, own)
            total = torch.stack([row.sum(1).abs().float() for row in own.values()]).sum(0)
            overflow = scale is not None and not total.isfinite()
            if scale is None:  # Gossip spreads a NaN within the step, but this shows where it began.
                self.health.observe(step, [total[:, None]], total, self.draws)
            else:
                own = {kind: row.zero_() if overflow else row.div_(scale) for kind, row in own.items()}
            tracked = (
                {kind: self._rounds[kind].corrected(row, row) for kind, row in own.items()}
                if self._pace
                else self._tracked(own)
            )
            return {} if overflow else tracked

        if kinds := _kinds(optimizer, place):
            own = {kind: read_gradients(group) for kind, group in kinds.items()}
            for kind, row in self.turns.meet(("track", place), own, together).items():
                write_gradients(kinds[kind], row if scale is None else row * scale)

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

        def together(own: dict[str, Tensor]) -> dict[str, Tensor]:
            mean, edges = self.team.mean(own["row"]), self.gossip.agents * (self.gossip.agents - 1)
            self.gossip.messages += edges
            self.gossip.bytes += edges * mean.nbytes
            return {"row": mean.expand_as(own["row"])}

        parameters = trainable(optimizer)
        own = {"row": torch.cat([read_gradients(parameters), loss.view(1, 1)], 1)}
        row = self.turns.meet("agree", own, together)["row"]
        write_gradients(parameters, row[:, :-1])
        return row[0, -1]

    def _begin(self, kinds: dict[str, list[Tensor]], place: int, like: dict[str, Tensor]) -> None:
        # Each optimizer counts for itself. On one shared count, two of them could each meet only half of the graphs.
        self.gossip.begin(self.steps[place])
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
                    self._pace, _wide(like[kind]), kind, _TRACKER + kind if self._tracks else None
                )
                for name, row in self._saved_rounds.pop(kind, {}).items():
                    if name in made.memory and row.shape == made.memory[name].shape:
                        made.memory[name].copy_(row)

    @override
    def rows(self) -> dict[str, Rows]:
        first = {}
        for name, tensor in named_tensors(self.module).items():
            own, shown = self._aside.get(tensor) or self._aside.get(name) or (tensor, tensor)
            edited = own is not tensor and not isinstance(tensor, nn.Parameter) and not same(tensor, shown)
            first[name] = (tensor if edited else own).detach()
        if self._copies is None:
            return {name: as_rows([own]) for name, own in first.items()}
        if self.turns.running:
            raise RuntimeError(WITHIN_A_TURN)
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
            self._copies.spread_edits(for_all=written)

    @override
    def forget(self) -> None:
        super().forget()
        self._aside, self._copies = {}, None

    @override
    def save(self) -> list[dict[str, Any]]:
        memory = {kind: tracker.state for kind, tracker in self._trackers.items()}
        if self._pace:
            memory = self._saved_rounds | {kind: each.memory for kind, each in self._rounds.items()}
        rows = self.rows()
        return [
            {
                "tensors": {name: each[row].clone() for name, each in rows.items()},
                "steps": dict(self.steps),
                "trackers": {
                    kind: {name: each[row : row + 1].clone() for name, each in own.items()}
                    for kind, own in memory.items()
                },
            }
            for row in range(self.turns.agents)
        ]

    @override
    def load(self, states: list[dict[str, Any]]) -> None:
        self.steps = Counter(states[0].get("steps"))
        memory = {
            kind: {name: torch.cat([state["trackers"][kind][name] for state in states]) for name in own}
            for kind, own in states[0].get("trackers", {}).items()
        }
        if self._pace:
            self._saved_rounds = memory
        else:
            self._trackers = {kind: GradientTracker(self.gossip, self._gain, own) for kind, own in memory.items()}
        for row in self.each():
            for name, tensor in named_tensors(self.module).items():
                if name in states[row]["tensors"] and tensor.layout == torch.strided:
                    write_(tensor, states[row]["tensors"][name])

    @override
    def regroup(self, states: list[dict[str, Any]]) -> None:
        self.load(
            [state | {"trackers": {}} for state in states]
        )  # Their corrections sum to 0 only over the earlier agents.


def _flatten(kinds: dict[str, list[Tensor]]) -> dict[str, Tensor]:
    return {kind: torch.cat([parameter.reshape(-1) for parameter in group])[None] for kind, group in kinds.items()}


def _wide(rows: Tensor) -> Tensor:
    return rows.to(torch.promote_types(rows.dtype, torch.float32))


def _kinds(optimizer: Optimizer, place: int) -> dict[str, list[Tensor]]:
    kinds: dict[str, list[Tensor]] = defaultdict(list)
    for parameter in trainable(optimizer):
        kinds[f"{parameter.dtype} of optimizer {place}"].append(parameter)
    return kinds


def trainable(optimizer: Optimizer) -> list[Tensor]:
    return [parameter for group in optimizer.param_groups for parameter in group["params"] if parameter.requires_grad]
