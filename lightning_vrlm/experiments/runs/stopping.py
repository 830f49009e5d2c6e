"""Stopping a job by a signal or Ctrl-C."""

import os
import signal
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, cast

from lightning.pytorch import Callback, Trainer
from lightning.pytorch.utilities.exceptions import SIGTERMException
from typing_extensions import override

from lightning_vrlm import GossipStrategy


def asked_to_stop(trainer: Trainer) -> bool:
    return trainer.received_sigterm or cast("GossipStrategy", trainer.strategy).stop_requested


class StopBeforeFirstStep(Callback):
    """Obeys a SIGTERM at once until the first step has ended, since there is nothing to save before then."""

    def on_agents_progress(self, trainer: Trainer, *_: Any) -> None:
        if trainer.global_step == 0 and asked_to_stop(trainer):
            raise SIGTERMException

    @override
    def on_validation_batch_end(self, trainer: Trainer, *args: Any, **kwargs: Any) -> None:
        self.on_agents_progress(trainer)


@contextmanager
def gentle_interrupt(terminate: Callable[[], None]) -> Iterator[list[int]]:
    """Within the block, the first Ctrl-C calls `terminate` to make the job save and stop, and the second ends it.

    It yields a list, to which each interrupt is added.
    """
    received: list[int] = []

    def handle(number: int, _: object) -> None:
        received.append(number)
        if len(received) > 1:
            raise KeyboardInterrupt
        os.write(2, b"\nStopping. Press Ctrl-C again to stop at once, without saving.\n")
        terminate()

    previous = signal.signal(signal.SIGINT, handle)
    try:
        yield received
    finally:
        signal.signal(signal.SIGINT, previous)
