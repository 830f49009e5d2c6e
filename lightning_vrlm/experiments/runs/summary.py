"""The keys of `summary.json` that say what ran."""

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
    unnamed = settings["topology"]["name"] == "default"
    return {
        "experiment": settings["name"],
        "partition": settings.get("partition", {}).get("name"),
        "topology": topology.name,
        **{
            key: settings["strategy"][key]
            for key in ("compression", "gossip_every_n_steps", "link_loss", "participation")
        },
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
    """`algorithm` is the config's name, if the optimizer was made from it."""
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
    """A measured step size is a result, and no setting: runs that differ in their seed alone may differ in it."""
    method = optimizers[0] if optimizers else None
    if not isinstance(method, AdaptiveVRLM) or method.step_size.measurement is None:
        return {}
    return {"lr_primal": None, "probe": method.step_size.measurement}


def _first_step_size(group: dict[str, Any]) -> float:
    return float(group.get("initial_lr", group.get("lr")) or 0)
