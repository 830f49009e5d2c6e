"""The oracle of one step: means of the agents' gradients over its mini-batches."""

from collections.abc import Callable, Iterable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, field
from functools import partial

import torch

from lightning_vrlm import randomness
from lightning_vrlm.agents.queries import Gradients, Query, Terms
from lightning_vrlm.agents.results import StepReport, Tally
from lightning_vrlm.data.batches import Batches, Numbered
from lightning_vrlm.devices import upload
from lightning_vrlm.optim.oracle import Pair
from lightning_vrlm.pool import Pool


@dataclass
class StepOracle:
    """The `Oracle` that a method gets for one step. Only its first call updates the buffers and counts the samples.

    Attributes:
        measure: Whether to report the gradients' size.
        guard: A context that surrounds the first call.
        aside: Makes a context for each call, in which the method's own random streams are paused.
        report: What the calls so far have found.
    """

    gradients: Gradients
    batches: Batches
    seed: int
    step: int
    pool: Pool = field(default_factory=Pool)
    measure: bool = False
    guard: AbstractContextManager = field(default_factory=nullcontext)
    aside: Callable[[], AbstractContextManager] = nullcontext
    report: StepReport = field(default_factory=StepReport)

    def gradient(self, at: Pair) -> Pair:
        return self.difference(at, at, 0)

    def difference(self, at: Pair, previous: Pair, weight: float) -> Pair:
        terms: Terms = [(1, at), (-weight, previous)] if weight else [(1, at)]
        return self._mean(terms, enumerate(self.batches.own), several=len(self.batches.own) > 1)

    def large_gradient(self, at: Pair, batches: int | None) -> Pair:
        if batches is not None and batches <= len(self.batches.own):
            return self.gradient(at)
        parts = self.batches.whole_pass() if batches is None else self.batches.at_least(batches)
        return self._mean([(1, at)], parts, several=True)

    def batches_per_pass(self) -> int:
        return self.batches.per_pass()

    def component(self, at: Pair, number: int, count: int) -> Pair:
        draws, weights = self.batches.component(number, count)
        found = self._mean([(1, at)], [(0, draws)], several=False)
        column = torch.tensor(weights, dtype=torch.float64, device="cpu")[:, None]
        return Pair(*(rows.mul_(upload(column, rows, rows.dtype)) for rows in found))

    def _mean(self, terms: Terms, parts: Iterable[Numbered], several: bool) -> Pair:
        """The terms' mean over the mini-batches, weighted by their sizes."""
        at = terms[0][1]
        local = self.batches.own[0].agents
        first = not self.report.samples
        out = Pair(*map(self.pool.like, at))
        total = Pair(*(self.pool.like(rows).zero_() for rows in at)) if several else out
        tally = Tally(at.x.new_zeros(len(local)))
        with self.aside(), self.guard if first else nullcontext():
            for number, draws in parts:
                seed = partial(self._seed, number)
                query = Query(terms, out, local, seed, tally, first and number == 0, self.measure and number == 0)
                rows = query.rows(draws)
                weights = tally.weigh(rows, draws.sizes, several)
                self.gradients.write(query, draws)
                if several:
                    for summed, newest in zip(total, out, strict=True):
                        summed[rows].addcmul_(newest[rows], weights[:, None])
        if several:
            for summed in total:
                summed /= tally.totals[:, None]
        self.report = tally.report(after=self.report)
        return total

    def _seed(self, number: int, agent: int) -> int:
        return randomness.derive(self.seed, "step", agent, self.step, number)
