"""Timed validations, timed checkpoints and signals, which `plugin/events.py` makes all processes act on together."""

import signal
import time
from typing import Any

from lightning.pytorch import Trainer
from lightning.pytorch.callbacks import ModelCheckpoint
from lightning.pytorch.trainer.connectors.signal_connector import _SignalConnector
from lightning.pytorch.trainer.states import TrainerFn


def adapt(trainer: Trainer) -> None:
    trainer._signal_connector.__class__ = _DeferredSignals


def validation_overdue(trainer: Trainer) -> bool:
    interval = trainer._val_check_time_interval
    return interval is not None and time.monotonic() - trainer._last_val_time >= interval


def overdue_checkpoints(trainer: Trainer) -> list[int]:
    """Return the indices of the `ModelCheckpoint(train_time_interval=...)` callbacks that are due.

    Under manual optimization Lightning never runs them, and otherwise it does so itself.
    """
    return [
        index
        for index, callback in enumerate(trainer.callbacks)
        if isinstance(callback, ModelCheckpoint)
        and not trainer.lightning_module.automatic_optimization
        and callback._train_time_interval is not None
        and time.monotonic() - (callback._last_time_checked or 0) >= callback._train_time_interval.total_seconds()
    ]


def save_overdue_checkpoint(trainer: Trainer, index: int) -> None:
    callback: Any = trainer.callbacks[index]
    callback._last_time_checked = time.monotonic()
    candidates = callback._monitor_candidates(trainer)
    if not callback._should_skip_saving_checkpoint(trainer) and callback.monitor in (None, *candidates):
        callback._save_topk_checkpoint(trainer, candidates)
        callback._save_last_checkpoint(trainer, candidates)


class _DeferredSignals(_SignalConnector):
    """Signal handlers that only take note. Lightning's own would run collectives wherever the signal interrupts."""

    def _sigterm_notifier_fn(self, signum: Any, _: Any) -> None:
        if self.trainer.state.fn == TrainerFn.FITTING:
            self.trainer.strategy.current_fit.events.note("terminate")
        else:
            self.received_sigterm = True

    def _slurm_sigusr_handler_fn(self, signum: Any, _: Any) -> None:
        if self.trainer.state.fn == TrainerFn.FITTING:
            self.trainer.strategy.current_fit.events.note("requeue")


def requeue(trainer: Trainer) -> None:
    """Save and ask SLURM to queue the job again, as Lightning's own handler does."""
    _SignalConnector._slurm_sigusr_handler_fn(trainer._signal_connector, signal.SIGUSR1, None)  # type: ignore[arg-type]
