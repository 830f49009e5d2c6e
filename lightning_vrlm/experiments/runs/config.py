"""Finding the configs, and turning a composed one into plain settings."""

import math
import operator
import os
import re
import sys
import zlib
from collections.abc import Iterator, Sequence
from importlib.util import find_spec
from pathlib import Path
from typing import Any, cast

import hydra
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from lightning_vrlm.experiments.reporting.settings import GIVEN, MEASURED, NEUTRAL, NO_WANDB, NOT_TUNED, TUNED
from lightning_vrlm.experiments.runs.overrides import quoted
from lightning_vrlm.gossip.options import rare_steps
from lightning_vrlm.privacy.budget import Privacy
from lightning_vrlm.rules import Fact, refusal, refuse

Settings = dict[str, Any]

_PACKAGE = Path(__file__).parents[2]
FOLDER = _PACKAGE / "conf" if (_PACKAGE / "conf").is_dir() else _PACKAGE.parent / "conf"
"""The wheel carries a copy of the checkout's `conf/`."""

# Runs that differ only in these keys, or in keys below them, count as repeats of one another.
_NO_EFFECT = (
    "seed",
    "name",
    "ckpt_path",
    "logger",
    "save_every_n_steps",
    "cpu_notice",
    "diagnostics",
    "sweep_metric",
    "data.root",
    "data.test",
    "data.download",
    "data.mirror",
    "strategy.gossip_timeout",
    "strategy.sync_every_n_steps",
    "strategy.batch_agents",
    "algorithm_named",
    "evaluate_untrained",
    "privacy.ledger",
    "tune",
    "tuning",
    "step_sizes",
    "trainer.accelerator",
    "trainer.devices",
    "trainer.num_nodes",
    "trainer.enable_progress_bar",
    "trainer.val_check_interval",
    "trainer.log_every_n_steps",
    "algorithm.seed",
    "algorithm.estimator.seed",
)
# These algorithms ignore an experiment's table of tuned step sizes.
_UNTUNED = ("vrlm_adaptive", "adam")
# After an override of one of these keys, an experiment's step sizes no longer count as tuned.
_CHANGES_THE_TASK = re.compile(
    r"(task|model|problem|agents|topology|privacy)\b.*|data(\.batch_size)?|"
    r"strategy\.(compression|gossip_every_n_steps|link_loss|participation|secure_sums)"
)


def _tuned(key: str, default: Any = None, *, _root_: DictConfig) -> Any:
    """`${tuned:key}`: a preset's value, else the experiment's most specific one for this partition and algorithm."""
    name = _root_.algorithm.name
    if name in _UNTUNED:
        return default
    printed = key != "mix_dual" and name != "erm" and _root_.algorithm.get("mix_dual") is False
    entries = (f"{name}_printed", "printed", "any") if printed else (name, "any")
    places = [f"{table}.{entry}" for entry in entries for table in (_root_.partition.name, "iid")]
    for place in ("preset", *places):
        if (value := OmegaConf.select(_root_, f"tuned.{place}.{key}")) is not None:
            return value
    return default


def _stamp(time: str) -> str:
    """`${stamp:time}`: the run folder's name, which is normally the time.

    A requeued SLURM job must find its folder again, so there the name is the job's id and a hash of the command line.
    """
    if "SLURM_JOB_ID" not in os.environ or os.environ.get("SLURM_JOB_NAME") in ("bash", "interactive"):
        return time
    return f"slurm-{os.environ['SLURM_JOB_ID']}-{zlib.crc32(ascii(sys.argv[1:]).encode()):08x}"


def _task_or(name: str, *, _root_: DictConfig) -> str:
    """`${task_or:name}`: the class name of the user's task, if there is one."""
    return str(OmegaConf.select(_root_, "task._target_") or name).rpartition(".")[2]


def _private(then: Any, otherwise: Any, *, _root_: DictConfig) -> Any:
    """`${private:then,otherwise}`: a default that depends on whether the run is under DP."""
    return otherwise if _root_.privacy.epsilon is None else then


def _steps(otherwise: int, private: int, *, _root_: DictConfig) -> int:
    """`${steps:otherwise,private}`: the default number of steps, which is `otherwise` without DP.

    Under DP it is `private` at ε = 1, and grows with the cube root of ε, but never beyond `otherwise`.
    """
    epsilon = _root_.privacy.epsilon
    if not isinstance(epsilon, int | float) or not epsilon > 0:
        return otherwise
    return min(10 * math.ceil(private * min(epsilon, 1000) ** (1 / 3) / 10), otherwise)


OmegaConf.register_new_resolver("steps", _steps, replace=True)
OmegaConf.register_new_resolver("private", _private, replace=True)
OmegaConf.register_new_resolver("if", lambda condition, then, otherwise: then if condition else otherwise, replace=True)
OmegaConf.register_new_resolver("equal", operator.eq, replace=True)
OmegaConf.register_new_resolver("is_network", lambda target: not target.endswith(".linear"), replace=True)
OmegaConf.register_new_resolver("task_or", _task_or, replace=True)
OmegaConf.register_new_resolver("rare_steps", rare_steps, replace=True)
OmegaConf.register_new_resolver("stamp", _stamp, replace=True)
OmegaConf.register_new_resolver("tuned", _tuned, replace=True)
OmegaConf.register_new_resolver("times", lambda one, other: float(f"{one * other:.12g}"), replace=True)


def compose(overrides: Sequence[str]) -> DictConfig:
    """Compose the training config outside `hydra.main`, from overrides as a user would type them."""
    with hydra.initialize_config_dir(str(FOLDER), version_base="1.3"):
        return hydra.compose("train", quoted(overrides))


def resolve(cfg: DictConfig, overrides: Sequence[str] = ()) -> Settings:
    """Turn a composed config into plain, checked settings. `overrides` are those that the user typed."""
    try:
        settings = cast("Settings", OmegaConf.to_container(cfg, resolve=True, throw_on_missing=True))
    except OmegaConfBaseException as error:
        raise ValueError(f"`{error.full_key}` needs a value: {str(error).splitlines()[0]}") from error
    settings["step_sizes"] = _origin_of_step_sizes(settings, overrides)
    for table in ("tuned", "paper", "trial"):  # They only feed the step sizes.
        settings.pop(table, None)
    if asked := {key: value for key, value in settings.pop("privacy").items() if value is not None}:
        if not {"epsilon", "delta"} <= asked.keys():
            raise ValueError("Privacy needs both numbers of its budget, as in privacy.epsilon=1 privacy.delta=1e-5")
        Privacy(**asked)  # Only to check the values.
        settings["privacy"] = asked
    positive = {
        "agents": 1 if settings["agents"] is None else settings["agents"],
        "data.batch_size": settings["data"]["batch_size"],
        "trainer.max_steps": settings["trainer"]["max_steps"],
        "trainer.val_check_interval": settings["trainer"]["val_check_interval"],
        "schedule.horizon": settings["schedule"]["horizon"],
        "save_every_n_steps": settings["save_every_n_steps"],
    }
    for key, value in positive.items():
        if not isinstance(value, int) or value < 1:
            raise ValueError(f"`{key}` must be a whole number of 1 or more, not {value!r}.")
    refuse(
        {
            Fact.RESUMING: settings["ckpt_path"],
            Fact.INIT_FROM: settings["init_from"],
            Fact.PRIVACY: "privacy" in settings,
            Fact.STOP_EARLY: settings.get("stop_early"),
        }
    )
    if settings["logger"]["name"] == "wandb" and not find_spec("wandb"):
        raise ValueError(NO_WANDB)
    if str(settings["sweep_metric"]).startswith("test/"):
        raise ValueError("A sweeper must not choose by the test set. Give `sweep_metric` a `val/` or `train/` key.")
    return _for_own_task(settings, overrides) if "task" in settings else settings


def _origin_of_step_sizes(settings: Settings, overrides: Sequence[str]) -> str:
    """Whether the step sizes are measured, given, tuned or not tuned.

    An experiment's table counts as tuned only for the methods that it names, and only if no override changes the task.
    """
    keys = {override.lstrip("+~").partition("=")[0] for override in overrides}
    algorithm = settings["algorithm"]
    if algorithm.get("lr_primal") is None:
        return MEASURED
    if keys & {"algorithm.lr_primal", "grid"} or any(key.startswith("tuned.") for key in keys):
        return GIVEN
    named = settings.get("tuned", {}).get("for", {}).get(settings["partition"]["name"], ())
    changed = any(_CHANGES_THE_TASK.fullmatch(key) for key in keys)
    return TUNED if algorithm["name"] in named and not changed else NOT_TUNED


def _for_own_task(settings: Settings, overrides: Sequence[str]) -> Settings:
    """The settings without the groups that only the built-in tasks read. Overrides of those groups are refused."""
    if not isinstance(settings["task"], dict) or not isinstance(settings["task"].get("_target_"), str):
        raise ValueError("Name the task's class, as in +task._target_=mine.Slopes.")
    keys = [override.lstrip("+~").partition("=")[0] for override in overrides]
    built_in = ("problem", "model", "partition")
    for key in keys:
        if key.partition(".")[0] in (*built_in, "data") and key != "data.root":
            raise refusal(Fact.OWN_TASK, Fact.BUILT_IN_OPTION, name=key)
    kept = {key: value for key, value in settings.items() if key not in built_in}
    named = any(re.match(r"(algorithm|schedule)\b", key) for key in keys)
    return kept | {"data": {"root": settings["data"]["root"]}, "algorithm_named": named}


def decisive(settings: Settings) -> dict[str, Any]:
    """The dotted keys that shape the numbers, apart from the seed. Runs that share them are averaged."""
    return {
        key: value
        for key, value in flatten(settings)
        if not any(key == skipped or key.startswith(f"{skipped}.") for skipped in _NO_EFFECT)
        and (key, value) not in NEUTRAL.items()
    }


def in_use(keys: dict[str, Any], algorithm_used: bool) -> dict[str, Any]:
    """The decisive keys, less those of the algorithm if the module makes its own optimizer."""
    return {k: v for k, v in keys.items() if algorithm_used or not k.startswith(("algorithm.", "schedule."))}


def flatten(tree: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    """Yield each leaf of nested settings with its dotted key."""
    for key, value in tree.items():
        if isinstance(value, dict):
            yield from flatten(value, f"{prefix}{key}.")
        else:
            yield f"{prefix}{key}", value
