"""The optimization loops, which an ordinary module's agents go through one after another."""

import copy
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

from lightning.pytorch import Trainer
from lightning.pytorch.loops.optimization import _AutomaticOptimization, _ManualOptimization
from lightning.pytorch.profilers import PassThroughProfiler
from torch.utils._pytree import tree_unflatten

from lightning_vrlm.agents.turns import Turns
from lightning_vrlm.replacing import replace_content


def adapt(trainer: Trainer) -> None:
    trainer.fit_loop.epoch_loop.automatic_optimization.__class__ = _Automatic
    trainer.fit_loop.epoch_loop.manual_optimization.__class__ = _Manual


class _Automatic(_AutomaticOptimization):
    """Hands the step of automatic optimization to the strategy's `current_fit`."""

    def run(self, optimizer: Any, batch_idx: int, kwargs: Any) -> Any:
        return self.trainer.strategy.current_fit.optimize(partial(super().run, optimizer, batch_idx), kwargs)


class _Manual(_ManualOptimization):
    """Hands the step of manual optimization to the strategy's `current_fit`."""

    def run(self, kwargs: Any) -> Any:
        return self.trainer.strategy.current_fit.optimize(super().run, kwargs)


def process_wide(trainer: Trainer) -> list[Any]:
    """Return Lightning's objects that a module may refer to, and that a process has only one of."""
    strategy, module = trainer.strategy, trainer.lightning_module
    owned = [*trainer.callbacks, *trainer.loggers, *strategy._lightning_optimizers, module._compiler_ctx]
    return [trainer, strategy, trainer.datamodule, *owned]


def given_loaders(trainer: Trainer) -> list[Any]:
    """Return the user's loaders for training and validation."""
    combined = trainer.fit_loop._combined_loader, trainer.fit_loop.epoch_loop.val_loop._combined_loader
    used = [loader for each in combined if each is not None for loader in each.flattened]
    return [given for loader in used for given in getattr(loader, "given_loaders", [loader])]


@contextmanager
def isolated_assignments(trainer: Trainer, turns: Turns) -> Iterator[None]:
    """Within this block, only the first agent's assignments to the Trainer, its loops or its data last.

    A process has one set of those objects, so a count must grow by one and not by one for each agent.
    """
    loop = trainer.fit_loop.epoch_loop
    owners = [
        trainer,
        loop.automatic_optimization,
        loop.manual_optimization,
        *trainer.strategy._lightning_optimizers,
    ]
    data = trainer.datamodule, *(getattr(loader, "dataset", None) for loader in given_loaders(trainer))
    owners += {id(each): each for each in data if hasattr(each, "__dict__")}.values()
    states = [[_with_own_progress(vars(owner)) for owner in owners] for _ in range(turns.agents)]
    for state in states[1:]:
        state[0]["profiler"] = PassThroughProfiler()

    def switch(row: int) -> None:
        states[turns.row] = [dict(vars(owner)) for owner in owners]
        for owner, state in zip(owners, states[row], strict=True):
            replace_content(vars(owner), state)

    turns.followers.append(switch)
    try:
        yield
    finally:
        turns.followers.remove(switch)


def _with_own_progress(state: dict[str, Any]) -> dict[str, Any]:
    return {name: copy.deepcopy(value) if name.endswith("_progress") else value for name, value in state.items()}


def combined(trainer: Any, batches: list[Any]) -> Any:
    """Arrange one batch from each training loader in the structure in which the user gave the loaders."""
    return tree_unflatten(batches, trainer.fit_loop._combined_loader._spec)
