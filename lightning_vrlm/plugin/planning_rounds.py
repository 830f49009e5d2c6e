"""Before the first step in rounds, finding out whether the agents' data are too unlike for local steps."""

import math

from lightning_vrlm.agents.minimax import MinimaxAgents
from lightning_vrlm.agents.trials import Trials
from lightning_vrlm.optim.adaptive import AdaptiveVRLM
from lightning_vrlm.rules import Fact, refusal

_VERY_UNLIKE = 3.0  # the agents' squared distance from their mean gradient, over its own squared size
_FEWEST_ROUNDS = 50  # With fewer, one step for each gets nowhere.
_ROUNDS_FOR_A_GAME = 2000


def plan_rounds(method: AdaptiveVRLM, agents: MinimaxAgents, trials: Trials, done: int, steps: float) -> None:
    """Let very unlike agents accumulate their gradients, or refuse a game that they would lose. A collective.

    Args:
        done: The Trainer's steps so far, and `steps` those that are left.
    """
    every = agents.gossip.options.every
    primal, dual = trials.unlikeness(every)
    if method.duals.have_a_network and dual > 1 and steps < _ROUNDS_FOR_A_GAME * every:
        raise refusal(
            Fact.LOCAL_STEPS,
            Fact.UNLIKE_DATA,
            Fact.NETWORK_DUAL,
            exchanges=steps // every,
            every=max(math.floor(steps / _ROUNDS_FOR_A_GAME), 1),
            steps=done + _ROUNDS_FOR_A_GAME * every,
        )
    method.plan.decide(accumulate=primal > _VERY_UNLIKE and steps >= _FEWEST_ROUNDS * every)
