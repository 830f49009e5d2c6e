"""Fitting an ordinary LightningModule: Lightning takes the step, along the tracked gradient, and gossip follows it."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.optim import LBFGS, Optimizer
from typing_extensions import override

from lightning_vrlm import randomness
from lightning_vrlm.agents.buffers import named_tensors
from lightning_vrlm.agents.deep_copy import arrays_in
from lightning_vrlm.agents.noisy import RowObjective
from lightning_vrlm.agents.optimizer_gossip import trainable
from lightning_vrlm.agents.ordinary import OrdinaryAgents
from lightning_vrlm.agents.row_gradients import Row
from lightning_vrlm.checkpoints.parts import Part
from lightning_vrlm.data.draws import Draws
from lightning_vrlm.data.training import TrainingData
from lightning_vrlm.optim.method import Method
from lightning_vrlm.plugin.compat import fitting, metrics, stepping
from lightning_vrlm.plugin.fit import Fit
from lightning_vrlm.plugin.metric_states import joined_over
from lightning_vrlm.plugin.multi_agent_loop import MultiAgentLoop, has_code_between_steps
from lightning_vrlm.plugin.optimizer_states import OptimizerStates
from lightning_vrlm.plugin.privacy import PrivateRun
from lightning_vrlm.rules import Fact, Facts


class OrdinaryFit(Fit):
    """The fit of a module with its own `training_step` and any optimizers.

    Before each optimizer step, `.grad` is replaced by a tracker of the agents' mean gradient. After it, that
    optimizer's parameters are gossiped.
    """

    agents: OrdinaryAgents
    agents_type = OrdinaryAgents
    as_ddp = True
    _step_samples = 0  # the examples of the present step
    _multi_agent: MultiAgentLoop | None = None  # if any process hosts several agents
    _loaders: Sequence[Any] = ()  # the user's loaders, when `_data_arrays` was last searched for
    _data_arrays: Sequence[Any] = ()  # the arrays that their data sets hold

    @property
    def _tracks(self) -> bool:
        return self.options.track_gradients and self.team.placement.agents > 1

    @override
    def check_optimizers(self) -> Any:
        optimizers = self.trainer.optimizers
        if methods := [optimizer for optimizer in optimizers if isinstance(optimizer, Method)]:
            raise TypeError(
                f"{type(methods[0]).__name__} takes its own gradients. Subclass `MinimaxModule` and define "
                "`objective` in place of `training_step`."
            )
        self.record.method = "gossip with " + " and ".join(type(optimizer).__name__ for optimizer in optimizers)
        if self.team.placement.agents > 1:
            self.record.shared_settings = lambda: {"`track_gradients`": str(self._tracks)}
        return [[tuple(p.shape) for p in trainable(optimizer)] for optimizer in optimizers]

    @override
    def facts(self) -> Facts:
        return {
            Fact.ORDINARY: True,
            Fact.MANUAL_OPTIMIZATION: not self.module.automatic_optimization,
            Fact.INEXACT_TRACKING: self._tracks and not self.gossip.averages,
            Fact.DATALOADER_ITER: "dataloader_iter" in inspect.signature(self.module.training_step).parameters,
        }

    @override
    def transfer(self, batch: Any) -> Any:
        if isinstance(self.rows, PrivateRun) and isinstance(batch, Draws):
            return self.rows.prepared(batch, self._through_hooks, self.batch_hooks)
        return self._multi_agent.transfer(batch) if self._multi_agent and self._multi_agent.transfer_due else None

    def _through_hooks(self, batch: Any) -> Any:
        batch = self.trainer.precision_plugin.convert_input(batch)
        return self.trainer.strategy.batch_to_device(batch, self.module.device)

    def _private_loss(self, privacy: PrivateRun, usual: Callable[..., Any], rows: Draws, *args: Any) -> Tensor:
        """Return a loss of 0 whose gradient is the clipped and noisy one, so that Lightning's step goes on as usual."""

        def row(agent: int, batch: Any) -> Row:
            returned = usual(batch, *args)
            if (loss := returned.get("loss") if isinstance(returned, Mapping) else returned) is None:
                raise TypeError("Under privacy, `training_step` must return a loss for every row.")
            return Row.plain(loss)

        objective = RowObjective(row, trainable(self.trainer.optimizers[0]))
        unlogged = metrics.diverted(self.trainer, lambda *_, **__: None)  # Logged values have no noise, so drop them.
        with unlogged, randomness.preserved(self.module.device), self._without_autocast():
            noisy = privacy.gradients(objective, self.data.first, self._through_hooks)
            clipped = noisy.clipped(self.present_agent(), rows)
        turns = self.agents.turns
        found = noisy.gradients(turns.meet("noise", clipped, noisy.released)[turns.row])
        return torch.stack([((p - p.detach()) * gradient).sum() for p, gradient in found.items()]).sum()

    @override
    def packer(self, data: TrainingData) -> Callable[[list[Draws]], Any]:
        return lambda own: own[0].each[0].batch

    @override
    def present_agent(self) -> int:
        return self.team.placement.local[self.agents.turns.row]

    @override
    def around_batch(self) -> AbstractContextManager[None]:
        hooked = bool(self.batch_hooks) and not isinstance(self.rows, PrivateRun)
        return self._multi_agent.around_batch(hooked) if self._multi_agent else nullcontext()

    @override
    def around_epoch_hooks(self) -> AbstractContextManager[None]:
        return self._multi_agent.around_epoch_hooks() if self._multi_agent else nullcontext()

    @property
    @override
    def in_agents_code(self) -> bool:
        return self._multi_agent is not None and self._multi_agent.active

    @override
    def step_agents(self, run: Callable[[dict[str, Any]], Any], arguments: dict[str, Any]) -> Any:
        for step in filter(None, (loader.current for loader in self.data.loaders)):
            self._step_samples += sum(step.draws[0].sizes)
            self.agents.optimizer_gossip.draws = step.draws[0]
        self.agents.samples += self._step_samples
        with self.agents.pooling():
            return self._multi_agent.optimize(run, arguments) if self._multi_agent else run(arguments)

    def metrics_by_agent(self) -> list[dict[str, float]]:
        """Return the `callback_metrics` that each local agent would have in a process of its own."""
        first = self.trainer.callback_metrics
        logged = self._multi_agent.logs.latest if self._multi_agent else [{}]
        return [{key: float(own.get(key, value)) for key, value in first.items()} for own in logged]

    def _batch_of(self, row: int) -> Any:
        """Return the present batch of the local agent at this position, arranged as the user's loaders are."""
        steps = (loader.current for loader in self.data.loaders)
        return stepping.combined(self.trainer, [step and step.draws[0].each[row].batch for step in steps])

    @override
    def training_step(self, usual: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
        if isinstance(self.rows, PrivateRun):
            return self._private_loss(self.rows, usual, *args)
        return usual(*args, **kwargs)

    @override
    def trained_samples(self) -> int:
        if fitting.batch_begun(self.trainer):
            return self.agents.samples - self._step_samples
        return self.agents.samples

    @override
    def enter(self) -> None:
        self.cleanup.enter_context(randomness.preserved(self.trainer.strategy.root_device))
        super().enter()

    @override
    def start_agents(self) -> None:
        trainer, placement = self.trainer, self.team.placement
        if placement.agents > placement.processes and not self._multi_agent:
            self._multi_agent = MultiAgentLoop(trainer, self.agents, self._batch_of, self._reseed)
            self.agents.watched_between_steps = has_code_between_steps(trainer)
            self.cleanup.callback(self.agents.turns.close)
            self.cleanup.enter_context(joined_over(self.agents, self.gate.team_for_metrics()))
        self.agents.start(trainer.optimizers, self._tracks, partial(fitting.schedulers, trainer), self._common)
        self._tracked: dict[int, Optimizer] = {}  # for each agent, the optimizer whose `.grad` is already the tracker
        plugin = self.trainer.precision_plugin
        if self._tracks and not self.module.automatic_optimization and "clip_gradients" not in vars(plugin):
            # As under DDP, the module's `clip_gradients` must clip the agents' common gradient. It is called before
            # the optimizer's step, so the plugin's method is replaced by one that tracks first.
            vars(plugin)["clip_gradients"] = partial(self._track_and_clip, plugin.clip_gradients)
            self.cleanup.callback(delattr, plugin, "clip_gradients")

    def _common(self) -> list[Any]:
        """Return what the agents of a process share and do not copy: Lightning's objects, and the loaders' data."""
        common = [*stepping.process_wide(self.trainer), self._multi_agent]
        loaders = stepping.given_loaders(self.trainer)
        if list(map(id, loaders)) != list(map(id, self._loaders)):
            skipped = {
                id(each): each for each in (*common, *self.module.modules(), *named_tensors(self.module).values())
            }
            datasets = [getattr(loader, "dataset", None) for loader in loaders]
            self._loaders, self._data_arrays = loaders, arrays_in(datasets, skipped)
        return [*common, *self._loaders, *self._data_arrays]

    @override
    def before_epoch(self) -> None:
        self._reseed(0, for_epoch=True)

    @override
    def before_step(self) -> None:
        super().before_step()
        self._step_samples = 0
        self._reseed(0, for_epoch=False)

    def _reseed(self, row: int, for_epoch: bool) -> None:
        """Seed the generators for one local agent's step or epoch hooks, so that the layout does not change draws."""
        seed = randomness.derive(self.seed, "epoch") if for_epoch else self.seed
        position = self.team.placement.local[row], fitting.batches_done(self.trainer)
        randomness.reseed(randomness.derive(seed, "step", *position), self.module.device)

    @override
    def before_backward(self) -> None:
        self._tracked.pop(self.present_agent(), None)

    @override
    def optimizer_step(self, usual: Callable[[Callable], Any], optimizer: Optimizer, closure: Callable) -> Any:
        def tracking() -> Any:
            loss = closure()
            if self._tracks and isinstance(optimizer, LBFGS):
                # The loss and gradient decide how often L-BFGS calls the closure, so all agents need the same ones.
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
        """Replace the optimizer's gradients by the tracker, unless that has been done since the backward pass."""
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
        """Return the optimizer's index among the Trainer's optimizers, or their number if it is none of them."""
        return [*self.trainer.optimizers, optimizer].index(optimizer)

    def _without_autocast(self) -> torch.autocast:
        return torch.autocast(self.module.device.type, enabled=False)

    @override
    def agent_parts(self) -> list[Part]:
        return [*super().agent_parts(), OptimizerStates(self.trainer, self.agents)]
