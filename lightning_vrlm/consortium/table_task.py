"""The task on the sites' tables."""

import math
from collections.abc import Mapping
from functools import lru_cache
from pathlib import Path
from typing import Any, Self, cast

import numpy as np
import torch
from lightning.pytorch import Callback, LightningModule
from torch import Tensor
from typing_extensions import override

from lightning_vrlm import randomness
from lightning_vrlm.consortium.analysis import record, study
from lightning_vrlm.consortium.analysis.totals import Totals, support_of
from lightning_vrlm.consortium.best_weights import BestWeights
from lightning_vrlm.consortium.cox import cox_loss
from lightning_vrlm.experiments.runs.config import Settings
from lightning_vrlm.experiments.runs.folder import ANALYSIS, ENCODING, SCHEMA
from lightning_vrlm.experiments.runs.tasks.problem import ProblemTask, data_options
from lightning_vrlm.privacy.gate import Gate
from lightning_vrlm.privacy.releases import Release
from lightning_vrlm.problems import GroupDRO
from lightning_vrlm.problems.reweighting import Reweighting
from lightning_vrlm.rules import Fact, refusal
from lightning_vrlm.tables import Encoding, splits
from lightning_vrlm.tables.generalizing import Generalized
from lightning_vrlm.tables.splits import TableSplits

_load = lru_cache(maxsize=1)(splits.load)  # The jobs of a sweep share one copy.
_MOST_GROUPS_SHOWN = 30
_IN_EVERY_BATCH = 40  # subjects on average, so that under 10 come once in 250 million batches
_MOST_AT_RISK = 2**20  # rows in an evaluation batch


class TableTask(ProblemTask[TableSplits]):
    """Making it with a `gate` is a collective, and `splits` then holds only this site's rows.

    Args:
        generalized: What the site has changed in its training rows.
    """

    evaluation_batch = 10_000

    def __init__(
        self, settings: Settings, splits: TableSplits, gate: Gate | None = None, generalized: Generalized | None = None
    ) -> None:
        self._private_linear = "privacy" in settings and settings["model"]["_target_"].endswith(".linear")
        if self._private_linear:
            # A usual row's gradient when it is wholly wrong. A tighter bound would understate a rare outcome's chance.
            settings["privacy"].setdefault("clip", round(math.sqrt(2 * (len(splits.encoding.fields) + 1)), 2))
        self._present, self._generalized = (gate or Gate()).names(splits.sizes["train"]), generalized
        self._gate = (gate or Gate()).reach(Release.SIZES)
        self._study: study.Study | None = None
        self._require_sound_threshold(settings, splits)
        if splits.encoding.plan.event:
            self.evaluation_batch = _MOST_AT_RISK
        train, test, classes = splits.train.tensors[1].numpy(), splits.test.tensors[1].numpy(), len(splits.classes)
        self._sizes = Totals(self._gate, Release.SIZES, support_of(train, classes))
        tested = Totals(self._gate, Release.SCORES, support_of(test, classes))
        self._train_sums = self._sizes(_target_sums(train, classes))
        # The constant's loss stands beside the model's, so it must cover the same rows.
        self._test_sums = tested(_target_sums(test, classes)) if tested.complete() or not classes else None
        super().__init__(settings, splits, round(float(self._sizes(len(train)))) if gate else None)

    @staticmethod
    def _require_sound_threshold(settings: Settings, splits: TableSplits) -> None:
        given = {key: settings[key] for key in ("threshold", "sensitivity") if settings.get(key) is not None}
        for key, value in given.items():
            if len(given) > 1 or len(splits.classes) != 2:
                raise ValueError("Give either a `threshold` or a `sensitivity`, and only for a target of two classes.")
            if not isinstance(value, int | float) or not (0 < value < 1 or (value, key) == (1, "sensitivity")):
                raise ValueError(f"`{key}` is a share between 0 and 1, such as 0.8, not {value!r}.")

    @classmethod
    def load(cls, settings: Settings) -> Self:
        """A resumed run keeps the encoding in its checkpoint's folder."""
        saved = settings["ckpt_path"] and Path(settings["ckpt_path"]).resolve().parent.parent / ENCODING
        if saved and saved.exists():
            return cls(settings, splits.load(**table_options(settings), agreed=Encoding.load(saved)))
        return cls(settings, _load(**table_options(settings)))

    @override
    def module(self) -> Reweighting:
        problem, encoding = super().module(), self.splits.encoding
        if self._private_linear:  # Noisy gradients would never undo a random start for a rare input.
            for parameter in problem.model.parameters():
                torch.nn.init.zeros_(parameter)
        if type(problem) is GroupDRO and self.list_sites() and not encoding.plan.group:
            problem.agent_groups = [encoding.groups.index(site) for site in self._present]
        return problem

    @override
    def complete(self, options: Settings) -> int:
        classes, encoding = self.splits.classes, self.splits.encoding
        options["class_names"] = classes
        if options["_target_"].endswith(".FairClassification"):
            if not classes:
                raise refusal(Fact.REGRESSION, Fact.FAIR_PROBLEM)
            return len(classes)
        options.update(group=2, group_names=encoding.groups)
        if encoding.plan.event:
            self._complete_cox(options)
        elif not classes:
            options.update(loss=torch.nn.MSELoss(reduction="none"), target_scale=encoding.target.deviation)
        return len(encoding.groups)

    def _complete_cox(self, options: Settings) -> None:
        if "weights" not in options or not self.list_sites():
            raise refusal(Fact.COX, Fact.OTHER_PROBLEM)
        if not self._train_sums[1]:
            raise ValueError("No training row has an event. Check `data.event` and `data.event_is`.")
        options.update(loss=cox_loss)
        if options["weights"] == "robust" and options["baseline"] is None:
            own = {}
            for site, rows in self.splits.rows("train").items():
                batches = rows[randomness.permutation(len(rows), 0)].split(self.batch_size(len(rows)))
                losses = (cox_loss(torch.zeros(len(each)), self.splits.train.tensors[1][each]) for each in batches)
                own[site] = float(torch.cat(list(losses)).mean())
            told = {site: loss for each in self._sizes.gather(own) for site, loss in each.items()}
            options["baseline"] = [told.get(site, 0.0) for site in self.splits.encoding.groups]

    @override
    def batch_size(self, rows: int) -> int:
        """Between sites, so large that no input, class or group has only a few rows in it. Nor may few be left out.

        A row that stood twice in a batch would be its own rival in Cox's loss.
        """
        size = super().batch_size(rows)
        if self._generalized and math.isfinite(self._generalized.rarest):
            size = max(size, math.ceil(rows * _IN_EVERY_BATCH / self._generalized.rarest))
            return rows if 2 * size > rows else size
        return min(size, rows) if self.splits.encoding.plan.event else size

    @override
    def describe_data(self) -> list[str]:
        return super().describe_data() + (self._generalized.describe() if self._generalized else [])

    @override
    def refine(self, module: LightningModule) -> bool:
        problem, private = cast("Reweighting", module), "privacy" in self.settings
        self._study = study.Study(problem, self.splits, self._gate, self.options, private)
        return bool(self.settings.get("refine")) and self._study.refine()

    @override
    def analyse(self, module: LightningModule) -> tuple[dict[str, float], dict[str, str]]:
        assert self._study is not None
        found = self._study.analyse(self.settings.get("threshold"), self.settings.get("sensitivity"), self._generalized)
        metrics = {name: score["value"] for name, score in found["scores"].items() if math.isfinite(score["value"])}
        if by_site := [value for name, value in metrics.items() if name.startswith("test/group_c_index/")]:
            metrics["test/worst_group_c_index"] = min(by_site)
        metrics |= {} if found["threshold"] is None else {"threshold": found["threshold"]}
        return metrics, {ANALYSIS: record.to_json(found | {"read": self.splits.notes})}

    @override
    def find_blow_up(self, summary: Mapping[str, Any]) -> str | None:
        """Cox's loss grows with the rows at risk, so no fixed bound fits it."""
        return None if self.splits.encoding.plan.event else super().find_blow_up(summary)

    @override
    def shards(self, agents: int) -> list[Tensor]:
        if self.list_sites():
            return list(self.splits.rows("train").values())
        if self.settings["partition"]["name"] != "iid" and not self.splits.classes:
            raise refusal(Fact.REGRESSION, Fact.BY_LABEL)
        return super().shards(agents)

    @override
    def list_sites(self) -> list[str] | None:
        return list(self.splits.sizes["train"]) if self.settings["partition"]["name"] == "by_site" else None

    @override
    def callbacks(self) -> list[Callback]:
        return [BestWeights()] if self.settings.get("stop_early") and self.splits.encoding.stratified else []

    @override
    def export_files(self) -> dict[str, str]:
        return {ENCODING: self.splits.encoding.to_json(), SCHEMA: self.splits.encoding.schema()}

    @override
    def list_references(self) -> dict[str, float]:
        """The test loss of predicting the training rows' class shares, or their mean."""
        train, test = self._train_sums, self._test_sums
        if test is None:
            return {}
        if self.splits.encoding.plan.event:
            return {"test/constant_loss": float(test[2] / test[0])} if test[0] else {}
        if self.splits.classes:
            rows, total = test.sum(), -test @ np.log((train / train.sum()).clip(1e-12))
        else:
            mean = train[1] / train[0]
            rows, total = test[0], test[2] - 2 * mean * test[1] + test[0] * mean**2
        return {"test/constant_loss": float(total / rows)} if rows else {}

    @override
    def describe_result(self, summary: Mapping[str, Any]) -> list[str]:
        if "test/loss" not in summary:
            return []
        groups, accurate = self.splits.encoding.groups, bool(self.splits.classes)
        columns = {"test/group_loss": "test loss", "test/group_accuracy" if accurate else "test/group_rmse": ""}
        columns |= {"test/group_auroc": "", "test/group_c_index": "C-index", "dual/group_weight": "weight"}
        columns = {key: title for key, title in columns.items() if any(f"{key}/{name}" in summary for name in groups)}
        shown = sorted(groups, key=lambda name: -summary.get(f"test/group_loss/{name}", 0))[:_MOST_GROUPS_SHOWN]
        width = max(len(repr(name)) for name in shown)
        lines = [f"test loss {summary['test/loss']:.4f}"]
        if "test/constant_loss" in summary:
            lines[0] += f", against {summary['test/constant_loss']:.4f} for a constant"
        if "threshold" in summary:
            lines.append(f"a row is called {self.splits.classes[1]!r} from a chance of {summary['threshold']:.4g}")
        elif len(self.splits.classes) == 2 and summary.get("test/worst_class_accuracy", 1) < 0.2:
            lines.append("a threshold of one half misses most of the rarer class; add threshold=0.1 or sensitivity=0.8")
        if "best_step" in summary:
            lines.append(f"the model is that of step {summary['best_step']:,}, which was best on the validation rows")
        if columns:
            titles = (title or key.rpartition("_")[2] for key, title in columns.items())
            lines.append(" " * width + "".join(f"{title:>12}" for title in titles))
            for name in shown:
                values = (summary.get(f"{key}/{name}") for key in columns)
                lines.append(f"{name!r:<{width}}" + "".join(f"{'' if v is None else f'{v:.4f}':>12}" for v in values))
        return lines + [f"and {len(groups) - len(shown):,} more, with lower losses"] * (len(groups) > len(shown))


def table_options(settings: Settings) -> dict[str, Any]:
    """The arguments of `splits.read`."""
    return data_options(settings) | {"validates": bool(settings.get("stop_early") or settings.get("sensitivity"))}


def _target_sums(targets: np.ndarray, classes: int) -> np.ndarray:
    """Each class's rows, or the sums of the targets' powers 0, 1 and 2. For times: the rows, events and null loss."""
    if targets.ndim > 1:
        null = cox_loss(torch.zeros(len(targets), dtype=torch.float64), torch.from_numpy(targets)).sum()
        return np.array([len(targets), targets[:, 1].sum(dtype=float), null])
    if classes:
        return np.bincount(targets, minlength=classes).astype(float)
    return np.array([(targets.astype(float) ** power).sum() for power in range(3)])
