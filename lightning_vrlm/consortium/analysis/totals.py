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
    """A site with too few rows behind them adds nothing. Each call is a collective.

    Args:
        support: This site's rows behind the sums, or behind each part of them.

    Attributes:
        apart: Whether the results reach other sites.
        least: The fewest rows that a value may rest on.
        covered: Whether this site adds its part.
    """

    def __init__(self, gate: Gate, release: Release, support: ArrayLike) -> None:
        self._gate, self._release, self._support = gate, release, support
        self.apart, self.least, self.covered = gate.apart, gate.least(release), gate.covers(release, support)

    def __call__(self, values: ArrayLike) -> np.ndarray:
        own = torch.tensor(np.asarray(values, np.float64)[None], device="cpu")
        return self._gate.total(self._release, own, self._support).cpu().numpy()

    def gather(self, value: T) -> list[T]:
        """The values of the sites that tell theirs, in the open."""
        return [each for each in self._gate.tell(self._release, value, self._support) if each is not None]

    def complete(self) -> bool:
        """Whether every site adds its part."""
        return all(self._gate.poll(self.covered))

    def blurred(self, values: np.ndarray) -> np.ndarray:
        """Stand-ins for values that are to be counted in bins, in order."""
        return blurring.blurred(values, self.least)


def support_of(targets: np.ndarray, classes: int) -> list[int]:
    """The rows behind sums of these targets: each class's, those with an event, or those unlike the rest."""
    if targets.ndim > 1:
        return [len(targets), int(targets[:, 1].sum())]
    return (
        np.bincount(targets, minlength=classes).tolist()
        if classes
        else [len(targets), differing_from_the_rest(targets)]
    )
