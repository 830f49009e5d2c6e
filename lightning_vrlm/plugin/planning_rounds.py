"""Finding out, before the first step of a run with local steps, whether the data is too heterogeneous for them."""

import math

from lightning_vrlm.agents.minimax import MinimaxAgents
from lightning_vrlm.agents.trials import Trials
from lightning_vrlm.optim.adaptive import AdaptiveVRLM
from lightning_vrlm.rules import Fact, refusal

_VERY_HETEROGENEOUS = 3.0  # the agents' squared distance from their mean gradient, over that gradient's squared norm
_FEWEST_ROUNDS = 50  # Accumulation makes one update a round, and fewer updates than this are too few to train.
_ROUNDS_FOR_A_GAME = 2000  # the exchanges that a dual network needs on heterogeneous data


def plan_rounds(method: AdaptiveVRLM, agents: MinimaxAgents, trials: Trials, done: int, steps: float) -> None:
    """Choose between local steps and accumulating each round's gradients into one update. A collective.

    Very heterogeneous agents accumulate. A game against a dual network on heterogeneous data is refused if it has too
    few exchanges.

    Args:
        done: The Trainer's steps so far.
        steps: The steps that are left.
    """
    every = agents.gossip.options.every
    primal, dual = trials.heterogeneity(every)
    if method.duals.have_a_network and dual > 1 and steps < _ROUNDS_FOR_A_GAME * every:
        raise refusal(
            Fact.LOCAL_STEPS,
            Fact.UNLIKE_DATA,
            Fact.NETWORK_DUAL,
            exchanges=steps // every,
            every=max(math.floor(steps / _ROUNDS_FOR_A_GAME), 1),
            steps=done + _ROUNDS_FOR_A_GAME * every,
        )
    method.plan.decide(accumulate=primal > _VERY_HETEROGENEOUS and steps >= _FEWEST_ROUNDS * every)
