"""Lightning's callbacks that read or write weights, and so must meet the agents' average."""

from collections.abc import Callable
from contextlib import ExitStack, nullcontext
from functools import partial
from typing import Any

from lightning.pytorch import Callback, Trainer
from lightning.pytorch import callbacks as shipped

from lightning_vrlm import randomness
from lightning_vrlm.agents.base import Agents
from lightning_vrlm.plugin.compat.fitting import only_forward

_NOT_FOR_MINIMAX = {
    shipped.LearningRateFinder: "it judges one step size by the objective's value, which says nothing when one side "
    "lowers it and the other raises it. Use `AdaptiveVRLM`, or `find_step_sizes`",
    shipped.ModelPruning: "it swaps out parameters that the agents keep state for. For sparse weights, give the "
    "method `prox.L1` or `prox.GroupL1`; or prune before or after `fit`",
    shipped.GradientAccumulationScheduler: "a step takes a fixed number of mini-batches. Pass "
    "`Trainer(accumulate_grad_batches=k)`",
}


def refuse_for_minimax(trainer: Any) -> None:
    for kind, reason in _NOT_FOR_MINIMAX.items():
        if any(isinstance(callback, kind) for callback in trainer.callbacks):
            raise ValueError(f"A MinimaxModule cannot train with {kind.__name__}, since {reason}.")


def adapt(callbacks: list[Callback], agents: Agents, seed: int, cleanup: ExitStack) -> None:
    """Wrap those callbacks' hooks until `cleanup` closes."""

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

    def without_prox(hook: Any, *args: Any) -> None:
        hook(*args)
        # The callback saves the parameter groups, but a prox is code, and would keep the checkpoint from loading.
        for groups in hook.__self__.state_dict().get("internal_optimizer_metadata", {}).values():
            for group in groups:
                group.pop("prox", None)

    wrappers: list[tuple[type, str, Callable]] = [
        (shipped.WeightAveraging, "on_train_batch_end", when_due),
        (shipped.WeightAveraging, "on_train_epoch_end", on_average),
        (shipped.StochasticWeightAveraging, "on_train_epoch_start", on_average),
        (shipped.ModelPruning, "on_train_epoch_end", on_average),
        (shipped.ModelPruning, "on_validation_epoch_end", on_average),
        (shipped.BaseFinetuning, "on_train_epoch_start", without_prox),
    ]
    for kind, name, wrapper in wrappers:
        for callback in callbacks:
            if isinstance(callback, kind):
                setattr(callback, name, partial(wrapper, getattr(callback, name)))
                cleanup.callback(delattr, callback, name)
