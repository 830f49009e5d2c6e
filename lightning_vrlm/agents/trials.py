"""Short trials of a primal step size, which leave the agents as they were."""

import math
from collections.abc import Callable, Sequence
from types import SimpleNamespace
from typing import NamedTuple, cast

import torch
from torch import Tensor

from lightning_vrlm.agents.estimates import StepOracle
from lightning_vrlm.agents.method_draws import method_randomness
from lightning_vrlm.agents.minimax import MinimaxAgents
from lightning_vrlm.data.batches import Batches
from lightning_vrlm.gossip.mixing import Gossip
from lightning_vrlm.optim.directions import Adam
from lightning_vrlm.optim.oracle import Pair
from lightning_vrlm.optim.sharing import without_personal_groups
from lightning_vrlm.optim.side import Side
from lightning_vrlm.optim.step_search import SCORING_STEPS, TRAINING_STEPS, Outcome, trial_share
from lightning_vrlm.optim.tracking import Tracked, Tracker, mix_and_track_
from lightning_vrlm.transport.masks import SumOverflowError

_COMPARED = 2**14  # entries of a gradient


class _Score(NamedTuple):
    """All agents' mean objective on each scoring batch, and some entries of each local agent's gradient on the last."""

    losses: Tensor
    gradients: Tensor


def _sample(rows: Tensor) -> Tensor:
    """A copy of at most `_COMPARED` evenly spaced columns."""
    return rows[:, :: 1 + rows.shape[1] // _COMPARED].clone()


class Trials:
    """Tries step sizes. Each trial takes Adam's steps along the agents' mean gradient, while y is held fixed.

    A tracker would need longer than a trial to reach that mean. Until then the agents' steps partly cancel, which makes
    too large a step size look good. So a tracker is used only on links that are too slow for the exact mean. A trial is
    scored at the agents' average, since an agent's own loss would reward a step that fits its own shard alone. Each
    public method is a collective.

    Args:
        batches: Gives a fresh copy of a step's mini-batches, by its number.

    Attributes:
        steps: How often each agent has evaluated its objective.
        samples: The local agents' samples in those evaluations.
    """

    def __init__(self, agents: MinimaxAgents, batches: Callable[[int], Batches], seed: int) -> None:
        self._agents, self._batches, self._seed = agents, batches, seed
        self._y = agents.state.y
        self._gossip = Gossip(agents.gossip.topology, agents.gossip.links, agents.gossip.options)
        self._gossip.seed, self._gossip.pool = seed, agents.gossip.pool
        self.steps = self.samples = 0

    @torch.no_grad()
    def heterogeneity(self, batches: int) -> tuple[float, float]:
        """How heterogeneous the agents' gradients are, for x and for y.

        Each number is the agents' mean squared distance from their mean gradient, over that mean's squared norm. Inner
        products between two batches' gradients leave the noise out of both. The noise that remains in a mean of
        `batches` batches is added to the norm, so that agents do not count as heterogeneous just because they start at
        their optimum.
        """
        team, primal, dual = self._agents.team, self._agents.method.primal, self._agents.method.dual

        def sampled(step: int) -> tuple[Tensor, Tensor]:
            gradient, _ = self._evaluate(self._agents.state.x, step)
            return _sample(primal.shared(gradient.x)), _sample(dual.shared(gradient.y))

        with self._agents.set_aside():
            one, other = map(sampled, range(2))
        found = []
        for first, second in zip(one, other, strict=True):
            common = float(team.mean(first) @ team.mean(second))
            own = float(team.mean((first * second).sum(1)))
            noise = float(team.mean((first - second).square().sum(1))) / 2
            size = max(common, 0) + noise / batches
            found.append((own - common) / size if size > 0 else 0.0)
        return found[0], found[1]

    @torch.no_grad()
    def begin(self, y: Tensor) -> float:
        """Score the start at that dual, and return the objective there. It is not finite if no trial can be judged."""
        self._y = y
        with self._agents.trial_x() as x:
            self._start = self._score(x, self._y.new_zeros(len(self._y)))
        return float(self._start.losses.mean())

    @torch.no_grad()
    def run(self, step_sizes: Sequence[float]) -> Outcome:
        """One trial, with a step size for each primal group that has trainable entries."""
        agents, method = self._agents, self._agents.method
        groups = [dict(group) for group, _ in method.primal.blocks]
        primal = Side("primal", groups, agents.state.x, lambda group: group)
        primal.clip_ = method.primal.clip_
        adam = cast("Adam", method.direction)
        means = SimpleNamespace()  # Adam's moments, for this trial alone
        combine_ = self._by_gossip(primal) if self._gossip.options.saves_messages else self._by_mean

        def take_step(x: Tensor, step: int) -> Tensor:
            """Returns NaN for each agent whose objective or gradient is not finite, and 0 for the others."""
            (gradient, _), objective = self._evaluate(x, step)
            fault = 0 * (objective + gradient.sum(1))
            combine_(x, gradient.nan_to_num_(0, 0, 0), step)  # On a GPU, a NaN in some losses ends the process.
            for group, step_size in zip(groups, step_sizes, strict=True):
                group["lr"] = step_size * trial_share(step)
            with method_randomness(method, agents.team.placement.local, self._seed, step, x.device):
                primal.step(x, adam.advance_(means, primal, gradient, step), out=x)
            return fault

        with agents.trial_x() as x:
            try:
                end = self._score(x, torch.stack([take_step(x, step) for step in range(TRAINING_STEPS)]).sum(0))
                both = torch.stack([end.gradients - self._start.gradients, self._start.gradients], 1)
                moved, size = agents.team.total(both.square().sum(2)).tolist()
            except SumOverflowError:
                return Outcome(torch.full_like(self._start.losses, math.inf), True)
        changes = end.losses - self._start.losses
        return Outcome(changes if changes.isfinite().all() else torch.full_like(changes, math.inf), moved > size / 100)

    def _by_mean(self, x: Tensor, gradient: Tensor, step: int) -> None:
        self._agents.average_shared_(gradient)

    def _by_gossip(self, primal: Side) -> Callable[[Tensor, Tensor, int], None]:
        """A function that mixes x and tracks the gradient in place, with a fresh tracker for one trial."""
        gossip = without_personal_groups(self._gossip, primal, self._agents.method.dual)
        if self._gossip.compression and (compression := self._agents.gossip.compression):
            self._gossip.compression.start(dict(compression.origins))
        tracker = Tracker(self._gossip, lambda _: torch.zeros_like(self._agents.state.x))

        def combine_(x: Tensor, gradient: Tensor, step: int) -> None:
            self._gossip.begin(step)
            mix_and_track_(gossip, x=Tracked(primal, x, gradient, tracker))

        return combine_

    def _score(self, x: Tensor, faults: Tensor) -> _Score:
        """Average x in place, and evaluate it on the scoring batches. A NaN in `faults` makes the losses NaN."""

        def scored(number: int) -> tuple[Tensor, Tensor]:
            gradient, objective = self._evaluate(x, TRAINING_STEPS + number)
            return objective + faults, _sample(gradient.x)

        self._agents.average_shared_(x)
        team = self._agents.team
        losses, gradients = zip(*map(scored, range(SCORING_STEPS)), strict=True)
        return _Score(team.total(torch.stack(losses, 1)).cpu() / team.placement.agents, gradients[-1])

    def _evaluate(self, x: Tensor, step: int) -> tuple[Pair, Tensor]:
        """Each local agent's gradient and objective."""
        self.steps += 1
        try:
            oracle = StepOracle(self._agents.gradients, self._batches(step), self._seed, step, self._gossip.pool)
            gradient = oracle.gradient(Pair(x, self._y))
        except Exception:
            # Too long a step may lead where the objective is not defined, and the other processes must not be left
            # waiting. If the objective or its data is at fault, the run raises this again.
            return Pair(torch.zeros_like(x), torch.zeros_like(self._y)), x.new_full((len(x),), math.nan)
        self.samples += oracle.report.samples
        return gradient, oracle.report.values["train/objective"]
