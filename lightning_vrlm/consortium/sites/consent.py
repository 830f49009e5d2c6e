"""What a plan may do at a site only if the site's own command line allows it."""

import re
import shlex
from collections.abc import Collection
from contextlib import suppress
from pathlib import Path

from hydra.utils import get_object

from lightning_vrlm.experiments.runs import config
from lightning_vrlm.experiments.runs.config import Settings

# Values of `--allow`, beside the names of classes and paths.
ROW_LOSSES = "row-losses"
WANDB = "wandb"
CHANGED_DATA = "changed-data"
EARLIER_RUN = "earlier-run"
SHARED_NOISE = "shared-noise"


def require_allowed(settings: Settings, allowed: Collection[str]) -> None:
    """Raise if the plan would run foreign code, read outside `--data` or upload to W&B without consent.

    Call this before importing any class that the plan names.
    """
    named = {str(value) for key, value in config.flatten(settings) if key.endswith("_target_")}
    if foreign := sorted(name for name in named - set(allowed) if not _is_ours(name)):
        raise ValueError(
            f"The plan would run {', '.join(foreign)} on this machine. If you have read and trust that code, add "
            + " ".join(f"--allow {shlex.quote(name)}" for name in foreign)
        )
    root = settings["data"]["root"]
    for path in (str(each) for each in (settings["init_from"], settings["data"].get("test")) if each):
        if path not in allowed and not (
            root and Path(path).expanduser().resolve().is_relative_to(Path(root).resolve())
        ):
            raise ValueError(
                f"The plan would read {path}, which is outside `--data`, and share what follows from it. To agree to "
                f"that, add --allow {shlex.quote(path)}"
            )
    if settings["logger"]["name"] == WANDB and WANDB not in allowed:
        raise ValueError(
            "The plan has `logger=wandb`, which uploads the settings and this site's own scores to Weights & Biases. "
            f"To agree to that, add --allow {WANDB}"
        )


def require_row_losses(allowed: Collection[str]) -> None:
    if ROW_LOSSES not in allowed:
        raise ValueError(
            "The plan's problem has a weight for each row, so the other sites would learn each row's loss. To agree to "
            f"that, add --allow {ROW_LOSSES}"
        )


def require_shared_noise(settings: Settings, allowed: Collection[str]) -> None:
    if (colluders := settings.get("privacy", {}).get("colluders")) and SHARED_NOISE not in allowed:
        raise ValueError(
            "The plan shares privacy's noise among the sites. This site's rows are then private only if the others add "
            f"their shares, and if at most {colluders} of them pool what they know. To trust them so far, add "
            f"--allow {SHARED_NOISE}"
        )


def require_same_data(out: Path, allowed: Collection[str]) -> None:
    """For a site whose data has changed: raise unless it has agreed to go on with it."""
    if CHANGED_DATA not in allowed:
        raise ValueError(
            f"This site's data has changed since it last trained with the run in {out}. Bring back the earlier data, "
            "or give every site a new `--out` for a new run. To go on with the changed data, add "
            f"--allow {CHANGED_DATA}. The other sites can then compare its sums before and after, which gives away "
            "the changed rows if those are few."
        )


def _is_ours(name: str) -> bool:
    """Whether a `_target_` is in our own configs, or is one of our public classes.

    Any other path within this package could lead to anything that our files import.
    """
    if any(
        re.search(rf"_target_: {re.escape(name)}\s", file.read_text("utf-8")) for file in config.FOLDER.rglob("*.yaml")
    ):
        return True
    with suppress(ImportError):
        public = re.fullmatch(r"lightning_vrlm(\.(optim|problems|prox))?\.[A-Z]\w*", name)
        return bool(public) and get_object(name).__module__.startswith("lightning_vrlm.")
    return False
