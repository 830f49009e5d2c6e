"""The analysis of one trained model on the sites' tables.

Held-out rows are scored as they are. Between sites, the rule of ten decides which scores a site adds to. With under 10
held-out rows, or 1 to 9 events, it is in none. With 1 to 9 rows of a class, it counts in the loss and the accuracy, but
not in the AUROC, the curves or the scores at a threshold. With a column of subjects, the bound is more rows than the
site's nine largest subjects have together.
"""

from collections.abc import Mapping, Sequence
from datetime import UTC, datetime
from functools import partial
from typing import Any

import numpy as np
import torch

from lightning_vrlm import __version__
from lightning_vrlm.consortium import calibration
from lightning_vrlm.consortium.analysis import coefficients, description, inference, scores, site_scores
from lightning_vrlm.consortium.analysis.crossings import Crossings
from lightning_vrlm.consortium.analysis.likelihood import Likelihood
from lightning_vrlm.consortium.analysis.linear import linear_layer, weights_of
from lightning_vrlm.consortium.analysis.patients import Patients, repeated_identifiers
from lightning_vrlm.consortium.analysis.record import VERSION
from lightning_vrlm.consortium.analysis.scores import Score
from lightning_vrlm.consortium.analysis.totals import Totals, support_of
from lightning_vrlm.consortium.analysis.two_classes import Ranked
from lightning_vrlm.consortium.calibration import Calibration
from lightning_vrlm.privacy.gate import Gate
from lightning_vrlm.privacy.releases import Release
from lightning_vrlm.problems import GroupDRO
from lightning_vrlm.problems.losses import per_sample
from lightning_vrlm.problems.weighted import WeightedLoss
from lightning_vrlm.tables.coding import Outcome
from lightning_vrlm.tables.generalizing import Generalized
from lightning_vrlm.tables.options import name_key
from lightning_vrlm.tables.profiles import subjects_of
from lightning_vrlm.tables.splits import TableSplits

# The limits for an information matrix: its weights, and the rows times the weights squared.
_MOST_WEIGHTS = 1000
_MOST_WORK = 2e10


class Study:
    """Refines, calibrates and analyses a trained problem. Making it, and each method but `calibrate`, is a collective.

    Args:
        private: Whether the run is under DP. The coefficients then get nothing from the rows.
        generalized: What the rule of ten has changed in this site's training rows.
    """

    def __init__(
        self,
        problem: WeightedLoss,
        splits: TableSplits,
        gate: Gate,
        private: bool,
        generalized: Generalized | None = None,
    ) -> None:
        self._problem, self._splits, self._gate, self._coding = problem, splits, gate, splits.encoding
        self._private, self._generalized = private, generalized
        self._layer = linear_layer(problem.model)
        self._sizes = self._totals(Release.SIZES, "train")
        self._rows = float(self._sizes(len(splits.train)))
        self._present = gate.names(splits.sizes["train"])

    def _totals(self, release: Release, split: str) -> Totals:
        """Sums for a release that rests on this site's rows of a split."""
        return Totals(self._gate, release, support_of(self._targets(split), len(self._coding.classes)))

    def _obstacle(self, intercepts: int) -> str | None:
        """Why there can be no information matrix for a model with so many intercepts, or None if there can."""
        size = max(self._splits.outputs - 1, 1) * (self._coding.width + intercepts)
        if self._private:
            return "they would need exact sums over the rows, which privacy rules out"
        if size > _MOST_WEIGHTS or self._rows * size**2 > _MOST_WORK:
            return f"{size:,} weights are too many for the information matrix of {self._rows:,.0f} rows"
        return None

    @torch.no_grad()
    def refine(self, options: Mapping[str, Any]) -> bool:
        """Take a linear predictor to the optimum for its groups' weights by Newton's steps, and return whether it did.

        It does not with an L1 penalty, which is not smooth, or with `weights=worst`, whose weights do not pin the
        optimum down.

        Args:
            options: The problem's `weights`, `l1` and `l2`.
        """
        smooth = isinstance(self._problem, GroupDRO) and not options.get("l1")
        if self._layer is None or self._obstacle(1) or not smooth or options.get("weights", "worst") == "worst":
            return False
        weights = torch.from_numpy(self._predictor(options).fit(weights_of(self._layer)))
        self._layer.weight.copy_(weights[:, :-1])
        self._layer.bias.copy_(weights[:, -1])
        return True

    def _predictor(self, options: Mapping[str, Any]) -> Likelihood:
        """The predictor's training objective, with the groups' weights held fixed."""
        problem, width = self._problem, self._coding.width
        inputs, targets, groups = self._splits.train.tensors
        assert problem.slot_sizes is not None
        by_group = self._rows * problem.y.detach().cpu().double() / problem.slot_sizes.cpu()
        shares = by_group[targets if problem.group == "label" else groups].numpy()
        own = inputs.double().numpy()
        if targets.is_floating_point():
            targets = targets.double()
        # `Crossings` counts rows and not subjects, so it needs the bound in rows, which this release has.
        crossings = Crossings(own, [field.width for field in self._coding.fields], self._gate.least(Release.OUTCOMES))
        return Likelihood(
            inputs=np.column_stack([own, np.ones(len(own))]),
            shares=np.ones_like(shares) if options["weights"] == "size" else shares,
            losses=lambda outputs: per_sample(problem.loss, outputs, targets),
            outputs=self._splits.outputs,
            penalty=self._rows * (options.get("l2") or 0),
            totals=self._totals(Release.LIKELIHOOD, "train"),
            squared=self._coding.outcome is Outcome.NUMBER,
            coarsen=partial(crossings.coarsen, width=width + 1, intercept=width),
            exact=not any(self._gate.poll(bool(crossings.thin.any()))),
        )

    def calibrate(self, splits: Sequence[str] = ("train", "val", "test")) -> dict[str, Calibration]:
        """A calibration for each site in this process, from its rows in those splits as they were read."""
        parts = self._splits.tables
        if self._generalized:
            parts = parts | {"train": dict.fromkeys(parts["train"], self._generalized.given)}
        own = {site: [parts[split][site] for split in splits if site in parts[split]] for site in parts["train"]}
        return {site: calibration.fit(self._problem.model, self._coding, tables) for site, tables in own.items()}

    def analyse(
        self,
        references: Mapping[str, str],
        threshold: float | None = None,
        sensitivity: float | None = None,
    ) -> dict[str, Any]:
        """The content of analysis.json. `references` has the keys of the chosen reference categories, by column."""
        patients = Patients.of(self._splits.tables, self._coding, self._present, self._generalized)
        found: dict[str, Any] = {"version": VERSION, "time": datetime.now(UTC).isoformat(timespec="seconds")}
        found |= {"apart": self._gate.apart, "sites": self._sites(), "scores": {}, "threshold": threshold}
        found["software"] = __version__
        found |= description.describe(patients, self._coding, self._present, self._gate) | self._test_rows()
        if repeated := self._gate.names(repeated_identifiers(self._splits.tables, self._coding)):
            found["totals"]["subjects"] = None
        if self._gate.apart:
            found["rule_of_ten"] = self._effects_of_the_rule()
        if isinstance(self._problem, GroupDRO) and self._problem.group != "label":
            found["weights"] = dict(zip(self._coding.groups, self._problem.y.tolist(), strict=True))
        if self._coding.plan.event:
            outputs = self._totals(Release.TRAINING_LOSS, "train")(self._outputs("train").sum())
            found["centre"] = float(outputs / self._rows)
        if sensitivity is not None:
            ranked = self._ranked("val")
            if not ranked.counts[:, 1].any():
                few = " at a site with 10 of each class" if self._gate.apart else ""
                raise ValueError(
                    f"No validation row{few} has the outcome, so no threshold can be chosen. Raise data.val_size, or "
                    "give a `threshold`."
                )
            found |= {"threshold": ranked.threshold_for(sensitivity), "wanted": sensitivity}
        for split in ("val", "test"):
            own, curves = self._scores(split, found["threshold"])
            if split == "test":
                found |= curves
            found["scores"] |= {f"{split}/{name}": each._asdict() for name, each in own.items()}
        found["by_site"] = self._scores_by_site(self.calibrate(("train", "val")), found["threshold"])
        if self._layer and (obstacle := self._obstacle(len(self._present))):
            found["coefficients"] = coefficients.without_estimates(self._coding, weights_of(self._layer), obstacle)
        elif self._layer:
            found["coefficients"] = inference.infer(
                patients, self._coding, self._present, references, repeated, self._gate
            )
        return found

    def _tensors(self, split: str) -> tuple[torch.Tensor, ...]:
        rows = getattr(self._splits, split)
        return rows.tensors if rows else self._splits.train[:0]

    def _targets(self, split: str) -> np.ndarray:
        return self._tensors(split)[1].numpy()

    def _outputs(self, split: str) -> np.ndarray:
        return calibration.outputs_of(self._problem.model, self._tensors(split)[0].numpy())

    def _ranked(self, split: str) -> Ranked:
        return Ranked(np.diff(self._outputs(split))[:, 0], self._targets(split), self._totals(Release.RANKING, split))

    def _scores(self, split: str, threshold: float | None) -> tuple[dict[str, Score], dict[str, Any]]:
        """All sites' scores on a split, and with two classes the points of their curves."""
        coding, outputs, targets = self._coding, self._outputs(split), self._targets(split)
        by_outcome = self._totals(Release.RANKING if coding.plan.event else Release.SCORES, split)
        totals = Totals(self._gate, Release.SCORES, len(targets)) if coding.classes else by_outcome
        if not totals(len(targets)):
            return {}, {}
        if coding.plan.event:
            return scores.of_survival(outputs[:, 0], targets.astype(float), coding.groups, totals), {}
        if not coding.classes:
            trained, truth = (
                each * coding.target.deviation + coding.target.mean
                for each in (self._targets("train").astype(float), targets.astype(float))
            )
            mean = float(self._sizes(trained.sum()) / self._rows)
            return scores.of_regression(coding.in_own_units(outputs[:, 0]), truth, mean, totals), {}
        shares = self._sizes(np.bincount(self._targets("train"), minlength=len(coding.classes))) / self._rows
        found = scores.of_classes(outputs, targets, shares, totals, by_class=by_outcome.complete())
        if len(shares) > 2 or not by_outcome(len(targets)):
            return found, {}
        ranked = self._ranked(split)
        found |= ranked.ranking() | {"calibration_slope": ranked.slope()}
        if threshold is not None:
            found |= ranked.decisions(threshold)
        return found, {"roc": ranked.roc(), "calibration": ranked.calibration()}

    def _scores_by_site(self, calibrations: Mapping[str, Calibration], threshold: float | None) -> dict[str, Any]:
        """Each site's test scores, its test subjects, and the `fewest` of them that have one class or the event."""
        subjects = self._test_subjects()
        outputs, targets = self._outputs("test"), self._targets("test")
        own: dict[str, dict[str, Any]] = {}
        for site, rows in self._test_rows_by_site().items():
            least = self._gate.least(Release.RANKING)
            found = site_scores.of_site(
                outputs[rows], targets[rows], self._coding, calibrations[site], threshold, least
            )
            if self._generalized and self._generalized.dropped:  # Its calibration rests on the few rows of a class.
                found = {name: score for name, score in found.items() if not name.startswith("calibrated")}
            own[site] = {
                "rows": len(np.unique(subjects[rows])),
                "fewest": min(self._subject_support(targets[rows], subjects[rows])),
            }
            own[site]["scores"] = {name: score._asdict() for name, score in found.items()}
        return {
            site: each for told in self._totals(Release.OUTCOMES, "test").gather(own) for site, each in told.items()
        }

    def _test_rows_by_site(self) -> dict[str, np.ndarray]:
        """The indices of each site's test rows, for the sites that have any."""
        return {site: rows.numpy() for site, rows in self._splits.rows("test").items() if len(rows)}

    def _test_subjects(self) -> np.ndarray:
        """For each test row, a number that it shares with its subject's other rows."""
        found, tables = np.arange(len(self._targets("test"))), self._splits.tables["test"]
        for site, rows in self._test_rows_by_site().items():
            if (own := subjects_of(tables[site], self._coding.plan)) is not None:
                found[rows] = rows[0] + np.unique(own, return_inverse=True)[1]
        return found

    def _subject_support(self, targets: np.ndarray, subjects: np.ndarray) -> list[int]:
        """The same counts as `support_of` gives, but of subjects and not of rows."""
        if self._coding.classes:
            return [len(np.unique(subjects[targets == label])) for label in range(len(self._coding.classes))]
        everyone = len(np.unique(subjects))
        _, some = support_of(targets, 0)
        return [everyone, len(np.unique(subjects[targets[:, 1] == 1])) if targets.ndim > 1 else min(some, everyone)]

    def _sites(self) -> dict[str, Any]:
        """Each site's rows, and over all of them its classes, its events or its target's mean."""
        coding = self._coding
        own: dict[str, dict[str, Any]] = {}
        parts = {split: (self._targets(split), self._splits.rows(split)) for split in self._splits.sizes}
        for site in self._splits.sizes["train"]:
            targets = np.concatenate([values[rows[site].numpy()] for values, rows in parts.values()])
            sizes = {split: each[site] for split, each in self._splits.sizes.items()}
            own[site] = {s: n for s, n in sizes.items() if s == "train" or self._gate.covers(Release.OUTCOMES, n)}
            if not all(self._totals(Release.OUTCOMES, split).covered for split in sizes):
                continue  # Subtracting the training rows' outcomes would reveal those of a few held-out rows.
            if coding.classes:
                own[site]["classes"] = np.bincount(targets, minlength=len(coding.classes)).tolist()
            elif coding.plan.event:
                own[site]["events"] = int(targets[:, 1].sum())
            else:
                own[site]["mean"] = float(targets.mean(dtype=float)) * coding.target.deviation + coding.target.mean
        told = self._gate.tell(Release.OUTCOMES, own, support=0)
        return {site: each for sites in filter(None, told) for site, each in sites.items()}

    def _test_rows(self) -> dict[str, Any]:
        """How many test rows the scores rest on, by group and in all.

        On one machine, it also has the fewest subjects in each group that have one outcome.
        """
        groups, targets, places = self._coding.groups, self._targets("test"), self._tensors("test")[2].numpy()
        own, subjects = np.bincount(places, minlength=len(groups)), self._test_subjects()
        own = (own * self._gate.cells(Release.SCORES, own))[: len(groups)]
        found: dict[str, Any] = {
            "test_rows_by_group": dict(
                zip(groups, map(round, Totals(self._gate, Release.SCORES, own)(own)), strict=True)
            )
        }
        if not self._gate.apart:
            behind = (self._subject_support(targets[places == g], subjects[places == g]) for g in range(len(groups)))
            fewest = sum if self._coding.outcome is Outcome.CLASSES else min  # A rare class does not hide the accuracy.
            found["fewest_by_group"] = dict(zip(groups, map(fewest, behind), strict=True))
        outcomes = self._totals(Release.SCORES, "test")(self._subject_support(targets, subjects))
        return found | {
            "fewest_test_rows": round(outcomes.sum() if self._coding.outcome is Outcome.CLASSES else outcomes.min())
        }

    def _effects_of_the_rule(self) -> dict[str, list[str]]:
        """The columns in which any site has changed cells, and the sites that have left something out."""
        names, generalized = [field.name for field in (*self._coding.fields, self._coding.target)], self._generalized
        changed = {name_key(name) for name in generalized.changed} if generalized else set()
        sites = Totals(self._gate, Release.OUTCOMES, 0)([name_key(name) in changed for name in names])
        own = {
            "dropping": generalized and generalized.dropped,
            "regrouping": generalized and generalized.regrouped,
            "unscored": not self._totals(Release.SCORES, "test").covered,
        }
        found = {key: self._gate.names(self._splits.sizes["train"] if holds else ()) for key, holds in own.items()}
        return {"columns": [name for name, count in zip(names, sites, strict=True) if count], **found}
