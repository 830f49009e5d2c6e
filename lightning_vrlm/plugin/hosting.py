"""The strategy hooks that host agents, on any number of processes."""

import copy
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from datetime import timedelta
from typing import Any

import torch
from lightning.pytorch import LightningModule, Trainer
from lightning.pytorch.plugins.io import TorchCheckpointIO
from lightning.pytorch.strategies import SingleDeviceStrategy, Strategy
from lightning.pytorch.trainer.states import TrainerFn
from torch import Tensor
from torch.optim import Optimizer
from typing_extensions import override

from lightning_vrlm.network.gossip import Gossip
from lightning_vrlm.network.placement import Placement
from lightning_vrlm.network.topology import Topology
from lightning_vrlm.plugin import checkpoints, compat
from lightning_vrlm.plugin.agents.minimax import AgentBatches, MinimaxAgents
from lightning_vrlm.plugin.agents.options import StepOptions
from lightning_vrlm.plugin.agents.ordinary import OrdinaryAgent
from lightning_vrlm.plugin.agents.private import PrivateValues
from lightning_vrlm.plugin.data.evaluation import evaluation_loader
from lightning_vrlm.plugin.run import Run
from lightning_vrlm.plugin.team import Team


class HostedModule(compat.ModuleBase):
    """What a strategy tells a module that can be several agents. `MinimaxModule` documents it."""

    agent: int = 0
    num_agents: int = 1
    batch_is_private: bool = False
    known_shard_sizes: list[int | None] | None = None


class HostingStrategy(Strategy):
    """Hands Lightning's calls to the current `Run`. A subclass says which processes and which graph there are."""

    gossip_rounds = 1
    gossip_timeout = timedelta(minutes=10)
    sync_every_n_steps = 20

    topology: Topology
    team: Team
    run: Run | None = None
    _options: StepOptions | None = None
    _loaded_private = PrivateValues()
    _seed = 0

    def gather_parameters(self) -> dict[str, Tensor]:
        """Every agent's parameters as `{name: tensor[agents, *shape]}`, on every process. A collective."""
        return self._require_run().agents.gather_parameters()

    def counters(self) -> dict[str, int]:
        """The `samples` drawn by all agents, and the `messages` and `bytes` sent along all edges. A collective."""
        return self._require_run().agents.counters()

    def join(self, trainer: Trainer, topology: Topology, team: Team) -> None:
        """Take up the work of one Trainer call, once the processes have met."""
        self.topology, self.team = topology, team
        self._seed = team.broadcast(torch.initial_seed())
        module = trainer.lightning_module
        if type(self.checkpoint_io) is TorchCheckpointIO:
            self.checkpoint_io = checkpoints.AtomicCheckpointIO()
        if isinstance(module, HostedModule):
            module.agent, module.num_agents = team.placement.local[0], len(topology)
        if trainer.state.fn == TrainerFn.FITTING:
            team.open_links(self.gossip_timeout)
            gossip = Gossip(topology, team.links, self.gossip_rounds)
            options = self._options
            agents = MinimaxAgents(trainer, team, gossip, options) if options else OrdinaryAgent(trainer, team, gossip)
            agents.health.every = self.sync_every_n_steps
            self.run = Run(agents, self._seed)
        elif self.run and self.run.agents.module is not module:
            self.run = None

    @override
    def connect(self, model: LightningModule) -> None:
        super().connect(model)
        compat.adapt(model.trainer)
        if model.trainer.state.fn == TrainerFn.FITTING:
            self.run = None
            if isinstance(model, HostedModule):
                model.known_shard_sizes = None
                self._options = self._options or StepOptions(model.trainer)

    @override
    def setup_optimizers(self, trainer: Trainer) -> None:
        run = self._require_run()
        with self.team.together():
            if isinstance(run.agents, MinimaxAgents):
                with compat.automatic_schedulers(trainer):
                    super().setup_optimizers(trainer)
            else:
                super().setup_optimizers(trainer)
        run.check()

    @override
    def process_dataloader(self, dataloader: object) -> object:
        if self._trainer.training:
            return self._require_run().load(dataloader)
        return evaluation_loader(dataloader, self.team, self.run.seed if self.run else self._seed)

    @override
    def on_train_start(self) -> None:
        self._require_run().start()

    @override
    def batch_to_device(self, batch: Any, device: torch.device | None = None, dataloader_idx: int = 0) -> Any:
        if isinstance(batch, AgentBatches) and self.run and isinstance(self.run.agents, MinimaxAgents):
            return self.run.agents.transfer(batch)
        return super().batch_to_device(batch, device, dataloader_idx)

    @override
    def training_step(self, *args: Any, **kwargs: Any) -> Any:
        if isinstance(self.lightning_module, HostedModule):
            # Autocast must not reach the mixing and the updates, so the oracle applies it to the objective alone.
            return self.lightning_module.training_step(*args, **kwargs)
        return super().training_step(*args, **kwargs)

    @override
    def optimizer_step(self, optimizer: Optimizer, closure: Any, model: Any = None, **kwargs: Any) -> Any:
        result = super().optimizer_step(optimizer, closure, model, **kwargs)
        if self.run and isinstance(self.run.agents, OrdinaryAgent):
            with torch.autocast(self.root_device.type, enabled=False):
                self.run.agents.mix(optimizer)
        return result

    @contextmanager
    def evaluating(self) -> Iterator[None]:
        """Let a validation within a fit see the average."""
        if self.run is None or self._trainer.state.fn != TrainerFn.FITTING:
            yield
            return
        self.run.agents.health.require_finite(self._trainer.global_step)
        with self.run.agents.averaged():
            yield

    @contextmanager
    def evaluating_for(self, agent: int | None) -> Iterator[None]:
        """Around an evaluation batch of one agent, or of a plain loader if `agent` is None."""
        module = self.lightning_module
        assert module is not None
        if isinstance(module, HostedModule):
            module.batch_is_private = agent is not None
            module.agent = self.team.placement.local[0] if agent is None else agent
        known = [self._loaded_private, *([self.run.agents.private] if self.run else [])]
        values = None if agent is None else next((each for each in known if each.belong_to(module)), None)
        with values.shown(module, agent) if values and agent is not None else nullcontext():
            yield

    @override
    def lightning_module_state_dict(self) -> dict[str, Any]:
        if self.run is None or self._interrupted:
            return super().lightning_module_state_dict()
        with self.run.agents.averaged():
            return copy.deepcopy(super().lightning_module_state_dict())

    @override
    def save_checkpoint(self, checkpoint: dict[str, Any], filepath: Any, storage_options: Any = None) -> None:
        if self._interrupted and not (self.run and self.team.alone and not self.run.agents.started):
            warnings.warn(
                f"{filepath} was not written: after an exception the agents may be in the middle of a step, and "
                "some may be gone. Save periodically instead, with `ModelCheckpoint(every_n_train_steps=...)`.",
                stacklevel=2,
            )
            return
        if self.run is None and not hasattr(self, "team"):  # the parent of spawned or forked processes
            return super().save_checkpoint(checkpoint, filepath, storage_options)
        if self.run:
            self.run.add_state(checkpoint)
        with self.team.together():
            super().save_checkpoint(checkpoint, filepath, storage_options)

    @override
    def remove_checkpoint(self, filepath: Any) -> None:
        if not self._interrupted:  # Its successor was not written.
            super().remove_checkpoint(filepath)

    @override
    def load_checkpoint(self, checkpoint_path: Any, weights_only: bool | None = None) -> dict[str, Any]:
        fitting, parts = self._trainer.state.fn == TrainerFn.FITTING, None
        with self.team.together():
            if self.team.leader:
                checkpoint = super().load_checkpoint(checkpoint_path, weights_only)
                if not fitting:
                    checkpoints.keep_only_private(checkpoint, self.team.placement)
                parts = checkpoints.divide(checkpoint, self.team.placement)
        checkpoint = self.team.scatter(parts)
        if fitting:
            self._require_run().resume_from(checkpoint)
        elif saved := checkpoint.pop(checkpoints.KEY, None):
            names = next(iter(saved["agents"].values()))
            self._loaded_private = PrivateValues(saved["agents"], {n: checkpoint["state_dict"][n] for n in names})
        return checkpoint

    @override
    def teardown(self) -> None:
        if self.run and self._trainer.state.fn == TrainerFn.FITTING:
            if self._interrupted:
                self.run.abandon()
            else:
                self.run.finish()
                self.team.close_links()
            self.run.close()
        if self._options:
            self._options.give_back()
            self._options = None
        super().teardown()

    @property
    def _trainer(self) -> Trainer:
        assert self.lightning_module is not None
        return self.lightning_module.trainer

    @property
    def _interrupted(self) -> bool:
        """After an exception the other processes may be anywhere, so a collective in `on_exception` would hang."""
        trainer = compat.attached_trainer(self.lightning_module) if self.lightning_module is not None else None
        return trainer is not None and trainer.interrupted

    def _require_run(self) -> Run:
        if self.run is None:
            raise RuntimeError(
                "The agents exist only in the processes that train, from the start of `fit`. "
                "Call this from a hook or a callback."
            )
        return self.run


class SoloStrategy(HostingStrategy, SingleDeviceStrategy):
    """Takes the place of a plain Trainer's strategy, so that a `MinimaxModule` trains there as one agent."""

    @override
    def setup_environment(self) -> None:
        super().setup_environment()
        self.join(self._trainer, Topology([[1.0]]), Team(Placement(1), self.root_device))
