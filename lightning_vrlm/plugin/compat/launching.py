"""Starting and ending the processes."""

import atexit
import signal
import subprocess
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any

from lightning.pytorch import Trainer
from lightning.pytorch.strategies import DDPStrategy
from lightning.pytorch.strategies.launchers import _MultiProcessingLauncher, _SubprocessScriptLauncher
from lightning.pytorch.utilities.exceptions import SIGTERMException


class LaunchingStrategy(DDPStrategy):
    """Launches processes as DDP does, and lets spawned or forked ones report back and stop cleanly on SIGTERM."""

    def report_to_parent(self) -> Any:
        """In the first spawned or forked process, return what the parent's `receive_child_report` gets."""

    def receive_child_report(self, report: Any) -> None:
        return None

    def _configure_launcher(self) -> None:
        super()._configure_launcher()
        if self.world_size == 1:
            self._launcher = None  # A launcher would leave variables in the environment that mislead later Trainers.
        elif isinstance(self._launcher, _MultiProcessingLauncher):
            self._launcher.__class__ = _RelayingLauncher

    def end_children_at_exit(self) -> None:
        """After an error, give the children time to report theirs, but leave none that hangs behind."""
        if isinstance(self._launcher, _SubprocessScriptLauncher):
            atexit.register(_end, self._launcher.procs, grace=5)


def _end(children: list[subprocess.Popen], grace: float) -> None:
    deadline = time.monotonic() + grace
    for child in children:
        with suppress(subprocess.TimeoutExpired):
            child.wait(max(0, deadline - time.monotonic()))
        child.kill()


class _RelayingLauncher(_MultiProcessingLauncher):
    """Passes a SIGTERM from the parent to the workers, and their clean stop back to the parent."""

    def launch(self, function: Callable, *args: Any, trainer: Trainer | None = None, **kwargs: Any) -> Any:
        if threading.current_thread() is not threading.main_thread():  # Only that one may set a handler.
            return super().launch(function, *args, trainer=trainer, **kwargs)
        previous = signal.signal(signal.SIGTERM, lambda number, _: self.kill(number))
        try:
            result = super().launch(partial(_until_terminated, function), *args, trainer=trainer, **kwargs)
        finally:
            signal.signal(signal.SIGTERM, previous or signal.SIG_DFL)
        if result is SIGTERMException:
            raise SIGTERMException
        return result

    def get_extra_results(self, trainer: Trainer) -> dict[str, Any]:
        return super().get_extra_results(trainer) | {"strategy": self._strategy.report_to_parent()}

    def update_main_process_results(self, trainer: Trainer, extra: dict[str, Any]) -> None:
        super().update_main_process_results(trainer, extra)
        self._strategy.receive_child_report(extra["strategy"])


def _until_terminated(function: Callable, *args: Any, **kwargs: Any) -> Any:
    """Run a worker's function. A clean stop is returned as the exception's class, so the worker does not fail."""
    signal.signal(signal.SIGTERM, signal.SIG_DFL)  # A forked worker inherits the parent's handler.
    try:
        return function(*args, **kwargs)
    except SIGTERMException:
        return SIGTERMException
