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

_SAMPLE = 256  # A schedule is checked on this many exchanges at a time, until they connect the agents.
_LONGEST_SAMPLE = 4096  # The check gives up after this many.
_WINDOW = 16  # The exchanges over which ρ is measured, if the agents come to agree exactly.


class Moment(NamedTuple):
    """When a round of messages is sent.

    Attributes:
        step: The number of finished training steps.
        turn: The number of earlier rounds of the same exchange, in this step and all before it.
        seed: The run's seed.
    """

    step: int
    turn: int
    seed: int = 0


class Schedule:
    """A mixing matrix for each round. No single matrix need connect the agents, but together they must.

    Its properties are measured on its first 256 exchanges, or on up to 4,096 if those do not connect the agents.

    Args:
        at: Returns the doubly stochastic matrix of a moment. It must depend on the moment alone.
        name: What to call the graph in summaries and pictures.
        labels: A name for each agent.
        every: The number of steps between two exchanges.
        period: The length of a list of graphs, all of which are then checked.

    Attributes:
        rho: The share of the agents' disagreement that survives an exchange, as a geometric mean in the long run.
        symmetric: Whether all the checked matrices are symmetric.
        fingerprint: A digest of the checked matrices.
    """

    def __init__(
        self, at: Callable[[Moment], csr_array], name: str, labels: tuple[str, ...], every: int = 1, period: int = 0
    ) -> None:
        self.at = at
        self.name = name
        self.labels = labels
        self.period = period
        self.symmetric = True
        self._every = every
        self._length = 0
        self._connects_early = False
        digest = hashlib.sha256()
        total = csr_array((len(labels), len(labels)))
        for matrix in self._matrices():
            self._length += 1
            total += matrix
            self.symmetric &= bool(abs(matrix - matrix.T).max() < 1e-12)
            digest.update(np.r_[matrix.indptr, matrix.indices, matrix.data.round(12) + 0.0].tobytes())
            if self._length == _SAMPLE // 4 and _connected(total):
                self._connects_early = True
            if self._length % _SAMPLE == 0 and self._length >= period and _connected(total):
                break
        self._mean = total / self._length
        self.fingerprint = digest.hexdigest()[:12]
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
        """Return the matrices on which the schedule was checked."""
        return islice(self._matrices(), self._length)

    def _contraction(self) -> float:
        """Estimate ρ from the sample."""
        matrices = list(self.sample())
        shares = self._surviving_shares(matrices)
        if not shares.all():  # The agents came to agree exactly. If that was luck, most short runs will not.
            runs = (
                self._surviving_shares(matrices[start : start + _WINDOW]) for start in range(0, len(matrices), _WINDOW)
            )
            return float(np.mean([run.prod() ** 2 for run in runs]) ** (0.5 / _WINDOW))
        # By the sample's second half, only the slowest mode of the disagreement is left. But a graph whose links are
        # rare may have no link in that half, so it is measured on the whole sample.
        return math.exp(np.log(shares[len(shares) // 2 :] if self._connects_early else shares).mean())

    def _surviving_shares(self, matrices: list[csr_array]) -> np.ndarray:
        """Apply the matrices in turn to a random disagreement, and return the share of it that each one leaves."""
        shares = np.zeros(len(matrices))
        values = np.random.default_rng(0).normal(size=(len(self), 8))
        values -= values.mean(0)
        for place, matrix in enumerate(matrices):
            before = np.linalg.norm(values)
            values = matrix @ values
            values -= values.mean(0)
            after = np.linalg.norm(values)
            if after <= 1e-12 * before:
                break
            shares[place] = after / before
            values = values / after
        return shares

    @cached_property
    def most_links(self) -> int:
        """The largest number of agents to which one agent sends, at one time or another."""
        return int(((self._mean != 0).sum(0) - (self._mean.diagonal() != 0)).max())

    def draw(self, path: str | os.PathLike[str] | None = None) -> "Figure":
        """Draw the mean of the matrices, as `Topology.draw` draws a fixed one."""
        noun = "agents" if len(self) > 1 else "agent"
        title = f"{self.name}, on average: {len(self):,} {noun}, ρ = {self.rho:.4g}"
        return picture(self._mean.toarray(), self.labels, title, True, path)

    def __len__(self) -> int:
        return len(self.labels)

    def __repr__(self) -> str:
        return f"Schedule({self.name!r}, agents={len(self)}, rho={self.rho:.4g}, symmetric={self.symmetric})"


def _connected(matrix: csr_array) -> bool:
    return connected_components(matrix, connection="strong")[0] == 1
