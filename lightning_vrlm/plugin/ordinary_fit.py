"""Fitting an ordinary LightningModule: Lightning takes the step, along the tracked gradient, and gossip follows it."""

import inspect
from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager, nullcontext
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn
from torch.optim import LBFGS, Optimizer
from typing_extensions import override

from lightning_vrlm import randomness
from lightning_vrlm.agents.copies import load_in_place
from lightning_vrlm.agents.noisy import ONE_GRADIENT, RowObjective
from lightning_vrlm.agents.optimizer_gossip import trainable
from lightning_vrlm.agents.ordinary import OrdinaryAgents
from lightning_vrlm.agents.row_gradients import Row
from lightning_vrlm.data.draws import Draws
from lightning_vrlm.data.per_agent import PerAgent
from lightning_vrlm.data.training import TrainingData
from lightning_vrlm.optim.method import Method
from lightning_vrlm.plugin import settings
from lightning_vrlm.plugin.compat import fitting, stepping
from lightning_vrlm.plugin.crowd import Crowd
from lightning_vrlm.plugin.fit import Fit
from lightning_vrlm.plugin.privacy import PrivateRun
from lightning_vrlm.replacing import replaced


class OrdinaryFit(Fit):
    agents: OrdinaryAgents
    agents_type = OrdinaryAgents
    as_ddp = True
    _counted = 0  # samples of the present step
    _crowd: Crowd | None = None  # if any process hosts several agents

    @property
    @override
    def label(self) -> str:
        return "gossip with " + " and ".join(type(optimizer).__name__ for optimizer in self.trainer.optimizers)

    @property
    def _tracks(self) -> bool:
        return self.options.track_gradients and self.team.placement.agents > 1

    @override
    def shared_settings(self) -> settings.Settings:
        return {} if self.team.placement.agents == 1 else {"`track_gradients`": str(self._tracks)}

    @override
    def check_optimizers(self) -> Any:
        if self.privacy:
            self._refuse_for_privacy()
        if self.team.placement.agents > self.team.placement.processes:
            self._refuse_for_a_crowd()
        for optimizer in self.trainer.optimizers:
            if isinstance(optimizer, Method):
                raise TypeError(
                    f"{type(optimizer).__name__} takes its own gradients. Subclass `MinimaxModule` and define "
                    "`objective` in place of `training_step`."
                )
            if isinstance(optimizer, LBFGS) and self._tracks and not self.gossip.averages:
                raise ValueError(
                    "L-BFGS needs all agents' mean loss and gradient several times a step. Pass "
                    "`GossipStrategy('complete')`, with no compression or local steps. If the agents' data are alike, "
                    "`track_gradients=False` lets each take its own step."
                )
        return [[tuple(p.shape) for p in trainable(optimizer)] for optimizer in self.trainer.optimizers]

    def _refuse_for_a_crowd(self) -> None:
        obstacles = {
            "A gradient scaler has one state for the whole process. Use `precision='bf16-mixed'`": getattr(
                self.trainer.precision_plugin, "scaler", None
            ),
            "`sync_batchnorm` joins processes, not agents. Turn it off": any(
                isinstance(layer, nn.SyncBatchNorm) for layer in self.module.modules()
            ),
            "A `dataloader_iter` yields only one agent's batches. Take `batch` instead": "dataloader_iter"
            in inspect.signature(self.module.training_step).parameters,
        }
        for reason in (reason for reason, found in obstacles.items() if found):
            raise ValueError(f"{reason}, or make `devices` equal to `agents`.")

    def _refuse_for_privacy(self) -> None:
        if not self.module.automatic_optimization or any(isinstance(each, LBFGS) for each in self.trainer.optimizers):
            raise ValueError(
                f"{ONE_GRADIENT}, so `training_step` must return its loss to an optimizer that takes one. In place of "
                "manual optimization with two sides, as in a GAN, write a `MinimaxModule`."
            )
        if "on_before_batch_transfer" in self.batch_hooks:
            raise ValueError("Under privacy, move what `on_before_batch_transfer` does to `on_after_batch_transfer`.")

    @override
    def transfer(self, batch: Any) -> Any:
        if self.privacy and isinstance(batch, Draws):
            return self.privacy.prepared(batch, self._through_hooks, self.batch_hooks)
        return None

    def _through_hooks(self, batch: Any) -> Any:
        batch = self.trainer.precision_plugin.convert_input(batch)
        return self.trainer.strategy.batch_to_device(batch, self.module.device)

    def _private_loss(self, privacy: PrivateRun, usual: Callable[..., Any], rows: Draws, *args: Any) -> Tensor:
        """A loss of 0, whose gradient is the noisy one. So Lightning's step and its hooks go on as ever."""

        def row(agent: int, batch: Any) -> Row:
            returned = usual(batch, *args)
            if (loss := returned.get("loss") if isinstance(returned, Mapping) else returned) is None:
                raise TypeError("Under privacy, `training_step` must return a loss for every row.")
            return Row.plain(loss)

        objective = RowObjective(row, trainable(self.trainer.optimizers[0]))
        unlogged = replaced(self.module, "log", lambda *_, **__: None)  # What it logs of its rows is not private.
        with unlogged, randomness.preserved(self.module.device), self._without_autocast():
            found = privacy.gradients(objective, self.data[0], self._through_hooks).of(self.present_agent(), rows)
        return torch.stack([((p - p.detach()) * gradient).sum() for p, gradient in found.items()]).sum()

    @override
    def packer(self, data: TrainingData) -> Callable[[list[Draws]], Any]:
        return lambda own: own[0].each[0].batch

    @override
    def present_agent(self) -> int:
        return self.team.placement.local[self.agents.turns.row]

    @property
    @override
    def taking_turns(self) -> bool:
        return self.agents.turns.running

    @override
    def needs_pooling(self) -> bool:
        """On random shards it normalises as under DDP."""
        return isinstance(self.data[0].source, PerAgent)

    @override
    def stepping(self) -> AbstractContextManager[None]:
        return self._crowd.stepping() if self._crowd else nullcontext()

    @override
    def step_agents(self, run: Callable[[dict[str, Any]], Any], arguments: dict[str, Any]) -> Any:
        for step in filter(None, (loader.current for loader in self.loaders)):
            self._counted += sum(step.draws[0].sizes)
            self.agents.optimizer_gossip.draws = step.draws[0]
        self.agents.samples += self._counted
        with self.agents.pooling():
            return self._crowd.optimize(run, arguments) if self._crowd else run(arguments)

    def metrics_by_agent(self) -> list[dict[str, float]]:
        """The `callback_metrics` that each local agent would have in a process of its own."""
        first = self.trainer.callback_metrics
        logged = self._crowd.logged if self._crowd else [{}]
        return [{key: float(own.get(key, value)) for key, value in first.items()} for own in logged]

    def _batch_of(self, row: int) -> Any:
        steps = (loader.current for loader in self.loaders)
        return stepping.combined(self.trainer, [step and step.draws[0].each[row].batch for step in steps])

    @override
    def training_step(self, usual: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
        return self._private_loss(self.privacy, usual, *args) if self.privacy else usual(*args, **kwargs)

    @override
    def trained_samples(self) -> int:
        return self.agents.samples - self._counted * fitting.batch_begun(self.trainer)

    @override
    def enter(self) -> None:
        self.cleanup.enter_context(randomness.preserved(self.trainer.strategy.root_device))
        super().enter()

    @override
    def start_agents(self) -> None:
        self.agents.start(self.trainer.optimizers, self._tracks, partial(stepping.changed_by_a_step, self.trainer))
        self._tracked: dict[int, Optimizer] = {}  # by agent, the one whose present gradients have been tracked
        if self.team.placement.agents > self.team.placement.processes:
            self._crowd = Crowd(self.trainer, self.agents, self._batch_of, partial(self._reseed, self.seed))
            self.cleanup.callback(self.agents.turns.close)
        plugin = self.trainer.precision_plugin
        if self._tracks and not self.module.automatic_optimization and "clip_gradients" not in vars(plugin):
            # As under DDP, `self.clip_gradients` must meet the agents' common gradient.
            vars(plugin)["clip_gradients"] = partial(self._track_and_clip, plugin.clip_gradients)
            self.cleanup.callback(delattr, plugin, "clip_gradients")

    @override
    def before_epoch(self) -> None:
        self._reseed(randomness.derive(self.seed, "epoch"))

    @override
    def before_step(self) -> None:
        super().before_step()
        self._counted = 0
        self._reseed(self.seed)

    def _reseed(self, seed: int, row: int = 0) -> None:
        position = self.team.placement.local[row], fitting.batches_done(self.trainer)
        randomness.reseed(randomness.derive(seed, "step", *position), self.module.device)

    @override
    def before_backward(self) -> None:
        self._tracked.pop(self.present_agent(), None)

    @override
    def optimizer_step(self, usual: Callable[[Callable], Any], optimizer: Optimizer, closure: Callable) -> Any:
        def tracking() -> Any:
            loss = closure()
            if self._tracks and isinstance(optimizer, LBFGS):  # Its loss and gradient decide how often it calls again.
                return self.agents.optimizer_gossip.agree(optimizer, loss)
            if self._tracks:
                self._track(optimizer)
            self.agents.optimizer_gossip.before_step(optimizer, self._place(optimizer))
            return loss

        result = usual(tracking)
        self._tracked.pop(self.present_agent(), None)
        if not (self._tracks and isinstance(optimizer, LBFGS)):  # Mixing would round each agent differently.
            with self._without_autocast():
                self.agents.optimizer_gossip.mix(optimizer, self._place(optimizer), self.trainer.global_step + 1)
        return result

    def _track(self, optimizer: Optimizer) -> None:
        if optimizer is not self._tracked.get(self.present_agent()):
            self._tracked[self.present_agent()] = optimizer
            scaler = getattr(self.trainer.precision_plugin, "scaler", None)
            with self._without_autocast():
                scale = None if scaler is None else scaler.get_scale()
                self.agents.optimizer_gossip.track(
                    optimizer, self._place(optimizer), self.trainer.global_step + 1, scale
                )

    def _track_and_clip(self, clip: Callable[..., None], optimizer: Any, *args: Any, **options: Any) -> None:
        self._track(getattr(optimizer, "optimizer", optimizer))
        clip(optimizer, *args, **options)

    def _place(self, optimizer: Optimizer) -> int:
        return [*self.trainer.optimizers, optimizer].index(optimizer)

    def _without_autocast(self) -> torch.autocast:
        return torch.autocast(self.module.device.type, enabled=False)

    @override
    def save_agents(self, checkpoint: dict[str, Any]) -> list[dict[str, Any]]:
        half_way = self.module.automatic_optimization and fitting.accumulating(self.trainer)
        states = self.agents.save()
        for row in self.agents.each():
            gradients = {name: p.grad for name, p in self.module.named_parameters() if half_way and p.grad is not None}
            optimizers = [optimizer.state_dict() for optimizer in self.trainer.optimizers]
            schedulers = [config.scheduler.state_dict() for config in self.trainer.lr_scheduler_configs]
            states[row] |= {"gradients": gradients, "optimizers": optimizers, "schedulers": schedulers}
        return states

    @override
    def load_agents(self, states: list[dict[str, Any]]) -> None:
        self.agents.load(states)
        for state in (states[row] for row in self.agents.each()):
            for name, gradient in state["gradients"].items():
                self.module.get_parameter(name).grad = gradient.to(self.module.device)
            for optimizer, saved in zip(self.trainer.optimizers, state["optimizers"], strict=True):
                load_in_place(optimizer, saved)
            for config, saved in zip(self.trainer.lr_scheduler_configs, state["schedulers"], strict=False):
                config.scheduler.load_state_dict(saved)
