"""A MinimaxModule as any number of agents, whose iterates are rows of the method's state."""

import warnings
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any, cast

import torch
from lightning.pytorch import Trainer
from lightning.pytorch.utilities import move_data_to_device
from torch import Tensor
from typing_extensions import override

from lightning_vrlm.network.gossip import Gossip
from lightning_vrlm.optim.method import Method
from lightning_vrlm.optim.oracle import Pair
from lightning_vrlm.optim.side import Side
from lightning_vrlm.optim.state import State
from lightning_vrlm.plugin import compat, randomness
from lightning_vrlm.plugin.agents.base import Agents
from lightning_vrlm.plugin.agents.buffers import Buffers
from lightning_vrlm.plugin.agents.logs import log_step
from lightning_vrlm.plugin.agents.options import StepOptions
from lightning_vrlm.plugin.agents.oracle import ModuleOracle
from lightning_vrlm.plugin.agents.private import PrivateValues
from lightning_vrlm.plugin.data.batches import Draw
from lightning_vrlm.plugin.data.training import Shards
from lightning_vrlm.plugin.team import Team

if TYPE_CHECKING:
    from lightning_vrlm.plugin.module import MinimaxModule


class AgentBatches(compat.OpaqueBatch):
    """A step's data, as the `on_train_batch_*` hooks see it: `batch[i]` is the i-th local agent's mini-batch."""

    def __init__(self, draws: list[list[Draw]]) -> None:
        self.draws = draws

    def __len__(self) -> int:
        return len(self.draws[0])

    def __getitem__(self, row: int) -> Any:
        return self.draws[0][row].batch

    def __iter__(self) -> Iterator[Any]:
        return (draw.batch for draw in self.draws[0])


class MinimaxAgents(Agents):
    """Between steps the module points at the first local agent, and owns none of the state.

    Attributes:
        seed: The run's seed.
        step: The number of Trainer steps before the current one.
    """

    state: State
    buffers: Buffers
    oracle: ModuleOracle
    shards: Shards

    def __init__(self, trainer: Trainer, team: Team, gossip: Gossip, options: StepOptions) -> None:
        super().__init__(trainer, team, gossip)
        self.batches_per_step, self._clip = options.batches_per_step, options.clip
        self.minimax = cast("MinimaxModule", self.module)
        self.seed = self.step = 0
        self._hooked = compat.has_batch_hooks(trainer)
        self._edits: list[int] = []
        self.forward_context = trainer.precision_plugin.forward_context

    @property
    def sides(self) -> tuple[Side, Side]:
        return self.method.primal, self.method.dual

    @property
    @override
    def label(self) -> str:
        return self.method.label

    @override
    def check(self) -> Any:
        optimizers = self.trainer.optimizers
        if len(optimizers) != 1 or not isinstance(optimizers[0], Method):
            raise TypeError(
                "A MinimaxModule's `configure_optimizers` must return one method such as `VRLM(primal, dual, ...)`, "
                f"alone or with schedulers, but it returned {[type(each).__name__ for each in optimizers]}."
            )
        self.method: Method = optimizers[0]
        if getattr(self.trainer.precision_plugin, "scaler", None) is not None:
            raise ValueError(
                "A gradient scaler skips steps and rescales gradients, which breaks the agents' running estimates. "
                "Use `precision='bf16-mixed'`, which needs none."
            )
        if compat.wants_sync_batchnorm(self.trainer.strategy):
            raise ValueError("`sync_batchnorm` needs an all-reduce in every step. Turn it off, or use GroupNorm.")
        self.method.lay_out()
        self.method.check(self.gossip)
        names: dict[Tensor, str] = {parameter: name for name, parameter in self.module.named_parameters()}
        assigned = dict.fromkeys(parameter for side in self.sides for parameter in side.parameters)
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
        private = {p for group in self.method.param_groups if not group["shared"] for p in group["params"]}
        self._private_names = [names[parameter] for parameter in assigned if parameter in private]
        return self.names, [len(side.parameters) for side in self.sides], self._private_names

    @override
    def start(self) -> None:
        with self.team.together():
            self.check()  # Again, since hooks may have frozen layers by now.
        self._trainable = [(parameter, parameter.requires_grad) for parameter in self.module.parameters()]
        self.method.primal.clip = self._clip
        self.minimax.prepare_objective()
        self.buffers = Buffers(self.module, len(self.team.placement.local))
        self.oracle = ModuleOracle(self, self.minimax.stacked_gradient())
        self.state = self.method.start(self.oracle, self.gossip)
        self.health.advice = self.method.consensus_advice
        self.health.lr_primal = lambda: max(float(group["lr"]) for group, _ in self.method.primal.blocks)
        self.started = True
        self.show_own()

    @override
    def pack(self, draws: list[list[Draw]]) -> AgentBatches:
        return AgentBatches(draws)

    def transfer(self, batches: AgentBatches) -> AgentBatches:
        return AgentBatches([self._transfer_round(draws, number) for number, draws in enumerate(batches.draws)])

    def draw(self, number: int) -> list[Draw]:
        """A further mini-batch for every local agent, as the step's `number`-th."""
        return self._transfer_round(self.shards.draw(), number)

    def sweep(self, agent: int) -> Iterator[Draw]:
        """One pass over a local agent's shard, ready for the module. It may reseed the global generators."""
        return (self._transfer(agent, draw, number) for number, draw in enumerate(self.shards.sweep(agent)))

    def isolated_sweep(self, agent: int) -> Iterator[Draw]:
        with randomness.preserved(self.module.device):
            yield from self.sweep(agent)

    def _transfer_round(self, draws: list[Draw], number: int) -> list[Draw]:
        return [self._transfer(*pair, number) for pair in zip(self.team.placement.local, draws, strict=True)]

    def _transfer(self, agent: int, draw: Draw, number: int) -> Draw:
        device = self.module.device
        if self._hooked:
            self.minimax.agent = agent
            with randomness.preserved(device):
                randomness.reseed(randomness.derive(self.seed, "transfer", agent, self.step, number), device)
                return draw._replace(batch=compat.transfer(self.trainer, draw.batch))
        batch = self.trainer.precision_plugin.convert_input(draw.batch)
        return Draw(move_data_to_device(batch, device), draw.size, draw.indices)

    @override
    def before_step(self, seed: int, step: int) -> None:
        self.seed, self.step = seed, step

    def train(self, batches: AgentBatches, step: Callable[[], Any]) -> dict[str, Tensor]:
        """One iteration of every local agent, where `step` is the method's, wrapped so that Lightning counts it."""
        self._notice_edits()
        self.oracle.begin_step(batches.draws)
        self.oracle.gradient_size = self.state.x.new_zeros(()) if self.health.measures(self.step + 1) else None
        with randomness.preserved(self.module.device):
            step()
        self.show_own()
        values = self.oracle.values
        objective = values.get("train/objective", self.state.x.new_zeros(len(self.state.x)))
        self.health.observe(self.step + 1, self.state.x, self.state.y, objective[:, None])
        self.health.track(objective, self.oracle.gradient_size, self._shared_point)
        log_step(self, values)
        return {"loss": objective.mean()}

    def _shared_point(self) -> Pair:
        return Pair(self.method.primal.shared(self.state.x), self.method.dual.shared(self.state.y))

    def _own_values(self, row: int) -> dict[str, Tensor]:
        views = self.method.primal.views(self.state.x[row]) + self.method.dual.views(self.state.y[row])
        return {name: view.clone() for name, view in zip(self.names, views, strict=True) if name in self._private_names}

    def _notice_edits(self) -> None:
        if any(parameter.requires_grad != trainable for parameter, trainable in self._trainable):
            raise RuntimeError(
                "A parameter was frozen or unfrozen during training, but the agents keep state for a fixed set. Put "
                "it in a group of its own from the start and schedule that group's `lr` from 0, or call `fit` again."
            )
        if self._edits != [compat.edit_count(parameter) for parameter, _ in self._trainable]:
            warnings.warn(
                "A hook changed parameters between steps, which reaches only the first agent of each process. "
                "To constrain them, give the method a prox.",
                stacklevel=2,
            )
        self.buffers.spread_edits()

    @override
    def rows(self) -> dict[str, Tensor]:
        self.buffers.spread_edits()
        views = self.method.primal.views(self.state.x) + self.method.dual.views(self.state.y)
        buffers = [torch.stack(values) for values in zip(*self.buffers.values, strict=True)]
        return dict(zip(self.names + self.buffers.names, views + buffers, strict=True))

    @override
    def show(self, values: dict[str, Tensor]) -> None:
        for name in self.names:
            self.module.get_parameter(name).data = values[name]
        self.buffers.bind([values[name] for name in self.buffers.names])
        if self._private_names:
            own = {agent: self._own_values(row) for row, agent in enumerate(self.team.placement.local)}
            self.private = PrivateValues(own, {name: values[name].clone() for name in self._private_names})

    @override
    def show_own(self) -> None:
        self.oracle.point_at(self.state.point, 0)
        self.buffers.bind(self.buffers.values[0])
        self.buffers.watch()
        self._edits = [compat.edit_count(parameter) for parameter, _ in self._trainable]
        self.minimax.agent = self.team.placement.local[0]

    @override
    def save(self, checkpoint: dict[str, Any]) -> list[dict[str, Any]]:
        return [
            {
                "step": self.state.step,
                "state": {name: rows[row].clone() for name, rows in self.state.tensors().items()},
                "buffers": dict(zip(self.buffers.names, buffers, strict=True)),
                **({"private": self._own_values(row)} if self._private_names else {}),
            }
            for row, buffers in enumerate(self.buffers.values)
        ]

    @override
    def load(self, states: list[dict[str, Any]]) -> None:
        device = self.module.device
        self.state.step = states[0]["step"]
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
