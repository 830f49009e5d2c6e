"""What a run prints."""

import logging
import sys
import traceback
import warnings
from pathlib import Path

from lightning_vrlm.experiments.reporting.settings import NOT_TUNED, describe_links
from lightning_vrlm.experiments.runs import launch
from lightning_vrlm.experiments.runs.config import Settings
from lightning_vrlm.experiments.runs.recorder import Recorder
from lightning_vrlm.graphs.changing import Graph
from lightning_vrlm.plugin import probing
from lightning_vrlm.problems.scores import WITHHOLDING
from lightning_vrlm.text import print_anything

_SCORES = (
    *("test/accuracy", "test/worst_class_accuracy", "val/accuracy", "val/worst_class_accuracy"),
    *("test/auroc", "test/average_precision", "test/brier", "test/calibration_slope", "test/sensitivity"),
    *("test/specificity", "test/c_index", "test/rmse", "test/mae", "test/r2", "val/auroc", "val/c_index", "val/rmse"),
)
_OF_THE_RUN = (
    *("train/loss", "train/primal_objective", "stationarity", "consensus/primal", "consensus/dual"),
    *("nonzero_fraction", "progress/epochs", "count/samples", "count/messages", "count/bytes", "seconds_per_step"),
    *("privacy/epsilon", "own/privacy/epsilon", "privacy/noise_multiplier"),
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
        "Be aware that when using `ckpt_path`",
        "You defined a `validation_step`",
        "You passed in a `val_dataloader`",
        ".*does not have many workers",
        "`isinstance.treespec",
    ):
        warnings.filterwarnings("ignore", message)
    warnings.formatwarning = lambda message, *_, **__: f"Warning: {message}\n"


def announce(settings: Settings, data: list[str], topology: Graph) -> None:
    trainer, processes = settings["trainer"], launch.processes(settings["trainer"])
    print(
        f"{settings['name']}: seed {settings['seed']}, {trainer['max_steps']:,} steps\n"
        + "".join(f"  {'' if number else 'data':<7}{line}\n" for number, line in enumerate(data))
        + f"  graph  {topology.name} of {len(topology)} agents, ρ = {topology.rho:.4f}, "
        f"on {processes} {trainer['accelerator']} process{'es' * (processes > 1)}",
        flush=True,
    )
    if settings["step_sizes"] == NOT_TUNED:
        print(
            "  steps  not tuned for this task. To tune them, name a validation metric, as in tune=val/loss", flush=True
        )
    if words := describe_links(settings["strategy"]):
        print(f"  links  {', '.join(words)}", flush=True)
    if privacy := settings.get("privacy"):
        print(f"  budget ε = {privacy['epsilon']:g} and δ = {privacy['delta']:g}, for each row", flush=True)
        if colluders := privacy.get("colluders"):
            print(
                f"  the noise is shared, so that holds only if all follow the protocol, and at most {colluders} collude"
            )
    if settings["cpu_notice"] and trainer["accelerator"] == "cpu":
        print(f"  note   {settings['cpu_notice']}", flush=True)


def explain(error: Exception, settings: Settings) -> str:
    """An error's message, with the line of the user's task that it came through."""
    module = settings.get("task", {}).get("_target_", "").rpartition(".")[0]
    frames = traceback.walk_tb(error.__traceback__)
    own = [(frame.f_code.co_filename, line) for frame, line in frames if frame.f_globals.get("__name__") == module]
    return f"{error} ({Path(own[-1][0]).name}, line {own[-1][1]})" if own else str(error)


def conclude(recorder: Recorder, status: str, error: str | None) -> None:
    if "status" in recorder.summary:
        _results(recorder)
    if error:
        print(error if status == "interrupted" else f"Error: {error}", file=sys.stderr, flush=True)


def _results(recorder: Recorder) -> None:
    summary, folder, saved = recorder.summary, recorder.folder.path, recorder.folder.checkpoint.exists()
    print(f"\n{summary['method']}: {summary['status']} after {summary['steps']:,} steps")
    if summary.get("probe"):
        print(f"  {probing.describe(summary['probe'], option='algorithm.lr_primal')}")
    if summary.get("absences"):
        print(f"  {summary['absences']}")
    if sites := summary.get(f"test/{WITHHOLDING}"):
        print(f"  The scores leave out classes, groups or test sets of under 10 rows, at {sites:.0f} of the sites.")
    for line in recorder.task.describe_result(summary):
        print(f"  {line}")
    more = list(recorder.scores) if "task._target_" in summary["settings"] else []
    own = [f"own/{key}" for key in _SCORES]
    for key in dict.fromkeys((*_SCORES, *more[:30], *own, *_OF_THE_RUN)):
        if (value := summary.get(key)) is not None:
            share = "accuracy" in key and 0 <= value <= 1
            text = f"{value:.2%}" if share else f"{value:,}" if isinstance(value, int) else f"{value:.4g}"
            print(f"  {key:<36} {text:>12}")
    print(f"Summary, metrics {'and checkpoint' if saved else '(no checkpoint was written)'}: {folder}", flush=True)
