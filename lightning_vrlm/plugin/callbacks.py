"""Making Lightning's averaging and pruning callbacks work on the agents' average.

Between steps the module holds one agent's weights. A callback that read or wrote those would act on that agent alone,
and differently on each process. So its hooks are wrapped for the length of a fit.
"""

from collections.abc import Callable
from contextlib import ExitStack, nullcontext
from functools import partial
from typing import Any

from lightning.pytorch import Callback, Trainer
from lightning.pytorch import callbacks as shipped

from lightning_vrlm import randomness
from lightning_vrlm.agents.base import Agents
from lightning_vrlm.plugin.compat.fitting import only_forward


def adapt(callbacks: list[Callback], agents: Agents, seed: int, cleanup: ExitStack) -> None:
    """Wrap the hooks of the averaging and pruning callbacks, until `cleanup` closes."""

    def on_average(hook: Callable, trainer: Trainer, *args: Any) -> None:
        with agents.averaged(), agents.batch_norms.kept(), randomness.preserved(trainer.strategy.root_device):
            # Random pruning must pick the same weights on every process.
            randomness.reseed(randomness.derive(seed, "callback", trainer.global_step), trainer.strategy.root_device)
            hook(trainer, *args)
            if only_forward(trainer):  # SWA has put its weights in, for an epoch that only updates BatchNorm.
                agents.stop_training()

    def when_due(hook: Any, trainer: Trainer, *args: Any) -> None:
        with agents.averaged() if hook.__self__.should_update(step_idx=trainer.global_step - 1) else nullcontext():
            hook(trainer, *args)

    wrappers: list[tuple[type, str, Callable]] = [
        (shipped.WeightAveraging, "on_train_batch_end", when_due),
        (shipped.WeightAveraging, "on_train_epoch_end", on_average),
        (shipped.StochasticWeightAveraging, "on_train_epoch_start", on_average),
        (shipped.ModelPruning, "on_train_epoch_end", on_average),
        (shipped.ModelPruning, "on_validation_epoch_end", on_average),
    ]
    for kind, name, wrapper in wrappers:
        for callback in callbacks:
            if isinstance(callback, kind):
                setattr(callback, name, partial(wrapper, getattr(callback, name)))
                cleanup.callback(delattr, callback, name)


def drop_proxes(checkpoint: dict[str, Any]) -> None:
    """Remove the proxes from the parameter groups that a fine-tuning callback has saved.

    A prox is code, and would keep the checkpoint from loading.
    """
    for state in checkpoint.get("callbacks", {}).values():
        saved = state.get("internal_optimizer_metadata", {}) if isinstance(state, dict) else {}
        for groups in saved.values():
            for group in groups:
                group.pop("prox", None)
