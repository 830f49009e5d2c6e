"""Checkpoint format 2, in which each process keeps its own agents' state on its own disk.

Saving to `last.ckpt` writes the head, which has that name and holds the averaged model, and for each process a part
such as `last.step=200.<token>.agents=2-3.ckpt`.

The parts of one save share a random token. A process drops its earlier parts only once all have written the new one, so
at every moment there is a save that all of them hold.
"""

import os
import re
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any, NamedTuple

from lightning_vrlm.checkpoints.layout import KEY, START_AFRESH, VERSION, Checkpoint
from lightning_vrlm.rules import Fact, refusal
from lightning_vrlm.transport.placement import name_agents
from lightning_vrlm.transport.team import Team

Save = tuple[int, str]
"""Identifies one save, by its step and its token."""

_NAME = re.compile(r"(.*)\.step=(\d+)\.([0-9a-f]{8})\.agents=(\d+)-(\d+)(\.[^.]*)?")


class Part(NamedTuple):
    """One process's file of one save, as its name describes it. `head` is the checkpoint that it belongs to."""

    path: Path
    head: Path
    save: Save
    agents: range


def as_part(path: Path) -> Part | None:
    """Parse a part's file name, or return None for any other name."""
    if not (match := _NAME.fullmatch(path.name)):
        return None
    stem, step, token, first, last, suffix = match.groups()
    head = path.with_name(stem + (suffix or ""))
    return Part(path, head, (int(step), token), range(int(first), int(last) + 1))


def beside(head: Path) -> list[Part]:
    """The parts on this disk that belong to `head`."""
    found = map(as_part, sorted(head.parent.iterdir()) if head.parent.is_dir() else ())
    return [part for part in found if part and part.head == head]


def head_of(path: Any) -> Path:
    """The path of the head, given the head itself, one of its parts, or a symbolic link to either."""
    real = Path(os.path.realpath(path) if os.path.islink(path) else path)
    return part.head if (part := as_part(real)) else real


def write(checkpoint: Checkpoint, path: Any, team: Team, save: Callable[[Checkpoint, Path], None], first: bool) -> None:
    """Write this process's part, and the head too if it is the `first` on its machine. A collective."""
    if "://" in str(path):
        raise refusal(Fact.PER_SITE_CHECKPOINTS, Fact.REMOTE_PATH, name=path)
    head = Path(path)
    token = team.broadcast(os.urandom(4).hex())
    local = team.placement.local
    name = f"{head.stem}.step={checkpoint['global_step']}.{token}.agents={local[0]}-{local[-1]}{head.suffix}"
    checkpoint[KEY] |= {"version": VERSION, "token": token}
    with team.together():
        save(checkpoint, head.with_name(name))
    with team.together():
        if first:
            marker = {"version": VERSION, "private": "private" in checkpoint[KEY]["agents"][local[0]]}
            draft = head.with_name(f".{name}.head.partial")  # Several machines may share this folder.
            save({key: value for key, value in checkpoint.items() if key != "optimizer_states"} | {KEY: marker}, draft)
            draft.replace(head)
            remove(head, keep=token)


def remove(head: Path, keep: str | None = None) -> None:
    """Delete the head's parts on this disk and any half-written ones, apart from those with the token `keep`."""
    for part in beside(head):
        if part.save[1] != keep:
            part.path.unlink(missing_ok=True)
    for draft in head.parent.glob(".*.partial"):
        if draft.name.lstrip(".").startswith(f"{head.stem}.step=") and f".{keep}." not in draft.name:
            draft.unlink(missing_ok=True)


def complete(parts: Iterable[Part], agents: Iterable[int]) -> set[Save]:
    """The saves for which `parts` together hold every one of `agents`."""
    held: dict[Save, set[int]] = {}
    for part in parts:
        held.setdefault(part.save, set()).update(part.agents)
    return {save for save, present in held.items() if present >= set(agents)}


def read(head: Path, team: Team, load: Callable[[Path], Checkpoint]) -> Checkpoint:
    """This process's agents, at the newest step that every process holds. A collective."""
    local = team.placement.local
    parts = beside(head)
    reports = team.gather(complete(parts, local))
    if not (common := set.intersection(*reports)):
        held = (
            f"{name_agents(team.placement.hosted_by(rank))}: {sorted(step for step, _ in saves) or 'none'}"
            for rank, saves in enumerate(reports)
        )
        raise FileNotFoundError(
            f"The processes have no step of {head} in common. Its parts hold the steps: {'; '.join(held)}. Resume with "
            f"as many agents as before, each on the machine that has its part, or bring the parts there. {START_AFRESH}"
        )
    with team.together():
        own = [part for part in parts if part.save == max(common) and set(part.agents) & set(local)]
        return joined([load(part.path) for part in own])


def joined(checkpoints: list[Checkpoint]) -> Checkpoint:
    """One checkpoint with the agents of all these parts."""
    agents = {agent: state for each in checkpoints for agent, state in each[KEY]["agents"].items()}
    return checkpoints[0] | {KEY: checkpoints[0][KEY] | {"agents": dict(sorted(agents.items()))}}
