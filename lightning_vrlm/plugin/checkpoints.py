"""The checkpoint format, and moving agents' state to and from the one process that holds the file.

docs/checkpoints.md describes the format.
"""

import os
import pickle
import re
import shlex
import warnings
import zipfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import torch
from lightning.pytorch.plugins.io import TorchCheckpointIO
from typing_extensions import override

from lightning_vrlm.data.cutting import differ
from lightning_vrlm.data.training import TrainingData
from lightning_vrlm.network.placement import Placement, name_agents
from lightning_vrlm.network.team import Team
from lightning_vrlm.plugin.settings import Settings, changes

KEY = "gossip"
SINGLE_FILE, VERSION = 1, 2
# What holds for a file without these.
_UNRECORDED = {"`gossip_every_n_steps`": "1", "`compression`": "None", "`track_gradients`": "False"}

START_AFRESH = (
    "To start afresh from the averaged weights instead, run "
    "`module.load_state_dict(torch.load(path, weights_only=True)['state_dict'])` and fit without `ckpt_path`; "
    "in a recipe, pass `init_from=` in place of `ckpt_path=`."
)


class AtomicCheckpointIO(TorchCheckpointIO):
    """Writes a sibling file and renames it, so that a kill or a full disk leaves the previous checkpoint whole."""

    @override
    def save_checkpoint(self, checkpoint: dict[str, Any], path: Any, storage_options: Any = None) -> None:
        if "://" in str(path) or storage_options is not None:
            return super().save_checkpoint(checkpoint, path, storage_options)
        target = Path(path)
        draft = target.with_name(f".{target.name}.partial")
        try:
            target.parent.mkdir(parents=True, exist_ok=True)
            with draft.open("wb") as file:
                torch.save(checkpoint, file)
                file.flush()
                os.fsync(file.fileno())
            draft.replace(target)
        except (OSError, RuntimeError) as error:  # torch.save reports a failed write as either
            cause = error.__context__ if isinstance(error.__context__, OSError) else error
            raise OSError(
                f"Could not write the checkpoint {target}: {cause}. Earlier checkpoints are intact. "
                "Free some space or choose another folder, and resume from the last one."
            ) from error
        finally:
            if draft.exists():
                draft.unlink()

    @override
    def load_checkpoint(self, path: Any, *args: Any, **options: Any) -> dict[str, Any]:
        try:
            return super().load_checkpoint(path, *args, **options)
        except (OSError, RuntimeError, EOFError, KeyError, IndexError, pickle.UnpicklingError) as error:
            if not os.path.isfile(path) or not os.access(path, os.R_OK) or _is_whole(path):
                raise
            raise ValueError(
                f"The checkpoint {path} is cut short or damaged ({os.path.getsize(path):,} bytes), or is another "
                "kind of file. Copy it again, or resume from an earlier one."
            ) from error


def _is_whole(path: Any) -> bool:
    try:
        with zipfile.ZipFile(path) as archive:
            return archive.testzip() is None
    except (zipfile.BadZipFile, OSError, EOFError):
        return False


def as_argument(path: Any) -> str:
    """`ckpt_path=...`, quoted where Hydra or a shell would read more into it."""
    if re.fullmatch(r"[\w./-]+", str(path), re.ASCII):
        return f"ckpt_path={path}"
    escaped = str(path).replace('"', '\\"').replace("${", "\\${")
    return shlex.quote(f'ckpt_path="{escaped}"')


def other_method(saved: str, wanted: str) -> ValueError:
    return ValueError(
        f"The checkpoint was trained by {saved}, but this run uses {wanted}. "
        f"Resume with the same method. {START_AFRESH}"
    )


def keep_only_private(checkpoint: dict[str, Any], placement: Placement) -> None:
    """Drop the agents' state, apart from their unshared parameters, which evaluation on their own data needs."""
    saved = checkpoint.pop(KEY, None)
    if not saved or saved["version"] > VERSION or "private" not in next(iter(saved["agents"].values())):
        return
    if saved["num_agents"] == placement.agents:
        checkpoint[KEY] = {**saved, "agents": {agent: state["private"] for agent, state in saved["agents"].items()}}
    else:
        warnings.warn(
            f"The checkpoint holds unshared parameters of {saved['num_agents']} agents, but this run has "
            f"{placement.agents}, so it uses their mean. For each agent's own, pass `agents={saved['num_agents']}`.",
            stacklevel=2,
        )


def require_known(checkpoint: dict[str, Any]) -> None:
    if (version := checkpoint.get(KEY, {}).get("version", 0)) > VERSION:
        raise ValueError(
            f"The checkpoint has format version {version}, but this lightning-vrlm reads up to {VERSION}. "
            f"Upgrade it. {START_AFRESH}"
        )


def divide(checkpoint: dict[str, Any], placement: Placement, ranks: Sequence[int]) -> list[dict[str, Any]]:
    """For each of these processes, a copy of a loaded checkpoint that holds its own agents' state and no other."""
    saved = checkpoint.get(KEY)
    if saved is None:
        return [checkpoint] * len(ranks)
    require_known(checkpoint)
    if saved["num_agents"] != placement.agents:
        raise ValueError(
            f"The checkpoint holds {saved['num_agents']} agents, but this run has {placement.agents}. "
            f"Resume with `agents={saved['num_agents']}`. {START_AFRESH}"
        )
    return [
        {**checkpoint, KEY: {**saved, "agents": {agent: saved["agents"][agent] for agent in placement.hosted_by(rank)}}}
        for rank in ranks
    ]


def warn_of_changes(saved: dict[str, Any], present: Settings, data: list[TrainingData], team: Team) -> None:
    """Say in what a resumed run is not the one that wrote the checkpoint. A collective."""
    found = changes(_UNRECORDED | saved.get("settings", {}), present)
    if saved["shard_sizes"] != [each.sizes for each in data]:
        found.append("the shards' sizes differ, so the data has changed")
    other_data, batch_sizes = [], []
    for agent in team.placement.local:
        for each, (old_size, old_data) in zip(data, saved["agents"][agent].get("data", ()), strict=False):
            size, fingerprint = each.describe(agent)
            other_data += [agent] * differ(old_data, fingerprint)
            batch_sizes += [f"the batch size was {old_size}, and is {size}"] * (size != old_size)
    reports = team.gather((other_data, batch_sizes))
    found += sorted({change for _, report in reports for change in report})[:1]
    if agents := {agent for report, _ in reports for agent in report}:
        found.append(f"the data of {name_agents(agents)} has changed")
    if found and team.leader:
        warnings.warn(f"This run is not the checkpoint's: {'; '.join(found)}. {START_AFRESH}", stacklevel=2)
    if team.leader and not all(each.replayable for each in data):
        warnings.warn(
            "A stream or a custom sampler cannot be replayed, so it starts from its beginning. The agents resume "
            "exactly, but their batches will differ from those of an uninterrupted run.",
            stacklevel=2,
        )
