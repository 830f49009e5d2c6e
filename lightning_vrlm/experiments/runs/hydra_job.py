"""The job of one Hydra config, alone or in a sweep."""

import json
import math
import sys
from collections.abc import Callable
from functools import partial
from pathlib import Path

import torch
from hydra.core.hydra_config import HydraConfig
from hydra.types import RunMode
from omegaconf import DictConfig

from lightning_vrlm.experiments.runs import config, console, job, launch, resuming
from lightning_vrlm.experiments.runs.deployment import Launched
from lightning_vrlm.experiments.runs.tasks.base import RecipeTask

MakeTask = Callable[[config.Settings], RecipeTask]


def run(cfg: DictConfig, make_task: MakeTask) -> float:
    """Returns `sweep_metric`, which a sweeper such as Optuna's optimises, or NaN if the job has none."""
    runtime = HydraConfig.get()
    folder = Path(runtime.runtime.output_dir)
    settings: config.Settings = {}
    try:
        settings = resuming.with_saved_graph(resuming.with_checkpoint(config.resolve(cfg, runtime.overrides.task)))
        built = _build(make_task, settings, folder)
    except (ValueError, FileNotFoundError) as error:
        sys.exit(f"Error: {console.explain(error, settings)}")
    built.announce()
    outcome = launch.on_every_process(built.run, partial(_build_and_run, make_task, settings, folder), settings)
    if outcome == launch.CANCELLED:
        raise KeyboardInterrupt
    if outcome == launch.INTERRUPTED:
        sys.exit(0)
    if outcome != launch.FINISHED and (outcome != launch.DIVERGED or runtime.mode != RunMode.MULTIRUN):
        sys.exit(1)
    summary, metric = folder / "summary.json", settings["sweep_metric"]
    if outcome != launch.FINISHED or not summary.exists():
        return math.nan
    found = json.loads(summary.read_text(encoding="utf-8"))
    value = found.get(metric or ("val/loss" if "val/loss" in found else "train/primal_objective"))
    if metric and not isinstance(value, int | float):
        sys.exit(
            f"Error: `sweep_metric` is {metric}, but {summary} has no such number. `val/` keys need validation data."
        )
    return math.nan if value is None else value


def _build(make_task: MakeTask, settings: config.Settings, folder: Path) -> job.Job:
    console.quieten()
    threads = torch.get_num_threads()
    torch.set_num_threads(1)  # A task may compute with torch, whose thread pool would hang a process forked later.
    try:
        return job.Job(settings, make_task(settings), Launched(settings, folder))
    finally:
        torch.set_num_threads(threads)


def _build_and_run(make_task: MakeTask, settings: config.Settings, folder: Path) -> int:
    return _build(make_task, settings, folder).run()
