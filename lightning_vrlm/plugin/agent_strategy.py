"""The strategy's hooks into Lightning, shared by `GossipStrategy` and a plain Trainer's one-agent strategy."""

import warnings
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from datetime import timedelta
from functools import partial
from pathlib import Path
from typing import Any

import torch
from lightning.pytorch import LightningModule, Trainer
from lightning.pytorch.plugins.io import TorchCheckpointIO
from lightning.pytorch.strategies import SingleDeviceStrategy, Strategy
from lightning.pytorch.trainer.states import TrainerFn
from torch import Tensor
from torch.optim import Optimizer
from typing_extensions import override

from lightning_vrlm.agents.private import PersonalValues
from lightning_vrlm.checkpoints import layout, migrations, per_site, storage
from lightning_vrlm.checkpoints.files import AtomicCheckpointIO
from lightning_vrlm.data.evaluation import evaluation_loader
from lightning_vrlm.gossip.mixing import Gossip
from lightning_vrlm.gossip.options import GossipOptions
from lightning_vrlm.graphs.changing import Graph
from lightning_vrlm.graphs.topology import Topology
from lightning_vrlm.plugin import callbacks, compat
from lightning_vrlm.plugin.agent_module import AgentModule, attached_trainer
from lightning_vrlm.plugin.compat.evaluating import as_given
from lightning_vrlm.plugin.compat.fitting import forget_evaluation, loading_training_data
from lightning_vrlm.plugin.fit import Fit
from lightning_vrlm.plugin.minimax_fit import MinimaxFit
from lightning_vrlm.plugin.options import StepOptions
from lightning_vrlm.plugin.ordinary_fit import OrdinaryFit
from lightning_vrlm.plugin.privacy import PrivateRun, Spending
from lightning_vrlm.privacy.budget import Privacy
from lightning_vrlm.privacy.gate import Gate, Private
from lightning_vrlm.privacy.releases import Release
from lightning_vrlm.transport.placement import Placement, Seating
from lightning_vrlm.transport.team import Team

NO_AGENTS = "The agents exist only in the processes that train, from the start of `fit`. Use a hook or a callback."


class AgentStrategy(Strategy):
    """Hands Lightning's calls to the `current_fit`. A subclass says which processes and which graph there are.

    The class attributes are the defaults of a plain Trainer. `GossipStrategy` sets them from its arguments.

    Attributes:
        team: The collectives over all processes.
        members: The same processes with all their agents. It differs from `team` only under partial participation,
            where `team` has one agent for each seat (node) of the graph.
        gate: What all figures that are computed from training or evaluation data must pass to leave the process.
        current_fit: The present or the last call of `fit`.
        spending: The state of the privacy budget, if there is one.
    """

    gossip_options = GossipOptions()
    gossip_timeout = timedelta(minutes=10)
    sync_every_n_steps = 20
    batch_agents: bool | None = None
    per_site_checkpoints: bool | None = None
    track_gradients = True
    pool_batch_norm = True
    spending: Spending | None = None

    _topology: Graph
    team: Team
    members: Team
    gate: Gate
    current_fit: Fit | None = None
    _fit_type: type[Fit]
    _options: StepOptions | None = None
    _loaded_private = PersonalValues()  # the agents' personal parameters, from a checkpoint loaded for evaluation
    _seed = 0

    @property
    def topology(self) -> Graph:
        """The graph in use. It is read-only: for one that changes, pass a list or a function to the constructor."""
        return self._topology

    @property
    def privacy(self) -> Privacy | None:
        """The budget for differential privacy, or None."""
        return self.spending.privacy if self.spending else None

    def gate_for(self, team: Team) -> Gate:
        """Return the gate through which figures computed from this process's data reach that team."""
        return Private(team) if self.privacy else Gate(team)

    def privacy_spent(self) -> dict[str, float]:
        """Return how much of the privacy budget has been spent so far. It sends no message.

        Returns:
            A dict with the largest `epsilon` that any agent has spent, and the largest `noise_multiplier`.

        Raises:
            RuntimeError: If the strategy has no `privacy`.
        """
        if self.spending is None:
            raise RuntimeError("This strategy has no `privacy`, so its messages have no guarantee at all.")
        if self.current_fit and isinstance(self.current_fit.rows, PrivateRun):
            return self.current_fit.rows.spent()
        return dict(self.spending.others)

    def gather_parameters(self) -> dict[str, Tensor]:
        """Return every agent's parameters, personal ones included. Call it on every process.

        Returns:
            For each parameter's name, a tensor of shape `[agents, *shape]`. Every process gets the same.
        """
        return self._require_fit().agents.gather_parameters()

    def agent_state_dict(self, agent: int) -> dict[str, Any]:
        """Return the module's `state_dict` with one agent's own parameters and buffers. Call it on every process.

        Args:
            agent: The agent's number, from 0. Any process may host it.
        """
        return self._require_fit().agents.state_dict_of(agent)

    def counters(self) -> dict[str, int]:
        """Return the totals of the run so far. Call it on every process.

        Returns:
            A dict with the `samples` that all agents have drawn, and the `messages` and `bytes` that they have sent
                along the graph's edges, whichever processes host them.
        """
        return self._require_fit().agents.counters()

    def averaged(self) -> AbstractContextManager[None]:
        """Return a `with` block in which the module holds the agents' average. Enter it on every process.

        Validation and checkpoints use the average by themselves. This block is for your own hooks and callbacks.
        """
        return self._require_fit().agents.averaged()

    @property
    def agents_started(self) -> bool:
        """Whether the module has agents. It does from the first step of a fit on, and after the fit."""
        return self.current_fit is not None and self.current_fit.agents.started

    def request_stop(self) -> None:
        """Make all processes save a checkpoint and stop, as on SIGTERM, within `sync_every_n_steps` steps.

        Call it during a fit, on any one process and from any thread.
        """
        if self.current_fit:
            self.current_fit.events.signals.add("terminate")

    @property
    def stop_requested(self) -> bool:
        """Whether this process has been asked to stop, and has not yet told the others."""
        return self.current_fit is not None and "terminate" in self.current_fit.events.signals

    def describe_gradients(self) -> str:
        """Say how this process last evaluated its agents, and why.

        They are batched into one call of the objective, looped over, or taken in turns while BatchNorm is pooled.
        """
        return self._require_fit().describe_gradients()

    def join(self, trainer: Trainer, topology: Graph, team: Team, seating: Seating | None = None) -> None:
        """Set up one call of the Trainer, once the processes are connected. A collective."""
        self.members = team.seen_as(seating) if seating else team
        self._topology, self.team, self.gate = topology, team, self.gate_for(team)
        self._seed = team.broadcast(torch.initial_seed())
        module = trainer.lightning_module
        if type(self.checkpoint_io) is TorchCheckpointIO:
            self.checkpoint_io = AtomicCheckpointIO()
        if isinstance(module, AgentModule):
            module.agent, module.num_agents = self.members.placement.local[0], self.members.placement.agents
        if trainer.state.fn == TrainerFn.FITTING:
            team.open_links(self.gossip_timeout, team.placement.processes // getattr(self, "num_nodes", 1) or 1)
            gossip = Gossip(topology, team.links, self.gossip_options)
            assert self._options is not None
            self.current_fit = self._fit_type(
                trainer,
                team,
                self.members,
                self.gate,
                gossip,
                self._options,
                self._seed,
                self.sync_every_n_steps,
                self.spending,
            )
        elif self.current_fit and self.current_fit.agents.module is not module:
            self.current_fit = None

    @override
    def connect(self, model: LightningModule) -> None:
        super().connect(model)
        compat.adapt(model.trainer)
        if model.trainer.state.fn == TrainerFn.FITTING:
            self.current_fit = None
            minimax = isinstance(model, AgentModule)
            self._fit_type = MinimaxFit if minimax else OrdinaryFit
            self._options = self._options or StepOptions(
                model.trainer, minimax, self.batch_agents, self.track_gradients, self.pool_batch_norm
            )
            if isinstance(model, AgentModule):
                model.known_shard_sizes = None

    @override
    def setup_optimizers(self, trainer: Trainer) -> None:
        self._require_fit().set_up_optimizers(partial(super().setup_optimizers, trainer))

    @override
    def process_dataloader(self, dataloader: object) -> object:
        if loading_training_data(self._trainer):
            return self._require_fit().data.load(dataloader)
        seed = self.current_fit.seed if self.current_fit else self._seed
        shared = evaluation_loader(as_given(dataloader), self.members, seed, not self.gate.allows(Release.SCORES))
        return dataloader if shared is None else shared

    @override
    def on_train_start(self) -> None:
        self._require_fit().start()

    @override
    def batch_to_device(self, batch: Any, device: torch.device | None = None, dataloader_idx: int = 0) -> Any:
        moved = self.current_fit.transfer(batch) if self.current_fit else None
        return super().batch_to_device(batch, device, dataloader_idx) if moved is None else moved

    @override
    def training_step(self, *args: Any, **kwargs: Any) -> Any:
        return self._require_fit().training_step(super().training_step, *args, **kwargs)

    @override
    def pre_backward(self, closure_loss: Tensor) -> None:
        if self.current_fit:
            self.current_fit.before_backward()

    @override
    def optimizer_step(self, optimizer: Optimizer, closure: Any, model: Any = None, **kwargs: Any) -> Any:
        usual = partial(super().optimizer_step, optimizer, model=model, **kwargs)
        return self._require_fit().optimizer_step(usual, optimizer, closure)

    @contextmanager
    def evaluating(self) -> Iterator[None]:
        """Let a validation within a fit see the average."""
        if self.current_fit is None or self._trainer.state.fn != TrainerFn.FITTING:
            yield
            return
        self.current_fit.agents.health.require_finite(self._trainer.global_step)
        with self.current_fit.agents.averaged():
            yield
            self.current_fit.agents.take_edits_of_average(strict=True)

    def after_evaluation_steps(self) -> None:
        """Pass on to the agents what the validation steps have changed, before the hooks that end the validation."""
        if self.current_fit and self._trainer.state.fn == TrainerFn.FITTING:
            self.current_fit.agents.take_edits_of_average(strict=False)

    @contextmanager
    def evaluating_for(self, agent: int | None) -> Iterator[None]:
        """Surround one evaluation batch, and give the module that agent's personal parameters.

        `agent` is None for the batch of a plain loader.
        """
        module = self.lightning_module
        assert module is not None
        if isinstance(module, AgentModule):
            module.batch_is_private = agent is not None
            module.agent = self.team.placement.local[0] if agent is None else agent
        known = [self._loaded_private, *([self.current_fit.agents.private] if self.current_fit else [])]
        values = None if agent is None else next((each for each in known if each.belong_to(module)), None)
        with values.shown(module, agent) if values and agent is not None else nullcontext():
            yield

    @override
    def lightning_module_state_dict(self) -> dict[str, Any]:
        if self.current_fit is None or self._interrupted:
            return super().lightning_module_state_dict()
        return self.current_fit.agents.averaged_state_dict(super().lightning_module_state_dict)

    @override
    def save_checkpoint(self, checkpoint: dict[str, Any], filepath: Any, storage_options: Any = None) -> None:
        if self._interrupted and not (self.current_fit and self.team.alone and not self.current_fit.agents.started):
            warnings.warn(
                f"{filepath} was not written: after an exception the agents may be in the middle of a step, and "
                "some may be gone. Save periodically instead, with `ModelCheckpoint(every_n_train_steps=...)`.",
                stacklevel=2,
            )
            return
        callbacks.drop_proxes(checkpoint)
        if self.privacy:
            forget_evaluation(checkpoint)
        if self.current_fit is None and not hasattr(self, "team"):  # the parent of spawned or forked processes
            return super().save_checkpoint(checkpoint, filepath, storage_options)
        if self.current_fit:
            self.current_fit.add_state(checkpoint)
        self.write_checkpoint(checkpoint, filepath, storage_options)

    def write_checkpoint(self, checkpoint: dict[str, Any], filepath: Any, storage_options: Any) -> None:
        """Store a checkpoint that holds the local agents' state, if it holds any. A collective."""
        save = partial(self.checkpoint_io.save_checkpoint, storage_options=storage_options)
        if self.saves_apart and layout.KEY in checkpoint:
            per_site.write(checkpoint, filepath, self.team, save, self._trainer.local_rank == 0)
            return
        storage.collect(checkpoint, self.team)
        with self.team.together():
            if self.team.leader or (self.saves_apart and self._trainer.local_rank == 0):
                save(checkpoint, filepath)

    @override
    def remove_checkpoint(self, filepath: Any) -> None:
        if self._interrupted:  # The checkpoint that should replace this one was not written.
            return
        if not self.saves_apart:
            super().remove_checkpoint(filepath)
        elif self._trainer.local_rank == 0:
            per_site.remove(Path(filepath))
            Path(filepath).unlink(missing_ok=True)

    def read_checkpoint(self, path: Any, weights_only: bool | None, fitting: bool) -> dict[str, Any]:
        """Read a checkpoint, with the state of this process's agents. A collective."""
        return storage.read(path, self.team, partial(super().load_checkpoint, weights_only=weights_only), fitting)

    @override
    def load_checkpoint(self, checkpoint_path: Any, weights_only: bool | None = None) -> dict[str, Any]:
        fitting = self._trainer.state.fn == TrainerFn.FITTING
        checkpoint = self.read_checkpoint(checkpoint_path, weights_only, fitting)
        if fitting:
            migrations.upgrade(checkpoint)
            if layout.KEY in checkpoint:
                self.follow_graph(checkpoint[layout.KEY])
            self._require_fit().resume_from(checkpoint)
        elif saved := checkpoint.pop(layout.KEY, None):
            names = next(iter(saved["agents"].values()))
            own = saved["agents"] if saved["num_agents"] == self.team.placement.agents else {}
            self._loaded_private = PersonalValues(own, {n: checkpoint["state_dict"][n] for n in names})
        return checkpoint

    def follow_graph(self, saved: dict[str, Any]) -> None:
        """Adopt the graph of the checkpoint that is being resumed, if the user has named none."""

    @override
    def teardown(self) -> None:
        if self.current_fit and self._trainer.state.fn == TrainerFn.FITTING:
            if self._interrupted:
                self.current_fit.abandon()
            else:
                self.current_fit.finish()
                self.team.close_links()
            self.current_fit.close()
        if self._options:
            self._options.give_back()
            self._options = None
        super().teardown()

    @property
    def saves_apart(self) -> bool:
        """Whether checkpoints are per-site, so that each process writes its own agents' state."""
        if self.per_site_checkpoints is not None or self.current_fit is None:
            return bool(self.per_site_checkpoints)
        return bool(self.current_fit.agents.unshared_names) and not self.team.alone

    @property
    def _trainer(self) -> Trainer:
        assert self.lightning_module is not None
        return self.lightning_module.trainer

    @property
    def _interrupted(self) -> bool:
        """Whether an exception has ended the run. The other processes may be anywhere, so a collective would hang."""
        trainer = attached_trainer(self.lightning_module)
        return trainer is not None and trainer.interrupted

    def _require_fit(self) -> Fit:
        if self.current_fit is None:
            raise RuntimeError(NO_AGENTS)
        return self.current_fit


class SoloStrategy(AgentStrategy, SingleDeviceStrategy):
    """Takes the place of a plain Trainer's strategy, so that a `MinimaxModule` trains there as one agent."""

    @override
    def setup_environment(self) -> None:
        super().setup_environment()
        self.join(self._trainer, Topology([[1.0]]), Team(Placement(1), self.root_device))


def gate_of(module: LightningModule) -> Gate:
    """Return the strategy's gate. A plain Trainer that only evaluates has none, and gets one that passes everything."""
    trainer = module.trainer
    if isinstance(trainer.strategy, AgentStrategy) and hasattr(trainer.strategy, "gate"):
        return trainer.strategy.gate
    placement = Placement(trainer.world_size, trainer.world_size, trainer.global_rank)
    return Gate(Team(placement, trainer.strategy.root_device))
