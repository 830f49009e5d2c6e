"""A site's own data, and what the sites must agree on before they can train on it together."""

import hashlib
import inspect
import json
import zlib
from abc import ABC, abstractmethod
from dataclasses import fields, replace
from pathlib import Path
from typing import Any

import torch
from torch.utils.data import TensorDataset
from typing_extensions import override

from lightning_vrlm import problems
from lightning_vrlm.consortium.sites.plan import Consortium
from lightning_vrlm.consortium.table_task import TableTask, table_options
from lightning_vrlm.experiments.runs import builders, task_data
from lightning_vrlm.experiments.runs.config import Settings
from lightning_vrlm.experiments.runs.tasks.base import RecipeTask
from lightning_vrlm.experiments.runs.tasks.images import ImageTask
from lightning_vrlm.experiments.runs.tasks.own import OwnTask
from lightning_vrlm.experiments.runs.tasks.problem import has_a_weight_per_sample
from lightning_vrlm.tables import Encoding, Plan, TableError, agreement, splits
from lightning_vrlm.tables.files import SUFFIXES
from lightning_vrlm.tables.options import name_key
from lightning_vrlm.task import Loaders, Site
from lightning_vrlm.transport.team import Team

Terms = dict[str, Any]
"""Plain data that the first meeting settles, and that holds for the rest of the run."""
ANEW = "To start a new run, give every site a new `--out`."
_PER_SAMPLE = "This problem has a weight for each sample"


class SiteData(ABC):
    """It is read once, before any meeting.

    Attributes:
        needs_all: Why the run cannot go on without a site, if it cannot.
        shares_row_losses: Whether the problem has a weight for each row.
    """

    needs_all: str | None = None
    shares_row_losses = False

    def facts(self) -> dict[str, Any]:
        """What all sites must have in common."""
        return {}

    def preview(self) -> list[str]:
        """What `agree` would send."""
        return []

    def agree(self, team: Team) -> Terms:
        """A collective, at the first meeting."""
        return {}

    @abstractmethod
    def task(self, terms: Terms, team: Team) -> RecipeTask:
        """A collective, at each meeting."""


def read(plan: Consortium, site: Site, settings: Settings) -> SiteData:
    if "task" in settings:
        return _OwnTask(site, settings)
    found = _Tables(plan, site.name, settings) if settings["data"]["name"] == "tables" else _Images(site, settings)
    if has_a_weight_per_sample(settings):
        found.needs_all, found.shares_row_losses = _PER_SAMPLE, True
    return found


class _OwnTask(SiteData, OwnTask):
    """A user's task, with its loaders made in advance so that no other site waits for them."""

    def __init__(self, site: Site, settings: Settings) -> None:
        super().__init__(settings)
        self.algorithm, self.num_sites = builders.Algorithm(settings), site.count
        module = builders.module(settings, self)
        self._loaders = task_data.load(self.given, site, settings["seed"])
        if isinstance(module, problems.SparseDRO | problems.CVaR):
            self.needs_all, self.shares_row_losses = _PER_SAMPLE, True
        elif getattr(module, "group", None) == "agent":
            self.needs_all = 'This problem has `group="agent"`, and agents are renumbered while one is away'

    @override
    def facts(self) -> dict[str, Any]:
        file = inspect.getmodule(type(self.given))
        return {
            "the checksum of the task's file": file
            and hashlib.sha256(inspect.getsource(file).encode()).hexdigest()[:12]
        }

    @override
    def task(self, terms: Terms, team: Team) -> RecipeTask:
        return self

    @override
    def loaders(self, site: Site) -> Loaders:
        return self._loaders


class _Tables(SiteData):
    def __init__(self, plan: Consortium, site: str, settings: Settings) -> None:
        self._settings, options = settings, table_options(settings)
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
        tests = found.tests and dict(zip([site], found.tests.values(), strict=True))
        self._site, self._tables = site, replace(found, train={site: found.train[names[0]]}, tests=tests)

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

        def noting(message: str) -> list[str]:
            told = json.loads(message)[self._site]
            entries = (
                told.items()
                if isinstance(told, dict)
                else [("columns with unnamed values, or doubts", told)] * bool(told)
            )
            lines.extend(f"{key}: {json.dumps(value, ensure_ascii=False)}" for key, value in entries)
            return [message]

        try:
            self._tables.agree(noting)
        except TableError as error:
            lines.append(f"On its own, this site's table would then be refused: {error}")
        return lines

    @override
    def agree(self, team: Team) -> Terms:
        coding, record = self._tables.agree(team.gather)
        if not coding.plan.group:  # A site that starts late needs its place in y.
            coding.group_keys = {site: site for site in self._sites}
        return {"encoding": Encoding.of(coding).to_json(), "record": json.dumps(record)}

    @override
    def task(self, terms: Terms, team: Team) -> TableTask:
        encoding = Encoding.from_json(terms["encoding"])
        if changed := encoding.plan.changes(self._tables.plan):
            raise TableError(f"The run in `--out` reads the tables with {changed}. Repeat those. {ANEW}")
        parts = self._tables.split(encoding.stratified)
        # A run of format 1 goes on with what it took then.
        if not self._tables.private and (encoding.stratified or self._site not in encoding.rows):
            agreement.admit(encoding, json.loads(terms.get("record", "{}")), self._site, parts["train"][self._site])
        own = splits.encode(self._tables, parts, encoding)
        if (own.train.tensors[2].numpy() >= len(encoding.groups)).any():
            raise TableError(f"This site has groups beyond the run's, {encoding.groups[:20]}. Merge them. Or: {ANEW}")
        return TableTask(self._settings, own, team)


class _Images(SiteData):
    """The site's own images. If all sites hold the same ones, as in a study, `partition` gives each its shard."""

    def __init__(self, site: Site, settings: Settings) -> None:
        self._all, self._settings = ImageTask.load(settings), settings
        self._whole, self._place, self._sites = self._all.splits, site.index, site.count
        self._private = "privacy" in settings
        self._statistics = [list(map(float, each)) for each in self._whole.statistics]
        inputs, labels = (tensor.numpy() for tensor in self._whole.train.tensors)
        self._checksum = zlib.crc32(inputs[:: -(-len(inputs) // 64)].tobytes(), zlib.crc32(labels.tobytes()))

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
        return [f"A checksum of the images, {self._checksum}, and the pixels' mean and deviation, {self._statistics}."]

    @override
    def agree(self, team: Team) -> Terms:
        if self._private:
            return {"common": None, "statistics": self._statistics}
        checksums = team.gather(self._checksum)
        alike = len(set(checksums)) == 1 and len(checksums) > 1 and self._settings["partition"]["name"] != "by_site"
        return {"common": self._checksum if alike else None, "statistics": team.broadcast(self._statistics)}

    @override
    def task(self, terms: Terms, team: Team) -> ImageTask:
        whole = self._whole
        if terms["common"] is None:
            rows: dict[str, slice | torch.Tensor] = dict.fromkeys(("train", "val", "test"), slice(None))
        elif terms["common"] == self._checksum:
            rows = dict.fromkeys(("val", "test"), slice(self._place, None, self._sites))
            rows["train"] = self._all.shards(self._sites)[self._place]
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
        return ImageTask(self._settings, kept, sum((team.apart() if self._private else team).gather(len(kept.train))))
