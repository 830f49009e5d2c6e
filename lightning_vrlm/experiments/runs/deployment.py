"""Where a job runs: its agents, its processes and its folder."""

import os
from abc import ABC, abstractmethod
from pathlib import Path

import lightning as L
from lightning.pytorch.plugins.environments import ClusterEnvironment
from typing_extensions import override

from lightning_vrlm import GossipStrategy
from lightning_vrlm.experiments.runs import builders, closing, launch
from lightning_vrlm.experiments.runs.config import Settings
from lightning_vrlm.experiments.runs.folder import RunFolder, folder_after_restart
from lightning_vrlm.experiments.runs.recorder import Recorder
from lightning_vrlm.experiments.runs.tasks.base import RecipeTask
from lightning_vrlm.graphs.changing import Graph
from lightning_vrlm.task import Site
from lightning_vrlm.transport.placement import Placement


class Deployment(ABC):
    """What differs between processes that were launched together, and sites that have met.

    Attributes:
        folder_per_process: Whether every process has a folder and a console, and not only the first.
    """

    folder_per_process = False

    @abstractmethod
    def agents(self, task: RecipeTask) -> tuple[Graph, list[Site]]:
        """The graph, and the site that each of its agents is."""

    @abstractmethod
    def place(self, module: L.LightningModule, agents: int) -> None:
        """Decide on the accelerator and the processes, and write them into the settings' `trainer`."""

    @abstractmethod
    def strategy(self, graph: Graph) -> GossipStrategy:
        """Build the Trainer's strategy."""

    @abstractmethod
    def environment(self) -> list[ClusterEnvironment]:
        """The cluster environment to give the Trainer as a plugin, or an empty list to let Lightning choose."""

    @abstractmethod
    def locate(self) -> tuple[RunFolder, str | None]:
        """The folder to write to, and the checkpoint to resume."""

    @property
    @abstractmethod
    def resumes(self) -> bool:
        """Whether every process knows that the run goes on from a checkpoint."""

    @abstractmethod
    def conclude(self, trainer: L.Trainer, recorder: Recorder, status: str, error: str | None) -> None:
        """Record and report how the job has ended."""

    def callbacks(self, recorder: Recorder) -> list[L.Callback]:
        """Further callbacks that this deployment needs."""
        return []


class Launched(Deployment):
    """Processes that `vrlm-train`, torchrun or srun has started, and that share one run folder."""

    def __init__(self, settings: Settings, path: Path) -> None:
        self._settings, self._path = settings, path

    @override
    def place(self, module: L.LightningModule, agents: int) -> None:
        launch.fit_machine(self._settings["trainer"], agents)
        Placement(agents, launch.processes(self._settings["trainer"]))  # Only to check that the agents fit.

    @override
    def agents(self, task: RecipeTask) -> tuple[Graph, list[Site]]:
        names = task.list_sites()
        root = self._settings["data"]["root"]
        graph = builders.topology(self._settings, names)
        data = None if root is None else Path(os.path.expanduser(str(root)))
        unnamed = len(graph) if self._settings["strategy"]["participation"] == 1 else self._settings["agents"] or 8
        names = names or list(map(str, range(unnamed)))
        self._agents = len(names)
        return graph, [Site(index, len(names), name, data) for index, name in enumerate(names)]

    @override
    def strategy(self, graph: Graph) -> GossipStrategy:
        self._strategy = builders.strategy(self._settings, graph, self._agents)
        return self._strategy

    @override
    def environment(self) -> list[ClusterEnvironment]:
        return launch.environment(self._settings["trainer"])

    @override
    def locate(self) -> tuple[RunFolder, str | None]:
        path, restarted = folder_after_restart(self._path)
        folder = RunFolder(path)
        if spending := self._strategy.spending:
            earlier = sorted(folder.ledgers.glob("*/"), key=os.path.getmtime) if restarted else []
            spending.root = folder.ledgers
            # A restart goes on with the newest DP ledgers, so that what was spent before it still counts.
            spending.folder = spending.folder or next(reversed(earlier), None)
        own = restarted and folder.checkpoint.exists()
        return folder, str(folder.checkpoint) if own else self._settings["ckpt_path"]

    @property
    @override
    def resumes(self) -> bool:
        return bool(self._settings["ckpt_path"])  # Only the leader knows of a restart.

    @override
    def conclude(self, trainer: L.Trainer, recorder: Recorder, status: str, error: str | None) -> None:
        recorder.end(status, error)
        closing.conclude(recorder, status, error if trainer.local_rank == 0 else None)
