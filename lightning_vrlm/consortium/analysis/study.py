"""The analysis of one trained model on the sites' tables."""

from collections.abc import Mapping
from datetime import UTC, datetime
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import nn

from lightning_vrlm.consortium.analysis import coefficients, scores
from lightning_vrlm.consortium.analysis.crossings import Crossings
from lightning_vrlm.consortium.analysis.likelihood import Likelihood
from lightning_vrlm.consortium.analysis.linear import linear_layer, weights_of
from lightning_vrlm.consortium.analysis.record import VERSION
from lightning_vrlm.consortium.analysis.scores import Score
from lightning_vrlm.consortium.analysis.totals import Totals, support_of
from lightning_vrlm.consortium.analysis.two_classes import Ranked
from lightning_vrlm.privacy.gate import Gate
from lightning_vrlm.privacy.releases import Release
from lightning_vrlm.problems import GroupDRO
from lightning_vrlm.problems.losses import per_sample
from lightning_vrlm.problems.weighted import WeightedLoss
from lightning_vrlm.tables.generalizing import Generalized
from lightning_vrlm.tables.options import name_key
from lightning_vrlm.tables.splits import TableSplits

_MOST_WEIGHTS, _MOST_WORK = 1000, 2e10  # The second is the rows times the weights squared.


class Study:
    """Making it, and each method, is a collective.

    Args:
        options: The problem's `weights`, `l1` and `l2`.
        private: Whether the run is under privacy. The coefficients then get nothing from the rows.
    """

    def __init__(
        self, problem: WeightedLoss, splits: TableSplits, gate: Gate, options: Mapping[str, Any], private: bool
    ) -> None:
        self._problem, self._splits, self._gate, self._coding = problem, splits, gate, splits.encoding
        self._weights, self._l1, self._l2 = options.get("weights", "worst"), options.get("l1"), options.get("l2") or 0
        self._private, self._layer = private, linear_layer(problem.model)
        self._sizes = self._totals(Release.SIZES, "train")
        self._rows = float(self._sizes(len(splits.train)))

    def _totals(self, release: Release, split: str) -> Totals:
        return Totals(self._gate, release, support_of(self._targets(split), len(self._coding.classes)))

    @cached_property
    def _obstacle(self) -> str | None:
        """Why there are no intervals."""
        size = max(self._splits.outputs - 1, 1) * (self._coding.width + 1)
        if self._private:
            return "they would need exact sums over the rows, which privacy rules out"
        if not isinstance(self._problem, GroupDRO) or self._l1:
            return "a weight for each row, or an L1 penalty, leaves them without a meaning"
        if size > _MOST_WEIGHTS or self._rows * size**2 > _MOST_WORK:
            return f"the model's {size:,} weights are too many for {self._rows:,.0f} rows' information matrix"
        return None

    @cached_property
    def _likelihood(self) -> Likelihood:
        problem, (inputs, targets, groups) = self._problem, self._splits.train.tensors
        assert problem.slot_sizes is not None
        by_group = self._rows * problem.y.detach().cpu().double() / problem.slot_sizes.cpu()
        shares = by_group[targets if problem.group == "label" else groups].numpy()
        own, targets = inputs.double().numpy(), targets.double() if targets.is_floating_point() else targets
        # Inputs are crossed by rows, so the bound is that for rows whose subjects are unknown.
        crossings = Crossings(own, [field.width for field in self._coding.fields], self._gate.least(Release.OUTCOMES))
        return Likelihood(
            own,
            np.ones_like(shares) if self._weights == "size" else shares,
            lambda outputs: per_sample(problem.loss, outputs, targets),
            self._splits.outputs,
            self._rows * self._l2,
            self._totals(Release.LIKELIHOOD, "train"),
            squared=not self._coding.classes and not self._coding.plan.event,
            coarsen=crossings.coarsen,
            exact=not any(self._gate.poll(bool(crossings.thin.any()))),
        )

    @torch.no_grad()
    def refine(self) -> bool:
        """Take a linear model to the optimum for its groups' weights, which those of `worst` do not pin down."""
        if self._layer is None or self._obstacle or self._weights == "worst":
            return False
        weights = torch.from_numpy(self._likelihood.fit(weights_of(self._layer)))
        self._layer.weight.copy_(weights[:, :-1])
        self._layer.bias.copy_(weights[:, -1])
        return True

    def analyse(
        self, threshold: float | None, sensitivity: float | None, generalized: Generalized | None = None
    ) -> dict[str, Any]:
        """`generalized` says what this site has changed in its training rows."""
        found: dict[str, Any] = {"version": VERSION, "time": datetime.now(UTC).isoformat(timespec="seconds")}
        found |= {"apart": self._gate.apart, "sites": self._sites(), "scores": {}, "threshold": threshold}
        found |= {"test_rows_by_group": self._test_rows_by_group()}
        found |= {"rule_of_ten": self._effects_of_the_rule(generalized)} if self._gate.apart else {}
        if isinstance(self._problem, GroupDRO) and self._problem.group != "label":
            found["weights"] = dict(zip(self._coding.groups, self._problem.y.tolist(), strict=True))
        if self._coding.plan.event:
            outputs = self._totals(Release.TRAINING_LOSS, "train")(self._outputs("train").sum())
            found["centre"] = float(outputs / self._rows)
        if sensitivity is not None:
            if not (ranked := self._ranked("val")).counts[:, 1].any():
                few = " at a site with 10 of each class" if self._gate.apart else ""
                raise ValueError(
                    f"No validation row{few} has the outcome, so no threshold can be chosen. Raise data.val_size, or "
                    "give a `threshold`."
                )
            found |= {"threshold": ranked.threshold_for(sensitivity), "wanted": sensitivity}
        for split in ("val", "test"):
            own, curves = self._scores(split, found["threshold"])
            found |= curves if split == "test" else {}
            found["scores"] |= {f"{split}/{name}": each._asdict() for name, each in own.items()}
        return found | ({"coefficients": self._coefficients(self._layer)} if self._layer else {})

    def _tensors(self, split: str) -> tuple[torch.Tensor, ...]:
        rows = getattr(self._splits, split)
        return rows.tensors if rows else self._splits.train[:0]

    def _targets(self, split: str) -> np.ndarray:
        return self._tensors(split)[1].numpy()

    @torch.no_grad()
    def _outputs(self, split: str) -> np.ndarray:
        inputs, model = self._tensors(split)[0], self._problem.model.eval()
        return torch.cat([model(part.to(self._problem.y)) for part in inputs.split(2**16)]).cpu().double().numpy()

    def _ranked(self, split: str) -> Ranked:
        return Ranked(np.diff(self._outputs(split))[:, 0], self._targets(split), self._totals(Release.RANKING, split))

    def _scores(self, split: str, threshold: float | None) -> tuple[dict[str, Score], dict[str, Any]]:
        coding, outputs, targets = self._coding, self._outputs(split), self._targets(split)
        by_outcome = self._totals(Release.RANKING if coding.plan.event else Release.SCORES, split)
        totals = Totals(self._gate, Release.SCORES, len(targets)) if coding.classes else by_outcome
        if not totals(len(targets)):
            return {}, {}
        if coding.plan.event:
            return scores.of_survival(outputs[:, 0], targets.astype(float), coding.groups, totals), {}
        if not coding.classes:
            scale, mean = coding.target.deviation, self._sizes(self._targets("train").sum(dtype=float)) / self._rows
            return scores.of_regression(scale * outputs[:, 0], scale * targets, scale * float(mean), totals), {}
        shares = self._sizes(np.bincount(self._targets("train"), minlength=len(coding.classes))) / self._rows
        found = scores.of_classes(outputs, targets, shares, totals, by_class=by_outcome.complete())
        if len(shares) > 2 or not by_outcome(len(targets)):
            return found, {}
        ranked = self._ranked(split)
        found |= ranked.ranking() | {"calibration_slope": ranked.slope()}
        found |= {} if threshold is None else ranked.decisions(threshold)
        return found, {"roc": ranked.roc(), "calibration": ranked.calibration()}

    def _sites(self) -> dict[str, Any]:
        """Each site's rows, and over all of them its classes, its events or its target's mean."""
        coding, own = self._coding, dict[str, dict[str, Any]]()
        parts = {split: (self._targets(split), self._splits.rows(split)) for split in self._splits.sizes}
        for site in self._splits.sizes["train"]:
            targets = np.concatenate([values[rows[site].numpy()] for values, rows in parts.values()])
            sizes = {split: each[site] for split, each in self._splits.sizes.items()}
            own[site] = {s: n for s, n in sizes.items() if s == "train" or self._gate.covers(Release.OUTCOMES, n)}
            if not all(self._totals(Release.OUTCOMES, split).covered for split in sizes):
                continue  # Less the training rows' outcomes, they would be those of a few held-out rows.
            if coding.classes:
                own[site]["classes"] = np.bincount(targets, minlength=len(coding.classes)).tolist()
            elif coding.plan.event:
                own[site]["events"] = int(targets[:, 1].sum())
            else:
                own[site]["mean"] = float(targets.mean(dtype=float)) * coding.target.deviation + coding.target.mean
        told = self._gate.tell(Release.OUTCOMES, own, support=0)
        return {site: each for sites in filter(None, told) for site, each in sites.items()}

    def _test_rows_by_group(self) -> dict[str, int]:
        """Those behind each group's scores."""
        groups = self._coding.groups
        own = np.bincount(self._tensors("test")[2].numpy(), minlength=len(groups))
        own = (own * self._gate.cells(Release.SCORES, own))[: len(groups)]
        return dict(zip(groups, map(round, Totals(self._gate, Release.SCORES, own)(own)), strict=True))

    def _effects_of_the_rule(self, generalized: Generalized | None) -> dict[str, list[str]]:
        """The columns in which any site has changed cells, and the sites that have left something out."""
        names = [field.name for field in (*self._coding.fields, self._coding.target)]
        changed = {name_key(name) for name in generalized.changed} if generalized else set()
        sites = Totals(self._gate, Release.OUTCOMES, 0)([name_key(name) in changed for name in names])
        own = {
            "dropping": generalized and generalized.dropped,
            "regrouping": generalized and generalized.regrouped,
            "unscored": not self._totals(Release.SCORES, "test").covered,
        }
        found = {key: self._gate.names(self._splits.sizes["train"] if holds else ()) for key, holds in own.items()}
        return {"columns": [name for name, count in zip(names, sites, strict=True) if count], **found}

    def _coefficients(self, layer: nn.Linear) -> dict[str, Any]:
        weights, counts, known = weights_of(layer), None, None
        notes = [f"There are no intervals, since {self._obstacle}."]
        if not self._obstacle:
            likelihood = self._likelihood
            known = likelihood.uncertainty(weights, weighted=self._weights != "size")
            of_categories = np.concatenate([[f.categories is not None] * f.width for f in self._coding.fields])
            counts, notes = likelihood.totals(likelihood.inputs.sum(0) * of_categories), self._caveats(known.distance)
        found = coefficients.terms(self._coding, weights, counts, known)
        return {"terms": [term._asdict() for term in found], "notes": notes}

    def _caveats(self, distance: float) -> list[str]:
        limits = np.concatenate([[field.limit or np.inf] * field.width for field in self._coding.fields])
        far = any(self._gate.poll(bool((np.abs(self._likelihood.inputs) >= limits.astype(np.float32)).any())))
        notes = {
            f"The intervals are approximate, since a penalty (l2 = {self._l2:.3g}) draws the estimates towards 0. "
            "problem.l2=0 leaves it out.": self._l2,
            f"The intervals are approximate, since the rows are weighted by group ({self._weights}), and those weights "
            "are taken as fixed. problem.weights=size counts all rows alike.": self._weights != "size",
            "Some values lie far outside their column's others, and count as at its limit.": far,
            f"The estimates lie up to {distance:.2g} standard errors from the optimum.": distance > 0.05,
            "The intervals' widths are approximate, since a site has rounded its sums over pairs of values that under "
            "10 of its rows have together.": not self._likelihood.exact,
            "The intervals take the rows as independent, so they are too narrow where a subject has several.": (
                self._coding.plan.subject
            ),
        }
        return [note for note, holds in notes.items() if holds]
