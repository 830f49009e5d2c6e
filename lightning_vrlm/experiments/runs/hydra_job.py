"""The job of one Hydra config, alone or in a sweep."""

import io
import json
import math
import sys
import tempfile
from collections.abc import Callable
from contextlib import redirect_stderr, redirect_stdout, suppress
from functools import partial
from pathlib import Path
from typing import Any

import torch
from hydra.core.hydra_config import HydraConfig
from hydra.types import RunMode
from omegaconf import DictConfig

from lightning_vrlm.experiments.reporting.settings import REFUSED
from lightning_vrlm.experiments.runs import builders, config, console, job, launch, resuming, tuning
from lightning_vrlm.experiments.runs.deployment import Launched
from lightning_vrlm.experiments.runs.folder import RunFolder
from lightning_vrlm.experiments.runs.summary import describe_method
from lightning_vrlm.experiments.runs.tasks.base import RecipeTask

MakeTask = Callable[[config.Settings], RecipeTask]


class _RefusedError(Exception):
    """The job has been built, but its method cannot run with its settings."""


def run(cfg: DictConfig, make_task: MakeTask, refused: list[bool]) -> float:
    """Run one job, and return its `sweep_metric` for a Hydra sweeper, or NaN if it has none.

    Whether the job was refused is appended to `refused`. In a sweep, a job that is refused or diverges lets the sweep
    go on. Any other failure ends the process.
    """
    runtime = HydraConfig.get()
    folder = Path(runtime.runtime.output_dir)
    in_a_sweep = runtime.mode == RunMode.MULTIRUN
    settings: config.Settings = {}
    try:
        settings = resuming.with_saved_graph(resuming.with_checkpoint(config.resolve(cfg, runtime.overrides.task)))
        if settings["tune"]:
            records = Path(runtime.sweep.dir) if in_a_sweep else folder
            settings = tuning.tuned(settings, partial(_run_trial, make_task), records)
        built = _build(make_task, settings, folder)
    except (ValueError, FileNotFoundError) as error:
        sys.exit(f"Error: {console.explain(error, settings)}")
    except _RefusedError as refusal:
        print(f"Error: {refusal}", file=sys.stderr)
        built = _build(make_task, settings, folder)
        outcome, reason = launch.REFUSED, str(refusal)
    else:
        built.announce()
        outcome, reason = _launch(built, make_task, folder)
    refused.append(outcome == launch.REFUSED)
    if outcome == launch.REFUSED and in_a_sweep:
        _record_refusal(built, folder, reason)
    elif outcome != launch.FINISHED and not (outcome == launch.DIVERGED and in_a_sweep):
        sys.exit(1)
    summary = folder / "summary.json"
    metric = settings["sweep_metric"]
    if outcome != launch.FINISHED or not summary.exists():
        return math.nan
    found = json.loads(summary.read_text(encoding="utf-8"))
    value = found.get(metric or ("val/loss" if "val/loss" in found else "train/primal_objective"))
    if metric and not isinstance(value, int | float):
        sys.exit(
            f"Error: `sweep_metric` is {metric}, but {summary} has no such number. `val/` keys need validation data."
        )
    return math.nan if value is None else value


def _launch(built: job.Job, make_task: MakeTask, folder: Path) -> tuple[int, str]:
    """Run the job on its processes, and return the outcome and, if it was refused, the reason.

    The reason comes back through a file, since the job may run in other processes.
    """
    with tempfile.TemporaryDirectory() as scratch:
        note = Path(scratch, "refusal")
        rebuilt = partial(_build_and_run, make_task, built.settings, folder, note)
        outcome = launch.on_every_process(partial(_run, built, note), rebuilt, built.settings)
        reason = note.read_text(encoding="utf-8") if note.exists() else ""
    if outcome == launch.CANCELLED:
        raise KeyboardInterrupt
    if outcome == launch.INTERRUPTED:
        sys.exit(0)
    return outcome, reason


def _run_trial(make_task: MakeTask, settings: config.Settings) -> dict[str, Any]:
    """Run one trial of the tuning without output, in a temporary folder, and return its summary."""
    with tempfile.TemporaryDirectory() as name, redirect_stdout(io.StringIO()), redirect_stderr(io.StringIO()):
        outcome, reason = _launch(_build(make_task, settings, Path(name)), make_task, Path(name))
        if outcome == launch.REFUSED:
            raise _RefusedError(reason)
        summary = json.loads(Path(name, "summary.json").read_text(encoding="utf-8"))
    if outcome not in (launch.FINISHED, launch.DIVERGED):
        raise ValueError(f"A trial of the tuning has failed: {summary['error']}")
    return summary


def _record_refusal(refused: job.Job, folder: Path, reason: str) -> None:
    """Write a summary for a refused job of a sweep, so that a comparison lists its method with the reason."""
    dummy_groups = ([torch.nn.Parameter(torch.zeros(1))] for _ in range(2))
    summary = refused.describe() | {"status": REFUSED, "error": reason, "steps": 0}
    with suppress(ValueError):  # The method's own arguments may be why it was refused.
        method = builders.Algorithm(refused.settings)(*dummy_groups)["optimizer"]
        summary |= describe_method([method], refused.settings["algorithm"]["name"])
    RunFolder(folder).set_aside()
    RunFolder(folder).summarize({"algorithm": refused.settings["algorithm"]["name"]} | summary)


def _build(make_task: MakeTask, settings: config.Settings, folder: Path) -> job.Job:
    console.quieten()
    threads = torch.get_num_threads()
    torch.set_num_threads(1)  # A task may compute with torch, whose thread pool would hang a process forked later.
    try:
        return job.Job(settings, make_task(settings), Launched(settings, folder))
    finally:
        torch.set_num_threads(threads)


def _run(built: job.Job, note: Path) -> int:
    if (outcome := built.run()) == launch.REFUSED:
        note.write_text(built.refusal, encoding="utf-8")
    return outcome


def _build_and_run(make_task: MakeTask, settings: config.Settings, folder: Path, note: Path) -> int:
    return _run(_build(make_task, settings, folder), note)
