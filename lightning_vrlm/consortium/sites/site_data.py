"""A site's own data, and what the sites must agree on before they can train on it together."""

import hashlib
import inspect
import json
import zlib
from abc import ABC, abstractmethod
from contextlib import suppress
from dataclasses import fields, replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch.utils.data import TensorDataset
from typing_extensions import override

from lightning_vrlm import problems
from lightning_vrlm.consortium import calibration
from lightning_vrlm.consortium.scoring.predict import load_run
from lightning_vrlm.consortium.sites import digests, preview_tables
from lightning_vrlm.consortium.sites.meeting import say
from lightning_vrlm.consortium.sites.plan import Consortium
from lightning_vrlm.consortium.table_task import TableTask, table_options
from lightning_vrlm.data.draws import length
from lightning_vrlm.experiments.runs import builders, task_data
from lightning_vrlm.experiments.runs.config import Settings
from lightning_vrlm.experiments.runs.folder import CALIBRATION, RunFolder
from lightning_vrlm.experiments.runs.tasks.base import RecipeTask
from lightning_vrlm.experiments.runs.tasks.images import ImageTask
from lightning_vrlm.experiments.runs.tasks.own import OwnTask
from lightning_vrlm.experiments.runs.tasks.problem import has_a_weight_per_sample
from lightning_vrlm.privacy.gate import Gate, Thresholds, too_few
from lightning_vrlm.privacy.releases import Needs, Release, releases_of
from lightning_vrlm.tables import Encoding, Plan, TableError, agreement, splits
from lightning_vrlm.tables.files import SUFFIXES
from lightning_vrlm.tables.options import name_key
from lightning_vrlm.tables.support import Support
from lightning_vrlm.task import Loaders, Site

Terms = dict[str, Any]
"""Plain data that the first meeting settles, and that holds for the rest of the run."""
ANEW = "To start a new run, give every site a new `--out`."
_PER_SAMPLE = "This problem has a weight for each sample"


class SiteData(ABC):
    """A site's data, which is read once, before any meeting.

    Attributes:
        needs_all: Why the run cannot go on without a site, if it cannot.
        shares_row_losses: Whether the problem has a weight for each row.
        digest: A hash of the rows, whatever file format they were saved in. It never leaves the site.
        releases: All that the run may send.
        least: The fewest rows or subjects that those may rest on.
    """

    digest: str
    releases: list[Release]
    least: int
    needs_all: str | None = None
    shares_row_losses = False

    def facts(self) -> dict[str, Any]:
        """What all sites must have in common."""
        return {}

    def preview(self) -> list[str]:
        """Lines that show what `agree` would send."""
        return []

    def describe_changes(self) -> list[str]:
        """What the site would change in its rows, to keep rare values here."""
        return []

    def agree(self, gate: Gate) -> Terms:
        """Settle how all sites encode their data. It is a collective, at the first meeting."""
        return {}

    def adapt_result(self, folder: RunFolder) -> None:
        """Add what follows from this site's own rows to a result that other sites have computed."""
        return None

    @abstractmethod
    def task(self, terms: Terms, gate: Gate) -> RecipeTask:
        """Make the task that this site trains. It is a collective, at each meeting."""


def read(plan: Consortium, site: Site, settings: Settings, least: int) -> SiteData:
    if "task" in settings:
        found: SiteData = _OwnTask(plan, site, settings, least)
        needs = {Needs.OWN_CODE, Needs.CONSTRAINTS}
    else:
        tables = settings["data"]["name"] == "tables"
        found = _Tables(plan, site.name, settings, least) if tables else _Images(site, settings, least)
        needs = {Needs.TABLES if tables else Needs.IMAGES}
        if has_a_weight_per_sample(settings):
            found.needs_all, found.shares_row_losses = _PER_SAMPLE, True
    optional = {
        Needs.LINEAR: Needs.TABLES in needs and not settings["model"].get("hidden"),
        Needs.CONSTRAINTS: "Constrained" in settings.get("problem", {}).get("_target_", ""),
        Needs.PROBE: Needs.OWN_CODE in needs or settings["algorithm"].get("lr_primal") is None,
        Needs.ROUNDS: settings["strategy"]["gossip_every_n_steps"] > 1,
        Needs.DIAGNOSTICS: plan.asks_for_diagnostics,
        Needs.ROW_WEIGHTS: found.shares_row_losses,
        Needs.WANDB: settings["logger"]["name"] == "wandb",
    }
    found.releases = releases_of(needs | {need for need, holds in optional.items() if holds}, "privacy" in settings)
    return found


def _require_enough(settings: Settings, least: int, batch_size: int | None, rows: dict[str, int | None]) -> None:
    """Refuse batches or data sets of too few rows. In images and a user's data, the gate can check no more."""
    if "privacy" in settings:
        return
    if batch_size and (step := batch_size * settings["trainer"]["accumulate_grad_batches"]) < least:
        raise ValueError(too_few(f"Each step would send the gradient of a batch of only {step}"))
    for split, count in rows.items():
        if count and count < least:
            raise ValueError(too_few(f'This site has only {count} rows in "{split}"'))


class _OwnTask(SiteData, OwnTask):
    """A user's task, with its loaders made in advance so that no other site waits for them."""

    def __init__(self, plan: Consortium, site: Site, settings: Settings, least: int) -> None:
        super().__init__(settings)
        self._group_names: dict[str, str] = {}
        self.algorithm, self.num_sites = builders.Algorithm(settings), site.count
        module = builders.module(settings, self)
        self._loaders = task_data.load(self.given, site, settings["seed"])
        train = self._loaders["train"]
        self.least, self.digest = least, digests.of_loader(train)
        rows = {split: length(getattr(loader, "dataset", None)) for split, loader in self._loaders.items()}
        _require_enough(settings, least, getattr(getattr(train, "batch_sampler", train), "batch_size", None), rows)
        if isinstance(module, problems.SparseDRO | problems.CVaR):
            self.needs_all, self.shares_row_losses = _PER_SAMPLE, True
        elif getattr(module, "group", None) == "agent":
            self.needs_all = 'This problem has `group="agent"`, and agents are renumbered while one is away'
            self._group_names = {str(number): name for number, name in enumerate(plan.sites)}

    @override
    def name_group(self, group: str) -> str:
        return self._group_names.get(group, group)

    @override
    def facts(self) -> dict[str, Any]:
        file = inspect.getmodule(type(self.given))
        return {
            "the checksum of the task's file": file
            and hashlib.sha256(inspect.getsource(file).encode()).hexdigest()[:12]
        }

    @override
    def task(self, terms: Terms, gate: Gate) -> RecipeTask:
        return self

    @override
    def loaders(self, site: Site) -> Loaders:
        return self._loaders


class _Tables(SiteData):
    """The site's table, split into training and held-out rows."""

    def __init__(self, plan: Consortium, site: str, settings: Settings, least: int) -> None:
        self._settings, self.least, options = settings, least, table_options(settings)
        known = {
            "root",
            "test",
            "test_size",
            "val_size",
            "validates",
            "private",
            *(each.name for each in fields(Plan)),
        }
        if unknown := options.keys() - known:
            raise ValueError(f"Tables have no option `data.{min(unknown)}`. Remove it from the plan.")
        root = Path(options["root"])
        files = {name_key(file.stem): file for file in root.glob("*.*") if file.suffix.lower() in SUFFIXES}
        if files.keys() == {"train", "test"}:
            options |= {"root": files["train"], "test": files["test"]}
        self._sites, found = plan.sites, splits.read(**options)
        names, others = list(found.train), {name_key(other) for other in plan.sites if other != site}
        if len(names) > 1 or name_key(names[0]) in others:
            raise TableError(
                f"`--data` must hold one training table, with the rows of {site!r} alone, but it has those of {names}."
            )
        self._site, self._tables = site, found.named(site)
        self.digest = digests.of_table(self._tables.train[site], found.plan)
        if not found.private:
            table = self._tables.split()["train"][site]
            if Support.in_table(table, found.plan, least).is_few(np.ones(len(table), bool)):
                raise TableError(too_few(f"This site has under {least} rows or subjects to train on"))

    @override
    def facts(self) -> dict[str, Any]:
        plan = self._tables.plan
        return {
            "the columns": agreement.wanted_columns(self._tables.train[self._site], plan),
            "the schema": plan.schema,
        }

    @override
    def preview(self) -> list[str]:
        """The very messages, as they would be if the other sites' columns were of the same kinds."""
        lines: list[str] = []
        if self._tables.private:
            return lines

        def note(message: str) -> list[str]:
            lines.extend(preview_tables.describe(json.loads(message)[self._site]))
            return [message]

        try:
            self._tables.agree(note, least=self.least)
        except TableError as error:
            lines.append(f"On its own, this site's table would then be refused: {error}")
        return lines

    @override
    def describe_changes(self) -> list[str]:
        if self._tables.private:
            return []
        with suppress(TableError):  # The preview has said so.
            coding, record = self._tables.agree(lambda message: [message], least=self.least)
            table = self._tables.split()["train"][self._site]
            return agreement.rows_to_train_on(coding, record, table, self.least).describe()
        return []

    @override
    def agree(self, gate: Gate) -> Terms:
        def gather(message: str) -> list[str]:
            """The gate need not check it, since `tables.disclosure` has removed what rests on few rows."""
            return list(filter(None, gate.tell(Release.COLUMNS, message, support=0)))

        coding, record = self._tables.agree(gather, least=self.least)
        if not coding.plan.group:  # A site that starts late needs its place in y.
            coding.group_keys = {site: site for site in self._sites}
        return {"encoding": Encoding.of(coding).to_json(), "record": json.dumps(record)}

    @override
    def adapt_result(self, folder: RunFolder) -> None:
        if (folder.path / CALIBRATION).exists():
            return
        try:
            network, encoding = load_run(folder.path)
            parts = self._tables.split(encoding.stratified)
            tables = [parts[split][self._site] for split in parts if self._site in parts[split]]
            folder.write(CALIBRATION, calibration.to_json({self._site: calibration.fit(network, encoding, tables)}))
        except ValueError as error:
            say(f"The model is not calibrated to this site, so vrlm-predict gives the shared risks. {error}")

    @override
    def task(self, terms: Terms, gate: Gate) -> TableTask:
        encoding = Encoding.from_json(terms["encoding"])
        if changed := encoding.plan.changes(self._tables.plan):
            raise TableError(f"The run in `--out` reads the tables with {changed}. Repeat those. {ANEW}")
        parts = self._tables.split(encoding.stratified)
        generalized, own_encoding = None, encoding
        if isinstance(gate, Thresholds):
            record, table = json.loads(terms.get("record", "{}")), parts["train"][self._site]
            if encoding.stratified or self._site not in encoding.rows:  # A run of format 1 keeps what it took then.
                agreement.admit(encoding, record, self._site, table)
            tables = [part[self._site] for part in parts.values() if self._site in part]
            gate.least_rows = max(Support.in_table(each, encoding.plan, self.least).least_rows for each in tables)
            generalized = agreement.rows_to_train_on(encoding, record, table, self.least)
            parts["train"] = {self._site: generalized.table}
            own_encoding = agreement.with_own_sentinels(encoding, table)
        own = replace(splits.encode(self._tables, parts, own_encoding), encoding=encoding)
        if (own.train.tensors[2].numpy() >= len(encoding.groups)).any():
            raise TableError(f"This site has groups beyond the run's, {encoding.groups[:20]}. Merge them. Or: {ANEW}")
        return TableTask(self._settings, own, gate, generalized)


class _Images(SiteData):
    """The site's own images. If all sites hold the same ones, as in a study, `partition` gives each its shard."""

    def __init__(self, site: Site, settings: Settings, least: int) -> None:
        self._all, self._settings, self.least = ImageTask.load(settings), settings, least
        self._whole, self._place, self._sites = self._all.splits, site.index, site.count
        self._private = "privacy" in settings
        self._statistics = [list(map(float, each)) for each in self._whole.statistics]
        inputs, labels = (tensor.numpy() for tensor in self._whole.train.tensors)
        self._checksum = zlib.crc32(inputs[:: -(-len(inputs) // 64)].tobytes(), zlib.crc32(labels.tobytes()))
        self.digest = digests.of_arrays(inputs, labels)
        _require_enough(settings, least, None, {"train": len(labels)})

    @override
    def facts(self) -> dict[str, Any]:
        return {
            "the classes": self._whole.classes,
            "the images' shape": str(tuple(self._whole.train.tensors[0].shape[1:])),
        }

    @override
    def preview(self) -> list[str]:
        if self._private:
            return []
        means, deviations = (", ".join(f"{value:.6g}" for value in values) for values in self._statistics)
        return [f"The images' checksum is {self._checksum}.", f"The pixels' mean is {means} ± {deviations}."]

    @override
    def agree(self, gate: Gate) -> Terms:
        if self._private:
            return {"common": None, "statistics": self._statistics}
        told = list(filter(None, gate.tell(Release.PIXELS, (self._checksum, self._statistics), len(self._whole.train))))
        same_images = (
            len({checksum for checksum, _ in told}) == 1 < len(told)
            and self._settings["partition"]["name"] != "by_site"
        )
        return {"common": self._checksum if same_images else None, "statistics": told[0][1]}

    @override
    def task(self, terms: Terms, gate: Gate) -> ImageTask:
        whole = self._whole
        if terms["common"] is None:
            rows: dict[str, slice | torch.Tensor] = dict.fromkeys(("train", "val", "test"), slice(None))
            _require_enough(self._settings, self.least, self._settings["data"]["batch_size"], {})
        elif terms["common"] == self._checksum:
            rows = dict.fromkeys(("val", "test"), slice(self._place, None, self._sites))
            rows["train"] = self._all.shards(self._sites)[self._place]
            if isinstance(gate, Thresholds):  # Every site holds these rows already.
                gate.least_subjects = gate.least_rows = 1
        else:
            raise ValueError("The other sites all hold the same images, and take a shard each. This site's differ.")
        (mean, deviation), (new_mean, new_deviation) = (
            torch.tensor(each)[..., None, None] for each in (whole.statistics, terms["statistics"])
        )

        def own(name: str) -> TensorDataset | None:
            if getattr(whole, name) is None:
                return None
            images, labels = (tensor[rows[name]] for tensor in getattr(whole, name).tensors)
            if self._statistics != terms["statistics"]:  # All sites scale their pixels as the first one does.
                images = (images * deviation + mean - new_mean) / new_deviation
            return TensorDataset(images, labels)

        note = "" if terms["common"] is None else f", of which this site takes shard {self._place + 1}"
        kept = replace(whole, **{name: own(name) for name in rows}, source=whole.source + note)  # type: ignore[arg-type]
        sizes = gate.reach(Release.SIZES).tell(Release.SIZES, len(kept.train), len(kept.train))
        return ImageTask(self._settings, kept, sum(filter(None, sizes)))
