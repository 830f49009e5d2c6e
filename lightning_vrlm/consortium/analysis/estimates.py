"""The estimates that a statistician would compute on the pooled rows.

They are those of maximum likelihood on all complete rows, held-out ones included, with an intercept or a stratum for
each site. The predictor's penalty and weights play no part. They come from Newton's steps on the sites' summed gradient
and information matrix.

The 95% intervals are Wald's, with standard errors from the information matrix, and with Student's quantile for a
least-squares fit. Two cases use the sandwich estimator and the normal quantile instead: with a column of subjects the
errors are clustered by subject, and for counts they allow for overdispersion.

Of columns that repeat each other, the first gets the estimate. A column that is constant within each site gets none,
and nor does a category whose rows all have one outcome.
"""

from collections.abc import Callable, Iterator, Mapping
from functools import partial
from typing import Any

import numpy as np
import torch
from scipy import stats
from scipy.linalg import solve_triangular
from torch import Tensor

from lightning_vrlm.consortium.analysis import cox_residuals, terms
from lightning_vrlm.consortium.analysis.coefficients import INTERCEPT, SITE, Term
from lightning_vrlm.consortium.analysis.crossings import Crossings
from lightning_vrlm.consortium.analysis.likelihood import Likelihood
from lightning_vrlm.consortium.analysis.patients import Patients
from lightning_vrlm.consortium.analysis.totals import Totals, support_of
from lightning_vrlm.consortium.cox import cox_loss
from lightning_vrlm.consortium.poisson import PoissonLoss
from lightning_vrlm.privacy.gate import Gate
from lightning_vrlm.privacy.releases import Release
from lightning_vrlm.tables.coding import Coding, Outcome

_CLOSE = 1e-4  # The fit ends so many standard errors from the optimum.
_REPEATED = 1e-9  # An input repeats the earlier ones if they leave at most this share of its variation unexplained.
_UNBOUNDED = 5  # A log ratio has no finite estimate if its standard error exceeds this, for an input of unit spread.
_NO_ROWS = "No complete row has it."


class Estimates:
    """The design matrix of the estimates, which `describe` fits. Making it is a collective.

    Args:
        patients: This process's complete rows.
        sites: The names of all sites that are present.
        references: By a column's name, the key of its reference category.
    """

    def __init__(
        self, patients: Patients, coding: Coding, sites: list[str], references: Mapping[str, str], gate: Gate
    ) -> None:
        self._patients, self._coding, self._sites, self._gate = patients, coding, sites, gate
        self._cox = coding.outcome is Outcome.TIME
        self._totals = Totals(gate, Release.LIKELIHOOD, support_of(patients.targets, len(coding.classes)))
        every = terms.inputs_of(patients, coding, references, self._totals)
        places = np.array([place for place, each in enumerate(every) if not each.is_reference], int)
        widths = [sum(each.field is field for each in every) for field in coding.fields]
        crossings = Crossings(np.column_stack([each.rows for each in every]), widths, gate.least(Release.OUTCOMES))
        self._inputs = [every[place] for place in places]
        self._crossings = crossings.among(places)
        self._exact = not any(gate.poll(bool(self._crossings.thin.any())))
        intercepts = [] if self._cox else [patients.sites == place for place in range(len(sites))]
        # The empty block gives the design its shape even if it has no column.
        self._design = np.column_stack(
            [*(each.rows for each in self._inputs), *intercepts, np.empty((len(patients), 0))]
        )
        self._rows = float(self._totals(len(patients)))
        self._kept = np.arange(self._design.shape[1])
        self._remarks = self._repeated_columns()
        self._kept = np.array([column for column in self._kept if column not in self._remarks], int)

    def _likelihood(self) -> Likelihood:
        """The likelihood of the design's columns that are kept."""
        kept, inputs = self._kept.tolist(), len(self._inputs)
        own = inputs + int(self._patients.sites[0]) if len(self._patients) else None
        crossings = self._crossings.among(self._kept[self._kept < inputs])
        return Likelihood(
            inputs=np.ascontiguousarray(self._design[:, kept], float),
            shares=np.ones(len(self._design)),
            losses=self._losses(),
            outputs=len(self._coding.classes) or 1,
            penalty=0.0,
            totals=self._totals,
            squared=self._coding.outcome is Outcome.NUMBER,
            coarsen=partial(crossings.coarsen, width=len(kept), intercept=kept.index(own) if own in kept else None),
            exact=self._exact,
        )

    def _losses(self) -> Callable[[Tensor], Tensor]:
        targets, outcome = torch.from_numpy(self._targets), self._coding.outcome
        if outcome is Outcome.NUMBER:
            return lambda outputs: (outputs[:, 0] - targets).square()
        if self._coding.classes:
            return lambda outputs: torch.nn.functional.cross_entropy(outputs, targets, reduction="none")
        loss = cox_loss if self._cox else PoissonLoss()
        return lambda outputs: loss(outputs, targets)

    @property
    def _targets(self) -> np.ndarray:
        targets, target = self._patients.targets, self._coding.target
        if self._cox:
            return np.column_stack([targets, self._patients.sites])
        return targets if self._coding.classes else (targets - target.mean) / target.deviation

    def _repeated_columns(self) -> dict[int, str]:
        """The columns that the sites' intercepts and the earlier inputs explain in full, each with a remark.

        A Cholesky factorisation of the information matrix, column by column, shows what is left of each.
        """
        width, inputs = self._design.shape[1], len(self._inputs)
        if not width:
            return {}
        gram = self._likelihood().information(np.zeros((len(self._coding.classes) or 1, width)))[:width, :width]
        present = self._totals(np.abs(self._design).any(0)) > 0
        kept: list[int] = []
        factor = np.zeros((width, width))
        found = {}
        for column in (*range(inputs, width), *range(inputs)):
            lower = factor[: len(kept), : len(kept)]
            explained = solve_triangular(lower, gram[kept, column], lower=True) if kept else np.empty(0)
            left = gram[column, column] - explained @ explained
            if left > _REPEATED * max(gram[column, column], 1):
                factor[len(kept), : len(kept) + 1] = *explained, left**0.5
                kept.append(column)
                continue
            shares = np.abs(solve_triangular(lower.T, explained)) * np.sqrt(np.diag(gram)[kept]) if kept else explained
            causes = [
                self._inputs[c].name for c, share in zip(kept, shares, strict=True) if c < inputs and share > 1e-4
            ]
            if causes:
                found[column] = f"It repeats {' and '.join(causes[:4])}, so the estimate there stands for both."
            else:
                found[column] = "It does not vary within a site." if present[column] else _NO_ROWS
        return found

    def describe(self) -> dict[str, Any]:
        """Fit the model, and return the terms with their 95% intervals and how they came about. A collective."""
        likelihood, patients, plan = self._likelihood(), self._patients, self._coding.plan
        found: dict[str, Any] = {"rows": round(self._rows), "rounded": not self._exact, "errors": "model"}
        weights = np.zeros((len(self._coding.classes) or 1, len(self._kept)))
        if not len(self._kept):
            return found | {"terms": [term._asdict() for term in self._terms(weights, None, None, 0)]}
        weights = likelihood.fit(weights, _CLOSE)
        known = likelihood.uncertainty(weights)
        # Sandwich errors are small for a term that has no finite estimate, so the model's own errors find such terms.
        spreads = known.covariance + 1e12 * known.free @ known.free.T
        covariance, freedom = known.covariance, known.freedom
        residuals = cox_residuals.residuals(likelihood.inputs, weights[0], self._targets) if self._cox else None
        if plan.subject or self._coding.outcome is Outcome.COUNT:
            subjects = np.unique(patients.subjects, return_inverse=True)[1]
            rows = residuals.scores if residuals else likelihood.row_scores(weights)
            scores = np.zeros((subjects.max(initial=-1) + 1, rows.shape[1]))
            np.add.at(scores, subjects, rows)
            clusters = float(self._totals(len(scores)))
            covariance = likelihood.sandwich(weights, scores)
            freedom = np.inf
            if plan.subject and not self._cox:  # Stata's correction for few clusters, which statsmodels has too
                covariance *= clusters / max(clusters - 1, 1) * (self._rows - 1) / max(self._rows - rows.shape[1], 1)
            found |= {"errors": "clustered" if plan.subject else "sandwich", "subjects": round(clusters)}
        listed = list(self._terms(weights, covariance, spreads, float(stats.t.ppf(0.975, freedom))))
        if residuals:
            found |= self._proportional_hazards(residuals, known.covariance, listed)
        return found | {"terms": [term._asdict() for term in listed]}

    def _contrasts(self) -> Iterator[tuple[Term, int, np.ndarray]]:
        """Each term without its figures, its column of the design, and its coefficients on the columns' weights."""
        unit, inputs = np.eye(self._design.shape[1]), len(self._inputs)
        for column, each in enumerate(self._inputs):
            term = Term(each.name, None, None, None, each.reference, column=each.field.name, value=each.value)
            yield term, column, unit[column] / each.scale
        at_zero = -np.array([each.mean / each.scale for each in self._inputs]) @ unit[:inputs]
        if self._cox:  # The sites are strata, and have no intercepts.
            return
        for column, site in enumerate(self._sites, inputs):
            name = f"{SITE} {site}" if len(self._sites) > 1 else INTERCEPT
            yield Term(name, None, None, None, None), column, unit[column] + at_zero

    def _terms(
        self, weights: np.ndarray, covariance: np.ndarray | None, spreads: np.ndarray | None, quantile: float
    ) -> Iterator[Term]:
        """The terms with their figures. With over two classes, each class has its own terms against the first.

        Args:
            spreads: The model's own covariance, with huge variances in the directions that the data leaves open.
            quantile: The half-width of an interval, in standard errors.
        """
        classes, target = self._coding.classes, self._coding.target
        against_first = np.eye(len(weights))[1:] - np.eye(len(weights))[0] if classes else [[target.deviation]]
        for number, outputs in enumerate(against_first, 1):
            for term, column, counted in self._contrasts():
                if len(classes) > 2:
                    term = term._replace(term=f"{classes[number]}: {term.term}", outcome=classes[number])
                if column in self._remarks or covariance is None or spreads is None:
                    yield term._replace(remark=self._remarks[column])
                    continue
                contrast, alone = np.kron(outputs, counted[self._kept]), np.kron(outputs, self._kept == column)
                if self._coding.outcome is not Outcome.NUMBER and alone @ spreads @ alone > _UNBOUNDED**2:
                    yield term._replace(remark="No finite estimate: too few rows, or all of one outcome.")
                    continue
                estimate = float(contrast @ weights.ravel()) + (0 if term.column or classes else target.mean)
                margin = quantile * float(max(contrast @ covariance @ contrast, 0)) ** 0.5
                yield term._replace(estimate=estimate, lower=estimate - margin, upper=estimate + margin)

    def _proportional_hazards(
        self, residuals: cox_residuals.Residuals, covariance: np.ndarray, listed: list[Term]
    ) -> dict[str, Any]:
        kept = [listed[column] for column in self._kept]
        events = float(self._totals(self._patients.targets[:, 1].sum()))
        tested = np.array([term.estimate is not None for term in kept])
        together, each = cox_residuals.proportional_hazards(residuals, events, covariance, tested, self._totals)
        names = [term.term for term in kept if term.estimate is not None]
        return {"proportional_hazards": {"p": together, "terms": dict(zip(names, each.tolist(), strict=True))}}
