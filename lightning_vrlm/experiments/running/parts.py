"""Building a job's data, graph and problem from its settings."""

import functools
import inspect
import math
from dataclasses import dataclass, replace
from typing import Any

import lightning as L
import torch
from hydra.utils import get_object
from torch import Tensor
from torch.optim.lr_scheduler import LambdaLR
from torch.utils.data import DataLoader, Subset

from lightning_vrlm import GossipStrategy, PerAgent, Topology
from lightning_vrlm.experiments import datasets
from lightning_vrlm.experiments.datasets import sites
from lightning_vrlm.experiments.datasets.sites import SiteSplits
from lightning_vrlm.experiments.running.config import Settings
from lightning_vrlm.network.changing import CHANGING, Graph, resolve_graph
from lightning_vrlm.network.default_graph import default_graph
from lightning_vrlm.problems.reweighting import Reweighting


def data(settings: Settings) -> datasets.Splits:
    options = {key: tuple(value) if isinstance(value, list) else value for key, value in settings["data"].items()}
    del options["batch_size"]
    return _load(**options)


@functools.lru_cache(maxsize=1)  # The jobs of a sweep, and the processes forked for each, share one copy.
def _load(name: str, **options: Any) -> datasets.Splits:
    return sites.load(**options) if name == "tables" else datasets.load(name, **options)


def topology(settings: Settings, splits: datasets.Splits | None = None) -> Graph:
    options, agents = dict(settings["topology"]), settings["agents"]
    if isinstance(splits, SiteSplits) and settings["partition"]["name"] == "by_site":
        if agents not in (None, len(splits.encoding.rows)):
            raise ValueError(f"The {len(splits.encoding.rows)} sites are the agents, so leave `agents` out.")
        agents = len(splits.encoding.rows)
    name = options.pop("name")
    if name == "default":
        return default_graph(agents or 8, settings["strategy"]["link_loss"])
    if name in CHANGING or name == "cycle":
        return resolve_graph(options.get("graphs", name), agents, 8, settings["strategy"]["gossip_every_n_steps"])
    if name != "file":
        return Topology.named(name, agents or 8, **options)
    found = Topology.from_file(**options)
    if agents not in (None, len(found)):
        raise ValueError(f"{options['path']} has {len(found)} agents, but `agents` is {agents}. Leave `agents` out.")
    return found


def strategy_options(settings: Settings) -> Settings:
    options = dict(settings["strategy"])
    if isinstance(options["compression"], dict):
        options["compression"] = _call(options["compression"])
    return options


def strategy(settings: Settings, graph: Graph) -> GossipStrategy:
    return GossipStrategy(graph, **strategy_options(settings))


def shards(settings: Settings, splits: datasets.Splits, agents: int) -> list[Tensor]:
    if settings["partition"]["name"] == "by_site":
        if not isinstance(splits, SiteSplits):
            raise ValueError("Only `data=tables` has sites. Choose another `partition`.")
        return list(splits.rows("train").values())
    if settings["partition"]["name"] != "iid" and not splits.classes:
        raise ValueError("A regression has no labels to split by. Choose `partition=by_site` or `iid`.")
    return _call(settings["partition"], splits.train.tensors[1], agents, settings["seed"])


def train_loader(settings: Settings, splits: datasets.Splits, agents: int) -> PerAgent:
    indices, batch_size = shards(settings, splits, agents), settings["data"]["batch_size"]
    return PerAgent(lambda agent: DataLoader(Subset(splits.train, indices[agent].tolist()), batch_size, shuffle=True))


def evaluation_loaders(settings: Settings, splits: datasets.Splits) -> dict[str, DataLoader]:
    sets = {"val": splits.val, "test": splits.test}
    batch_size = max(settings["data"]["batch_size"], 10_000 if isinstance(splits, SiteSplits) else 100)
    return {name: DataLoader(each, batch_size) for name, each in sets.items() if each is not None}


def has_a_weight_per_sample(settings: Settings) -> bool:
    return "num_samples" in inspect.signature(get_object(settings["problem"]["_target_"])).parameters


def problem(settings: Settings, splits: datasets.Splits, samples: int | None = None) -> Reweighting:
    """`samples` counts all agents' training samples, if `splits` holds only some of them."""
    samples = samples or len(splits.train)
    L.seed_everything(settings["seed"], verbose=False)
    model = _call(settings["model"], splits.train.tensors[0].shape[1:], splits.outputs)
    options = dict(settings["problem"])
    size = samples if has_a_weight_per_sample(settings) else len(splits.classes)
    if isinstance(splits, SiteSplits):
        size = _for_tables(options, splits, size)
    elif options["_target_"].endswith(".GroupDRO"):
        options.setdefault("group", "label")
    if options.get("l2", 0) is None:
        options["l2"] = 1 / samples
    algorithm = dict(settings["algorithm"])
    if options.pop("relative_lr_dual", False) and algorithm["lr_dual"] is not None:
        algorithm["lr_dual"] /= size
    module = _call(options, model, functools.partial(_optimizer, algorithm, Schedule(**settings["schedule"])), size)
    if settings["init_from"]:
        weights = torch.load(settings["init_from"], weights_only=True, map_location="cpu")["state_dict"]
        if weights["y"].shape != module.y.shape:
            weights["y"] = module.y  # Another problem: only the model carries over.
        module.load_state_dict(weights)
    return module


def _for_tables(options: Settings, splits: SiteSplits, size: int) -> int:
    """Add the names and the loss to a problem's options, and return the size of its dual."""
    encoding, kind = splits.encoding, options["_target_"].rpartition(".")[2]
    if kind == "FairClassification" and not splits.classes:
        raise ValueError("The target has no classes to be fair to. Choose another `problem`.")
    options["class_names"] = splits.classes
    if kind != "FairClassification":
        options.update(group=2, group_names=encoding.groups)
    if not splits.classes:
        options.update(loss=torch.nn.MSELoss(reduction="none"), target_scale=encoding.target.deviation)
    return len(encoding.groups) if kind == "GroupDRO" else size


@dataclass
class Schedule:
    """A factor on the step size: 1 / (1 + step / half_life), times a cosine from 1 to `floor` that ends at `horizon`.

    The cosine takes up the last share `anneal` of the horizon. `LambdaLR` saves these fields, so a resume keeps them.
    """

    horizon: int
    anneal: float
    floor: float
    half_life: int | None

    def __post_init__(self) -> None:
        if not (0 < self.anneal <= 1 and 0 <= self.floor <= 1 and (self.half_life is None or self.half_life > 0)):
            raise ValueError(f"A schedule needs 0 < anneal ≤ 1, 0 ≤ floor ≤ 1 and half_life > 0 or null, not {self}.")

    def __call__(self, step: int) -> float:
        progress = min(max((step / self.horizon - 1) / self.anneal + 1, 0), 1)
        cosine = self.floor + (1 - self.floor) * (1 + math.cos(math.pi * progress)) / 2
        return cosine / (1 + step / (self.half_life or math.inf))


def _optimizer(algorithm: Settings, schedule: Schedule, *sides: Any, **proxes: Any) -> dict[str, Any]:
    estimator = algorithm.get("estimator") or {}
    unset = estimator.get("beta", 1) is None
    method: Any = _call(algorithm | ({"estimator": None} if unset else {}), *sides, **proxes)
    if unset:
        method.estimator = replace(method.estimator, initial_batches=estimator["initial_batches"])
    factors: Any = [schedule if group["role"] == "primal" else _constant for group in method.param_groups]
    return {"optimizer": method, "lr_scheduler": {"scheduler": LambdaLR(method, factors), "interval": "step"}}


def _constant(step: int) -> float:
    return 1.0


def _call(node: Settings, *args: Any, **options: Any) -> Any:
    """Call a config's `_target_`. Its errors come through as they are, which Hydra's own call would wrap."""
    named = {key: value for key, value in node.items() if key not in ("name", "_target_")}
    for key, value in named.items():
        if isinstance(value, dict) and "_target_" in value:
            named[key] = _call(value)
    return get_object(node["_target_"])(*args, **named, **options)
