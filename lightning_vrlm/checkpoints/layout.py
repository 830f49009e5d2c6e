"""What a checkpoint holds, its versions, and dividing it among processes."""

import re
import shlex
from collections.abc import Sequence
from typing import Any

from lightning_vrlm.transport.placement import Placement

Checkpoint = dict[str, Any]
KEY = "gossip"
SINGLE_FILE, VERSION = 1, 2
START_AFRESH = (
    "To start afresh from the averaged weights instead, run "
    "`module.load_state_dict(torch.load(path, map_location='cpu', weights_only=True)['state_dict'])` and fit without "
    "`ckpt_path`; in a recipe, pass `init_from=` in place of `ckpt_path=`."
)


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


def keep_only_private(checkpoint: dict[str, Any]) -> None:
    """Drop the agents' state, apart from their unshared parameters, which evaluation on their own data needs."""
    saved = checkpoint.pop(KEY, None)
    if not saved or saved["version"] > VERSION or "private" not in next(iter(saved["agents"].values())):
        return
    checkpoint[KEY] = {**saved, "agents": {agent: state["private"] for agent, state in saved["agents"].items()}}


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
