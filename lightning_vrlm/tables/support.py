"""Count a value's support: the subjects that have it, where a table names subjects, and else the rows."""

from typing import Self

import numpy as np

from lightning_vrlm.tables.options import Plan
from lightning_vrlm.tables.profiles import subjects_of
from lightning_vrlm.tables.reading import Table


class Support:
    """Counts the subjects behind sets of a table's rows.

    Args:
        subjects: A number for each row, which its subject's rows share. With None, each row is a subject.
        least: The fewest subjects that a value may rest on.
    """

    def __init__(self, subjects: np.ndarray | None, least: int) -> None:
        self.least = least
        self._subjects = None if subjects is None else np.unique(subjects, return_inverse=True)[1]

    @classmethod
    def in_table(cls, table: Table, plan: Plan, least: int) -> Self:
        return cls(subjects_of(table, plan), least)

    def of(self, rows: np.ndarray) -> int:
        """Count the subjects of the rows under a mask."""
        return int(rows.sum()) if self._subjects is None else len(np.unique(self._subjects[rows]))

    def is_few(self, rows: np.ndarray) -> bool:
        """Whether the rows under a mask have some subjects, but fewer than `least`."""
        return 0 < self.of(rows) < self.least

    def by_level(self, levels: np.ndarray) -> np.ndarray:
        """Count the subjects of each level, given each row's level as a number from 0."""
        if self._subjects is None:
            return np.bincount(levels)
        count = levels.max() + 1
        return np.bincount(np.unique(self._subjects * count + levels) % count)

    def owners(self, rows: int) -> np.ndarray:
        """Each row's subject, as a number from 0."""
        return np.arange(rows) if self._subjects is None else self._subjects

    def highest(self, values: np.ndarray) -> np.ndarray:
        """Return each subject's highest value apart from NaN, sorted."""
        if self._subjects is not None:
            highest = np.full(self._subjects.max() + 1, np.nan)
            np.fmax.at(highest, self._subjects, values)
            values = highest
        return np.sort(values[~np.isnan(values)])

    @property
    def least_rows(self) -> int:
        """The fewest rows that are sure to belong to `least` subjects or more, whichever rows they are."""
        if self._subjects is None:
            return self.least
        sizes = np.sort(np.bincount(self._subjects))[::-1]
        return max(int(sizes[: self.least - 1].sum()) + 1, self.least)
