"""Rows that no single input sets apart, but a difference of inputs does.

If two cells are empty in the same twenty rows and only one of them in a further row, then the difference of those two
inputs' gradients is that row's alone. The same holds for a total that is the sum of its parts in every row but one.
"""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from lightning_vrlm.tables.rare_values import Levels
from lightning_vrlm.tables.support import Support

_ALONE = 0.99  # the leverage from which a row counts as fitted by itself
_EXACT = 0.9999  # the same for several subjects together, since some set of them comes near by chance
_MOST_SUSPECTS = 2000  # rows of high leverage, among which such a set is sought
_CHUNK = 2**14  # rows in double precision at once


class Repair(NamedTuple):
    """A change to the column with that `key`: row i takes the cell of row `donors[i]`."""

    key: str
    donors: np.ndarray


class Design:
    """A site's design matrix: its inputs, standardized. An indicator is an input that is only yes or no."""

    def __init__(self, columns: Mapping[str, Levels], support: Support) -> None:
        self._support = support
        self._indicators = [(key, rows) for key, levels in columns.items() for rows in levels.indicators]
        numbers = [(key, each.numbers) for key, each in columns.items() if each.numbers is not None]
        self._inputs = [*self._indicators, *(entry for entry in numbers if _varies(entry[1]))]
        self._rows = len(next(iter(columns.values())).of_rows) if columns else 0
        self._scales = np.array([(np.nanmean(each), np.nanstd(each)) for _, each in self._inputs]).reshape(-1, 2)
        self._gram = sum((chunk.T @ chunk for chunk in self._chunks()), np.zeros((len(self._inputs),) * 2))

    def _chunks(self) -> Iterator[np.ndarray]:
        for start in range(0, self._rows if self._inputs else 0, _CHUNK):
            yield self._scaled(slice(start, start + _CHUNK))

    def _scaled(self, rows: slice | np.ndarray) -> np.ndarray:
        inputs = np.column_stack([each[rows] for _, each in self._inputs]).astype(float)
        return np.nan_to_num((inputs - self._scales[:, 0]) / self._scales[:, 1])

    def _disagreements(self) -> np.ndarray:
        """For each pair of indicators, count the rows in which they differ, or those in which they agree if fewer."""
        count = len(self._indicators)
        means, deviations = self._scales[:count].T
        both = self._gram[:count, :count] * np.outer(deviations, deviations) + self._rows * np.outer(means, means)
        differing = (self._rows * (means[:, None] + means) - 2 * both).round()
        return np.minimum(differing, self._rows - differing)

    def fewest_disagreeing(self) -> float:
        """Return the fewest rows in which two indicators disagree, among the pairs that disagree at all."""
        found = self._disagreements()
        return float(found[found > 0].min(initial=np.inf))

    def near_copies(self) -> list[Repair]:
        """Where two indicators agree in all but a few rows, return repairs that make the later one agree there too."""
        found = self._disagreements()
        repairs = []
        touched: set[str] = set()
        for first, second in np.argwhere(np.triu((found > 0) & (found < self._support.least_rows))):
            (leading, one), (key, other) = self._indicators[first], self._indicators[second]
            odd = one != other if 2 * (one != other).sum() <= self._rows else one == other
            if key != leading and touched.isdisjoint((leading, key)) and self._support.is_few(odd):
                donors = np.arange(self._rows)
                for side in (one, ~one):
                    donors[odd & side] = (side & ~odd).argmax()
                repairs.append(Repair(key, donors))
                touched.add(key)
        return repairs

    def isolated(self) -> list[Repair]:
        """Return repairs for the few subjects' rows that some weighted sum of inputs sets apart.

        Such rows have a leverage near 1, alone or together. They take a typical row's cells in that sum's columns.
        Nothing is repaired if there are under twice as many rows as independent inputs, since too many rows are then
        isolated for it to mean anything.
        """
        values, vectors = np.linalg.eigh(self._gram)
        kept = values > 1e-10 * values.max(initial=0)
        if not 0 < 2 * kept.sum() <= self._rows:
            return []
        whitening = vectors[:, kept] / np.sqrt(values[kept])
        leverage = 1 / self._rows + np.concatenate([np.square(chunk @ whitening).sum(1) for chunk in self._chunks()])
        sets = [(row, np.ones(1)) for row in np.flatnonzero(leverage > _ALONE)[:, None]]
        donors: dict[str, np.ndarray] = {}
        for rows, shares in sets or self._small_sets(leverage, whitening):
            weights = np.abs(whitening @ (shares @ self._scaled(rows) @ whitening))
            for place in np.flatnonzero(weights > 0.01 * weights.max()):
                donors.setdefault(self._inputs[place][0], np.arange(self._rows))[rows] = leverage.argmin()
        return [Repair(*entry) for entry in donors.items()]

    def _small_sets(self, leverage: np.ndarray, whitening: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Yield the rows of a few subjects outside which some sum of inputs is constant, and its values in them.

        Such rows' block of the hat matrix has an eigenvalue of 1. One of the subjects has a high leverage, and the
        others are those with the largest entries beside it in the hat matrix.
        """
        owners = self._support.owners(self._rows)
        few = self._support.least - 1
        by_subject = np.bincount(owners, leverage)
        if len(by_subject) < 2 * whitening.shape[1] + few:
            return
        suspects = np.argsort(-by_subject[owners], kind="stable")[:_MOST_SUSPECTS]
        white = self._scaled(suspects) @ whitening
        owners = owners[suspects]
        found: set[int] = set()
        for subject in np.unique(owners[by_subject[owners] * few > _ALONE]):
            ties = np.bincount(owners, np.square(white @ white[owners == subject].T + 1 / self._rows).sum(1))
            for subjects, bound in (([subject], _ALONE), (np.argsort(-ties)[:few], _EXACT)):
                places = np.flatnonzero(np.isin(owners, subjects))
                block = np.column_stack([white[places], np.full(len(places), self._rows**-0.5)])
                directions, lengths, _ = np.linalg.svd(block, full_matrices=False)
                behind = np.abs(directions[:, 0]) > 0.02
                if lengths[0] ** 2 > bound and found.isdisjoint(places[behind]):
                    found.update(places[behind])
                    yield suspects[places[behind]], directions[behind, 0]


def _varies(numbers: np.ndarray) -> bool:
    return len(np.unique(numbers[~np.isnan(numbers)])) > 1
