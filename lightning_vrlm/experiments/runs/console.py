"""What a run prints at its start, and how it explains an error."""

import logging
import traceback
import warnings
from pathlib import Path

from lightning_vrlm.experiments.reporting.settings import NOT_TUNED, describe_links
from lightning_vrlm.experiments.runs import launch
from lightning_vrlm.experiments.runs.config import Settings
from lightning_vrlm.graphs.changing import Graph
from lightning_vrlm.text import tolerate_unencodable_output


def quieten() -> None:
    """Drop Lightning's tips, and its warnings about things that the recipe does on purpose."""
    tolerate_unencodable_output()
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


def announce(settings: Settings, data: list[str], topology: Graph, agents: int) -> None:
    """Print what is about to run: the data, the graph, the links and the privacy budget."""
    trainer, processes = settings["trainer"], launch.processes(settings["trainer"])
    print(f"{settings['name']}: seed {settings['seed']}, {trainer['max_steps']:,} steps")
    for number, line in enumerate(data):
        print(f"  {'data' if number == 0 else '':<7}{line}")
    where = f"{processes} {trainer['accelerator']} {'processes' if processes > 1 else 'process'}"
    nodes = f"{len(topology)} seats for {agents} agents" if len(topology) < agents else f"{len(topology)} agents"
    print(f"  graph  {topology.name} of {nodes}, ρ = {topology.rho:.4f}, on {where}", flush=True)
    if settings["step_sizes"] == NOT_TUNED:
        print(
            "  steps  not tuned for this task. To tune them, name a validation metric, as in tune=val/loss", flush=True
        )
    if words := describe_links(settings["strategy"] | {"participation": len(topology) / agents}):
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
