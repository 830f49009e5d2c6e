"""Before the first step in rounds, finding out whether the agents' data are too unlike for local steps."""

import math

from lightning_vrlm.agents.minimax import MinimaxAgents
from lightning_vrlm.agents.trials import Trials
from lightning_vrlm.optim.adaptive import AdaptiveVRLM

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
    if method.against_a_network and dual > 1 and steps < _ROUNDS_FOR_A_GAME * every:
        raise ValueError(
            f"The agents' data are unlike, and the dual is a network. In {steps // every:.0f} exchanges each agent "
            "would end with a game of its own, and a GAN would lose most of its modes. Pass "
            f"`gossip_every_n_steps={max(math.floor(steps / _ROUNDS_FOR_A_GAME), 1)}`, or "
            f"`max_steps={done + _ROUNDS_FOR_A_GAME * every}`."
        )
    method.plan_rounds(accumulate=primal > _VERY_UNLIKE and steps >= _FEWEST_ROUNDS * every)
