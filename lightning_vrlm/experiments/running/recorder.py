"""Timing a run, and writing its metrics to the run folder and to W&B."""

import time
from pathlib import Path
from typing import TYPE_CHECKING, Any

from lightning.pytorch import Callback, LightningModule, Trainer
from lightning.pytorch.loggers import Logger
from typing_extensions import override

from lightning_vrlm import GossipStrategy
from lightning_vrlm.experiments.datasets import Splits
from lightning_vrlm.experiments.running import resuming
from lightning_vrlm.experiments.running.config import Settings
from lightning_vrlm.experiments.running.folder import RunFolder

if TYPE_CHECKING:
    from lightning_vrlm.experiments.reporting.tracking import WandbRun


class Recorder(Callback):
    """Stamps each row of metrics with the step, the epochs of samples drawn, the bytes sent and the training time.

    Args:
        samples: The training samples of all agents.
        everywhere: Whether every process keeps a folder, not only the first.

    Attributes:
        summary: What describes the run, and the latest value of each metric.
        evaluated_at: The step of the last evaluation.
        untrained: The scores before the first step, with which the curves begin.
    """

    def __init__(
        self,
        folder: RunFolder,
        settings: Settings,
        summary: dict[str, Any],
        splits: Splits,
        samples: int,
        everywhere: bool,
    ) -> None:
        self.folder, self.summary = folder, summary
        self.evaluated_at = -1
        self.untrained: dict[str, float] = {}
        self.begun, self._everywhere = False, everywhere
        self._settings, self._samples = settings, samples
        self._encoding = getattr(splits, "encoding", None)
        self._data = resuming.describe_data(splits)
        self._trainer: Trainer | None = None
        self._row: dict[str, float] = {}
        self._seconds = 0.0
        self._since: float | None = None
        self._tracker: WandbRun | None = None
        self._tracker_id: str | None = None

    @property
    def seconds(self) -> float:
        """Wall time of training, without start-up and evaluation."""
        return self._seconds + (0 if self._since is None else time.perf_counter() - self._since)

    @override
    def state_dict(self) -> dict[str, Any]:
        described = {key: self.summary[key] for key in ("method", "seed", "lr_primal", "lr_dual", "settings")}
        return {"seconds": self.seconds, "wandb_id": self._tracker_id, "data": self._data, **described}

    @override
    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        resuming.require_same_data(self._data, state_dict.get("data"))
        resuming.reconcile(self.summary, state_dict)
        self._seconds, self._tracker_id = state_dict["seconds"], state_dict["wandb_id"]

    def begin(self, trainer: Trainer) -> None:
        """Touch the folder only once every check has passed and any checkpoint has been accepted."""
        first, self.begun = not self.begun, True
        if not first or not (trainer.is_global_zero or self._everywhere):
            return
        self._trainer = trainer
        self.folder.begin(Path(trainer.ckpt_path) if trainer.ckpt_path else None, trainer.global_step)
        self.folder.summarize({**self.summary, "status": "running", "steps": trainer.global_step})
        if self._encoding:
            self.folder.store(self._encoding)
        options = dict(self._settings["logger"])
        if options.pop("name") == "wandb":
            from lightning_vrlm.experiments.reporting.tracking import WandbRun

            self._tracker = WandbRun(self.folder.path, self.summary, self._settings, run_id=self._tracker_id, **options)
            self._tracker_id = self._tracker.id
            self._tracker.log_graph(_strategy(trainer).topology.draw())

    @override
    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self.begin(trainer)

    @override
    def on_train_epoch_start(self, trainer: Trainer, pl_module: Any) -> None:
        scores, self.untrained = self.untrained, {}
        if scores and trainer.global_step == 0:
            self._row = {}
            self._write(scores | (pl_module.diagnostics() if pl_module.diagnose else {}))

    @override
    def on_train_batch_start(self, *args: Any) -> None:
        self._since = self._since or time.perf_counter()

    @override
    def on_validation_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._pause()
        if self.begun and not trainer.sanity_checking:
            self.evaluated_at = trainer.global_step
            self.add({f"count/{name}": count for name, count in _strategy(trainer).counters().items()})

    @override
    def on_train_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._pause()

    def _pause(self) -> None:
        self._seconds, self._since = self.seconds, None

    def add(self, metrics: dict[str, float]) -> None:
        self._row.update({key: value for key, value in metrics.items() if key != "epoch"})

    def flush(self) -> None:
        row, self._row = self._row, {}
        if row and self._trainer is not None:
            self.summary.update(row)
            self._write(row)

    def _write(self, row: dict[str, float]) -> None:
        if self._trainer is None:
            return
        stamp = {
            "step": self._trainer.global_step,
            "progress/epochs": self.summary.get("count/samples", 0) / self._samples,
            "progress/bytes": self.summary.get("count/bytes", 0),
            "progress/seconds": self.seconds,
        }
        self.summary.update({key: value for key, value in stamp.items() if key != "step"})
        self.folder.append(stamp | row)
        if self._tracker:
            self._tracker.log(stamp | row)

    def end(self, status: str, error: str | None, classes: list[str]) -> None:
        if self._trainer is None:
            return
        self.flush()
        steps = self._trainer.global_step
        self.summary.update(status=status, steps=steps, seconds_per_step=self.seconds / max(steps, 1))
        if error:
            self.summary["error"] = error
        try:
            self.folder.summarize(self.summary)
        finally:
            if self._tracker:
                self._tracker.finish(self.summary, classes)


class RecorderLogger(Logger):
    """Hands what Lightning logs to the recorder."""

    def __init__(self, recorder: Recorder) -> None:
        super().__init__()
        self._recorder = recorder

    @property
    @override
    def name(self) -> str:
        return "run"

    @property
    @override
    def version(self) -> int:
        return 0

    @override
    def log_metrics(self, metrics: dict[str, float], step: int | None = None) -> None:
        self._recorder.add(metrics)

    @override
    def log_hyperparams(self, *args: Any, **kwargs: Any) -> None:
        """The summary holds the settings."""

    @override
    def save(self) -> None:
        self._recorder.flush()


def _strategy(trainer: Trainer) -> GossipStrategy:
    assert isinstance(trainer.strategy, GossipStrategy)
    return trainer.strategy
