"""Merge the parts of a per-site checkpoint into a single file, which then holds every agent's state."""

from collections.abc import Sequence
from pathlib import Path

from lightning_vrlm.checkpoints import per_site
from lightning_vrlm.checkpoints.files import AtomicCheckpointIO
from lightning_vrlm.checkpoints.layout import KEY, SINGLE_FILE
from lightning_vrlm.transport.placement import name_agents


def merge(sources: Sequence[Path], out: Path) -> int:
    """Write the newest step that the sources hold in full, and return it."""
    found = [part for source in sources for part in _parts(source)]
    io = AtomicCheckpointIO()
    if len(names := sorted({part.head.name for part in found})) > 1:
        raise ValueError(f"These folders hold several checkpoints, {names}. Name the one to merge in each of them.")
    if out.exists():
        raise ValueError(f"{out} exists already. Name another file.")
    gaps = []
    for save in sorted({part.save for part in found}, reverse=True):
        whole = per_site.joined([io.load_checkpoint(p.path, weights_only=True) for p in found if p.save == save])
        saved = whole[KEY]
        if missing := set(range(saved["num_agents"])) - set(saved["agents"]):
            sites = [saved["consortium"]["sites"][agent] for agent in sorted(missing)] if "consortium" in saved else ()
            gaps.append(f"step {save[0]} lacks {', '.join(sites) or name_agents(missing)}")
            continue
        if saved.pop("consortium", None):
            for state in whole["callbacks"].values():
                state.pop("data", None)  # The recorder's fingerprint describes only one site's data.
        io.save_checkpoint(whole | {KEY: saved | {"version": SINGLE_FILE}}, out)
        return save[0]
    raise ValueError(f"No step is complete: {'; '.join(gaps)}. Add the folders that hold those parts.")


def _parts(source: Path) -> list[per_site.Part]:
    """The parts in a run folder or a folder of checkpoints, or those that belong to one checkpoint file."""
    folder = source / "checkpoints" if (source / "checkpoints").is_dir() else source
    listed = (
        map(per_site.as_part, sorted(folder.iterdir()))
        if folder.is_dir()
        else per_site.beside(per_site.head_of(source))
    )
    if not (found := [part for part in listed if part]):
        raise ValueError(f"{source} holds no part of a per-site checkpoint.")
    return found
