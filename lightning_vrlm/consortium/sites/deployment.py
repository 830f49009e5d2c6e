"""The job's deployment at one site, from a meeting until the members change or the run ends.

While a site is away, the objective and the metrics cover the others only. Beside the usual keys, the summary has:

    site, run, result: This site's name, and the ids of the run and of its confirmed result.
    attendance: The `sites` that were present from each `first_step` to `last_step`.
    absences: A sentence on the sites that have missed over a tenth of the steps, or the end.
    model_sites: The sites whose rows the model rests on.
    releases, secure_sums: What this site may release, and whether the sums were masked.
    own/...: The scores on this site's own rows, and under DP what it has spent.
"""

import os
from dataclasses import replace
from datetime import timedelta
from pathlib import Path
from typing import Any

import lightning as L
from lightning.pytorch.plugins.environments import ClusterEnvironment, LightningEnvironment
from typing_extensions import override

from lightning_vrlm import GossipStrategy, problems
from lightning_vrlm.checkpoints.layout import KEY, Checkpoint
from lightning_vrlm.consortium.sites import regrouping, spending, stepping_aside
from lightning_vrlm.consortium.sites.ending import Ending
from lightning_vrlm.consortium.sites.meeting import say
from lightning_vrlm.consortium.sites.plan import Consortium
from lightning_vrlm.consortium.sites.regrouping import SECTION
from lightning_vrlm.consortium.sites.site_data import SiteData
from lightning_vrlm.consortium.sites.site_record import SiteRecord
from lightning_vrlm.experiments.runs import builders, closing, launch
from lightning_vrlm.experiments.runs.config import Settings
from lightning_vrlm.experiments.runs.deployment import Deployment
from lightning_vrlm.experiments.runs.folder import RunFolder
from lightning_vrlm.experiments.runs.recorder import Recorder
from lightning_vrlm.experiments.runs.tasks.base import RecipeTask
from lightning_vrlm.graphs.changing import Graph
from lightning_vrlm.privacy.gate import Gate
from lightning_vrlm.task import Site
from lightning_vrlm.transport.masks import Masks
from lightning_vrlm.transport.team import Team

_IN_THE_FOLDER = "in the site's folder"


class SiteDeployment(Deployment):
    """A deployment in which each site that is present is one process and one agent. Making it is a collective.

    Args:
        takes_earlier: Whether the site has agreed to a run in which it took part from another folder.

    Attributes:
        members: The names of the sites that are present, in rank order.
        terms: What the first meeting has settled about the data, such as the columns' scales and categories.
        checkpoint: The checkpoint from which this site resumes, until the strategy has read it.
        ending: Publishes the result, once all members hold it.
    """

    folder_per_process = True

    def __init__(
        self,
        plan: Consortium,
        settings: Settings,
        sites: list[Site],
        graph: Graph,
        team: Team,
        gate: Gate,
        masks: Masks,
        data: SiteData,
        record: SiteRecord,
        takes_earlier: bool,
    ) -> None:
        self.plan, self._graph, self.gate, self.masks = plan, graph, gate, masks
        self._releases = [release.name.lower() for release in data.releases]
        self._settings, self._sites = settings, sites
        self.folder = _SiteFolder(record.folder)
        self.members = [site.name for site in sites]
        self.name = self.members[team.placement.rank]
        self._strategy: GossipStrategy | None = None
        saves = regrouping.held(self.folder.checkpoint, self.name)
        order = sorted(plan.sites, key=lambda name: name != plan.first)  # The site that breaks ties comes first.
        new_folder = not (saves or record.run or takes_earlier)
        self.checkpoint = regrouping.resume(saves, self.members, order, team, new_folder)
        self._resumes = self.checkpoint is not None
        exact_sums = builders.takes_secure_sums(settings) and "privacy" not in settings
        # Whether other members may already have summed their gradients at the point where these will start.
        repeats = self.checkpoint[KEY]["regrouped"] if self.checkpoint else any(team.gather(bool(record.run)))
        self._steps_aside = exact_sums and repeats
        if self.checkpoint:
            self._start = self.checkpoint["global_step"]
            self._section = self.checkpoint[KEY][SECTION]
        else:
            run = team.broadcast(os.urandom(8).hex())
            terms = data.agree(gate)
            self._start = 0
            self._section = {"run": run, "terms": terms, "attendance": []}
        self.terms = self._section["terms"]
        run = self._section["run"]
        if any(save.run != run for save in saves):
            self.folder.set_aside()
            record.paid = {}
        record.run, record.data = run, data.digest
        if "privacy" in settings:
            attended = self.name in regrouping.attending(self._section["attendance"])
            spending.reconcile(record, self.members, attended, team)
        self.ending = Ending(self.folder, record, team, (run, settings["trainer"]["max_steps"]))

    def section(self, step: int) -> dict[str, Any]:
        """What a checkpoint of that step says of the sites."""
        attendance = regrouping.attendance(self._section["attendance"], self.members, self._start, step)
        return self._section | {"site": self.name, "sites": self.members, "attendance": attendance}

    def request_stop(self) -> None:
        """Ask all sites to save and stop soon, so that they can meet again."""
        if self._strategy:
            self._strategy.request_stop()

    @override
    def place(self, module: L.LightningModule, agents: int) -> None:
        launch.fit_machine(self._settings["trainer"], 1)
        self._settings["trainer"]["num_nodes"] = len(self.members)
        if isinstance(module, problems.GroupDRO):
            module.allow_absence()
        if self._steps_aside and not self._resumes:  # A site was lost before the first save, so the run starts anew.
            stepping_aside.move(getattr(module, "model", module).parameters())

    @override
    def agents(self, task: RecipeTask) -> tuple[Graph, list[Site]]:
        return self._graph, self._sites

    @override
    def strategy(self, graph: Graph) -> GossipStrategy:
        self._strategy = _SiteStrategy(self, graph, builders.strategy_options(self._settings))
        return self._strategy

    @override
    def environment(self) -> list[ClusterEnvironment]:
        return [LightningEnvironment()]

    @override
    def locate(self) -> tuple[RunFolder, str | None]:
        return self.folder, str(self.folder.checkpoint) if self._resumes else None

    @property
    @override
    def resumes(self) -> bool:
        return self._resumes

    @override
    def callbacks(self, recorder: Recorder) -> list[L.Callback]:
        recorder.summary |= {"site": self.name, "releases": self._releases}
        recorder.summary |= {key: self._section[key] for key in ("run", "attendance")}
        recorder.summary["secure_sums"] = builders.takes_secure_sums(self._settings)
        callbacks: list[L.Callback] = [_SiteReport(self, recorder)]
        if self._steps_aside and self._resumes:
            callbacks.append(stepping_aside.StepAside())
        return callbacks

    @override
    def conclude(self, trainer: L.Trainer, recorder: Recorder, status: str, error: str | None) -> None:
        recorder.summary |= spending.for_summary(self.folder.path, self._settings)
        if status == "finished":
            behind = regrouping.behind_the_model(recorder.summary["attendance"], "refined" in recorder.summary)
            recorder.summary["model_sites"] = behind
        if status in ("finished", "diverged"):
            recorder.end(status, error)
            if status == "finished":
                self.ending.confirm(recorder.summary)
            closing.conclude(recorder, status, error)
        else:  # The command will meet the others again, or print the error itself.
            recorder.end("interrupted", error if status == "failed" else None)


class _SiteFolder(RunFolder):
    """A site's run folder, which is used again by every attempt."""

    @override
    def begin(self, resumed_from: Path | None, step: int) -> None:
        """The folder is this run's, also if an earlier attempt ended before its first save."""
        super().begin(self.checkpoint, step or -1)

    @override
    def summarize(self, summary: dict[str, Any]) -> None:
        """A run has not finished until its `Ending` has named the result."""
        unconfirmed = summary["status"] == "finished" and "result" not in summary
        super().summarize(summary | {"status": "interrupted"} if unconfirmed else summary)


class _SiteStrategy(GossipStrategy):
    """The strategy with the site's gate and masks. It keeps the site's paths out of messages and checkpoints."""

    def __init__(self, site: SiteDeployment, graph: Graph, options: dict[str, Any]) -> None:
        timeout = timedelta(seconds=options["gossip_timeout"])  # The meeting has formed the process group with it.
        # Pooling would send every batch's activations to all sites, and wait for them in each layer.
        options.update(per_site_checkpoints=True, pool_batch_norm=False, timeout=timeout)
        if options["privacy"]:
            options["privacy"] = replace(options["privacy"], ledger=site.folder.ledgers)
        super().__init__(graph, **options)
        if self.spending:
            self.spending.file = spending.FILE
        self._site = site

    @override
    def gate_for(self, team: Team) -> Gate:
        return self._site.gate.on(team)

    @override
    def masks_for(self, processes: Team) -> Masks:
        return self._site.masks

    @override
    def broadcast(self, obj: Any, src: int = 0) -> Any:
        """Lightning gives every process the first one's folder. Each site gets its own."""
        folder = self._site.folder.path
        if isinstance(obj, str | Path) and str(obj).startswith((str(folder), str(folder.resolve()))):
            inside = Path(obj).resolve()
            if inside.is_relative_to(folder.resolve()):
                obj = {_IN_THE_FOLDER: str(inside.relative_to(folder.resolve()))}
        told = super().broadcast(obj, src)
        return str(folder / told[_IN_THE_FOLDER]) if isinstance(told, dict) and _IN_THE_FOLDER in told else told

    @override
    def write_checkpoint(self, checkpoint: Checkpoint, filepath: Any, storage_options: Any) -> None:
        callbacks = checkpoint["callbacks"].items()
        checkpoint["callbacks"] = {name: state for name, state in callbacks if not name.startswith("ModelCheckpoint")}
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


class _SiteReport(L.Callback):
    """Says that training has begun, and adds the attendance and the site's own scores to the summary."""

    def __init__(self, site: SiteDeployment, recorder: Recorder) -> None:
        self._site, self._recorder = site, recorder

    @override
    def on_train_start(self, trainer: L.Trainer, pl_module: L.LightningModule) -> None:
        say(f"Training from step {trainer.global_step:,} with {', '.join(self._site.members)}.")

    @override
    def on_validation_end(self, trainer: L.Trainer, pl_module: L.LightningModule) -> None:
        scores = getattr(pl_module, "own_scores", {})  # A ready problem has them.
        self._recorder.summary.update({f"own/{name}": value for name, value in scores.items()})

    @override
    def on_save_checkpoint(self, trainer: L.Trainer, pl_module: L.LightningModule, checkpoint: Checkpoint) -> None:
        attendance = self._site.section(trainer.global_step)["attendance"]
        self._recorder.summary |= {
            "attendance": attendance,
            "absences": regrouping.absences(attendance, self._site.plan.sites),
        }
