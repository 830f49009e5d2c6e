"""One training job: building its module and Trainer, running them, and recording how that ended."""

from pathlib import Path
from typing import Any, cast

import lightning as L
import torch
from lightning.pytorch.callbacks import ModelCheckpoint, ProgressBar
from lightning.pytorch.utilities.exceptions import SIGTERMException
from lightning.pytorch.utilities.model_helpers import is_overridden

from lightning_vrlm import DivergenceError
from lightning_vrlm.checkpoints.files import AtomicCheckpointIO
from lightning_vrlm.checkpoints.layout import as_argument
from lightning_vrlm.experiments.runs import builders, console, launch
from lightning_vrlm.experiments.runs.config import Settings
from lightning_vrlm.experiments.runs.deployment import Deployment
from lightning_vrlm.experiments.runs.progress import StepBar
from lightning_vrlm.experiments.runs.recorder import Recorder, RecorderLogger
from lightning_vrlm.experiments.runs.stopping import StopBeforeFirstStep, asked_to_stop
from lightning_vrlm.experiments.runs.summary import describe_run
from lightning_vrlm.experiments.runs.task_data import TaskData
from lightning_vrlm.experiments.runs.tasks.base import RecipeTask
from lightning_vrlm.optim import Method
from lightning_vrlm.privacy.releases import Release
from lightning_vrlm.problems.reweighting import Reweighting


class Job:
    """A task on a deployment. Building it finds what mistakes can be found before any process starts.

    Attributes:
        refusal: Why the job could not begin, if `run` has returned `launch.REFUSED`.
    """

    refusal = ""

    def __init__(self, settings: Settings, task: RecipeTask, deployment: Deployment) -> None:
        self.settings, self.task, self.deployment = settings, task, deployment
        graph, sites = deployment.agents(task)
        task.num_sites = sites[0].count
        self._agents = len(sites)  # Fewer than `num_sites` while a site is away.
        self._algorithm = task.algorithm = builders.Algorithm(settings)
        self.module = builders.module(settings, task)
        if isinstance(self.module, Reweighting):
            self.module.diagnose &= settings["diagnostics"]
        if settings["init_from"]:
            _start_from(settings["init_from"], self.module)
        deployment.place(self.module, len(graph))
        self._callbacks = task.callbacks()
        self._strategy = deployment.strategy(graph)
        self._data = TaskData(task, sites, settings["seed"])

    def describe(self) -> dict[str, Any]:
        """The keys of the summary that are known before the run."""
        return describe_run(self.settings, self._strategy.topology, self._agents)

    def announce(self) -> None:
        """Print what is about to run, on the processes that have a console."""
        if self.deployment.folder_per_process or launch.is_first():
            console.announce(self.settings, self.task.describe_data(), self._strategy.topology, self._agents)

    def run(self) -> int:
        """Train on this process, and return one of `launch`'s outcomes."""
        deployment = self.deployment
        summary = self.describe()
        folder, resume = deployment.locate()
        recorder = Recorder(folder, self.settings, summary, self.task, self._algorithm, deployment.folder_per_process)
        summary |= recorder.named(self.task.list_references())
        trainer = self._trainer(recorder)
        status, error = "failed", None
        try:
            self._train(trainer, recorder, resume)
            if self._strategy.gate.allows(Release.SCORES):
                error = trainer.strategy.broadcast(self.task.find_blow_up(summary))
            status = "diverged" if error else "finished"
            return launch.DIVERGED if error else launch.FINISHED
        except SIGTERMException:
            status, error = "interrupted", "Stopped before the first step, so there is nothing to resume."
            if trainer.global_step:
                error = f"Stopped at step {trainer.global_step}. Resume with {as_argument(folder.checkpoint)}"
            return launch.INTERRUPTED
        except DivergenceError as failure:
            status, error = "diverged", str(failure)
            return launch.DIVERGED
        except (ValueError, FileNotFoundError) as failure:
            error = console.explain(failure, self.settings)
            if recorder.begun or deployment.folder_per_process:
                raise
            self.refusal = error
            return launch.REFUSED
        except BaseException as failure:
            if isinstance(failure, RuntimeError) and trainer.global_step == 0 and asked_to_stop(trainer):
                status, error = "interrupted", None  # Another process has obeyed the signal first.
                return launch.INTERRUPTED
            if isinstance(failure, SystemExit):
                status, error = "interrupted", "Stopped at once, without saving."
            else:
                status, error = "failed", repr(failure)
            raise
        finally:
            deployment.conclude(trainer, recorder, status, error)

    def _train(self, trainer: L.Trainer, recorder: Recorder, resume: str | None) -> None:
        module, data = self.module, self._data
        validates = is_overridden("validation_step", module, L.LightningModule)
        if validates and self.settings["evaluate_untrained"] and not self.deployment.resumes:
            for scores in trainer.validate(module, data, verbose=False):
                recorder.untrained.update(scores)
        trainer.fit(module, data, ckpt_path=resume)
        recorder.begin(trainer)  # A resumed run may have had no step left.
        if refined := self.task.refine(module):
            cast("Method", trainer.optimizers[0]).take_parameters()
            recorder.summary["refined"] = True
        elif self._callbacks and self._strategy.current_fit:
            # A callback that averages weights leaves its result in the module, and the checkpoint must hold that.
            self._strategy.current_fit.adopt_module()
        trainer.save_checkpoint(recorder.folder.checkpoint)
        # The task's callbacks may have changed the weights too.
        if validates and (recorder.evaluated_at != trainer.global_step or refined or self._callbacks):
            trainer.validate(module, data, verbose=False)
        if data.tested_last:
            trainer.test(module, data, verbose=False)
        recorder.complete(*self.task.analyse(module))

    def _trainer(self, recorder: Recorder) -> L.Trainer:
        options = self.settings["trainer"]
        last = recorder.folder.checkpoint
        saving = ModelCheckpoint(
            last.parent,
            every_n_train_steps=self.settings["save_every_n_steps"],
            save_top_k=0,
            save_last=True,
            enable_version_counter=False,
        )
        callbacks = [recorder, *self._callbacks, *self.deployment.callbacks(recorder), saving, StopBeforeFirstStep()]
        if options["enable_progress_bar"] and not any(isinstance(each, ProgressBar) for each in self._callbacks):
            callbacks.append(StepBar(options["accumulate_grad_batches"], self.deployment.folder_per_process))
        return L.Trainer(
            strategy=self._strategy,
            callbacks=callbacks,
            logger=RecorderLogger(recorder),
            default_root_dir=last.parent,
            plugins=[_RequeueToLast(last), *self.deployment.environment()],
            **options,
        )


def _start_from(path: str, module: L.LightningModule) -> None:
    """Load a checkpoint's averaged weights into the module, for `init_from`."""
    weights = torch.load(path, weights_only=True, map_location="cpu")["state_dict"]
    if isinstance(module, Reweighting) and "y" in weights and weights["y"].shape != module.y.shape:
        weights["y"] = module.y  # Another problem: only the model carries over.
    module.load_state_dict(weights)


class _RequeueToLast(AtomicCheckpointIO):
    """Writes the checkpoint of a SLURM requeue to `last.ckpt`, in place of Lightning's `hpc_ckpt` file.

    Lightning would load an `hpc_ckpt` file in every later call, the final evaluation included.
    """

    def __init__(self, last: Path) -> None:
        self._last = last

    def save_checkpoint(self, checkpoint: dict[str, Any], path: Any, storage_options: Any = None) -> None:
        super().save_checkpoint(checkpoint, self._last if Path(path).name.startswith("hpc_ckpt_") else path)
