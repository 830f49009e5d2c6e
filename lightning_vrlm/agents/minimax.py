"""A module with a minimax objective as any number of agents, whose iterates are rows of the method's state."""

import warnings
from collections.abc import Callable
from contextlib import nullcontext
from typing import Any

import torch
from torch import Tensor
from typing_extensions import override

from lightning_vrlm import randomness
from lightning_vrlm.agents.base import Agents
from lightning_vrlm.agents.batched import Batched
from lightning_vrlm.agents.buffers import Buffers, edit_count
from lightning_vrlm.agents.columns import Columns
from lightning_vrlm.agents.estimates import StepOracle
from lightning_vrlm.agents.looped import Looped
from lightning_vrlm.agents.private import PrivateValues
from lightning_vrlm.agents.queries import Gradients, Objective
from lightning_vrlm.agents.results import StepReport
from lightning_vrlm.data.batches import Batches
from lightning_vrlm.optim.method import Method
from lightning_vrlm.optim.oracle import Pair

Shortcut = Callable[[Columns, Gradients], Gradients]
"""Makes a module's own way to take its gradients, given the general one to fall back on."""


class MinimaxAgents(Agents):
    """Between steps the module points at the first local agent, and owns none of the state.

    Attributes:
        names: The trainable parameters, in the order of the columns.
        private_names: Those that are not shared.
    """

    def take(self, method: Method) -> None:
        """Raise unless the method trains just the module's trainable parameters, on this graph."""
        method.lay_out()
        method.check(self.gossip)
        self.method, self._columns = method, Columns(method.primal, method.dual)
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
        private = {p for group in method.param_groups if not group["shared"] for p in group["params"]}
        self.private_names = [names[parameter] for parameter in assigned if parameter in private]

    def start(self, objective: Objective, batched: bool | None = None, shortcut: Shortcut | None = None) -> None:
        """Start every agent from the module's values. `batched` overrides the rule on how they are evaluated."""
        self._trainable = [(parameter, parameter.requires_grad) for parameter in self.module.parameters()]
        self.buffers = Buffers(self.module, len(self.team.placement.local))
        self._batched = Batched(self.module, Looped(objective, self._columns, self.buffers), batched)
        self.gradients = shortcut(self._columns, self._batched) if shortcut and batched is not False else self._batched
        self.state = self.method.start(None, self.gossip)
        self.health.advice = self.method.consensus_advice
        self.health.lr_primal = self._lr_primal
        self.started, self._stepped = True, False
        self.show_own()

    def step(self, batches: Batches, seed: int, done: int, update: Callable[[], Any] | None = None) -> StepReport:
        """One iteration of every local agent, after `done` earlier ones. `update` may wrap the method's `step`."""
        self._notice_edits()
        # The first call is where a faulty objective shows, and no process may go on to gossip with one that failed.
        guard, self._stepped = nullcontext() if self._stepped else self.team.together(), True
        measure = self.health.measures(done + 1)
        oracle = self.method.oracle = StepOracle(self.gradients, batches, seed, done, self.gossip.pool, measure, guard)
        with randomness.preserved(self.state.x.device):
            (update or self.method.step)()
        self.method.oracle, report = None, oracle.report
        self.show_own()

        self.samples += report.samples
        objective = report.values.get("train/objective", self.state.x.new_zeros(len(self.state.x)))
        self.health.observe(done + 1, self.state.x, self.state.y, objective[:, None])
        self.health.track(objective, report.gradient_size if measure else None, self._shared_point)
        return report

    def _lr_primal(self) -> float:
        return max(float(group["lr"]) for group, _ in self.method.primal.blocks)

    def _shared_point(self) -> Pair:
        return Pair(self.method.primal.shared(self.state.x), self.method.dual.shared(self.state.y))

    def _own_values(self, row: int) -> dict[str, Tensor]:
        views = self._columns.views(self.state.point, row)
        return {name: view.clone() for name, view in zip(self.names, views, strict=True) if name in self.private_names}

    def _notice_edits(self) -> None:
        if any(parameter.requires_grad != trainable for parameter, trainable in self._trainable):
            raise RuntimeError(
                "A parameter was frozen or unfrozen during training, but the agents keep state for a fixed set. Put "
                "it in a group of its own from the start and schedule that group's `lr` from 0, or call `fit` again."
            )
        if self._edits != [edit_count(parameter) for parameter, _ in self._trainable]:
            warnings.warn(
                "A hook changed parameters between steps, which reaches only the first agent of each process. "
                "To constrain them, give the method a prox.",
                stacklevel=2,
            )
        self.buffers.spread_edits()

    @override
    def rows(self) -> dict[str, Tensor]:
        self.buffers.spread_edits()
        views = self._columns.views(self.state.point)
        buffers = [torch.stack(values) for values in zip(*self.buffers.values, strict=True)]
        return dict(zip(self.names + self.buffers.names, views + buffers, strict=True))

    @override
    def show(self, values: dict[str, Tensor]) -> None:
        for name in self.names:
            self.module.get_parameter(name).data = values[name]
        self.buffers.bind([values[name] for name in self.buffers.names])
        if self.private_names:
            own = {agent: self._own_values(row) for row, agent in enumerate(self.team.placement.local)}
            self.private = PrivateValues(own, {name: values[name].clone() for name in self.private_names})

    @override
    def show_own(self) -> None:
        self._columns.point_at(self.state.point, 0)
        self.buffers.bind(self.buffers.values[0])
        self.buffers.watch()
        self._edits = [edit_count(parameter) for parameter, _ in self._trainable]

    @override
    def save(self) -> list[dict[str, Any]]:
        return [
            {
                "step": self.state.step,
                "state": {name: rows[row].clone() for name, rows in self.state.tensors().items()},
                "buffers": dict(zip(self.buffers.names, buffers, strict=True)),
                "obstacle": self._batched.obstacle,
                **({"private": self._own_values(row)} if self.private_names else {}),
            }
            for row, buffers in enumerate(self.buffers.values)
        ]

    @override
    def load(self, states: list[dict[str, Any]]) -> None:
        device = self.state.x.device
        self.state.step, self._batched.obstacle = states[0]["step"], states[0].get("obstacle")
        for name in states[0]["state"]:
            setattr(self.state, name, torch.stack([state["state"][name] for state in states]).to(device))
        self.buffers.values = [
            [
                state["buffers"].get(name, like).to(device, like.dtype, copy=True)
                for name, like in zip(self.buffers.names, self.buffers.values[0], strict=True)
            ]
            for state in states
        ]
        self.show_own()

    def consensus(self) -> dict[str, float]:
        """How far the agents are apart in what they share, and how sparse they are. A collective."""
        x, shared = self.state.x, self._shared_point()
        nonzero = self.team.total(x.count_nonzero(dim=1)) / (self.team.placement.agents * max(x.shape[1], 1))
        return {
            "consensus/primal": self.team.spread(shared.x),
            "consensus/dual": self.team.spread(shared.y),
            "nonzero_fraction": float(nonzero),
        }
