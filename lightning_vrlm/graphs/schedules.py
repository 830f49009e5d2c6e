"""Graphs that change from one exchange to the next."""

import hashlib
import math
import os
from collections.abc import Callable, Iterator
from functools import cached_property
from itertools import islice
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components

from lightning_vrlm.graphs import assumption
from lightning_vrlm.graphs.topology import picture

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_RUN, _SAMPLE, _LONGEST_SAMPLE = 16, 256, 4096  # exchanges


class Moment(NamedTuple):
    """When a round of messages is sent.

    Attributes:
        step: The number of finished training steps.
        turn: The number of earlier rounds of the same exchange, in this step and all before it.
        seed: The run's.
    """

    step: int
    turn: int
    seed: int = 0


class Schedule:
    """A mixing matrix for each round. None of them need connect the agents, but together they must.

    Everything that describes it is measured on its first 256 exchanges, or on up to 4,096 if those leave a gap.

    Args:
        at: Gives a doubly stochastic matrix. It must depend on the moment alone.
        every: The steps between two exchanges.
        period: The length of a list of graphs, all of which are then checked.

    Attributes:
        rho: The share of the agents' disagreement that survives an exchange, as a geometric mean in the long run.
    """

    def __init__(
        self, at: Callable[[Moment], csr_array], name: str, labels: tuple[str, ...], every: int = 1, period: int = 0
    ) -> None:
        self.at, self.name, self.labels, self._every = at, name, labels, every
        self.period = period
        self._length, digest, total = 0, hashlib.sha256(), csr_array((len(labels), len(labels)))
        self.symmetric, self._busy = True, False
        for matrix in self._matrices():
            self._length += 1
            total += matrix
            self.symmetric &= bool(abs(matrix - matrix.T).max() < 1e-12)
            digest.update(np.r_[matrix.indptr, matrix.indices, matrix.data.round(12) + 0.0].tobytes())
            self._busy |= self._length == _SAMPLE // 4 and _connected(total)
            if self._length % _SAMPLE == 0 and self._length >= period and _connected(total):
                break
        self._mean, self.fingerprint = total / self._length, digest.hexdigest()[:12]
        try:
            assumption.check_connected(self._mean.toarray() != 0, labels)
        except ValueError as error:
            raise ValueError(f"{error} That holds for the first {self._length:,} graphs taken together.") from None
        self.rho = self._contraction()
        if self.rho > 1 - 1e-9:
            raise ValueError(
                f"The graphs link all agents, but do not bring them together: {self.rho:.6g} of their disagreement "
                "survives an exchange. Let each agent keep a positive weight for itself, as (W + I)/2 does."
            )

    def _matrices(self) -> Iterator[csr_array]:
        for turn in range(max(_LONGEST_SAMPLE, self.period)):
            try:
                yield self.at(Moment((turn + 1) * self._every - 1, turn))
            except IndexError:  # A function may look its graphs up in a list that is as long as the run.
                if not turn:
                    raise
                return

    def sample(self) -> Iterator[csr_array]:
        """The matrices on which it was checked."""
        return islice(self._matrices(), self._length)

    def _contraction(self) -> float:
        matrices = list(self.sample())
        shares = self._shares(matrices)
        if not shares.all():  # The agents came to agree exactly. If that was luck, most short runs will not.
            runs = (self._shares(matrices[start : start + _RUN]) for start in range(0, len(matrices), _RUN))
            return float(np.mean([run.prod() ** 2 for run in runs]) ** (0.5 / _RUN))
        # In the second half only the slowest part is left. But a graph whose links are rare may have none there.
        return math.exp(np.log(shares[len(shares) // 2 :] if self._busy else shares).mean())

    def _shares(self, matrices: list[csr_array]) -> np.ndarray:
        """What each matrix in turn leaves of a random disagreement."""
        values, shares = np.random.default_rng(0).normal(size=(len(self), 8)), np.zeros(len(matrices))
        values -= values.mean(0)
        for place, matrix in enumerate(matrices):
            before, values = np.linalg.norm(values), matrix @ values
            values -= values.mean(0)
            if (after := np.linalg.norm(values)) <= 1e-12 * before:
                break
            shares[place], values = after / before, values / after
        return shares

    @cached_property
    def most_links(self) -> int:
        """The largest number of agents to which one agent sends, at one time or another."""
        return int(((self._mean != 0).sum(0) - (self._mean.diagonal() != 0)).max())

    def draw(self, path: str | os.PathLike[str] | None = None) -> "Figure":
        """As `Topology.draw`, of the mean matrix."""
        title = f"{self.name}, on average: {len(self):,} agent{'s' * (len(self) > 1)}, ρ = {self.rho:.4g}"
        return picture(self._mean.toarray(), self.labels, title, True, path)

    def __len__(self) -> int:
        return len(self.labels)

    def __repr__(self) -> str:
        return f"Schedule({self.name!r}, agents={len(self)}, rho={self.rho:.4g}, symmetric={self.symmetric})"


def _connected(matrix: csr_array) -> bool:
    return connected_components(matrix, connection="strong")[0] == 1
