"""One training job."""

import math
import os
import sys
from pathlib import Path
from typing import Any

import lightning as L
from lightning.pytorch.callbacks import ModelCheckpoint
from lightning.pytorch.plugins.environments import ClusterEnvironment
from lightning.pytorch.utilities.exceptions import SIGTERMException

from lightning_vrlm import STORM, DivergenceError, GossipStrategy
from lightning_vrlm.experiments.running import config, console, launch, parts
from lightning_vrlm.experiments.running.config import Settings
from lightning_vrlm.experiments.running.folder import RunFolder, continued
from lightning_vrlm.experiments.running.progress import StepBar
from lightning_vrlm.experiments.running.recorder import Recorder, RecorderLogger
from lightning_vrlm.experiments.running.stopping import StopEarly, asked_to_stop
from lightning_vrlm.network.changing import Graph
from lightning_vrlm.network.placement import Placement
from lightning_vrlm.optim import Method
from lightning_vrlm.plugin.checkpoints import AtomicCheckpointIO, as_argument

# The usual names for methods with their own estimators, and for the baselines that freeze the dual.
_NAMES = {
    "AdaptiveVRLM-STORM": "AdaptiveVRLM",
    "DMHSGD-STORM": "DM-HSGD",
    "GTSRVR-SPIDER": "GT-SRVR",
    "GTDA": "GT-DA",
    "DGDMax": "D-GDMax",
    "DREAM-LooplessSPIDER": "DREAM",
    "PRECISION-SPIDER": "PRECISION",
}
_BASELINES = {"erm": "ERM", "adam": "ERM with tracked Adam"}


class Job:
    """The parts that the settings describe. Building them finds what mistakes can be found before any process starts.

    A forked process shares them. A spawned one builds its own, so that no tensor goes through shared memory.

    Attributes:
        autonomous: Whether each process has a folder, a console and a fate of its own.
    """

    autonomous = False

    def __init__(self, settings: Settings) -> None:
        console.quieten()
        self.settings, self.splits = settings, parts.data(settings)
        graph, self.samples = parts.topology(settings, self.splits), len(self.splits.train)
        launch.fit_machine(settings["trainer"], len(graph))
        Placement(len(graph), launch.count(settings["trainer"]) * settings["trainer"]["num_nodes"])
        self.train = parts.train_loader(settings, self.splits, len(graph))
        self._assemble(graph)

    def _assemble(self, graph: Graph) -> None:
        self.graph, self.topology = graph, parts.strategy(self.settings, graph).topology  # The second loses links.
        self.problem = parts.problem(self.settings, self.splits, self.samples)
        self.method: Method = self.problem.configure_optimizers()["optimizer"]
        self.summary = _describe(self.settings, self.method, self.topology)

    def __reduce__(self) -> tuple[Any, ...]:
        return Job, (self.settings,)

    def announce(self) -> None:
        if self.autonomous or os.environ.get("RANK", os.environ.get("SLURM_PROCID", "0")) == "0":
            console.announce(self.settings, self.summary["method"], self.splits, self.topology)

    def locate(self, path: Path) -> tuple[RunFolder, str | None]:
        """The folder to write to, and the checkpoint to resume."""
        path, restarted = continued(path)
        folder = RunFolder(path)
        return folder, str(folder.checkpoint) if restarted and folder.checkpoint.exists() else self.settings[
            "ckpt_path"
        ]

    def strategy(self) -> GossipStrategy:
        return parts.strategy(self.settings, self.graph)

    def environment(self) -> list[ClusterEnvironment]:
        return launch.environment(self.settings["trainer"])

    def evaluation_loaders(self) -> dict[str, Any]:
        return parts.evaluation_loaders(self.settings, self.splits)

    def callbacks(self, recorder: Recorder) -> list[L.Callback]:
        return []

    def conclude(self, trainer: L.Trainer, recorder: Recorder, status: str, error: str | None) -> None:
        recorder.end(status, error, self.splits.classes)
        if "status" in recorder.summary:
            console.conclude(recorder.summary, recorder.folder.path, recorder.folder.checkpoint.exists())
        if error and trainer.local_rank == 0:
            print(error if status == "interrupted" else f"Error: {error}", file=sys.stderr, flush=True)


def run(job: Job, path: Path) -> int:
    """Train on this process, and return one of `launch`'s outcomes."""
    settings, splits, problem, loaders = job.settings, job.splits, job.problem, job.evaluation_loaders()
    problem.splits, problem.diagnose = list(loaders), settings["diagnostics"]
    folder, resume = job.locate(path)
    recorder = Recorder(folder, settings, job.summary, splits, job.samples, job.autonomous)
    trainer = _trainer(job, recorder)

    status, error = "failed", None
    try:
        if not (resume if job.autonomous else settings["ckpt_path"]):  # Of a restart, only the leader knows.
            for scores in trainer.validate(problem, list(loaders.values()), verbose=False):
                recorder.untrained.update(scores)
        trainer.fit(problem, job.train, list(loaders.values()), ckpt_path=resume)
        recorder.begin(trainer)  # A resumed run may have had no step left.
        trainer.save_checkpoint(folder.checkpoint)
        if recorder.evaluated_at != trainer.global_step:
            trainer.validate(problem, list(loaders.values()), verbose=False)
        loss = trainer.strategy.broadcast(recorder.summary.get("train/loss", recorder.summary.get("test/loss", 0)))
        untrained = math.log(len(splits.classes)) if splits.classes else 1  # A regression's targets are scaled.
        status = "finished" if loss <= 10 * untrained else "diverged"
        if status == "diverged":
            error = f"The loss blew up to {loss:.3g}. Lower `algorithm.lr_primal` or `algorithm.lr_dual`."
        return launch.FINISHED if status == "finished" else launch.DIVERGED
    except SIGTERMException:
        status, error = "interrupted", "Stopped before the first step, so there is nothing to resume."
        if trainer.global_step:
            error = f"Stopped at step {trainer.global_step}. Resume with {as_argument(folder.checkpoint)}"
        return launch.INTERRUPTED
    except DivergenceError as failure:
        status, error = "diverged", str(failure)
        return launch.DIVERGED
    except (ValueError, FileNotFoundError) as failure:
        error = str(failure)
        if recorder.begun or job.autonomous:
            raise
        return launch.REFUSED
    except BaseException as failure:
        if isinstance(failure, RuntimeError) and trainer.global_step == 0 and asked_to_stop(trainer):
            status, error = "interrupted", None  # Another process has obeyed the signal first.
            return launch.INTERRUPTED
        status, error = "interrupted" if isinstance(failure, SystemExit) else "failed", repr(failure)
        if status == "interrupted":
            error = "Stopped at once, without saving."
        raise
    finally:
        job.conclude(trainer, recorder, status, error)


class _RequeueToLast(AtomicCheckpointIO):
    """Under SLURM, Lightning would load an `hpc_ckpt` file in every later call, the final evaluation included."""

    def __init__(self, last: Path) -> None:
        self._last = last

    def save_checkpoint(self, checkpoint: dict[str, Any], path: Any, storage_options: Any = None) -> None:
        super().save_checkpoint(checkpoint, self._last if Path(path).name.startswith("hpc_ckpt_") else path)


def _trainer(job: Job, recorder: Recorder) -> L.Trainer:
    settings, topology = job.settings, job.topology
    saving = ModelCheckpoint(
        recorder.folder.checkpoint.parent,
        every_n_train_steps=settings["save_every_n_steps"],
        save_top_k=0,
        save_last=True,
        enable_version_counter=False,
    )
    processes = launch.count(settings["trainer"]) * settings["trainer"]["num_nodes"]
    one_point = getattr(getattr(job.method, "estimator", STORM(1)), "beta", 0) == 1
    samples = len(Placement(len(topology), processes).local) * settings["data"]["batch_size"] * (1 if one_point else 2)
    bar = [StepBar(samples * settings["trainer"]["accumulate_grad_batches"], job.autonomous)] * settings["trainer"][
        "enable_progress_bar"
    ]
    return L.Trainer(
        strategy=job.strategy(),
        callbacks=[recorder, *job.callbacks(recorder), saving, StopEarly(), *bar],
        logger=RecorderLogger(recorder),
        default_root_dir=recorder.folder.checkpoint.parent,
        plugins=[_RequeueToLast(recorder.folder.checkpoint), *job.environment()],
        **settings["trainer"],
    )


def _describe(settings: Settings, method: Method, topology: Graph) -> dict[str, Any]:
    algorithm = settings["algorithm"]
    name, space, variant = method.label.partition(" ")
    dual, unnamed = method.param_groups[-1], settings["topology"]["name"] == "default"
    return {
        "experiment": settings["name"],
        "algorithm": algorithm["name"],
        "method": _BASELINES.get(algorithm["name"]) or _NAMES.get(name, name) + space + variant,
        "mix_dual": algorithm.get("mix_dual"),
        "partition": settings["partition"]["name"],
        "topology": topology.name,
        **{key: settings["strategy"][key] for key in ("compression", "gossip_every_n_steps", "link_loss")},
        "agents": len(topology),
        "rho": topology.rho,
        "processes": launch.count(settings["trainer"]) * settings["trainer"]["num_nodes"],
        "seed": settings["seed"],
        "max_steps": settings["trainer"]["max_steps"],
        "lr_primal": method.param_groups[0]["initial_lr"],
        "lr_dual": None if (unit := dual.get("lr_dual", 1)) is None else unit * dual["initial_lr"],
        "settings": config.decisive(settings) | ({"topology.name": topology.name} if unnamed else {}),
    }
