"""The checkpoint format, and moving agents' state to and from the one process that holds the file.

docs/checkpoints.md describes the format.
"""

import os
import warnings
from pathlib import Path
from typing import Any

import torch
from lightning.pytorch.plugins.io import TorchCheckpointIO
from typing_extensions import override

from lightning_vrlm.network.placement import Placement

KEY = "gossip"
VERSION = 1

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


def other_method(saved: str, wanted: str) -> ValueError:
    return ValueError(
        f"The checkpoint was trained by {saved}, but this run uses {wanted}. "
        f"Resume with the same method. {START_AFRESH}"
    )


def keep_only_private(checkpoint: dict[str, Any], placement: Placement) -> None:
    """Drop the agents' state, apart from their unshared parameters, which evaluation on their own data needs."""
    saved = checkpoint.pop(KEY, None)
    if not saved or saved["version"] > VERSION or "private" not in saved["agents"][0]:
        return
    if saved["num_agents"] == placement.agents:
        checkpoint[KEY] = {**saved, "agents": {agent: state["private"] for agent, state in saved["agents"].items()}}
    else:
        warnings.warn(
            f"The checkpoint holds unshared parameters of {saved['num_agents']} agents, but this run has "
            f"{placement.agents}, so it uses their mean. For each agent's own, pass `agents={saved['num_agents']}`.",
            stacklevel=2,
        )


def divide(checkpoint: dict[str, Any], placement: Placement) -> list[dict[str, Any]]:
    """For each process, a copy of a loaded checkpoint that holds its own agents' state and no other."""
    saved = checkpoint.get(KEY)
    if saved is None:
        return [checkpoint] * placement.processes
    if saved["version"] > VERSION:
        raise ValueError(
            f"The checkpoint has format version {saved['version']}, but this lightning-vrlm reads up to {VERSION}. "
            f"Upgrade it. {START_AFRESH}"
        )
    if saved["num_agents"] != placement.agents:
        raise ValueError(
            f"The checkpoint holds {saved['num_agents']} agents, but this run has {placement.agents}. "
            f"Resume with `agents={saved['num_agents']}`. {START_AFRESH}"
        )
    return [
        {**checkpoint, KEY: {**saved, "agents": {agent: saved["agents"][agent] for agent in placement.hosted_by(rank)}}}
        for rank in range(placement.processes)
    ]
