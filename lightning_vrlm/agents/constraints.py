"""Checking at the end of a run that the constraints behind its multipliers hold.

Where the objective is linear in a y ≥ 0, that y's gradient is the amount by which a constraint is exceeded.
"""

import math
from collections.abc import Iterator
from contextlib import contextmanager

import torch
from torch import Tensor

from lightning_vrlm.agents.estimates import StepOracle
from lightning_vrlm.agents.looped import evaluation_mode, without_cudnn
from lightning_vrlm.agents.minimax import MinimaxAgents
from lightning_vrlm.data.batches import Batches
from lightning_vrlm.optim.adaptive import AdaptiveVRLM
from lightning_vrlm.optim.oracle import Pair

_TOLERANCE = 0.003  # of the most that a constraint has been from its bound during the run
_NOISE_LEFT = 0.25  # of one step's, which even a run that has converged ends with


class ConstraintError(RuntimeError):
    """The run has ended, but its model breaks a constraint. The module and its checkpoints hold that model."""


@torch.no_grad()
def find_broken_constraint(agents: MinimaxAgents, batches: Batches, seed: int, whole_pass: bool) -> str | None:
    """What to tell the user, if the agents' average breaks a constraint. A collective.

    Args:
        batches: The last step's.
        whole_pass: Whether to go through all training data. Otherwise the last steps' gradients decide, beyond their
            noise.
    """
    method, team = agents.method, agents.team
    if not isinstance(method, AdaptiveVRLM) or method.constraint_tolerance == math.inf:
        return None
    if not (multipliers := method.duals.multipliers()):
        return None
    average = Pair(*(rows.clone() for rows in agents.state.point))
    agents.average_shared_(average.x)
    linear, exact = linear_entries(agents, batches, seed), None
    if whole_pass:
        with _evaluating(agents, batches, seed) as oracle:
            exact = oracle.large_gradient(average, None).y

    for columns, memory in multipliers:
        excess = team.mean(memory.momentum if exact is None else exact[:, columns])
        noise = team.mean(memory.swing).sqrt()
        allowed = torch.maximum(_TOLERANCE * team.mean(memory.largest), _NOISE_LEFT * noise)
        if method.constraint_tolerance is not None:
            allowed.fill_(method.constraint_tolerance)
        if exact is None:  # About three standard errors of that running mean.
            allowed += 0.7 * noise
        if (broken := linear[columns] & (excess > allowed)).any():
            worst = int(torch.where(broken, excess, 0).argmax())
            return (
                f"The run has ended with a broken constraint: that of {_name(agents, columns.start + worst)} is "
                f"exceeded by {float(excess[worst]):.3g} on the training data. Train longer, or loosen the bound if no "
                "model can meet it. To accept such a result, give `AdaptiveVRLM` a larger `constraint_tolerance`, or "
                '`float("inf")`. The module and its checkpoints hold the last model.'
            )
    return None


@torch.no_grad()
def linear_entries(agents: MinimaxAgents, batches: Batches, seed: int) -> Tensor:
    """For each entry of y, whether its gradient stays the same at another y. A collective."""
    x, y = agents.state.point
    with _evaluating(agents, batches, seed) as oracle:
        here, further = (oracle.gradient(Pair(x, each)).y for each in (y, 2 * y + 1))
    return agents.team.total((further - here).abs() > 1e-4 * here.abs()).to(y.device) == 0


def _name(agents: MinimaxAgents, column: int) -> str:
    dual = agents.method.dual.parameters
    for name, parameter in zip(agents.names[-len(dual) :], dual, strict=True):
        if column < parameter.numel():
            return f"entry {column} of `{name}`"
        column -= parameter.numel()
    raise IndexError(column)


@contextmanager
def _evaluating(agents: MinimaxAgents, batches: Batches, seed: int) -> Iterator[StepOracle]:
    """An oracle in evaluation mode, which leaves the agents as they are."""
    with evaluation_mode(agents.module), agents.set_aside(), without_cudnn(), agents.team.together():
        yield StepOracle(agents.gradients, batches, seed, agents.state.step, agents.gossip.pool)
