"""Agreeing on events that only one process may have seen: a signal, or a timed validation or checkpoint.

A collective in every step would tie the agents together, so the processes compare notes every `sync_every_n_steps`.
"""

import os
from contextlib import suppress

from lightning.fabric.utilities.cloud_io import get_filesystem
from lightning.pytorch import Trainer
from lightning.pytorch.callbacks import ModelCheckpoint
from lightning.pytorch.utilities import rank_zero_info
from lightning.pytorch.utilities.exceptions import SIGTERMException

from lightning_vrlm.checkpoints.layout import as_argument
from lightning_vrlm.plugin.compat.signals import (
    overdue_checkpoints,
    requeue,
    save_overdue_checkpoint,
    validation_overdue,
)
from lightning_vrlm.transport.team import Team

Report = tuple[set[str], bool, list[int]]
"""A process's signals, whether a timed validation is due, and the indices of the checkpoint callbacks that are due."""


class Events:
    """Collects the events of each process, and acts on them on all processes at the same step.

    Attributes:
        signals: What this process's signal handlers have noted: "terminate" or "requeue".
        validation_due: Whether a time-based validation follows the current step.
        every: The steps from one agreement to the next.
    """

    def __init__(self, trainer: Trainer, team: Team, every: int) -> None:
        self._trainer, self._team = trainer, team
        self.signals: set[str] = set()
        self.validation_due = False
        self.every = every
        self._agreed: set[str] = set()
        self._checkpoints_due: list[int] = []

    def note(self, signal: str) -> None:
        """Record a signal and acknowledge it.

        The signal handler may have interrupted a `print`, so the message bypasses Python's buffered streams.
        """
        if signal not in self.signals:
            steps = 1 if self._team.alone else self.every
            when = "after this step" if steps == 1 else f"within {steps} steps"
            what = "stop" if signal == "terminate" else "be queued again"
            with suppress(OSError):
                os.write(2, f"\nProcess {self._team.placement.rank}: the run will save and {what} {when}.\n".encode())
        self.signals.add(signal)

    def report(self) -> Report:
        return set(self.signals), validation_overdue(self._trainer), overdue_checkpoints(self._trainer)

    def agree(self, reports: list[Report]) -> None:
        """Decide from all processes' reports. Any process's signal counts, but only the leader's clock."""
        self.signals -= reports[self._team.placement.rank][0]
        self._agreed = set().union(*(signals for signals, _, _ in reports))
        _, self.validation_due, self._checkpoints_due = reports[0]

    def act(self) -> None:
        """Carry out what was agreed, once the step and its validation are over."""
        trainer = self._trainer
        agreed, due = self._agreed, self._checkpoints_due
        self._agreed, self._checkpoints_due, self.validation_due = set(), [], False
        for index in due:
            save_overdue_checkpoint(trainer, index)
        if "requeue" in agreed:
            requeue(trainer)
        if "terminate" in agreed:
            path = self._team.broadcast(self._rescue_path())
            trainer.save_checkpoint(path)
            for logger in trainer.loggers:
                logger.save()
            rank_zero_info(f"Stopped by SIGTERM at step {trainer.global_step}. Resume with {as_argument(path)}")
            raise SIGTERMException

    def _rescue_path(self) -> str:
        """Return a path that `ckpt_path="last"` finds, and that no other run's checkpoint has."""
        callback = self._trainer.checkpoint_callback
        folder = os.path.join(self._trainer.default_root_dir, "checkpoints")
        if isinstance(callback, ModelCheckpoint):
            if callback.last_model_path and not os.path.islink(callback.last_model_path):
                return callback.last_model_path
            folder = str(callback.dirpath)
        path, version = os.path.join(folder, "last.ckpt"), 0
        while get_filesystem(path).exists(path):
            version += 1
            path = os.path.join(folder, f"last-v{version}.ckpt")
        return path
