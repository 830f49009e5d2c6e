"""The `vrlm-train` command: one job per Hydra config, alone or in a sweep."""

import sys
from functools import partial
from pathlib import Path

import hydra
from hydra.core.hydra_config import HydraConfig
from hydra.types import RunMode
from omegaconf import DictConfig

from lightning_vrlm.experiments.running import config, job, launch


@hydra.main(config_path=str(config.FOLDER), config_name="train", version_base="1.3")
def main(cfg: DictConfig) -> None:
    runtime = HydraConfig.get()
    try:
        built = job.Job(config.resolve(cfg))
    except (ValueError, FileNotFoundError) as error:
        sys.exit(f"Error: {error}")
    built.announce()
    outcome = launch.on_every_process(partial(job.run, built, Path(runtime.runtime.output_dir)), built.settings)
    if outcome == launch.INTERRUPTED:
        sys.exit(0)
    if outcome != launch.FINISHED and (outcome != launch.DIVERGED or runtime.mode != RunMode.MULTIRUN):
        sys.exit(1)


if __name__ == "__main__":
    main()
