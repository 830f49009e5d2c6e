"""Keeping few rows out of a site's information matrix.

Each input has enough rows behind it, but the entry of two inputs rests only on the rows that have both. Where those are
few, the entry is rounded to about ten rows' worth, around what independent inputs would give. That changes the width
of an interval a little. It changes no estimate, since the gradient stays exact.
"""

import copy
from typing import Self

import numpy as np

_NULL = 1e-9  # Smaller eigenvalues count as 0, once the matrix has a unit diagonal.


class Crossings:
    """Finds the pairs of one site's inputs that few rows have in common, and rounds their entries of a matrix.

    Args:
        widths: The number of inputs that each of the table's columns has.
        least: The fewest rows that an entry may rest on.

    Attributes:
        thin: For each pair of inputs, whether their entry is rounded.
    """

    def __init__(self, inputs: np.ndarray, widths: list[int], least: int) -> None:
        self._least = least
        self.thin = np.zeros((inputs.shape[1],) * 2, bool)
        self._variation = np.ones(inputs.shape[1])
        if least <= 1 or not len(inputs):
            return
        unusual, two_valued = np.zeros(inputs.shape), np.zeros(inputs.shape[1], bool)
        for place, column in enumerate(inputs.T):
            values, counts = np.unique(column, return_counts=True)
            unusual[:, place] = column != values[counts.argmax()]
            two_valued[place] = len(values) <= 2
        rows = len(inputs)
        each = unusual.sum(0)  # the rows in which an input is not at its commonest value
        both = unusual.T @ unusual  # the same for both of two inputs
        # With two values, the rows that have the usual one can be told apart too.
        only_first = (each[:, None] - both) * two_valued
        neither = rows - each[:, None] - each + both
        cells = np.stack([both, only_first, only_first.T, neither * np.outer(two_valued, two_valued)])
        columns = np.eye(len(widths)).repeat(widths, 1)
        few = columns @ ((cells > 0) & (cells < least)).any(0) @ columns.T * (1 - np.eye(len(widths)))
        # All entries of such a pair of columns are rounded, since the exact ones would give the thin one away.
        self.thin = columns.T @ few @ columns > 0
        self._variation = np.where(two_valued, each * (rows - each) / rows, each).clip(min=1)  # in rows

    def among(self, kept: np.ndarray) -> Self:
        """A copy for only the inputs with these indices."""
        found = copy.copy(self)
        found.thin, found._variation = self.thin[np.ix_(kept, kept)], self._variation[kept]
        return found

    def coarsen(self, matrix: np.ndarray, width: int, intercept: int | None) -> np.ndarray:
        """The matrix with its thin entries rounded. It is ordered by output, and within each output by weight.

        Args:
            width: The number of weights of each output, of which the inputs' come first.
            intercept: The index of this site's intercept among those weights, if it has one.
        """
        if not self.thin.any():
            return matrix
        places = [*range(len(self.thin)), width if intercept is None else intercept]
        indices = [start + place for start in range(0, len(matrix), width) for place in places]
        own = np.ix_(indices, indices)
        padded = np.pad(matrix, (0, 1))  # Without an intercept there is one output, and its entries are these zeros.
        padded[own] = self._rounded(padded[own])
        return padded[:-1, :-1]

    def _rounded(self, matrix: np.ndarray) -> np.ndarray:
        """Round a matrix in which each output has its inputs and then one intercept.

        What is rounded is the difference from the matrix of independent inputs, scaled to a unit diagonal.
        """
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
        return independent + _nearest_semidefinite(exact, rounded) * np.outer(scale, scale)


def _nearest_semidefinite(exact: np.ndarray, rounded: np.ndarray) -> np.ndarray:
    """The positive semidefinite matrix nearest to `rounded` that keeps the collinearities of `exact`."""
    values, vectors = np.linalg.eigh(exact)
    span = vectors[:, values > _NULL]
    values, vectors = np.linalg.eigh(span.T @ rounded @ span)
    return span @ (vectors * values.clip(min=0) @ vectors.T) @ span.T
