"""Bringing a checkpoint of any release into the present form. No other code knows what an earlier one wrote."""

from typing import Any

import torch
from torch import Tensor

from lightning_vrlm.checkpoints.layout import KEY, Checkpoint

_UNRECORDED_SETTINGS = {"`gossip_every_n_steps`": "1", "`compression`": "None", "`track_gradients`": "False"}
_GROUP_STATE = "moved", "multiplier_unit", "keeps_pull", "largest_lr", "annealed"


def upgrade(checkpoint: Checkpoint) -> None:
    """Convert a checkpoint that is to be resumed to the present form, in place."""
    if KEY not in checkpoint:
        return
    saved = checkpoint[KEY] = _with_all_keys(checkpoint[KEY])
    if saved["columns"] is None:  # An ordinary module's optimizers are torch's.
        return
    for optimizer in checkpoint.get("optimizer_states", ()):
        _move_group_state(optimizer)
        if saved["method"].startswith("AdaptiveVRLM") or "storm_beta" in optimizer:
            _upgrade_adaptive(optimizer)
            for agent in saved["agents"].values():
                state = _with_first_climb(agent["state"])
                agent["state"] = _with_corrections(state, saved["num_agents"], optimizer["storm_beta"])


def _with_all_keys(saved: dict[str, Any]) -> dict[str, Any]:
    """Fill in the keys that earlier releases did not store, with the values that held in those releases."""
    own: dict[str, Any] = {"marks": {}, "data": ()}
    if saved["columns"] is None:
        own |= {"steps": {}, "trackers": {}}
    else:
        own |= {"began": 0, "obstacle": None}
    return {
        "columns_changed": False,
        "places": {},
        "first_step": 0,
        "graph": {},
        **saved,
        "settings": _UNRECORDED_SETTINGS | saved.get("settings", {}),
        "batch_norm": {"pooled": None, "frozen": False, "start": {}} | saved.get("batch_norm", {}),
        "agents": {agent: own | state for agent, state in saved["agents"].items()},
    }


def _move_group_state(optimizer: dict[str, Any]) -> None:
    """Move a method's per-group numbers from `param_groups`, where they once stood, into the optimizer's state."""
    for group in optimizer["param_groups"]:
        if moved := {key: group.pop(key) for key in _GROUP_STATE if key in group}:
            first = group["params"][0]
            optimizer["state"][first] = moved | optimizer["state"].get(first, {})


def _upgrade_adaptive(optimizer: dict[str, Any]) -> None:
    """Fill in the optimizer state that earlier releases of `AdaptiveVRLM` lacked or stored differently."""
    optimizer.setdefault("storm_beta", 0.1)
    optimizer.setdefault("accumulates", False)
    optimizer.setdefault("step_size", {"default": None, "measurement": None})
    for group in optimizer["param_groups"]:
        if "automatic" in group:  # Where it was false, the stored `lr` was the whole step.
            group["lr_dual"] = None if group.pop("automatic") else 1.0
            group.pop("pull_unit", None)


def _with_first_climb(state: dict[str, Tensor]) -> dict[str, Tensor]:
    """Mark the multipliers' first climb as over. Earlier releases had none, and it must not begin in mid-run."""
    stems = [name.removesuffix("largest") for name in state if name.endswith("_largest")]
    return {f"{stem}turned": torch.ones_like(state[f"{stem}largest"]) for stem in stems} | state


def _with_corrections(state: dict[str, Tensor], agents: int, storm_beta: float | None) -> dict[str, Tensor]:
    """Convert the whole trackers of earlier releases into corrections: the tracker less the agent's estimate.

    Where a file has `pull`, the dual gradient was not tracked, so its correction starts at 0.
    """
    if "tracker" not in state:
        return state
    unused = {"tracker", "tracker_y", "pull", "size", "own_size"}
    if storm_beta == 1:
        unused |= {"estimate_x", "estimate_y", "previous_x", "previous_y"}
    present = {name: rows for name, rows in state.items() if name not in unused}
    if agents > 1 and not any(name.startswith("round_") for name in state):
        present["correction_x"] = state["tracker"] - state["estimate_x"]
        present["correction_y"] = state.get("tracker_y", state["estimate_y"]) - state["estimate_y"]
    return present
