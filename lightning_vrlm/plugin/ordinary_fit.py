"""Fitting an ordinary LightningModule: Lightning takes the step, and gossip follows it."""

from collections.abc import Callable
from typing import Any

import torch
from torch.optim import Optimizer
from typing_extensions import override

from lightning_vrlm import randomness
from lightning_vrlm.agents.ordinary import OrdinaryAgent, trainable
from lightning_vrlm.data.draws import Draws
from lightning_vrlm.data.training import TrainingData
from lightning_vrlm.optim.method import Method
from lightning_vrlm.plugin.compat import fitting
from lightning_vrlm.plugin.fit import Fit


class OrdinaryFit(Fit):
    agents: OrdinaryAgent
    agents_type = OrdinaryAgent
    as_ddp = True

    @property
    @override
    def label(self) -> str:
        return "gossip with " + " and ".join(type(optimizer).__name__ for optimizer in self.trainer.optimizers)

    @override
    def check_optimizers(self) -> Any:
        for optimizer in self.trainer.optimizers:
            if isinstance(optimizer, Method):
                raise TypeError(
                    f"{type(optimizer).__name__} takes its own gradients. Subclass `MinimaxModule` and define "
                    "`objective` in place of `training_step`."
                )
        return [[tuple(p.shape) for p in trainable(optimizer)] for optimizer in self.trainer.optimizers]

    @override
    def packer(self, data: TrainingData) -> Callable[[list[Draws]], Any]:
        return self._count

    def _count(self, own: list[Draws]) -> Any:
        (draw,) = own[0].each
        self.agents.samples += draw.size
        self.agents.draws = own[0]
        return draw.batch

    @override
    def enter(self) -> None:
        self.cleanup.enter_context(randomness.preserved(self.trainer.strategy.root_device))
        super().enter()

    @override
    def start_agents(self) -> None:
        self.agents.start(self.trainer.optimizers)

    @override
    def before_epoch(self) -> None:
        self._reseed(randomness.derive(self.seed, "epoch"))

    @override
    def before_step(self) -> None:
        super().before_step()
        self._reseed(self.seed)

    def _reseed(self, seed: int) -> None:
        position = self.team.placement.rank, fitting.batches_done(self.trainer)
        randomness.reseed(randomness.derive(seed, "step", *position), self.module.device)

    @override
    def after_optimizer_step(self, optimizer: Optimizer) -> None:
        place = [*self.trainer.optimizers, optimizer].index(optimizer)
        with torch.autocast(self.module.device.type, enabled=False):
            self.agents.mix(optimizer, place, self.trainer.global_step + 1)

    @override
    def save_agents(self, checkpoint: dict[str, Any]) -> list[dict[str, Any]]:
        half_way = self.module.automatic_optimization and fitting.accumulating(self.trainer)
        gradients = {name: p.grad for name, p in self.module.named_parameters() if half_way and p.grad is not None}
        own = {"optimizers": checkpoint["optimizer_states"], "schedulers": checkpoint["lr_schedulers"]}
        return [{**self.agents.save()[0], "gradients": gradients, **own}]

    @override
    def load_agents(self, states: list[dict[str, Any]]) -> None:
        self.agents.load(states)
        (state,) = states
        for name, gradient in state["gradients"].items():
            self.module.get_parameter(name).grad = gradient.to(self.module.device)
        for optimizer, saved in zip(self.trainer.optimizers, state["optimizers"], strict=True):
            optimizer.load_state_dict(saved)
        for config, saved in zip(self.trainer.lr_scheduler_configs, state["schedulers"], strict=False):
            config.scheduler.load_state_dict(saved)
