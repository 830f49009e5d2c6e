"""Sums over the sites, for one kind of release."""

from typing import TypeVar

import numpy as np
import torch
from numpy.typing import ArrayLike

from lightning_vrlm.privacy import blurring
from lightning_vrlm.privacy.gate import Gate, differing_from_the_rest
from lightning_vrlm.privacy.releases import Release

T = TypeVar("T")


class Totals:
    """Called with an array, it returns the sum over all sites. Each such call is a collective.

    A site whose part would rest on too few rows adds nothing.

    Args:
        support: The number of this site's rows that the sums rest on, or a number for each part of them.

    Attributes:
        apart: Whether the results reach other sites.
        least: The fewest rows that a value may rest on.
        covered: Whether this site adds its part.
    """

    def __init__(self, gate: Gate, release: Release, support: ArrayLike) -> None:
        self._gate, self._release, self._support = gate, release, support
        self.apart = gate.apart
        self.least = gate.least(release)
        self.covered = gate.covers(release, support)

    def __call__(self, values: ArrayLike) -> np.ndarray:
        own = torch.tensor(np.asarray(values, np.float64)[None], device="cpu")
        return self._gate.total(self._release, own, self._support).cpu().numpy()

    def gather(self, value: T) -> list[T]:
        """The values of the sites that may tell theirs. Unlike a sum, they are not masked. A collective."""
        return [each for each in self._gate.tell(self._release, value, self._support) if each is not None]

    def complete(self) -> bool:
        """Whether every site adds its part. A collective."""
        return all(self._gate.poll(self.covered))

    def blurred(self, values: np.ndarray) -> np.ndarray:
        """Sorted surrogates for values that are to be counted in bins, so that no count reveals a single value."""
        return blurring.blurred(values, self.least)


def support_of(targets: np.ndarray, classes: int) -> list[int]:
    """The numbers of rows that sums of these targets rest on.

    For classes, those are each class's rows. Otherwise they are all rows, and then the rows that have an event or that
    differ from the commonest number.
    """
    if targets.ndim > 1:
        return [len(targets), int(targets[:, 1].sum())]
    if classes:
        return np.bincount(targets, minlength=classes).tolist()
    return [len(targets), differing_from_the_rest(targets)]
