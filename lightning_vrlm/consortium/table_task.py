"""The built-in task on the sites' tables: it chooses the loss from the target, and analyses the final model."""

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
from lightning_vrlm.consortium import calibration, poisson
from lightning_vrlm.consortium.analysis import record, study
from lightning_vrlm.consortium.analysis.terms import read_references
from lightning_vrlm.consortium.analysis.totals import Totals, support_of
from lightning_vrlm.consortium.best_weights import BestWeights
from lightning_vrlm.consortium.cox import cox_loss
from lightning_vrlm.experiments.runs.config import Settings
from lightning_vrlm.experiments.runs.folder import ANALYSIS, CALIBRATION, ENCODING, SCHEMA
from lightning_vrlm.experiments.runs.tasks.problem import ProblemTask, data_options
from lightning_vrlm.privacy.gate import Gate
from lightning_vrlm.privacy.releases import Release
from lightning_vrlm.problems import GroupDRO
from lightning_vrlm.problems.reweighting import Reweighting
from lightning_vrlm.rules import Fact, refusal
from lightning_vrlm.tables import Encoding, splits
from lightning_vrlm.tables.coding import Outcome
from lightning_vrlm.tables.generalizing import Generalized
from lightning_vrlm.tables.splits import TableSplits

_load = lru_cache(maxsize=1)(splits.load)  # The jobs of a sweep share one copy.
_IN_EVERY_BATCH = 40  # subjects on average, so that under 10 come once in 250 million batches
_MOST_AT_RISK = 2**20  # rows in an evaluation batch


class TableTask(ProblemTask[TableSplits]):
    """A classification, regression, count or survival model of a table's target.

    Args:
        gate: Between sites, what may leave this one. `splits` then holds only this site's rows, and the constructor is
            a collective.
        generalized: What the site has changed in its training rows.
    """

    evaluation_batch = 10_000

    def __init__(
        self, settings: Settings, splits: TableSplits, gate: Gate | None = None, generalized: Generalized | None = None
    ) -> None:
        self._private_linear = "privacy" in settings and settings["model"]["_target_"].endswith(".linear")
        if self._private_linear:
            # Any row's gradient when it is wholly wrong. A tighter bound would understate a rare outcome's chance.
            squares = 1 + sum((field.limit or 1) ** 2 for field in splits.encoding.fields)
            settings["privacy"].setdefault("clip", round(math.sqrt(2 * squares), 2))
        self._present = (gate or Gate()).names(splits.sizes["train"])
        self._generalized = generalized
        self._gate = (gate or Gate()).reach(Release.SIZES)
        self._study: study.Study | None = None
        self._require_sound_threshold(settings, splits)
        self._references = read_references(settings["data"].get("reference") or [], splits.encoding)
        self._advice: list[str] = []
        if splits.encoding.plan.event:
            self.evaluation_batch = _MOST_AT_RISK
        train, test, classes = splits.train.tensors[1].numpy(), splits.test.tensors[1].numpy(), len(splits.classes)
        self._sizes = Totals(self._gate, Release.SIZES, support_of(train, classes))
        tested = Totals(self._gate, Release.SCORES, support_of(test, classes))
        self._train_sums = self._sizes(_target_sums(train, splits.encoding))
        # The constant's loss stands beside the model's, so it must cover the same rows.
        self._test_sums = tested(_target_sums(test, splits.encoding)) if tested.complete() or not classes else None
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
        if encoding.outcome is Outcome.COUNT:
            self._start_at_the_mean(problem.model)
        if type(problem) is GroupDRO and self.list_sites() and not encoding.plan.group:
            problem.agent_groups = [encoding.groups.index(site) for site in self._present]
        return problem

    @property
    def _mean_count(self) -> float:
        return float(self._train_sums[1] / self._train_sums[0])

    @torch.no_grad()
    def _start_at_the_mean(self, model: torch.nn.Module) -> None:
        """An exponential's gradient is tiny far below the counts, and huge above them."""
        layers = [layer for layer in model.modules() if isinstance(layer, torch.nn.Linear) and layer.bias is not None]
        for layer in layers[-1:]:
            layer.weight.mul_(0.1)
            layer.bias.fill_(math.log(self._mean_count))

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
        elif encoding.outcome is Outcome.COUNT:
            self._complete_poisson(options)
        elif not classes:
            options.update(loss=torch.nn.MSELoss(reduction="none"), target_scale=encoding.target.deviation)
        return len(encoding.groups)

    @property
    def _count_scale(self) -> float:
        """A constant's loss, so that the loss starts near 1 as a regression's does."""
        return float(poisson.constant_loss(self._train_sums, self._mean_count)) or 1.0

    def _complete_poisson(self, options: Settings) -> None:
        options.update(loss=poisson.PoissonLoss(self._count_scale))
        if options.get("weights") == "robust" and options["baseline"] is None:
            _, counts, groups = (tensor.numpy() for tensor in self.splits.train.tensors)
            own = np.zeros((len(self.splits.encoding.groups), 3))
            np.add.at(own, groups, poisson.sums_of(counts))
            sums = Totals(self._gate, Release.SIZES, own[:, 0])(own)
            losses = poisson.constant_loss(sums, sums[:, 1] / sums[:, 0].clip(min=1))
            options["baseline"] = (losses / self._count_scale).tolist()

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
        """Between sites, a batch grows until no input, class or group has only a few rows in it.

        One of over half the rows takes all, since the few rows left out would show in the difference of two gradients.
        A Cox model's batch never exceeds the rows, since a repeated row would be in its own risk set twice.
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
        self._study = study.Study(problem, self.splits, self._gate, private, self._generalized)
        return bool(self.settings.get("refine")) and self._study.refine(self.options)

    @override
    def analyse(self, module: LightningModule) -> tuple[dict[str, float], dict[str, str]]:
        assert self._study is not None
        calibrations = self._study.calibrate()
        found = self._study.analyse(self._references, self.settings.get("threshold"), self.settings.get("sensitivity"))
        if advice := found.get("coefficients", {}).get("advice"):
            self._advice = [*found["coefficients"]["notes"], advice]
        metrics = {name: score["value"] for name, score in found["scores"].items() if math.isfinite(score["value"])}
        if by_site := [value for name, value in metrics.items() if name.startswith("test/group_c_index/")]:
            metrics["test/worst_group_c_index"] = min(by_site)
        if found["threshold"] is not None:
            metrics["threshold"] = found["threshold"]
        analysis = record.to_json(found | {"read": self.splits.notes})
        return metrics, {ANALYSIS: analysis, CALIBRATION: calibration.to_json(calibrations)}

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
        if self.splits.encoding.outcome is Outcome.COUNT:
            rows, total = test[0], test[0] * poisson.constant_loss(test, self._mean_count) / self._count_scale
        elif self.splits.classes:
            rows, total = test.sum(), -test @ np.log((train / train.sum()).clip(1e-12))
        else:
            mean = train[1] / train[0]
            rows, total = test[0], test[2] - 2 * mean * test[1] + test[0] * mean**2
        return {"test/constant_loss": float(total / rows)} if rows else {}

    @override
    def describe_result(self, summary: Mapping[str, Any]) -> list[str]:
        return [*self._describe_scores(summary), *self._advice]

    def _describe_scores(self, summary: Mapping[str, Any]) -> list[str]:
        if "test/loss" not in summary:
            return []
        lines = [f"test loss {summary['test/loss']:.4f}"]
        if "test/constant_loss" in summary:
            lines[0] += f", against {summary['test/constant_loss']:.4f} for a constant"
        if "threshold" in summary:
            lines.append(f"a row is called {self.splits.classes[1]!r} from a chance of {summary['threshold']:.4g}")
        elif len(self.splits.classes) == 2 and summary.get("test/worst_class_accuracy", 1) < 0.2:
            lines.append("a threshold of one half misses most of the rarer class; add threshold=0.1 or sensitivity=0.8")
        if "best_step" in summary:
            lines.append(f"the model is that of step {summary['best_step']:,}, which was best on the validation rows")
        return lines


def table_options(settings: Settings) -> dict[str, Any]:
    """The arguments of `splits.read`."""
    options = {key: value for key, value in data_options(settings).items() if key != "reference"}
    return options | {"validates": bool(settings.get("stop_early") or settings.get("sensitivity"))}


def _target_sums(targets: np.ndarray, coding: Encoding) -> np.ndarray:
    """Each class's rows, or the sums of the targets' powers 0, 1 and 2. For times: the rows, events and null loss."""
    if targets.ndim > 1:
        null = cox_loss(torch.zeros(len(targets), dtype=torch.float64), torch.from_numpy(targets)).sum()
        return np.array([len(targets), targets[:, 1].sum(dtype=float), null])
    if coding.outcome is Outcome.COUNT:
        return poisson.sums_of(targets.astype(float)).sum(0)
    if coding.classes:
        return np.bincount(targets, minlength=len(coding.classes)).astype(float)
    return np.array([(targets.astype(float) ** power).sum() for power in range(3)])
