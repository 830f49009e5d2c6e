"""The progress bar of a job, which shows one line for the whole run."""

import statistics
import sys
import time
from collections import deque
from typing import Any, cast

from lightning.pytorch import LightningModule, Trainer
from lightning.pytorch.callbacks import ProgressBar
from tqdm import tqdm
from typing_extensions import override

from lightning_vrlm import STORM, GossipStrategy
from lightning_vrlm.data.draws import leaves


class StepBar(ProgressBar):
    """One line for the whole run: the step, the time left, and how far the work within a long step has got.

    Args:
        batches_per_step: The mini-batches that an agent takes in a step, for a first estimate of the time.
        everywhere: Whether every process shows a bar, not only the first.
    """

    def __init__(self, batches_per_step: int, everywhere: bool = False) -> None:
        super().__init__()
        self._everywhere = everywhere
        self._enabled = True
        self._batches_per_step = batches_per_step
        self._bar: tqdm | None = None
        # The work under way within a step or an evaluation: its description, its examples so far, and its start.
        self._work = ""
        self._samples = 0
        self._work_began = 0.0
        self._step_began = self._shown_at = 0.0
        self._step_seconds: deque[float] = deque(maxlen=100)
        self._estimate: float | None = None
        self._scores = ""
        self._first_step = 0  # It stays 0 until training starts.

    @override
    def disable(self) -> None:
        self._enabled = self._everywhere

    @override
    def enable(self) -> None:
        self._enabled = True

    def on_agents_progress(self, trainer: Trainer, work: str, samples: int) -> None:
        """Called by the plug-in for each mini-batch within a step or a pass over the training data."""
        name = "gradients of" if work == "gradient" else "a pass over the training data, at"
        if name != self._work:
            self._begin_work(name)
        elif work == "gradient" and not self._step_seconds:  # The first step may hold a large batch.
            # Variance reduction evaluates each batch at two points, and plain stochastic gradients at one.
            estimator = getattr(trainer.optimizers[0], "estimator", STORM(1))
            points = 1 if getattr(estimator, "beta", 0) == 1 else 2
            agents = len(cast("GossipStrategy", trainer.strategy).team.placement.local)
            per_step = agents * self._batches_per_step * points * samples
            self._estimate = (time.monotonic() - self._work_began) / max(self._samples, 1) * per_step
        self._show(trainer)
        self._samples += samples

    @override
    def on_validation_batch_start(
        self, trainer: Trainer, pl_module: LightningModule, batch: Any, batch_idx: int, dataloader_idx: int = 0
    ) -> None:
        if self._work != "evaluation, at":
            self._begin_work("evaluation, at")
        self._show(trainer)
        self._samples += next((len(leaf) for leaf in leaves(batch) if getattr(leaf, "ndim", 0)), 0)

    @override
    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._first_step = trainer.global_step + 1
        self._work = self._scores = ""
        self._show(trainer, now=True)

    @override
    def on_train_batch_start(self, *args: Any) -> None:
        self._step_began = time.monotonic()
        self._work = ""

    @override
    def on_train_batch_end(self, trainer: Trainer, *args: Any) -> None:
        if trainer.global_step > self._first_step:
            self._step_seconds.append(time.monotonic() - self._step_began)
        self._work = ""
        self._show(trainer)

    @override
    def on_validation_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        metrics = trainer.callback_metrics
        self._work = ""
        if "test/accuracy" in metrics and "test/worst_class_accuracy" in metrics:
            accuracy, worst = float(metrics["test/accuracy"]), float(metrics["test/worst_class_accuracy"])
            self._scores = f"test accuracy {accuracy:.1%}, worst class {worst:.1%}"
        elif "test/rmse" in metrics:
            self._scores = f"test RMSE {float(metrics['test/rmse']):.4g}"
        if self._bar is not None and trainer.global_step == trainer.max_steps:
            self._show(trainer, now=True)

    @override
    def on_train_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if self._bar is not None and self._bar.n != trainer.global_step:
            self._show(trainer, now=True)

    @override
    def teardown(self, *args: Any, **kwargs: Any) -> None:
        if self._first_step:
            self.on_exception()

    @override
    def on_exception(self, *args: Any) -> None:
        if self._bar is not None:
            self._bar.close()
        self._bar = None
        self._enabled = False

    def _begin_work(self, description: str) -> None:
        self._work = description
        self._samples = 0
        self._work_began = time.monotonic()

    def _show(self, trainer: Trainer, now: bool = False) -> None:
        """Draw the bar. Unless `now`, at most five times a second in a terminal, and every 10 seconds in a log."""
        moment = time.monotonic()
        if not self._enabled or not (now or moment - self._shown_at > (0.2 if sys.stdout.isatty() else 10)):
            return
        slow = self._work and moment - self._work_began > 1
        if not (slow or self._first_step):  # A resumed run does not know its step yet.
            return
        self._shown_at = moment
        per_step = statistics.fmean(self._step_seconds) if self._step_seconds else self._estimate
        left = "" if per_step is None else f", {_duration(per_step * (trainer.max_steps - trainer.global_step))} left"
        note = f"{self._work} {self._samples:,} samples" if slow else self._scores
        text = left + (f"; {note}" if note else "")
        if self._bar is None:
            layout = "{percentage:3.0f}%|{bar:20}| step {n_fmt}/{total_fmt}{desc}"
            self._bar = tqdm(
                None, text, trainer.max_steps, file=sys.stdout, initial=trainer.global_step, bar_format=layout
            )
        else:
            self._bar.n = trainer.global_step
            self._bar.set_description_str(text)


def _duration(seconds: float) -> str:
    for unit, length in (("days", 86400), ("hours", 3600), ("minutes", 60)):
        if seconds >= 2 * length:
            return f"about {seconds / length:.0f} {unit}"
    return f"{seconds:.0f} s"
