"""What a run prints."""

import logging
import warnings
from pathlib import Path
from typing import Any

from lightning_vrlm.experiments.datasets import Splits
from lightning_vrlm.experiments.keys import thrift
from lightning_vrlm.experiments.output import print_anything
from lightning_vrlm.experiments.running import launch
from lightning_vrlm.experiments.running.config import Settings
from lightning_vrlm.network.changing import Graph

_TABLE = (
    *("test/accuracy", "test/worst_class_accuracy", "val/accuracy", "val/worst_class_accuracy"),
    *("test/auroc", "test/rmse", "test/mae", "test/r2", "val/auroc", "val/rmse"),
    *("train/loss", "train/primal_objective", "stationarity", "consensus/primal", "consensus/dual"),
    *("nonzero_fraction", "progress/epochs", "count/samples", "count/messages", "count/bytes", "seconds_per_step"),
)


def quieten() -> None:
    """Drop Lightning's tips, and its warnings about things that the recipe does on purpose."""
    print_anything()
    for name in ("lightning.pytorch", "lightning.fabric"):
        logging.getLogger(name).setLevel(logging.WARNING)
    for message in (
        "The number of training batches",
        "Checkpoint directory",
        "The dirpath has",
        "You defined a `validation_step`",
        ".*does not have many workers",
        "`isinstance.treespec",
    ):
        warnings.filterwarnings("ignore", message)
    warnings.formatwarning = lambda message, *_, **__: f"Warning: {message}\n"


def announce(settings: Settings, method: str, splits: Splits, topology: Graph) -> None:
    trainer = settings["trainer"]
    processes = launch.count(trainer) * trainer["num_nodes"]
    print(
        f"{settings['name']}: {method}, seed {settings['seed']}, {trainer['max_steps']:,} steps\n"
        f"  data   {splits.source}; {len(splits.train):,} training samples in {settings['partition']['name']} shards\n"
        + "".join(f"         {line}\n" for line in splits.describe())
        + f"  graph  {topology.name} of {len(topology)} agents, ρ = {topology.rho:.4f}, "
        f"on {processes} {trainer['accelerator']} process{'es' * (processes > 1)}",
        flush=True,
    )
    if words := thrift(settings["strategy"]):
        print(f"  links  {', '.join(words)}", flush=True)
    if settings["cpu_notice"] and trainer["accelerator"] == "cpu":
        print(f"  note   {settings['cpu_notice']}", flush=True)


def conclude(summary: dict[str, Any], folder: Path, saved: bool) -> None:
    print(f"\n{summary['method']}: {summary['status']} after {summary['steps']:,} steps")
    # A recipe on images has its classes as the groups, by number.
    groups = [key for key in summary if key.startswith(("test/group_accuracy/", "test/group_rmse/"))]
    own = [f"own/{key}" for key in _TABLE[:10]]
    for key in (*_TABLE[:10], *(groups[:30] if summary["partition"] == "by_site" else ()), *own, *_TABLE[10:]):
        if (value := summary.get(key)) is not None:
            text = f"{value:.2%}" if "accuracy" in key else f"{value:,}" if isinstance(value, int) else f"{value:.4g}"
            print(f"  {key:<36} {text:>12}")
    print(f"Summary, metrics {'and checkpoint' if saved else '(no checkpoint was written)'}: {folder}", flush=True)
