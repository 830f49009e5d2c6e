"""Checking at the end of a run that the constraints behind its multipliers hold.

Where the objective is linear in a y ≥ 0, that y's gradient is the amount by which a constraint is exceeded. The
gradient is taken at the agents' average, in one pass over the training data in evaluation mode. For a stream, or a pass
of over 200 batches that is longer than the run, the running mean of the last steps' gradients is used instead, with an
allowance for its noise.

`ConstraintError` states the tolerance and when the check is skipped. `MinimaxFit` applies the conditions on the run,
and the method's `duals.multipliers` those on y.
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

_TOLERANCE = 0.003  # as a share of the constraint's largest distance from its bound during the run
_NOISE_LEFT = 0.25  # as a share of one step's noise. Even a run that has converged ends with about so much.


class ConstraintError(RuntimeError):
    """Raised at the end of a run under `AdaptiveVRLM` whose model breaks a constraint.

    A constraint c(x) ≤ 0 is a term y · c(x) of the objective, with `dual_prox=prox.NonNegative()`. The error is raised
    once the callbacks have saved, so the module and its checkpoints hold the last model.

    A constraint may be exceeded by a quarter of its noise from step to step, or by 0.3% of its largest distance from
    its bound during the run, whichever is more. `AdaptiveVRLM`'s `constraint_tolerance` sets another amount, in the
    constraint's own unit, and `float("inf")` turns the check off.

    There is no check:

    - in a run of under 20 steps, under differential privacy, or under partial participation;
    - with `lr_dual`, or for a dual that is not shared;
    - where the objective is not linear in y, or where y has an upper bound, which makes the term a penalty;
    - for a dual of over 32 entries that all start above 0, which count as weights.
    """


@torch.no_grad()
def find_broken_constraint(agents: MinimaxAgents, batches: Batches, seed: int, whole_pass: bool) -> str | None:
    """The error's message if the agents' average breaks a constraint, or else None. A collective.

    Args:
        batches: The last step's mini-batches.
        whole_pass: Whether to go through all training data. Otherwise the last steps' gradients decide, beyond their
            noise.
    """
    method, team = agents.method, agents.team
    if not isinstance(method, AdaptiveVRLM) or method.constraint_tolerance == math.inf:
        return None
    multipliers = method.duals.multipliers()
    if not multipliers:
        return None
    average = Pair(*(rows.clone() for rows in agents.state.point))
    agents.average_shared_(average.x)
    linear = linear_entries(agents, batches, seed)
    exact = None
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
        broken = linear[columns] & (excess > allowed)
        if broken.any():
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
    """A column of y as the user knows it: an entry of a named parameter."""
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
