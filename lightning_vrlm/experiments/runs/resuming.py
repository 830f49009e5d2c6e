"""What a resumed job must share with its checkpoint, beyond what the library checks."""

import math
import pickle
import warnings
import zipfile
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import torch
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.errors import HydraException

from lightning_vrlm.checkpoints import layout
from lightning_vrlm.experiments.reporting.settings import NEUTRAL
from lightning_vrlm.experiments.runs.config import FOLDER
from lightning_vrlm.experiments.runs.folder import RunFolder

# These decide which agent holds which example, so a resume must not change them.
_FIXED = ("seed", "partition.", "data.name", "data.val_size", "problem._target_")
# The optimizer's saved state overrides these.
_GROUP_KEYS = ("lr_primal", "lr_dual", "dual_factor", "momentum", "scaling", "betas", "eps", "weight_decay")
_RESTORED = (*(f"algorithm.{key}" for key in _GROUP_KEYS), "schedule.")
_FREE = ("trainer.max_steps", "init_from")  # A longer run is the same run.
_BEFORE = "before_resume."  # The summary keeps the earlier value of any other changed setting under this prefix.


def with_saved_choices(arguments: list[str]) -> list[str]:
    """If the command line resumes a checkpoint, add that checkpoint's choices for the keys that it leaves out.

    This covers the algorithm, `problem.weights` and a table's batch size, whose defaults may have changed since.
    """
    keys = [argument.lstrip("+").partition("=")[0] for argument in arguments]
    if "ckpt_path" not in keys:
        return arguments
    place = keys.index("ckpt_path")
    saved: dict[str, Any] = {}
    with suppress(HydraException):  # Hydra itself says what is wrong with the argument.
        saved = saved_settings(OverridesParser.create().parse_override(arguments[place]).value())
    added = [f"algorithm={saved['algorithm.name']}"] if "algorithm.name" in saved and "algorithm" not in keys else []
    if "problem.weights" in saved and {"problem", "problem.weights"}.isdisjoint(keys):
        added.append(f"++problem.weights={saved['problem.weights']}")
    if saved.get("data.name") == "tables" and "data.batch_size" not in keys:
        added.append(f"data.batch_size={saved['data.batch_size']}")
    return [*arguments[:place], *added, *arguments[place:]]


def with_checkpoint(settings: dict[str, Any]) -> dict[str, Any]:
    """Settings with a run folder's checkpoint in place of the folder. Raises if another task wrote it."""
    for key in ("ckpt_path", "init_from"):
        if settings[key] and Path(settings[key]).is_dir():
            settings = settings | {key: str(RunFolder(Path(settings[key])).checkpoint)}
    saved = saved_settings(settings["ckpt_path"])
    task = settings.get("task", {}).get("_target_")
    if saved and saved.get("task._target_") != task:
        raise ValueError(
            f"The checkpoint was trained on the task {saved.get('task._target_', 'of a recipe')}. Name that one."
        )
    return settings


def with_saved_graph(settings: dict[str, Any]) -> dict[str, Any]:
    """If the settings name no graph and resume a checkpoint, return them with the checkpoint's graph."""
    saved = saved_settings(settings["ckpt_path"]) if settings["topology"]["name"] == "default" else {}
    graph = {key.removeprefix("topology."): value for key, value in saved.items() if key.startswith("topology.")}
    known = graph and (FOLDER / "topology" / f"{graph['name']}.yaml").exists()
    return settings | {"topology": graph} if known else settings


def saved_settings(path: Any) -> dict[str, Any]:
    """The dotted settings that the `Recorder` stored in a checkpoint, given its path or its run folder.

    They are empty if the checkpoint is missing or damaged, which the run reports once it loads it.
    """
    path = str(RunFolder(Path(path)).checkpoint) if isinstance(path, str) and Path(path).is_dir() else path
    if not isinstance(path, str) or not zipfile.is_zipfile(path):
        return {}
    with suppress(RuntimeError, pickle.UnpicklingError):
        saved = torch.load(path, map_location="meta", weights_only=True, mmap=True)
        return saved.get("callbacks", {}).get("Recorder", {}).get("settings", {})
    return {}


def require_same_data(present: dict[str, Any] | None, saved: dict[str, Any] | None) -> None:
    """Refuse to resume if the task's fingerprint of its data differs from the checkpoint's."""
    if saved is None or present is None:
        return
    if saved["classes"] != present["classes"]:
        found = f"the classes {saved['classes'][:10]}, and this run has {present['classes'][:10]}"
    elif not all(
        np.allclose(saved[key], present[key], rtol=0, atol=0.02)
        for key in (saved.keys() & present.keys()) - {"classes"}
    ):
        found = "other images or rows than this run's"
    else:
        return
    raise ValueError(f"The checkpoint was trained on {found}. Check `data.root`. {layout.START_AFRESH}")


def reconcile(summary: dict[str, Any], saved: dict[str, Any]) -> None:
    """Refuse a change that would spoil the run, and make `summary` state what will really be used."""
    # The library takes ERM for the VRLM that it is made of, so only the recipe can tell them apart.
    if saved["method"] != summary["method"]:
        raise layout.other_method(saved["method"], summary["method"])
    old, new = ({"seed": each["seed"], **NEUTRAL, **each["settings"]} for each in (saved, summary))
    changed = {key: value for key, value in old.items() if new.get(key, value) != value}
    # A task's argument that is not given has its default, which may be another value.
    arguments = (key for key in old | new if key.startswith("task.") and (key in old) != (key in new))
    changed |= {key: old.get(key, "(its default)") for key in arguments}
    if fixed := [f"{key}={value}" for key, value in changed.items() if key.startswith(_FIXED)]:
        raise ValueError(
            f"The checkpoint was trained with {', '.join(fixed)}, and this run is not. Repeat the first command, "
            f"with `ckpt_path` added. {layout.START_AFRESH}"
        )
    if new.get("schedule.horizon", 0) > changed.get("schedule.horizon", math.inf):
        del changed["schedule.horizon"]  # The decay stretches over the longer run.
    restored = {key: value for key, value in changed.items() if key.startswith(_RESTORED)}
    if restored:
        kept = ", ".join(f"{key}={value}" for key, value in restored.items())
        warnings.warn(f"A resumed run keeps its checkpoint's {kept}. To change that, use `init_from`.", stacklevel=2)
    # The record keeps both values, so that a comparison does not take this for a run that had one throughout.
    earlier = {key: value for key, value in old.items() if key.startswith(_BEFORE)}
    if others := {key: value for key, value in changed.items() if key not in restored and key not in _FREE}:
        listed = ", ".join(f"{key}={value}" for key, value in others.items())
        warnings.warn(f"The checkpoint was trained with {listed}, and this run goes on otherwise.", stacklevel=2)
        earlier = {_BEFORE + key: value for key, value in others.items()} | earlier
    summary.update(
        settings=summary["settings"] | restored | earlier, lr_primal=saved["lr_primal"], lr_dual=saved["lr_dual"]
    )
