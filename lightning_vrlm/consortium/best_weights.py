"""Early stopping, which ends with the weights that had the lowest validation loss."""

import math
from typing import Any, cast

import torch
from lightning.pytorch import Callback, LightningModule, Trainer
from typing_extensions import override

from lightning_vrlm import GossipStrategy
from lightning_vrlm.optim import Method

PATIENCE = 200  # steps


class BestWeights(Callback):
    """Stops `PATIENCE` steps after the lowest validation loss, and restores the weights of that step.

    A network soon overfits a small table. The untrained weights are candidates too, so a run never ends worse than it
    began.
    """

    def __init__(self) -> None:
        self._best: dict[str, Any] = {"loss": math.inf, "step": 0, "agents": 0, "weights": {}}
        self._ended = False

    @override
    def on_validation_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if self._ended or "val/loss" not in trainer.callback_metrics:
            return
        loss = float(trainer.callback_metrics["val/loss"])
        agents = len(cast("GossipStrategy", trainer.strategy).topology)
        # While a site is away the loss covers other rows, and cannot be compared.
        if loss < self._best["loss"] or agents != self._best["agents"]:
            weights = {name: value.detach().cpu().clone() for name, value in pl_module.named_parameters()}
            self._best = {"loss": loss, "step": trainer.global_step, "agents": agents, "weights": weights}
        trainer.should_stop |= trainer.global_step >= self._best["step"] + PATIENCE

    @override
    @torch.no_grad()
    def on_train_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        """Every agent takes the best weights, so that the checkpoint holds them and can still be resumed."""
        self._ended = True
        method = cast("Method", trainer.optimizers[0])
        if self._best["weights"] and method.iterates:
            for name, parameter in pl_module.named_parameters():
                parameter.data = self._best["weights"][name].to(parameter.device, copy=True)
            method.take_parameters()
            for logger in trainer.loggers:
                logger.log_metrics({"best_step": self._best["step"]})

    @override
    def state_dict(self) -> dict[str, Any]:
        return self._best

    @override
    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self._best = state_dict
