"""The `vrlm-train` command: one job per Hydra config, alone or in a sweep."""

import argparse
import sys
from typing import TYPE_CHECKING

import hydra
from omegaconf import DictConfig

from lightning_vrlm.experiments.runs import config, overrides, resuming

if TYPE_CHECKING:
    from lightning_vrlm.experiments.runs.tasks.base import RecipeTask

_CANCELLED = 130  # A shell's exit code for Ctrl-C.
_refused: list[bool] = []  # For each job of the sweep so far, whether it was refused.


def make_task(settings: config.Settings) -> "RecipeTask":
    """Build the user's own task if the settings name one, and else the built-in task for their data."""
    if "task" in settings:
        from lightning_vrlm.experiments.runs.tasks.own import OwnTask

        return OwnTask(settings)
    if settings["data"]["name"] == "tables":
        from lightning_vrlm.consortium.table_task import TableTask

        return TableTask.load(settings)
    from lightning_vrlm.experiments.runs.tasks.images import ImageTask

    return ImageTask.load(settings)


@hydra.main(config_path=str(config.FOLDER), config_name="train", version_base="1.3")
def train(cfg: DictConfig) -> float:
    from lightning_vrlm.experiments.runs import hydra_job

    return hydra_job.run(cfg, make_task, _refused)


def main(cfg: DictConfig | None = None) -> None:
    # This must happen before Hydra composes the config, since the choice of algorithm decides which keys exist.
    sys.argv[1:] = resuming.with_saved_choices(overrides.quoted(sys.argv[1:]))
    # From Python 3.14 on, argparse checks each help text, and fails on one that Hydra forms lazily.
    setattr(argparse.ArgumentParser, "_check_help", lambda *_: None)  # noqa: B010 (older versions lack the name)
    try:
        train(cfg)
    except KeyboardInterrupt:
        sys.exit(_CANCELLED)
    if _refused and all(_refused):
        sys.exit("Error: Every job of the sweep was refused.")


if __name__ == "__main__":
    main()
