"""Timing a run, and writing its metrics to the run folder and to W&B."""

import time
from collections import defaultdict
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from lightning.pytorch import Callback, LightningModule, Trainer
from lightning.pytorch.loggers import Logger
from typing_extensions import override

from lightning_vrlm import GossipStrategy
from lightning_vrlm.experiments.reporting.settings import GIVEN
from lightning_vrlm.experiments.runs import config, launch, resuming
from lightning_vrlm.experiments.runs.builders import Algorithm
from lightning_vrlm.experiments.runs.config import Settings
from lightning_vrlm.experiments.runs.folder import RunFolder
from lightning_vrlm.experiments.runs.summary import describe_method, describe_probe
from lightning_vrlm.experiments.runs.tasks.base import RecipeTask
from lightning_vrlm.plugin.ordinary_fit import OrdinaryFit
from lightning_vrlm.problems.reweighting import Reweighting
from lightning_vrlm.rules import Fact, refuse

if TYPE_CHECKING:
    from lightning_vrlm.experiments.reporting.tracking import WandbRun


class Recorder(Callback):
    """Stamps each row of metrics with the step, the epochs of samples drawn, the bytes sent and the training time.

    Args:
        everywhere: Whether every process keeps a folder, not only the first.

    Attributes:
        begun: Whether the run has passed its checks and begun.
        summary: What describes the run, and the latest value of each metric.
        evaluated_at: The step of the last evaluation.
        untrained: The scores before the first step, with which the curves begin.
        scores: The names of the metrics that validation and testing have logged.
    """

    def __init__(
        self,
        folder: RunFolder,
        settings: Settings,
        summary: dict[str, Any],
        task: RecipeTask,
        algorithm: Algorithm,
        everywhere: bool,
    ) -> None:
        self.folder, self.summary = folder, summary
        self.evaluated_at = -1
        self.untrained: dict[str, float] = {}
        self.begun = False
        self._everywhere = everywhere
        self.scores: dict[str, None] = {}
        self._settings, self.task, self._algorithm = settings, task, algorithm
        self._private = "privacy" in settings
        several = everywhere or launch.processes(settings["trainer"]) > 1
        # Under DP, processes do not add up their metrics, so each one's cover only its own data.
        self._own = self._private and several and not task.pool_evaluation()
        self._data = None if self._private else task.fingerprint_data()
        self._saved: dict[str, Any] | None = None
        # The summary's own keys. A metric with one of these names gets the prefix `logged/`.
        self._reserved = {
            "status",
            "error",
            "steps",
            "seconds_per_step",
            "format_version",
            "site",
            "attendance",
            "absences",
            "probe",
            "refined",
            "model_sites",
            "run",
            "result",
            "releases",
        }
        self._evaluating = False
        self._means: dict[str, float] = {}  # An ordinary module's training metrics, averaged over all agents.
        self._epoch_values: dict[str, float] | None = None  # What a user's task logs at an evaluation's end.
        self._trainer: Trainer | None = None  # It is set only in a process that writes a folder.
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
        self._saved = state_dict
        self._seconds = state_dict["seconds"]
        self._tracker_id = state_dict["wandb_id"]

    @override
    def on_fit_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        """Describe the method now, when the optimizers exist and no checkpoint has changed them yet."""
        used = self._algorithm.used
        refuse({Fact.OWN_OPTIMIZER: not used, Fact.ALGORITHM_OPTION: self._settings.get("algorithm_named")})
        self.summary |= describe_method(trainer.optimizers, self._settings["algorithm"]["name"] if used else None)
        self.summary["settings"] = config.in_use(self.summary["settings"], used)
        self.summary["step_sizes"] = self.summary["step_sizes"] if used else GIVEN
        self._reserved |= self.summary.keys()
        if self._saved:
            resuming.reconcile(self.summary, self._saved)

    def begin(self, trainer: Trainer) -> None:
        """Start the run folder and the W&B run. Further calls do nothing.

        Call it only once every check has passed and any checkpoint has been accepted, since it changes the folder.
        """
        if self.begun:
            return
        self.begun = True
        if not (trainer.is_global_zero or self._everywhere):
            return
        self._trainer = trainer
        self.folder.begin(Path(trainer.ckpt_path) if trainer.ckpt_path else None, trainer.global_step)
        self.folder.summarize({**self.summary, "status": "running", "steps": trainer.global_step})
        for name, text in self.task.export_files().items():
            self.folder.write(name, text)
        options = dict(self._settings["logger"])
        if options.pop("name") == "wandb":
            from lightning_vrlm.experiments.reporting.tracking import WandbRun

            self._tracker = WandbRun(self.folder.path, self.summary, self._settings, run_id=self._tracker_id, **options)
            self._tracker_id = self._tracker.id
            self._tracker.log_graph(_strategy(trainer).topology.draw())

    @override
    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._algorithm.extend_schedule()
        self.begin(trainer)

    @override
    def on_train_epoch_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        scores, self.untrained = self.untrained, {}
        if scores and trainer.global_step == 0:
            self._row = {}
            measures = pl_module.diagnostics() if isinstance(pl_module, Reweighting) and pl_module.diagnoses else {}
            self._write(self.named(scores) | measures)

    @override
    def on_train_batch_start(self, *args: Any) -> None:
        self._since = self._since or time.perf_counter()

    @override
    def on_train_batch_end(self, trainer: Trainer, pl_module: LightningModule, *args: Any) -> None:
        self._evaluating = False
        every = self._settings["trainer"]["log_every_n_steps"]
        fit = _strategy(trainer).current_fit
        if isinstance(fit, OrdinaryFit) and every and trainer.global_step % every == 0:
            self._count(trainer)  # A MinimaxModule logs the counts, and its means over the agents, itself.
            team = _strategy(trainer).gate.team_for_metrics()
            # A metric's sum is under (key, False), and the number of agents that logged it under (key, True).
            own = defaultdict[tuple[str, bool], float](float)
            for metrics in fit.metrics_by_agent():
                for key, value in metrics.items():
                    own[key, False] += value
                    own[key, True] += 1
            sums = team.add_up(own, team.poll(team.summands(own)))
            self._means = {key: sums[key, False] / sums[key, True] for key, _ in sums}

    @override
    def on_validation_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._epoch_values = {} if "task" in self._settings else None

    @override
    def on_validation_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        """Refuse a metric of a user's task that differs between the processes.

        What a step logs is reduced over the processes, but what a hook logs at the epoch's end is not.
        """
        values, self._epoch_values = self._epoch_values, None
        if values is None:
            return
        first, *others = _strategy(trainer).gate.team_for_metrics().gather(values)
        for key in first:
            if not all(np.isclose(first[key], other.get(key, first[key]), equal_nan=True) for other in others):
                raise ValueError(
                    f"The module logs {key!r} from the rows of one process alone. Log it in the step, use a metric "
                    "from torchmetrics, or first join the processes' rows with `self.trainer.strategy.team.gather`."
                )

    on_test_epoch_end, on_test_end = on_validation_epoch_end, on_validation_end

    @override
    def on_validation_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._pause()
        if self.begun and not trainer.sanity_checking:
            self.evaluated_at = trainer.global_step
            self._evaluating = True
            self._count(trainer)

    @override
    def on_test_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self.on_validation_start(trainer, pl_module)

    @override
    def on_train_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._pause()

    def _pause(self) -> None:
        self._seconds, self._since = self.seconds, None

    def _count(self, trainer: Trainer) -> None:
        self._row |= {f"count/{name}": count for name, count in _strategy(trainer).counters().items()}

    def named(self, metrics: dict[str, float]) -> dict[str, float]:
        """The metrics under the names with which they are recorded.

        A name that the summary uses itself gets the prefix `logged/`. A metric that covers only this process's data
        gets the prefix `own/`, so that it does not pass for that of all agents.
        """
        found = {f"logged/{k}" if k in self._reserved else k: v for k, v in metrics.items() if k != "epoch"}
        return {f"own/{k}" if self._own and not k.startswith(("count/", "method/")) else k: v for k, v in found.items()}

    def add(self, metrics: dict[str, float]) -> None:
        """Add logged metrics to the row that `flush` will write next."""
        if not self._evaluating:
            metrics = {key: self._means.get(key, value) for key, value in metrics.items()}
            self._means = {}
        named = self.named(metrics)
        self._row |= named
        if self._epoch_values is not None:
            self._epoch_values |= named
        if self._evaluating:
            self.scores |= dict.fromkeys(named)

    def complete(self, metrics: dict[str, float], files: dict[str, str]) -> None:
        """Add what the task has found at the end, without replacing what validation has logged."""
        self.flush()
        # The AUROC is the exception: between sites, the analysis's masked bins give a more exact value.
        kept = self.scores.keys() - {"test/auroc"}
        self._row = {key: value for key, value in self.named(metrics).items() if key not in kept}
        self.flush()
        if self._trainer:
            for name, text in files.items():
                self.folder.write(name, text)

    def flush(self) -> None:
        """Write the pending row of metrics, and keep its values in the summary."""
        row, self._row = self._row, {}
        if row and self._trainer is not None:
            self.summary.update(row)
            self._write(row)

    def _write(self, row: dict[str, float]) -> None:
        if self._trainer is None:
            return
        fit = _strategy(self._trainer).current_fit
        sizes = fit.agents.sizes if fit else ()
        samples = 0 if None in sizes else sum(filter(None, sizes))  # A stream has no epochs.
        stamp = {
            "step": self._trainer.global_step,
            **({"progress/epochs": self.summary.get("count/samples", 0) / samples} if samples else {}),
            "progress/bytes": self.summary.get("count/bytes", 0),
            "progress/seconds": self.seconds,
        }
        self.summary.update({key: value for key, value in stamp.items() if key != "step"})
        self.folder.append(stamp | row)
        if self._tracker:
            self._tracker.log(stamp | row)

    def end(self, status: str, error: str | None) -> None:
        """Write the final summary, and close the W&B run."""
        if self._trainer is None:
            return
        self.flush()
        steps = self._trainer.global_step
        self.summary.update(status=status, steps=steps, seconds_per_step=self.seconds / max(steps, 1))
        self.summary |= describe_probe(self._trainer.optimizers)
        if self._private:
            self.summary |= {f"privacy/{key}": value for key, value in _strategy(self._trainer).privacy_spent().items()}
            self.summary["privacy/delta"] = self._settings["privacy"]["delta"]
        if error:
            self.summary["error"] = error
        try:
            self.folder.summarize(self.summary)
        finally:
            if self._tracker:
                self._tracker.finish(self.summary, self.task.list_classes())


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
