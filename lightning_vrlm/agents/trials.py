"""Short trials of a primal step size, which leave the agents as they were."""

import math
from collections.abc import Callable, Sequence
from types import SimpleNamespace
from typing import NamedTuple

import torch
from torch import Tensor

from lightning_vrlm.agents.estimates import StepOracle
from lightning_vrlm.agents.minimax import MinimaxAgents
from lightning_vrlm.agents.noise import method_randomness
from lightning_vrlm.data.batches import Batches
from lightning_vrlm.gossip.mixing import Gossip
from lightning_vrlm.optim.oracle import Pair
from lightning_vrlm.optim.sharing import keeping_private
from lightning_vrlm.optim.side import Side
from lightning_vrlm.optim.step_search import SCORING_STEPS, TRAINING_STEPS, Outcome, trial_share

_COMPARED = 2**14  # entries of a gradient


class _Score(NamedTuple):
    """All agents' mean objective on each scoring batch, and some entries of each local agent's gradient on the last."""

    losses: Tensor
    gradients: Tensor


def _sample(rows: Tensor) -> Tensor:
    return rows[:, :: 1 + rows.shape[1] // _COMPARED].clone()


class Trials:
    """Each trial takes Adam's steps along the agents' mean gradient, while y stands still.

    A tracker would need longer than a trial to reach that mean, and until then the agents' steps partly cancel, which
    flatters a long one. So only links that are too slow for the exact mean make do with a tracker. A trial is scored at
    the agents' average, since an agent's own loss would reward a step that fits its own shard alone.
    Each method is a collective.

    Args:
        batches: Gives a fresh copy of a step's mini-batches, by its number.

    Attributes:
        steps: How often each agent has evaluated its objective.
        samples: The local agents' samples in those.
    """

    def __init__(self, agents: MinimaxAgents, batches: Callable[[int], Batches], seed: int) -> None:
        self._agents, self._y, self._batches, self._seed = agents, agents.state.y, batches, seed
        self._gossip = Gossip(agents.gossip.topology, agents.gossip.links, agents.gossip.options)
        self._gossip.seed, self._gossip.pool = seed, agents.gossip.pool
        self.steps = self.samples = 0

    @torch.no_grad()
    def unlikeness(self, batches: int) -> tuple[float, float]:
        """For each side, the agents' mean squared distance from their mean gradient, over the latter's squared size.

        Products of two batches' gradients leave the noise out of both. What so many batches keep of it is added to the
        size, so that agents which start at their optimum do not count as unlike for that alone.
        """
        team, primal, dual = self._agents.team, self._agents.method.primal, self._agents.method.dual
        with self._agents.set_aside():
            one, other = (self._evaluate(self._agents.state.x, step)[0] for step in range(2))
        found = []
        for side, *both in zip((primal, dual), one, other, strict=True):
            first, second = (_sample(side.shared(rows)) for rows in both)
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
        with self._agents.set_aside():
            self._start = self._score(self._agents.state.x.clone(), self._y.new_zeros(len(self._y)))
        return float(self._start.losses.mean())

    @torch.no_grad()
    def run(self, step_sizes: Sequence[float]) -> Outcome:
        """One trial, with a step size for each primal group that has trainable entries."""
        agents, method = self._agents, self._agents.method
        groups = [dict(group) for group, _ in method.primal.blocks]
        primal = Side("primal", groups, agents.state.x, lambda group: group)
        primal.clip = method.primal.clip
        state = SimpleNamespace(x=agents.state.x.clone(), step=0)
        method.direction.initialize(state)
        combine = self._by_gossip(primal) if self._gossip.options.saves_messages else self._by_mean
        faults = self._y.new_zeros(len(self._y))
        with agents.set_aside():
            for step in range(TRAINING_STEPS):
                (gradient, _), objective = self._evaluate(state.x, step)
                faults += 0 * (objective + gradient.sum(1))  # NaN unless both are finite
                gradient.nan_to_num_(0, 0, 0)  # On a GPU, a NaN in some losses ends the process.
                x, gradient = combine(state.x, gradient, step)
                state.step = step
                for group, step_size in zip(groups, step_sizes, strict=True):
                    group["lr"] = step_size * trial_share(step)
                with method_randomness(method, agents.team.placement.local, self._seed, step, state.x.device):
                    primal.step(x, method.direction.advance(state, primal, gradient), out=state.x)
            end = self._score(state.x, faults)
        both = torch.stack([end.gradients - self._start.gradients, self._start.gradients], 1)
        moved, size = agents.team.total(both.square().sum(2)).tolist()
        changes = end.losses - self._start.losses
        return Outcome(changes if changes.isfinite().all() else torch.full_like(changes, math.inf), moved > size / 100)

    def _by_mean(self, x: Tensor, gradient: Tensor, step: int) -> tuple[Tensor, Tensor]:
        self._agents.average_shared_(gradient)
        return x, gradient

    def _by_gossip(self, primal: Side) -> Callable[[Tensor, Tensor, int], tuple[Tensor, Tensor]]:
        """Gives W x and the tracked gradient, for one trial."""
        gossip = keeping_private(self._gossip, primal, self._agents.method.dual)
        if self._gossip.compression and (compression := self._agents.gossip.compression):
            self._gossip.compression.start(dict(compression.origins))
        correction = torch.zeros_like(self._agents.state.x)

        def combine(x: Tensor, gradient: Tensor, step: int) -> tuple[Tensor, Tensor]:
            self._gossip.begin(step)
            mixed = gossip.exchange(x=x, tracker_x=correction.add_(gradient))
            torch.sub(mixed.tracker_x, gradient, out=correction)
            return mixed.x, mixed.tracker_x

        return combine

    def _score(self, x: Tensor, faults: Tensor) -> _Score:
        self._agents.average_shared_(x)
        team, losses = self._agents.team, []
        for number in range(SCORING_STEPS):
            gradients, objective = self._evaluate(x, TRAINING_STEPS + number)
            losses.append(objective + faults)
        means = team.total(torch.stack(losses, 1)).cpu() / team.placement.agents
        return _Score(means, _sample(gradients.x))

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
