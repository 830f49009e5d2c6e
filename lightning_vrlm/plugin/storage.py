"""Which process writes and reads what of a checkpoint."""

import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

from lightning_vrlm.network import plain
from lightning_vrlm.network.team import Team
from lightning_vrlm.plugin import checkpoints, parts
from lightning_vrlm.plugin.checkpoints import KEY
from lightning_vrlm.plugin.parts import Checkpoint

Load = Callable[[Any], Checkpoint]


def collect(checkpoint: Checkpoint, team: Team) -> None:
    """Put all agents' state into the leader's checkpoint, for a single file. A collective."""
    if KEY in checkpoint:
        everyone = team.collect(checkpoint[KEY]["agents"])
        checkpoint[KEY]["agents"] = {agent: state for part in everyone for agent, state in part.items()}


def read(path: Any, team: Team, load: Load, fitting: bool) -> Checkpoint:
    """Of either format, with this process's agents alone. Unless `fitting`, only with what they do not share."""
    whole: Any = None
    head = None
    with team.together():
        if team.leader and "://" not in str(path) and not os.path.exists(parts.head_of(path)):
            head = parts.head_of(path) if parts.beside(parts.head_of(path)) else None  # A kill came before the head.
        if team.leader and head is None:
            whole = load(path)
            if whole.get(KEY, {}).get("version") == checkpoints.VERSION:
                marker = whole.pop(KEY)
                head = parts.head_of(path) if fitting or marker.get("private", True) else None
    if head := team.broadcast(head):
        own = parts.read(Path(head), team, load)
        with team.together():
            return _share(own, team, fitting, [team.placement.rank])[0]
    shares, refusal = None, None
    with team.together():
        if team.leader:
            shares = _share(whole, team, fitting, range(team.placement.processes))
            refusal = None if team.alone else _refusal(whole)
    if (refusal := team.broadcast(refusal)) is None:
        return team.scatter(shares)
    with team.together():  # Only a pickle could carry it, so each process reads the file for itself.
        if not team.leader and "://" not in str(path) and not os.path.exists(path):
            raise FileNotFoundError(f"{path} must be on every machine, since it holds more than plain data. {refusal}")
        return shares[0] if shares else _share(load(path), team, fitting, [team.placement.rank])[0]


def _share(checkpoint: Checkpoint, team: Team, fitting: bool, ranks: Any) -> list[Checkpoint]:
    if not fitting:
        checkpoints.keep_only_private(checkpoint, team.placement)
    return checkpoints.divide(checkpoint, team.placement, ranks)


def _refusal(checkpoint: Checkpoint) -> str | None:
    try:
        plain.encode(checkpoint, exact=True)
    except (plain.NotPlainError, RecursionError) as error:
        return str(error).partition(",")[0] + "."
    return None
