"""Building a job's graph, strategy, module and method from its settings."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import lightning as L
from hydra.utils import get_object
from torch.optim.lr_scheduler import LambdaLR

from lightning_vrlm import GossipStrategy, Privacy, Topology
from lightning_vrlm.experiments.runs.config import Settings
from lightning_vrlm.graphs.changing import CHANGING, Graph, resolve_graph
from lightning_vrlm.graphs.default_graph import default_graph
from lightning_vrlm.rules import Fact, refusal
from lightning_vrlm.task import Task
from lightning_vrlm.transport.placement import count_seats


def topology(settings: Settings, sites: list[str] | None = None) -> Graph:
    """Build the graph that the settings name. `sites` are the agents' names, if the data or a plan fixes them."""
    options, agents = dict(settings["topology"]), settings["agents"]
    if sites:
        if agents not in (None, len(sites)):
            raise refusal(Fact.NAMED_SITES, Fact.OTHER_AGENT_COUNT, name=len(sites))
        agents = len(sites)
    if (share := settings["strategy"]["participation"]) != 1:
        agents = count_seats(agents or 8, share)
    name = options.pop("name")
    if name == "default" and takes_secure_sums(settings):
        return Topology.named("complete", agents or 8)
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


def takes_secure_sums(settings: Settings) -> bool:
    """Whether the run exchanges by secure sums, for which the default graph is the complete one."""
    return bool(settings["strategy"].get("secure_sums") or settings.get("privacy", {}).get("colluders"))


def strategy_options(settings: Settings) -> Settings:
    """The keyword arguments of `GossipStrategy`, with the DP budget among them."""
    options = nested(settings["strategy"])
    if "privacy" in options:
        raise ValueError("Give privacy its own keys, as in privacy.epsilon=1 privacy.delta=1e-5")
    return options | {"privacy": Privacy(**settings["privacy"]) if "privacy" in settings else None}


def strategy(settings: Settings, graph: Graph, agents: int | None = None) -> GossipStrategy:
    """Build the strategy. Under partial participation, `agents` is larger than the graph."""
    return GossipStrategy(graph, agents, **strategy_options(settings))


def module(settings: Settings, task: Task) -> L.LightningModule:
    """Seed the generators, build the task's module, and check that it can be trained and saved."""
    L.seed_everything(settings["seed"], verbose=False)
    if not isinstance(made := task.module(), L.LightningModule):
        raise ValueError(
            f"A task's `module` must return a MinimaxModule, a ready problem or another LightningModule from "
            f"`lightning.pytorch`, not a {type(made).__name__}."
        )
    name = next((key for key, value in made.hparams.items() if isinstance(value, Algorithm)), None)
    if name is not None:
        raise ValueError(f'A checkpoint cannot hold the algorithm. Call `save_hyperparameters(ignore=["{name}"])`.')
    return made


@dataclass
class Decay:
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


class Algorithm:
    """Makes the settings' method and its schedule, as `configure_optimizers` returns them.

    Attributes:
        dual_divisor: What the configured `lr_dual` is divided by, such as the number of examples for DRO.
        used: Whether a module has called it.
    """

    def __init__(self, settings: Settings) -> None:
        self._options = settings["algorithm"]
        self._decay = Decay(**settings["schedule"])
        self.dual_divisor = 1
        self.used = False
        self._horizon = self._decay.horizon

    def __call__(self, primal: Any, dual: Any, **proxes: Any) -> dict[str, Any]:
        self.used = True
        options = dict(self._options)
        if options.get("lr_dual") is not None:
            options["lr_dual"] /= self.dual_divisor
        estimator = options.get("estimator") or {}
        # With `beta: null` the method chooses its own estimator, and only `initial_batches` comes from the config.
        unset = estimator.get("beta", 1) is None
        method = call(options | ({"estimator": None} if unset else {}), primal, dual, **proxes)
        if unset:
            method.estimator = replace(method.estimator, initial_batches=estimator["initial_batches"])
        factors: list[Callable[[int], float]] = [
            self._decay if group["role"] == "primal" else _constant for group in method.param_groups
        ]
        self._scheduler = LambdaLR(method, factors)
        return {"optimizer": method, "lr_scheduler": {"scheduler": self._scheduler, "interval": "step"}}

    def extend_schedule(self) -> None:
        """Stretch the decay over a resumed run that is longer than the checkpoint's, so that it goes on learning.

        Call it after the checkpoint has restored its own, shorter horizon.
        """
        if not self.used or self._decay.horizon >= self._horizon:
            return
        self._decay.horizon = self._horizon
        scheduler = self._scheduler
        for group in scheduler.optimizer.param_groups:
            if group["role"] == "primal":
                group["lr"] = group["initial_lr"] * self._decay(scheduler.last_epoch)


def _constant(step: int) -> float:
    return 1.0


def call(node: Settings, *args: Any, **options: Any) -> Any:
    """Call a config's `_target_`. Its errors come through as they are, which Hydra's own call would wrap."""
    named = {key: value for key, value in node.items() if key not in ("name", "_target_")}
    return get_object(node["_target_"])(*args, **nested(named), **options)


def nested(options: Settings) -> Settings:
    """The options, with each one that has a `_target_` called."""
    return {key: call(v) if isinstance(v, dict) and "_target_" in v else v for key, v in options.items()}
