"""One stretch of training at one site, with the sites that have met."""

import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

import lightning as L
import torch
from lightning.pytorch.plugins.environments import ClusterEnvironment, LightningEnvironment
from torch.utils.data import DataLoader, TensorDataset
from typing_extensions import override

from lightning_vrlm import GossipStrategy, PerAgent, problems
from lightning_vrlm.experiments.consortium import regrouping
from lightning_vrlm.experiments.consortium.holdings import Holdings
from lightning_vrlm.experiments.consortium.meeting import say
from lightning_vrlm.experiments.consortium.regrouping import SECTION
from lightning_vrlm.experiments.running import job, launch, parts
from lightning_vrlm.experiments.running.config import Settings
from lightning_vrlm.experiments.running.folder import RunFolder
from lightning_vrlm.experiments.running.recorder import Recorder
from lightning_vrlm.network.placement import Placement
from lightning_vrlm.network.team import Team
from lightning_vrlm.plugin.checkpoints import KEY
from lightning_vrlm.plugin.parts import Checkpoint


class SiteJob(job.Job):
    """A job whose processes are the sites that are present. Making it is a collective.

    Attributes:
        start: The step from which it goes on.
    """

    autonomous = True

    def __init__(self, settings: Settings, holdings: Holdings, site: str, members: list[str], out: Path) -> None:
        self.site, self.members, self.folder = site, members, _SiteFolder(out)
        self.team = Team(Placement(len(members), len(members), members.index(site)), torch.device("cpu"))
        saves = regrouping.held(self.folder.checkpoint, site)
        self.checkpoint = regrouping.resume(saves, members, self.team)
        if self.checkpoint:
            self.start, self._section = self.checkpoint["global_step"], self.checkpoint[KEY][SECTION]
        else:
            run, terms = self.team.broadcast(os.urandom(8).hex()), holdings.agree(self.team)
            self.start, self._section = 0, {"run": run, "terms": terms, "attendance": []}
        if any(save.run != self._section["run"] for save in saves):
            self.folder.set_aside()
        self.settings, self.splits = settings, holdings.splits(self._section["terms"])
        launch.fit_machine(settings["trainer"], 1)
        settings["trainer"]["num_nodes"] = len(members)
        self.samples = sum(self.team.gather(len(self.splits.train)))
        self.train = PerAgent(lambda _: DataLoader(self.splits.train, settings["data"]["batch_size"], shuffle=True))
        self._assemble(parts.topology(settings | {"agents": len(members)}))
        if isinstance(self.problem, problems.GroupDRO):
            self.problem.allow_absence()
        self.summary |= {"site": site, "attendance": self._section["attendance"]}

    def section(self, step: int) -> dict[str, Any]:
        """What a checkpoint of that step says of the sites."""
        attendance = regrouping.attendance(self._section["attendance"], self.members, self.start, step)
        return self._section | {"site": self.site, "sites": self.members, "attendance": attendance}

    def adjourn(self) -> None:
        """Ask all sites to save and stop soon, so that they can meet again."""
        if (fit := getattr(getattr(self, "_strategy", None), "current_fit", None)) is not None:
            fit.events.signals.add("terminate")

    @override
    def locate(self, path: Path) -> tuple[RunFolder, str | None]:
        return self.folder, str(self.folder.checkpoint) if self.checkpoint else None

    @override
    def strategy(self) -> GossipStrategy:
        self._strategy = _SiteStrategy(self)
        return self._strategy

    @override
    def environment(self) -> list[ClusterEnvironment]:
        return [LightningEnvironment()]

    @override
    def evaluation_loaders(self) -> dict[str, Any]:
        own = parts.evaluation_loaders(self.settings, self.splits)
        empty = DataLoader(TensorDataset(torch.empty(0)))
        names = [name for name in ("val", "test") if any(self.team.gather(name in own))]
        return {name: PerAgent(_always(own.get(name, empty))) for name in names}

    @override
    def callbacks(self, recorder: Recorder) -> list[L.Callback]:
        return [_Minutes(self, recorder)]

    @override
    def conclude(self, trainer: L.Trainer, recorder: Recorder, status: str, error: str | None) -> None:
        if status in ("finished", "diverged"):
            return super().conclude(trainer, recorder, status, error)
        recorder.end("interrupted", error if status == "failed" else None, self.splits.classes)


def _always(loader: DataLoader) -> Callable[[int], DataLoader]:
    return lambda _: loader


class _SiteFolder(RunFolder):
    @override
    def begin(self, resumed_from: Path | None, step: int) -> None:
        """The folder is this run's, also if an earlier attempt ended before its first save."""
        super().begin(self.checkpoint, step or -1)


class _SiteStrategy(GossipStrategy):
    """Lightning gives every process the first one's paths, which mean nothing on another site's machine."""

    def __init__(self, site: SiteJob) -> None:
        options: Any = parts.strategy_options(site.settings) | {"per_site_checkpoints": True}
        super().__init__(site.graph, process_group_backend="gloo", **options)
        self._site = site

    @override
    def write_checkpoint(self, checkpoint: Checkpoint, filepath: Any, storage_options: Any) -> None:
        checkpoint[KEY][SECTION] = self._site.section(checkpoint["global_step"])
        super().write_checkpoint(checkpoint, self._site.folder.checkpoint, storage_options)

    @override
    def read_checkpoint(self, path: Any, weights_only: bool | None, fitting: bool) -> Checkpoint:
        checkpoint, self._site.checkpoint = self._site.checkpoint, None
        assert checkpoint is not None
        return checkpoint

    @override
    def remove_checkpoint(self, filepath: Any) -> None:
        """There is only one, which each save renews."""


class _Minutes(L.Callback):
    """Says that training has begun, and adds the attendance and the site's own scores to the summary."""

    def __init__(self, site: SiteJob, recorder: Recorder) -> None:
        self._site, self._recorder = site, recorder

    @override
    def on_train_start(self, trainer: L.Trainer, pl_module: L.LightningModule) -> None:
        say(f"Training from step {trainer.global_step:,} with {', '.join(self._site.members)}.")

    @override
    def on_validation_end(self, trainer: L.Trainer, pl_module: Any) -> None:
        self._recorder.summary.update({f"own/{name}": value for name, value in pl_module.own_scores.items()})

    @override
    def on_save_checkpoint(self, trainer: L.Trainer, pl_module: L.LightningModule, checkpoint: Checkpoint) -> None:
        self._recorder.summary["attendance"] = self._site.section(trainer.global_step)["attendance"]
