"""Choosing the save from which the sites that are present go on, and handing it to those who lack it.

A save is torn if a fault kept some of its sites from writing their part. A newcomer is a site that lacks the chosen
save, and it starts from the average. When the members change, each agent keeps x, y and Adam's means, and restarts its
gradient estimate, its tracker and its multiplier.
"""

import warnings
from collections import Counter
from pathlib import Path
from typing import Any, NamedTuple

from lightning_vrlm.checkpoints import per_site
from lightning_vrlm.checkpoints.files import AtomicCheckpointIO
from lightning_vrlm.checkpoints.layout import KEY, Checkpoint, require_known
from lightning_vrlm.consortium.sites.consent import EARLIER_RUN
from lightning_vrlm.consortium.sites.presence import is_majority
from lightning_vrlm.optim.adaptive_duals import DUAL_MEMORY
from lightning_vrlm.transport.team import Team

SECTION = "consortium"  # the key of the sites' own entries in a checkpoint
_HANDED_ON = "momentum", "squares", DUAL_MEMORY  # They all follow from what gossip has sent already.


class Save(NamedTuple):
    """What identifies a save at all sites: its step, the token that its parts share, and the id of its run."""

    step: int
    token: str
    run: str


def held(head: Path, site: str) -> dict[Save, Checkpoint]:
    """The saves in a site's folder."""
    found = {}
    for part in per_site.beside(head):
        try:
            checkpoint = AtomicCheckpointIO().load_checkpoint(part.path, weights_only=True)
        except ValueError as error:
            warnings.warn(f"{error} The other sites' state can stand in for it.", stacklevel=2)
            continue
        require_known(checkpoint)
        section = checkpoint[KEY].get(SECTION, {})
        if section.get("site") != site:
            owner = f"the site {section['site']!r}" if section else "another kind of run"
            raise ValueError(f"{head.parent} holds the state of {owner}. Give {site!r} a folder of its own.")
        found[Save(*part.save, section["run"])] = checkpoint
    return found


def choose(reports: list[list[Save]]) -> Save | None:
    """The newest save that all present hold, apart from those who have been away since before it.

    >>> old, last, torn = (Save(step, "", "") for step in (100, 500, 600))
    >>> choose([[last, torn], [last], [old], []]).step
    500
    """
    runs = Counter(run for saves in reports for run in {save.run for save in saves})
    holders = Counter(save for saves in reports for save in saves)
    if not holders:
        return None
    newest = max(holders, key=lambda save: (runs[save.run], save))
    common = set.intersection(*(set(saves) for saves in reports if newest in saves))
    return max(common, key=lambda save: (holders[save], save))


def without_torn(reports: dict[str, list[Save]], writers: dict[str, list[str]]) -> list[list[Save]]:
    """Each site's saves, less a run's only save if one of its writers has gone on with another run since.

    Args:
        writers: For each site that holds just one save, the sites that were to write that save.

    >>> torn, real = [Save(100, "", "x")], [Save(step, "", "y") for step in (400, 500)]
    >>> without_torn({"a": torn, "b": torn, "c": real}, dict.fromkeys("ab", ["a", "b", "c"])) == [[], [], real]
    True
    """
    going = {site: {save.run for save in saves} for site, saves in reports.items() if len(saves) > 1}
    return [
        [] if any(saves[0].run not in going[other] for other in writers.get(site, ()) if other in going) else saves
        for site, saves in reports.items()
    ]


def resume(
    own: dict[Save, Checkpoint], members: list[str], sites: list[str], team: Team, new_folder: bool
) -> Checkpoint | None:
    """This site's checkpoint for a run of `members`, or None if nobody has one. A collective.

    Args:
        own: The saves that this site holds.
        sites: All sites of the plan, beginning with the one that breaks ties.
        new_folder: Whether this site expects a new run, since its folder knows of none.
    """
    only = [each[KEY][SECTION]["sites"] for each in own.values()] if len(own) == 1 else [[]]
    told = dict(zip(members, team.gather((list(own), only[0], new_folder)), strict=True))
    held_by = {name: [Save(*save) for save in saves] for name, (saves, _, _) in told.items()}
    reports = without_torn(held_by, {name: writers for name, (_, writers, _) in told.items()})
    if (save := choose(reports)) is None:
        return None
    checkpoint = own.get(save)
    holders = [rank for rank, saves in enumerate(reports) if save in saves]
    if len(holders) < len(members):
        handed = team.broadcast(checkpoint and _for_newcomers(checkpoint), holders[0])
        checkpoint = checkpoint or handed
    assert checkpoint is not None
    saved = checkpoint[KEY]
    attended = attending(saved[SECTION]["attendance"])
    anew = [name for name, (_, _, is_new) in told.items() if is_new and name in attended]
    # Only a majority that remembers the run is sure to know whether it has a result already.
    if anew and not is_majority(set(members) - set(anew), len(sites), sites[0]):
        raise ValueError(
            f"The --out of {', '.join(members[rank] for rank in holders)} holds an earlier run, in which "
            f"{', '.join(anew)} took part from other folders. For a new run, give every site a new --out. To go on "
            f"with that one, the sites with new folders add --allow {EARLIER_RUN}"
        )
    (state,) = saved["agents"].values()
    regrouped = len(holders) < len(members) or saved[SECTION]["sites"] != members
    return checkpoint | {KEY: saved | {"agents": {team.placement.rank: state}, "regrouped": regrouped}}


def _for_newcomers(checkpoint: Checkpoint) -> Checkpoint:
    """The checkpoint without this site's iterates, gradient estimates, buffers, paths, or anything about its rows."""
    (state,) = checkpoint[KEY]["agents"].values()
    if "state" in state:
        names = () if "private" in state else _HANDED_ON  # Adam's means would cover the personal parameters too.
        shared = {name: value for name, value in state["state"].items() if name.startswith(names)}
        agent = {"step": state["step"], "state": shared, "buffers": {}}
    else:  # an ordinary module
        agent = {"steps": state["steps"], "tensors": {}}
    budget = {"privacy": checkpoint[KEY]["privacy"] | {"ledger": ""}} if "privacy" in checkpoint[KEY] else {}
    callbacks = {
        name: {key: value for key, value in saved.items() if key != "data"} | {"wandb_id": None}
        for name, saved in checkpoint["callbacks"].items()
        if name == "Recorder"
    } | {name: saved for name, saved in checkpoint["callbacks"].items() if name == "BestWeights"}
    return checkpoint | {KEY: checkpoint[KEY] | {"agents": {0: agent}} | budget, "callbacks": callbacks}


def attendance(before: list[dict[str, Any]], members: list[str], start: int, end: int) -> list[dict[str, Any]]:
    """Who was present for which steps, once `members` have taken the steps after `start` up to `end`.

    Other members than before may meet only for the final fit and the scores. Their period has no steps.

    >>> attendance([{"first_step": 1, "last_step": 30, "sites": ["a", "b"]}], ["a"], 30, 30)[-1]
    {'first_step': 31, 'last_step': 30, 'sites': ['a']}
    """
    before = [period for period in before if _steps(period)]
    if before and before[-1]["sites"] == members:
        return [*before[:-1], before[-1] | {"last_step": end}]
    return [*before, {"first_step": start + 1, "last_step": end, "sites": members}]


def _steps(period: dict[str, Any]) -> int:
    return period["last_step"] - period["first_step"] + 1


def attending(periods: list[dict[str, Any]]) -> list[str]:
    """The sites of any of these periods."""
    return sorted({site for period in periods for site in period["sites"]}, key=str.casefold)


def behind_the_model(periods: list[dict[str, Any]], refined: bool) -> list[str]:
    """The sites whose rows the final model rests on.

    If the model is `refined`, these are the last period's alone: Newton's steps end at the optimum of those present,
    whoever has trained before.
    """
    return attending(periods[-1:] if refined else [period for period in periods if _steps(period)])


def absences(periods: list[dict[str, Any]], sites: list[str]) -> str | None:
    """A sentence on the sites that have missed over a tenth of the steps, or the end.

    >>> absences([{"first_step": 1, "last_step": 30, "sites": ["a", "b"]}], ["a", "b", "c"])
    'c missed 100% of the steps, and the end. The model and the metrics cover a site only while it was present.'
    """
    if not periods:
        return None
    found = []
    for site in sites:
        share = sum(_steps(each) for each in periods if site not in each["sites"]) / max(periods[-1]["last_step"], 1)
        if site not in periods[-1]["sites"]:
            found.append(f"{site} missed {share:.0%} of the steps, and the end" if share else f"{site} missed the end")
        elif share > 0.1:
            found.append(f"{site} missed {share:.0%} of the steps")
    return f"{'; '.join(found)}. The model and the metrics cover a site only while it was present." if found else None
