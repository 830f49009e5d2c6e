"""Keeping few rows out of a site's information matrix.

Each input has enough rows behind it, but the entry of two inputs rests only on the rows that have both. Where those are
few, the entry is rounded to about ten rows' worth, around what independent inputs would give. That changes the width
of an interval a little. It changes no estimate, since the gradient stays exact.
"""

import copy
from typing import Self

import numpy as np

_NULL = 1e-9  # an eigenvalue of the matrix, once its diagonal is 1


class Crossings:
    """Of one site's inputs.

    Args:
        widths: The inputs of each of the table's columns.
        least: The fewest rows that an entry may rest on.

    Attributes:
        thin: For each pair of inputs, whether their entry is rounded.
    """

    def __init__(self, inputs: np.ndarray, widths: list[int], least: int) -> None:
        self._least, self.thin = least, np.zeros((inputs.shape[1],) * 2, bool)
        self._variation = np.ones(inputs.shape[1])
        if least <= 1 or not len(inputs):
            return
        unusual, two_valued = np.zeros(inputs.shape), np.zeros(inputs.shape[1], bool)
        for place, column in enumerate(inputs.T):
            values, counts = np.unique(column, return_counts=True)
            unusual[:, place], two_valued[place] = column != values[counts.argmax()], len(values) <= 2
        rows, each, both = len(inputs), unusual.sum(0), unusual.T @ unusual
        # With two values, the rows that have the usual one can be told apart too.
        only_first, neither = (each[:, None] - both) * two_valued, rows - each[:, None] - each + both
        cells = np.stack([both, only_first, only_first.T, neither * np.outer(two_valued, two_valued)])
        columns = np.eye(len(widths)).repeat(widths, 1)
        few = columns @ ((cells > 0) & (cells < least)).any(0) @ columns.T * (1 - np.eye(len(widths)))
        self.thin = columns.T @ few @ columns > 0  # All of two columns' entries, or the others would give it away.
        self._variation = np.where(two_valued, each * (rows - each) / rows, each).clip(min=1)  # in rows

    def among(self, kept: np.ndarray) -> Self:
        """For the inputs at these places."""
        found = copy.copy(self)
        found.thin, found._variation = self.thin[np.ix_(kept, kept)], self._variation[kept]
        return found

    def coarsen(self, matrix: np.ndarray, width: int, intercept: int | None) -> np.ndarray:
        """For the weights of one output after another's.

        Args:
            width: Each output's weights, of which the inputs' come first.
            intercept: The place of this site's among them, if it has one.
        """
        if not self.thin.any():
            return matrix
        places = [*range(len(self.thin)), width if intercept is None else intercept]
        own = np.ix_(*[[start + place for start in range(0, len(matrix), width) for place in places]] * 2)
        padded = np.pad(matrix, (0, 1))  # Without an intercept there is one output, and its entries are these zeros.
        padded[own] = self._rounded(padded[own])
        return padded[:-1, :-1]

    def _rounded(self, matrix: np.ndarray) -> np.ndarray:
        width = len(self.thin) + 1
        outputs, biases = len(matrix) // width, slice(width - 1, None, width)
        by_bias = matrix[:, biases] * (np.diag(matrix)[biases] > _NULL * np.diag(matrix).max())
        independent = by_bias @ np.linalg.pinv(matrix[biases, biases]) @ by_bias.T
        diagonal = np.diag(matrix - independent)
        scale = np.sqrt(np.where(diagonal > _NULL * np.diag(matrix), diagonal, 0).clip(min=0))
        inverse = np.divide(1, scale, out=np.zeros_like(scale), where=scale > 0)
        exact = (matrix - independent) * np.outer(inverse, inverse)
        variation = np.tile(np.r_[self._variation, 1], outputs)
        step = self._least / np.sqrt(np.outer(variation, variation))
        rounded = np.where(np.tile(np.pad(self.thin, (0, 1)), (outputs, outputs)), (exact / step).round() * step, exact)
        return independent + _like(exact, rounded) * np.outer(scale, scale)


def _like(exact: np.ndarray, rounded: np.ndarray) -> np.ndarray:
    """The nearest matrix to `rounded` with no negative eigenvalue, in which the same inputs repeat each other."""
    values, vectors = np.linalg.eigh(exact)
    span = vectors[:, values > _NULL]
    values, vectors = np.linalg.eigh(span.T @ rounded @ span)
    return span @ (vectors * values.clip(min=0) @ vectors.T) @ span.T
