"""A module with a minimax objective as any number of agents, whose iterates are rows of the method's state."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from functools import partial
from typing import Any

import torch
from torch import Tensor
from typing_extensions import override

from lightning_vrlm import randomness
from lightning_vrlm.agents.absent import SeatedOracle
from lightning_vrlm.agents.base import Agents, Rows, as_rows
from lightning_vrlm.agents.batch_norm import BatchNorms
from lightning_vrlm.agents.batched import Batched
from lightning_vrlm.agents.buffers import Buffers, is_cache, named_tensors
from lightning_vrlm.agents.edits import edited, refuse_edit
from lightning_vrlm.agents.estimates import StepOracle
from lightning_vrlm.agents.in_turns import InTurns
from lightning_vrlm.agents.looped import Looped
from lightning_vrlm.agents.method_draws import method_randomness
from lightning_vrlm.agents.noisy import NoisyGradients, NoisyOracle
from lightning_vrlm.agents.parameter_views import ParameterViews
from lightning_vrlm.agents.pooling import Pooling
from lightning_vrlm.agents.private import PersonalValues, personal_buffers, unshared
from lightning_vrlm.agents.queries import Gradients, Objective, Query
from lightning_vrlm.agents.results import StepReport, Tally
from lightning_vrlm.buckets import column_buckets
from lightning_vrlm.data.batches import Batches
from lightning_vrlm.data.draws import Draws
from lightning_vrlm.optim.method import Method
from lightning_vrlm.optim.oracle import Pair
from lightning_vrlm.optim.state import kept
from lightning_vrlm.rules import Fact, refusal
from lightning_vrlm.transport.placement import Seating


class MinimaxAgents(Agents):
    """The local agents of a `MinimaxModule`. Between steps the module holds a copy of the first one's values.

    Call `take` with the method, then `start`, then `step` for each iteration.

    Attributes:
        names: The trainable parameters, in the order of the columns.
        personal_names: The personal parameters among them, which are not shared.
        compiled: Whether any part of the objective is compiled. Set it before `start`.
        seating: Under partial participation, which agents take turns in each row of the state.
    """

    compiled = False
    seating: Seating | None = None
    _carried: dict[str, Tensor] | None = None  # the agents' own values, from `release` to the next `start`
    _held: list[Tensor] | None = None  # what the parameters were last set to
    _holds_average = False
    _all_at_module = False  # Whether every local agent's x is just what the module holds.
    _in_turns: InTurns

    def take(self, method: Method) -> None:
        """Adopt the method. Raises unless it trains exactly the module's trainable parameters."""
        method.lay_out()
        self.method, self._columns = method, ParameterViews(method.primal, method.dual)
        names: dict[Tensor, str] = {parameter: name for name, parameter in self.module.named_parameters()}
        assigned = dict.fromkeys(self._columns.parameters)
        if missing := [name for p, name in names.items() if p.requires_grad and p not in assigned]:
            raise ValueError(
                f"The trainable parameters {missing} are in neither `primal` nor `dual`. "
                "Add each to one of them, or freeze it with `requires_grad_(False)`."
            )
        if strangers := [tuple(parameter.shape) for parameter in assigned if parameter not in names]:
            raise ValueError(
                f"The method was given tensors of shapes {strangers} that are not parameters of the module, so they "
                "would be neither moved nor saved. Make each an `nn.Parameter` attribute."
            )
        self.names = [names[parameter] for parameter in assigned]
        private = unshared([method])
        self.personal_names = [names[parameter] for parameter in assigned if parameter in private]
        self._personal_buffers = personal_buffers(self.module, private)
        self.unshared_names = self.personal_names + self._personal_buffers
        self._held = None

    def start(self, objective: Objective, batched: bool | None = None) -> None:
        """Start every agent from the module's values, or from its own if the trainable parameters have changed.

        `batched` overrides the rule on how the agents are evaluated.
        """
        carried, self._carried = self._carried, None
        local = len(self.team.placement.local)
        point = None
        if carried is None:
            self.buffers = Buffers(self.module, local)
            self.batch_norms = BatchNorms(self.module, self.team, self._personal_buffers)
        else:
            point = Pair(*(side.flatten().repeat(local, 1) for side in (self.method.primal, self.method.dual)))
            for name, view in zip(self.names, self._columns.views(point), strict=True):
                view.copy_(carried.get(name, view))
        self._layout = self._present_layout()
        self._columns.aligned = self.compiled
        self._looped = Looped(objective, self._columns, self.buffers)
        self.close()
        self._in_turns = InTurns(self.module, self._looped, local)
        self._pooling = Pooling(list(self.batch_norms.layers.values()), self.team, self._in_turns.turns)
        self.gradients = Batched(self.module, self._looped, batched)
        self.state = self.method.start(None, self.gossip, point)
        self.gossip.start_compression(self._mean_point)
        self.method.before_update = self._release_parameters
        self.health.advice = self.method.consensus_advice
        self.health.lr_primal = self._lr_primal
        self.started = True
        self._stepped = False
        self._held = None
        self._all_at_module = carried is None
        self.show_own()

    def outgrown(self) -> bool:
        """Whether parameters were frozen or unfrozen, or a group added. If so, call `release`, `take` and `start`."""
        return self._present_layout() != self._layout

    def release(self) -> None:
        """Keep the agents' own values for the next `start`, and set newly frozen parameters to the agents' mean."""
        self._take_edits()
        self._carried = dict(zip(self.names, self._columns.views(self.state.point), strict=True))
        for name, parameter in zip(self.names, self._columns.parameters, strict=True):
            if not parameter.requires_grad and name in self.personal_names:
                raise refusal(Fact.UNSHARED_PARAMETER, Fact.FREEZING, name=name)
            if not parameter.requires_grad:
                parameter.data.copy_(self.team.mean(self._carried[name]))

    def _present_layout(self) -> list[int]:
        return [len(self.method.param_groups), *(id(p) for p in self.module.parameters() if p.requires_grad)]

    def step(
        self,
        batches: Batches,
        seed: int,
        done: int,
        update: Callable[[], Any] | None = None,
        noisy: NoisyGradients | None = None,
    ) -> StepReport:
        """One iteration of every local agent, after `done` earlier ones.

        Args:
            update: May wrap the method's `step`.
            noisy: Under differential privacy, gives the gradients.
        """
        self.gossip.begin(done)
        # The first call is where a faulty objective shows, and no process may go on to gossip with one that failed.
        guard = nullcontext() if self._stepped else self.team.together()
        self._stepped = True
        measure = self.health.measures(done + 1)
        zeros = self.state.x.new_zeros(len(self.state.x))
        if self.batch_norms.undecided:
            self.batch_norms.pooled = self._can_pool(batches.own[0], seed)
        oracle: NoisyOracle | StepOracle
        if noisy:
            oracle = NoisyOracle(noisy, self._columns, self.buffers, batches.own[0], first=not self.state.step)
        else:
            oracle = StepOracle(self._step_gradients(), batches, seed, done, self.gossip.pool, measure, guard)
        self.method.oracle = oracle
        if self.seating and isinstance(oracle, StepOracle):
            present, remembers = batches.own[0].owners, self.method.remembers_absent_agents
            self.method.oracle = SeatedOracle(oracle, self.seating, present, self.state, self.gossip, remembers)
        with (
            method_randomness(self.method, self.team.placement.local, seed, done, zeros.device) as aside,
            self._pooled(),
        ):
            oracle.aside = aside
            try:
                (update or self.method.step)()
            finally:
                self._held, self._all_at_module = None, False
                self.show_own()
        report = oracle.report.including({name: zeros + value for name, value in self.method.logged.items()})
        self.method.oracle, self.method.logged = None, {}

        self.samples += report.samples
        objective = report.values.get("train/objective", zeros)
        self.health.observe(done + 1, self.state.point, objective, batches.own[0])
        self.health.track(objective, report.gradient_size if measure else None, self._shared_point)
        return report

    def _step_gradients(self) -> Gradients:
        """The way in which this step evaluates the agents."""
        if self.batch_norms.pooled:
            return self._in_turns
        if self.one_at_a_time:
            return self._looped
        return self.gradients

    def _pooled(self) -> AbstractContextManager[None]:
        return self._pooling.applied(self.sizes) if self.batch_norms.pooled else nullcontext()

    @torch.no_grad()
    def _can_pool(self, draws: Draws, seed: int) -> bool:
        point, local = self.state.point, self.team.placement.local
        out, tally = Pair(*map(self.gossip.pool.like, point)), Tally(point.x.new_zeros(len(local)))
        query = Query([(1, point)], out, local, partial(randomness.derive, seed, "rehearsal"), tally)
        with self.set_aside():
            return self._in_turns.can_pool(self._pooling, query, draws, self.team)

    def close(self) -> None:
        """End the threads in which the agents take turns."""
        if hasattr(self, "_in_turns"):
            self._in_turns.turns.close()

    @contextmanager
    def set_aside(self) -> Iterator[None]:
        """A block for evaluations that are no part of the run. It restores the buffers and the random generators."""
        self._take_edits()
        own = dict(zip(self.buffers.names, zip(*self.buffers.values, strict=True), strict=True))
        self.buffers.values = [[buffer.clone() for buffer in values] for values in self.buffers.values]
        try:
            with randomness.preserved(self.state.x.device):
                yield
        finally:
            self.buffers.restore(own)
            self._held = None
            self.show_own()

    @contextmanager
    def trial_x(self) -> Iterator[Tensor]:
        """Like `set_aside`, and yields rows with the values of x that the caller may change.

        While all agents still have the module's values, the rows are x itself, which saves a copy. The module restores
        x afterwards.
        """
        with self.set_aside():
            if not self._all_at_module:
                yield self.state.x.clone()
                return
            try:
                yield self.state.x
            finally:
                self._columns.copy_held(self.state.x)

    @override
    def stop_training(self) -> None:
        self._stopped = True

    def update_statistics(self, objective: Objective, draws: Draws) -> None:
        """After `stop_training`, update the module's buffers by a forward pass of each agent's batch. A collective."""
        with self._pooled():
            self._in_turns.for_each(lambda row: objective(draws.owners[row], draws.each[row]))
        for name, buffer in self.module.named_buffers():
            if buffer.is_floating_point() and not is_cache(self.module, name):
                buffer.copy_(self.team.total(buffer[None]) / self.team.placement.processes)

    def shift(self, move: Tensor) -> None:
        """Add `move` to every local agent's x, between two steps."""
        self._take_edits()
        self.state.x += move
        self._held = None
        self.show_own()

    def average_shared_(self, x: Tensor) -> None:
        """Replace the shared columns of `x`, rows in the primal's layout, by all agents' mean. A collective."""
        for group, columns in self.method.primal.blocks:
            if group["shared"] and self.team.placement.agents > 1:
                block = x[:, columns]
                for bucket in column_buckets(block.shape[1]):
                    block[:, bucket] = self.team.mean(block[:, bucket])

    def _lr_primal(self) -> float:
        return max(float(group["lr"]) for group, _ in self.method.primal.blocks)

    def _shared_point(self) -> Pair:
        return Pair(self.method.primal.shared(self.state.x), self.method.dual.shared(self.state.y))

    def _own_values(self, row: int) -> dict[str, Tensor]:
        """Copies of one local agent's personal parameters and buffers."""
        views = self._columns.views(self.state.point, row)
        own = dict(zip(self.names + self.buffers.names, views + self.buffers.values[row], strict=True))
        return {name: own[name].clone() for name in self.unshared_names}

    def by_sample(self, counts: set[int]) -> list[str]:
        """The dual or personal parameters, and the user's buffers, whose first axis has a length in `counts`."""
        dual, tensors = self.names[len(self.method.primal.parameters) :], named_tensors(self.module)
        names = [
            *dual,
            *self.personal_names,
            *(name for name in self.buffers.names if _is_users_buffer(self.module, name)),
        ]
        return [name for name in names if tensors[name].shape[:1] in {(count,) for count in counts}]

    def _release_parameters(self) -> None:
        """Take the edits of the last hook before the update, and stop watching the parameters for more."""
        self._take_edits()
        self._held = None

    def _take_edits(self) -> None:
        """Give the agents what hooks have written into the module, or raise if that cannot reach them all."""
        self.buffers.spread_edits()
        parameters, placement = self._columns.parameters, self.team.placement
        if self._held is None or self._stopped:
            return
        written = set(edited(parameters, self._held))
        if not written:
            return
        views = self._columns.views(self.state.point)
        for index, (name, parameter) in enumerate(zip(self.names, parameters, strict=True)):
            if parameter not in written:
                continue
            if placement.agents > placement.processes and (not self._holds_average or name in self.personal_names):
                refuse_edit(name)
            views[index].copy_(parameter.data)
            if self._holds_average:
                self._held[index] = parameter.data.clone()

    @override
    def rows(self) -> dict[str, Rows]:
        self._take_edits()
        buffers = [as_rows(list(values)) for values in zip(*self.buffers.values, strict=True)]
        return dict(
            zip(self.names + self.buffers.names, [*self._columns.views(self.state.point), *buffers], strict=True)
        )

    @override
    def _means(self, rows: dict[str, Tensor]) -> dict[str, Tensor]:
        """A lone agent's parameters need no copy, since the module gets one."""
        lone = {name: rows.pop(name)[0] for name in self.names if self._own_is_average and name in rows}
        return lone | super()._means(rows)

    @override
    def show(self, values: dict[str, Tensor]) -> None:
        self._held, self._holds_average = [values[name] for name in self.names], True
        self._columns.hold(self._held)
        first = zip(self.buffers.names, self.buffers.values[0], strict=True)
        self.buffers.bind([values[name] if name in values else own.clone() for name, own in first])
        self.buffers.watch(by_value=True)
        if self.personal_names:
            own = {agent: self._own_values(row) for row, agent in enumerate(self.team.placement.local)}
            self.private = PersonalValues(
                own, {name: values[name].clone() for name in own[self.team.placement.local[0]]}
            )

    @override
    def show_own(self) -> None:
        self._take_edits()
        self._held, self._holds_average = self._columns.views(self.state.point, 0), False
        self._columns.hold(self._held)
        self.buffers.bind(self.buffers.values[0])
        self.buffers.watch()

    @override
    def finish(self) -> None:
        super().finish()
        self.drop_edits()  # The module is the user's again.

    @override
    def adopt_module(self) -> None:
        views = self._columns.views(self.state.point)
        for name, view, parameter in zip(self.names, views, self._columns.parameters, strict=True):
            if name not in self.personal_names:
                view.copy_(parameter.data)

    @override
    def drop_edits(self) -> None:
        self._held = None

    @override
    def save(self) -> list[dict[str, Any]]:
        self._take_edits()
        return [
            {
                "step": self.state.step,
                "began": self.state.began,
                "state": {name: rows[row] for name, rows in self.state.tensors().items()},
                "buffers": dict(zip(self.buffers.names, buffers, strict=True)),
                "obstacle": self.gradients.obstacle,
                **({"private": self._own_values(row)} if self.personal_names else {}),
            }
            for row, buffers in enumerate(self.buffers.values)
        ]

    @override
    def load(self, states: list[dict[str, Any]]) -> None:
        device = self.state.x.device
        self._held, self._all_at_module = None, False
        self.gradients.obstacle = states[0]["obstacle"]
        self.state.step = states[0]["step"]
        self.state.began = states[0]["began"]
        saved = [state["state"] for state in states]
        for name in saved[0]:
            like = self.state.x.new_empty((), dtype=saved[0][name].dtype).expand(len(saved), *saved[0][name].shape)
            for row, own in zip(kept(self.state, name, like), saved, strict=True):
                row.copy_(own[name])
        self.buffers.values = [
            [
                state["buffers"].get(name, like).to(device, like.dtype, copy=True)
                for name, like in zip(self.buffers.names, self.buffers.values[0], strict=True)
            ]
            for state in states
        ]
        self.show_own()

    @override
    def regroup(self, states: list[dict[str, Any]]) -> None:
        fresh = self.state.y.clone()
        self.load([state | {"state": self.method.lasting(state["state"]), "began": state["step"]} for state in states])
        for group, columns in self.method.dual.blocks:
            if not self.method.dual.has_moved(group):  # Gossip never mixes it, so all take the module's value.
                self.state.y[:, columns] = fresh[:, columns]
        self._held = None
        self.show_own()
        self.gossip.start_compression(self._mean_point)

    def _mean_point(self) -> dict[str, Tensor]:
        return {name: self.team.mean(rows) for name, rows in self._shared_point()._asdict().items()}

    def consensus(self) -> dict[str, float]:
        """How far the agents are apart in what they share, and how sparse they are. A collective."""
        x, shared = self.state.x, self._shared_point()
        counts = torch.stack([x[:, bucket].count_nonzero(dim=1) for bucket in column_buckets(x.shape[1], len(x))])
        nonzero = self.team.total(counts.sum(0)) / (self.team.placement.agents * max(x.shape[1], 1))
        return {
            "consensus/primal": self.team.spread(shared.x),
            "consensus/dual": self.team.spread(shared.y),
            "nonzero_fraction": float(nonzero),
        }


def _is_users_buffer(module: torch.nn.Module, buffer: str) -> bool:
    """Whether a buffer belongs to a class of the user's, and not to one of torch's layers."""
    return not type(module.get_submodule(buffer.rpartition(".")[0])).__module__.startswith("torch.")
