"""Which process reads and writes which part of a checkpoint."""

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
    """Read a checkpoint of either format, and give each process the state of its own agents. A collective.

    The leader reads a single file and sends the others their shares. Each process reads its own parts of a per-site
    checkpoint. Unless `fitting`, only the agents' personal parameters are kept.
    """
    whole: Any = None
    head = None
    with team.together():
        if team.leader and "://" not in str(path) and not os.path.exists(per_site.head_of(path)):
            # The parts are there without their head if the run was killed between writing them and writing it.
            head = per_site.head_of(path) if per_site.beside(per_site.head_of(path)) else None
        if team.leader and head is None:
            whole = load(path)
            if whole.get(KEY, {}).get("version") == layout.VERSION:
                marker = whole.pop(KEY)
                head = per_site.head_of(path) if fitting or marker.get("private", True) else None
    if head := team.broadcast(head):
        own = per_site.read(Path(head), team, load)
        with team.together():
            return _share(own, team, fitting, [team.placement.rank])[0]
    shares, obstacle = None, None
    with team.together():
        if team.leader:
            shares = _share(whole, team, fitting, range(team.placement.processes))
            obstacle = None if team.alone else _why_not_sendable(whole)
    if (obstacle := team.broadcast(obstacle)) is None:
        return team.scatter(shares)
    with team.together():  # Messages carry only plain data, so each process reads this file for itself.
        if not team.leader and "://" not in str(path) and not os.path.exists(path):
            raise FileNotFoundError(f"{path} must be on every machine, since it holds more than plain data. {obstacle}")
        return shares[0] if shares else _share(load(path), team, fitting, [team.placement.rank])[0]


def _share(checkpoint: Checkpoint, team: Team, fitting: bool, ranks: Any) -> list[Checkpoint]:
    """The shares of these ranks in a checkpoint."""
    if not fitting:
        layout.keep_only_personal(checkpoint)
        if KEY in checkpoint and checkpoint[KEY]["num_agents"] != team.placement.agents:
            # With another number of agents nobody can take the personal values, so only their names are passed on.
            names = dict.fromkeys(next(iter(checkpoint[KEY]["agents"].values())))
            return [checkpoint | {KEY: checkpoint[KEY] | {"agents": {0: names}}}] * len(ranks)
    return layout.divide(checkpoint, team.placement, ranks)


def _why_not_sendable(checkpoint: Checkpoint) -> str | None:
    """Why the checkpoint cannot be sent as plain data, or None if it can."""
    try:
        serialization.encode(checkpoint, exact=True)
    except (serialization.NotPlainError, RecursionError) as error:
        return str(error).partition(",")[0] + "."
    return None
