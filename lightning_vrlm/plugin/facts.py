"""Collecting the facts about a run that `rules/table.py` needs, to refuse combinations that do not work.

A fact holds if its value is true. A string both makes it hold and names the cause in the error message.
"""

from typing import Any

from lightning.pytorch import Trainer, callbacks
from lightning.pytorch.plugins.io import AsyncCheckpointIO
from torch import nn
from torch.optim import LBFGS

from lightning_vrlm.agents.base import Agents
from lightning_vrlm.agents.batch_norm import KINDS
from lightning_vrlm.agents.private import unshared
from lightning_vrlm.optim import DSGDA
from lightning_vrlm.plugin.options import StepOptions
from lightning_vrlm.rules import Fact, Facts
from lightning_vrlm.transport.placement import Seating

_TUNERS = callbacks.LearningRateFinder, callbacks.BatchSizeFinder, callbacks.GradientAccumulationScheduler


def of_run(trainer: Trainer, agents: Agents, options: StepOptions) -> Facts:
    """Return the facts about the Trainer, its strategy and callbacks, and the module's layers."""
    placement, layers = agents.team.placement, dict(agents.module.named_modules())
    hooked = getattr(trainer, "callbacks", [])

    def named(kind: Any) -> str:
        return " and ".join(type(callback).__name__ for callback in hooked if isinstance(callback, kind))

    batch_dependent = [
        name or type(layer).__name__
        for name, layer in layers.items()
        if isinstance(layer, KINDS) and (layer.training or layer.running_mean is None)
    ]
    monitors = [
        f"`{each.monitor}` in {type(getattr(each, 'scheduler', each)).__name__}"
        for each in (*hooked, *trainer.lr_scheduler_configs)
        if getattr(each, "monitor", None)
    ]
    return {
        **agents.gossip.facts(),
        Fact.SEVERAL_PROCESSES: placement.processes > 1,
        Fact.AGENTS_SHARE_A_PROCESS: placement.agents > placement.processes,
        Fact.SCALER: getattr(trainer.precision_plugin, "scaler", None) is not None,
        Fact.SYNC_BATCH_NORM: any(isinstance(layer, nn.SyncBatchNorm) for layer in layers.values()),
        Fact.TRAINING_BATCH_NORM: batch_dependent and batch_dependent[0],
        Fact.ACCUMULATION: options.accumulation != 1,
        Fact.LBFGS: any(isinstance(optimizer, LBFGS) for optimizer in trainer.optimizers),
        Fact.MONITOR: " or ".join(monitors),
        Fact.TUNER: named(_TUNERS),
        Fact.LR_FINDER: named(callbacks.LearningRateFinder),
        Fact.PRUNING: named(callbacks.ModelPruning),
        Fact.ACCUMULATION_SCHEDULER: named(callbacks.GradientAccumulationScheduler),
        Fact.PER_SITE_CHECKPOINTS: getattr(trainer.strategy, "saves_apart", False),
        Fact.ASYNC_CHECKPOINTS: isinstance(trainer.strategy.checkpoint_io, AsyncCheckpointIO),
    }


def of_seating(seating: Seating, trainer: Trainer) -> Facts:
    """Return the facts that matter under partial participation."""
    return {
        Fact.PARTICIPATION: True,
        Fact.UNSHARED_PARAMETER: bool(unshared(trainer.optimizers)),
        Fact.FIXED_BATCHES: any(isinstance(optimizer, DSGDA) for optimizer in trainer.optimizers),
        Fact.UNEVEN_SEATS: seating.agents % seating.seats and f"With {seating.seats} seats, {seating.agents}",
    }
