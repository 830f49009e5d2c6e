"""One training job."""

import math
import os
import sys
from pathlib import Path
from typing import Any

import lightning as L
from lightning.pytorch.callbacks import ModelCheckpoint
from lightning.pytorch.utilities.exceptions import SIGTERMException

from lightning_vrlm import DivergenceError, GossipStrategy, Topology
from lightning_vrlm.experiments.running import config, console, launch, parts
from lightning_vrlm.experiments.running.config import Settings
from lightning_vrlm.experiments.running.folder import RunFolder, continued
from lightning_vrlm.experiments.running.recorder import Recorder, RecorderLogger
from lightning_vrlm.network.placement import Placement
from lightning_vrlm.optim import Method
from lightning_vrlm.problems.reweighting import Reweighting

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
    """

    def __init__(self, settings: Settings) -> None:
        console.quieten()
        self.settings, self.topology = settings, parts.topology(settings)
        launch.fit_machine(settings["trainer"], len(self.topology))
        Placement(len(self.topology), launch.count(settings["trainer"]) * settings["trainer"]["num_nodes"])
        self.splits = parts.data(settings)
        self.train = parts.train_loader(settings, self.splits, len(self.topology))
        self.problem = parts.problem(settings, self.splits)
        self.summary = _describe(settings, self.problem, self.topology)

    def __reduce__(self) -> tuple[Any, ...]:
        return Job, (self.settings,)

    def announce(self) -> None:
        if os.environ.get("RANK", os.environ.get("SLURM_PROCID", "0")) == "0":
            console.announce(self.settings, self.summary["method"], self.splits, self.topology)


def run(job: Job, path: Path) -> int:
    """Train on this process, and return one of `launch`'s outcomes."""
    settings, splits, problem = job.settings, job.splits, job.problem
    loaders = parts.evaluation_loaders(settings, splits)
    problem.splits = list(loaders)
    path, restarted = continued(path)
    folder = RunFolder(path)
    resume = str(folder.checkpoint) if restarted and folder.checkpoint.exists() else settings["ckpt_path"]
    recorder = Recorder(folder, settings, job.summary, len(splits.train))
    trainer = _trainer(settings, job.topology, recorder)

    status, error = "failed", None
    try:
        if not resume:
            for scores in trainer.validate(problem, list(loaders.values()), verbose=False):
                recorder.untrained.update(scores)
        trainer.fit(problem, job.train, list(loaders.values()), ckpt_path=resume)
        recorder.begin(trainer)  # A resumed run may have had no step left.
        trainer.save_checkpoint(folder.checkpoint)
        if recorder.evaluated_at != trainer.global_step:
            trainer.validate(problem, list(loaders.values()), verbose=False)
        loss, untrained = recorder.summary.get("train/loss", 0), math.log(len(splits.classes))
        status = "finished" if loss <= 10 * untrained else "diverged"
        if status == "diverged":
            error = f"The training loss blew up to {loss:.3g}. Lower `algorithm.lr_primal` or `algorithm.lr_dual`."
        return launch.FINISHED
    except SIGTERMException:
        status, error = "interrupted", f"Stopped by SIGTERM. Resume with ckpt_path={folder.checkpoint}"
        return launch.INTERRUPTED
    except DivergenceError as failure:
        status, error = "diverged", str(failure)
        return launch.DIVERGED
    except (ValueError, FileNotFoundError) as failure:
        error = str(failure)
        if recorder.begun:
            raise
        return launch.REFUSED
    except BaseException as failure:
        status, error = "interrupted" if isinstance(failure, SystemExit) else "failed", repr(failure)
        raise
    finally:
        recorder.end(status, error, splits.classes)
        if trainer.is_global_zero and "status" in recorder.summary:
            console.conclude(recorder.summary, folder.path)
        if error and trainer.local_rank == 0:
            print(error if status == "interrupted" else f"Error: {error}", file=sys.stderr, flush=True)


def _trainer(settings: Settings, topology: Topology, recorder: Recorder) -> L.Trainer:
    saving = ModelCheckpoint(
        recorder.folder.checkpoint.parent,
        every_n_train_steps=settings["save_every_n_steps"],
        save_top_k=0,
        save_last=True,
        enable_version_counter=False,
    )
    bar = [console.StepBar()] if settings["trainer"]["enable_progress_bar"] else []
    return L.Trainer(
        strategy=GossipStrategy(topology, **settings["strategy"]),
        callbacks=[recorder, saving, *bar],
        logger=RecorderLogger(recorder),
        default_root_dir=recorder.folder.path,
        **settings["trainer"],
    )


def _describe(settings: Settings, problem: Reweighting, topology: Topology) -> dict[str, Any]:
    method: Method = problem.configure_optimizers()["optimizer"]
    algorithm = settings["algorithm"]
    name, space, variant = method.label.partition(" ")
    dual = method.param_groups[-1]
    return {
        "experiment": settings["name"],
        "algorithm": algorithm["name"],
        "method": _BASELINES.get(algorithm["name"]) or _NAMES.get(name, name) + space + variant,
        "mix_dual": algorithm.get("mix_dual"),
        "partition": settings["partition"]["name"],
        "topology": topology.name,
        "agents": len(topology),
        "rho": topology.rho,
        "processes": launch.count(settings["trainer"]) * settings["trainer"]["num_nodes"],
        "seed": settings["seed"],
        "max_steps": settings["trainer"]["max_steps"],
        "lr_primal": method.param_groups[0]["initial_lr"],
        "lr_dual": None if dual.get("automatic") else dual["initial_lr"],
        "settings": config.decisive(settings),
    }
