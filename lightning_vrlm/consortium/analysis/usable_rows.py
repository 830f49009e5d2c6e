"""The complete rows that a site may add to the estimates.

The predictor's sums cover its training rows, and the estimates' cover its complete rows, held-out ones included. A
member sees both. So the rule of ten must hold for the estimates' rows, and also for the rows that are in only one.

A site leaves out a row with a value that is rare among its complete rows, or whose cell it has changed for training. If
only a few rows would differ from the training rows, it leaves out more, at random, until 10 do. It adds no rows of a
class of which it has under 10, and no rows at all if it has 1 to 9 events.

Apart from such a class, rows are left out by their inputs or at random, which biases nothing if the model is right. It
widens the intervals, and it moves an estimate that rests on a few extreme values.
"""

from collections.abc import Iterator

import numpy as np

from lightning_vrlm.consortium.analysis.patients import Patients
from lightning_vrlm.tables import rare_values
from lightning_vrlm.tables.coding import Coding, Outcome
from lightning_vrlm.tables.isolated_rows import Design
from lightning_vrlm.tables.rare_values import Levels
from lightning_vrlm.tables.support import Support


class UsableRows:
    """Finds the rows of one site that the estimates may use.

    Args:
        least: The fewest subjects that a value may rest on.
    """

    def __init__(self, patients: Patients, coding: Coding, least: int) -> None:
        self._patients, self._coding, self._least = patients, coding, least
        self._support, self._training = Support(patients.subjects, least), patients.training
        self._used = ~patients.missing.any(0) & ~patients.altered
        self._order = np.random.RandomState(0).permutation(len(patients))

    def find(self) -> np.ndarray:
        """A mask of the usable rows. Leaving rows out can make other sets too small, so it repeats until none is."""
        if self._least > 1:
            for values in self._patients.values:
                if values.dtype.kind != "f":
                    continue
                # A held-out row is left out if it has a number far beyond those of the training rows.
                low, high = rare_values.fences(np.where(self._training, values, np.nan), self._support)
                self._used &= self._training | ((values >= low) & (values <= high))
            while self._used.any() and (
                self._repair_levels() or self._repair_outcomes() or self._repair_combinations()
            ):
                pass
        return self._used

    @property
    def _differing(self) -> np.ndarray:
        """A mask of the rows that only the predictor uses, or only the estimates."""
        return self._used != self._training

    def _levels(self, among: np.ndarray) -> Iterator[np.ndarray]:
        """Masks of the sets of rows that an input tells apart, as far as it does so `among` these rows."""
        for values, bounds in zip(self._patients.values, self._patients.bounds, strict=True):
            if values.dtype.kind != "f":
                yield from (values == level for level in np.unique(values[among & (values >= 0)]))
                continue
            yield from (bounds < 0, bounds > 0)
            yield from _beside_the_usual(values, among)

    def _repair_levels(self) -> bool:
        """Apply the rule to each input's values, and return whether that has left rows out."""
        before = self._used.copy()
        for rows in self._levels(before):
            if self._support.is_few(rows & self._used):
                self._used &= ~rows
        for rows in self._levels(self._differing):
            self._widen_difference(rows, by=rows)
        return bool((before != self._used).any())

    def _outcomes(self, among: np.ndarray) -> list[np.ndarray]:
        """Masks of the sets of rows that the outcome tells apart, as far as it does so `among` these rows."""
        targets, everyone = self._patients.targets, np.ones(len(among), bool)
        if self._coding.outcome is Outcome.TIME:
            return [everyone, targets[:, 1] == 1]
        if self._coding.classes:
            return [targets == label for label in np.unique(targets[among])]
        return [everyone, *_beside_the_usual(targets, among)]

    def _repair_outcomes(self) -> bool:
        """Apply the rule to the outcomes, and return whether that has left rows out."""
        before = self._used.copy()
        for rows in self._outcomes(before):
            if self._support.is_few(rows & before):
                if self._coding.classes:  # The site's own intercept makes up for a class that is gone.
                    self._used &= ~rows
                else:  # Leaving out just these rows would bias the estimates.
                    self._used[:] = False
        for rows in self._outcomes(self._differing):
            self._widen_difference(rows, by=np.ones_like(rows))
        return bool((before != self._used).any())

    def _widen_difference(self, rows: np.ndarray, by: np.ndarray) -> None:
        """If only a few of `rows` differ between the two models, leave rows out until none differ or enough do.

        It takes the way that costs fewer rows, and leaves out only rows of the mask `by`.
        """
        if not self._support.is_few(differing := rows & self._differing):
            return
        if not (differing & self._training).any() and 2 * self._support.of(differing) <= self._least:
            self._used &= self._training | ~by
            return
        candidates = self._order[(by & self._used & self._training)[self._order]]
        subjects = set(self._patients.subjects[differing])
        for count, row in enumerate(candidates, 1):
            subjects.update(self._patients.subjects[[row]] if rows[row] else ())
            if len(subjects) >= self._least:
                self._used[candidates[:count]] = False
                return
        self._used &= ~by

    def _repair_combinations(self) -> bool:
        """Apply the rule to combinations of inputs, and return whether any has set rows apart."""
        if (isolated := self._isolated(self._used)).any():
            self._used &= ~isolated
            return True
        isolated = self._isolated(self._differing)
        self._used &= ~isolated
        # The predictor has used such rows already, so they go on differing. Leaving out further rows hides them.
        if (isolated & self._training).any():
            more = self._order[(self._used & self._training)[self._order]][: self._least]
            self._used[more if len(more) else slice(None)] = False
        return bool(isolated.any())

    def _isolated(self, among: np.ndarray) -> np.ndarray:
        """Those of these rows that a difference of inputs sets apart."""
        found, own = np.zeros(len(among), bool), self._patients.take(among)
        if len(own):
            columns = {str(place): _as_levels(values) for place, values in enumerate(own.values)}
            design = Design(columns, Support(own.subjects, self._least))
            for repair in design.near_copies() or design.isolated():
                found[among] |= repair.donors != np.arange(len(own))
        return found


def _beside_the_usual(values: np.ndarray, among: np.ndarray) -> list[np.ndarray]:
    """If at least half of these rows share a number, a mask of the others. With only two numbers, a mask of each."""
    distinct, counts = np.unique(values[among & ~np.isnan(values)], return_counts=True)
    if len(distinct) < 2 or 2 * counts.max() < counts.sum():
        return []
    usual = values == distinct[counts.argmax()]
    return [~usual & ~np.isnan(values), *([usual] if len(distinct) == 2 else [])]


def _as_levels(values: np.ndarray) -> Levels:
    numbers = values if values.dtype.kind == "f" else None
    distinct = np.unique(values[~np.isnan(values)])
    told_apart = [values == each for each in distinct] if numbers is None or len(distinct) <= 2 else []
    nothing = np.zeros(len(values), bool)
    return Levels(nothing, nothing, [rows for rows in told_apart if not rows.all()], numbers)
