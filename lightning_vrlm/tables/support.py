"""Counting what stands behind a value: subjects, where a table names them, and else rows."""

from typing import Self

import numpy as np

from lightning_vrlm.tables.options import Plan
from lightning_vrlm.tables.profiles import subjects_of
from lightning_vrlm.tables.reading import Table


class Support:
    """For some rows.

    Args:
        subjects: A number for each row, which its subject's rows share.

    Attributes:
        least: The fewest subjects that a value may rest on.
    """

    def __init__(self, subjects: np.ndarray | None, least: int) -> None:
        self.least = least
        self._subjects = None if subjects is None else np.unique(subjects, return_inverse=True)[1]

    @classmethod
    def in_table(cls, table: Table, plan: Plan, least: int) -> Self:
        return cls(subjects_of(table, plan), least)

    def of(self, rows: np.ndarray) -> int:
        """Of those under a mask."""
        return int(rows.sum()) if self._subjects is None else len(np.unique(self._subjects[rows]))

    def is_few(self, rows: np.ndarray) -> bool:
        return 0 < self.of(rows) < self.least

    def by_level(self, levels: np.ndarray) -> np.ndarray:
        """Of each number from 0 that the rows have."""
        if self._subjects is None:
            return np.bincount(levels)
        count = levels.max() + 1
        return np.bincount(np.unique(self._subjects * count + levels) % count)

    def owners(self, rows: int) -> np.ndarray:
        """Each row's subject, as a number from 0."""
        return np.arange(rows) if self._subjects is None else self._subjects

    def highest(self, values: np.ndarray) -> np.ndarray:
        """Each subject's highest value apart from NaN, in order."""
        if self._subjects is not None:
            highest = np.full(self._subjects.max() + 1, np.nan)
            np.fmax.at(highest, self._subjects, values)
            values = highest
        return np.sort(values[~np.isnan(values)])

    @property
    def least_rows(self) -> int:
        """So many rows belong to `least` subjects or more, whichever they are."""
        if self._subjects is None:
            return self.least
        sizes = np.sort(np.bincount(self._subjects))[::-1]
        return max(int(sizes[: self.least - 1].sum()) + 1, self.least)
