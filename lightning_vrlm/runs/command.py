"""The `vrlm-train` command: one job per Hydra config, alone or in a sweep."""

import argparse
import json
import math
import sys
from functools import partial
from pathlib import Path

import hydra
import torch
from hydra.core.hydra_config import HydraConfig
from hydra.types import RunMode
from omegaconf import DictConfig

from lightning_vrlm.runs import config, console, job, launch, overrides, resuming, tasks
from lightning_vrlm.runs.deployment import Launched

_CANCELLED = 130  # a shell's code for Ctrl-C


@hydra.main(config_path=str(config.FOLDER), config_name="train", version_base="1.3")
def train(cfg: DictConfig) -> float:
    """Returns `sweep_metric`, which a sweeper such as Optuna's optimises, or NaN if the job has none."""
    runtime = HydraConfig.get()
    folder = Path(runtime.runtime.output_dir)
    settings: config.Settings = {}
    try:
        settings = resuming.with_saved_graph(resuming.with_checkpoint(config.resolve(cfg, runtime.overrides.task)))
        built = _build(settings, folder)
    except (ValueError, FileNotFoundError) as error:
        sys.exit(f"Error: {console.explain(error, settings)}")
    built.announce()
    outcome = launch.on_every_process(built.run, partial(_build_and_run, settings, folder), settings)
    if outcome in (launch.INTERRUPTED, launch.CANCELLED):
        sys.exit(0 if outcome == launch.INTERRUPTED else _CANCELLED)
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


def _build(settings: config.Settings, folder: Path) -> job.Job:
    console.quieten()
    threads = torch.get_num_threads()
    torch.set_num_threads(1)  # A task may compute with torch, whose thread pool would hang a process forked later.
    try:
        return job.Job(settings, tasks.build(settings), Launched(settings, folder))
    finally:
        torch.set_num_threads(threads)


def _build_and_run(settings: config.Settings, folder: Path) -> int:
    return _build(settings, folder).run()


def main(cfg: DictConfig | None = None) -> None:
    sys.argv[1:] = resuming.with_saved_choices(overrides.quoted(sys.argv[1:]))  # Hydra's keys depend on it.
    # From Python 3.14 on, argparse checks each help text, and fails on one that Hydra forms lazily.
    setattr(argparse.ArgumentParser, "_check_help", lambda *_: None)  # noqa: B010 (older versions lack the name)
    try:
        train(cfg)
    except KeyboardInterrupt:
        sys.exit(_CANCELLED)


if __name__ == "__main__":
    main()
