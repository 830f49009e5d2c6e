"""The keys of `summary.json`, and building those that say what ran.

The file holds each metric's last value, or null if that is not finite, and these keys:

- `format_version`: 1.
- `status`: `finished`, `interrupted`, `failed`, `refused` (in a sweep), `running` (also after a kill) or `diverged`. A
  run has diverged if it is not finite, or ends with a loss above 10 times an untrained model's. `error` says why a run
  did not finish.
- `experiment`, `algorithm`, `method`, `mix_dual`, `partition`, `topology`, `compression`, `gossip_every_n_steps`,
  `link_loss`, `participation`, `has_dual`, `agents`, `rho`, `processes`, `seed`, `steps` and `max_steps`: What ran.
  `algorithm` is null if a task's module made its own optimizer.
- `lr_primal`: Null if it was measured. `probe` then has the result and its cost.
- `lr_dual`: Null if the method set it by itself, or there is no dual.
- `step_sizes`: Whether they were `measured`, `given`, `tuned` or `not tuned` for this task. `tuning` has the trials of
  `tune`.
- `settings`: Every config key that shapes the numbers, apart from the seed.
- `seconds_per_step`: The wall time of training, with data loading, logging and saving, and without start-up and
  evaluation.
- `privacy/...`: Under DP, what has been spent, and the budget's `delta`.
- `test/constant_loss` and `best_step`: For tables, the loss of a constant prediction, and the step whose model a
  network ends with.
- `site`, `attendance`, `absences` and `own/...`: From `vrlm-site`.
"""

from typing import Any

from torch.optim import Optimizer

from lightning_vrlm.experiments.runs import config, launch
from lightning_vrlm.experiments.runs.config import Settings
from lightning_vrlm.graphs.changing import Graph
from lightning_vrlm.optim import AdaptiveVRLM, Method

# The usual names for methods with their own estimators, and for the baselines that are another method's special case.
_NAMES = {
    "AdaptiveVRLM-STORM": "AdaptiveVRLM",
    "DMHSGD-STORM": "DM-HSGD",
    "GTSRVR-SPIDER": "GT-SRVR",
    "AccMDA": "Acc-MDA",
    "SAPDPlus": "SAPD+",
    "LocalSGDA": "Local SGDA",
    "MinimaxPPA": "Minimax-PPA",
    "GTDA": "GT-DA",
    "DGDMax": "D-GDMax",
    "DREAM-LooplessSPIDER": "DREAM",
    "PRECISION-SPIDER": "PRECISION",
}
_BASELINES = {"gda": "GDA", "erm": "ERM", "adam": "ERM with tracked Adam"}


def describe_run(settings: Settings, topology: Graph, agents: int) -> dict[str, Any]:
    """The keys that follow from the settings and the graph."""
    unnamed = settings["topology"]["name"] == "default"
    return {
        "experiment": settings["name"],
        "partition": settings.get("partition", {}).get("name"),
        "topology": topology.name,
        **{key: settings["strategy"][key] for key in ("compression", "gossip_every_n_steps", "link_loss")},
        "participation": len(topology) / agents,  # The share as it was rounded to whole agents.
        "agents": agents,
        "rho": topology.rho,
        "processes": launch.processes(settings["trainer"]),
        "seed": settings["seed"],
        "max_steps": settings["trainer"]["max_steps"],
        "step_sizes": settings["step_sizes"],
        **({"tuning": settings["tuning"]} if settings["tune"] else {}),
        "settings": config.decisive(settings) | ({"topology.name": topology.name} if unnamed else {}),
    }


def describe_method(optimizers: list[Optimizer], algorithm: str | None) -> dict[str, Any]:
    """The keys that describe the optimizers. `algorithm` is the config's name, if they were made from it."""
    method = optimizers[0]
    label = method.label if isinstance(method, Method) else " and ".join(type(each).__name__ for each in optimizers)
    name, space, variant = label.partition(" ")
    duals = [group for group in method.param_groups if group.get("role") == "dual"]
    unit = duals[-1].get("lr_dual", 1) if duals else None
    return {
        "algorithm": algorithm,
        "method": _BASELINES.get(algorithm or "") or _NAMES.get(name, name) + space + variant,
        "has_dual": bool(duals),
        "mix_dual": getattr(method, "mix_dual", None),
        "lr_primal": _first_step_size(method.param_groups[0]),
        "lr_dual": None if unit is None else unit * _first_step_size(duals[-1]),
    }


def describe_probe(optimizers: list[Optimizer]) -> dict[str, Any]:
    """The keys for a step size that the probe has measured, if it has.

    It is recorded as a result and not as a setting, since runs that differ only in their seed may differ in it.
    """
    method = optimizers[0] if optimizers else None
    if not isinstance(method, AdaptiveVRLM) or method.step_size.measurement is None:
        return {}
    return {"lr_primal": None, "probe": method.step_size.measurement}


def _first_step_size(group: dict[str, Any]) -> float:
    return float(group.get("initial_lr", group.get("lr")) or 0)
