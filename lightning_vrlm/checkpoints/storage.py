"""Which process writes and reads what of a checkpoint."""

import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

from lightning_vrlm.checkpoints import layout, per_site
from lightning_vrlm.checkpoints.layout import KEY, Checkpoint
from lightning_vrlm.transport import serialization
from lightning_vrlm.transport.team import Team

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
        if team.leader and "://" not in str(path) and not os.path.exists(per_site.head_of(path)):
            head = (
                per_site.head_of(path) if per_site.beside(per_site.head_of(path)) else None
            )  # A kill came before the head.
        if team.leader and head is None:
            whole = load(path)
            if whole.get(KEY, {}).get("version") == layout.VERSION:
                marker = whole.pop(KEY)
                head = per_site.head_of(path) if fitting or marker.get("private", True) else None
    if head := team.broadcast(head):
        own = per_site.read(Path(head), team, load)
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
        layout.keep_only_private(checkpoint)
        if KEY in checkpoint and checkpoint[KEY]["num_agents"] != team.placement.agents:  # Their names are enough.
            names = dict.fromkeys(next(iter(checkpoint[KEY]["agents"].values())))
            return [checkpoint | {KEY: checkpoint[KEY] | {"agents": {0: names}}}] * len(ranks)
    return layout.divide(checkpoint, team.placement, ranks)


def _refusal(checkpoint: Checkpoint) -> str | None:
    try:
        serialization.encode(checkpoint, exact=True)
    except (serialization.NotPlainError, RecursionError) as error:
        return str(error).partition(",")[0] + "."
    return None
