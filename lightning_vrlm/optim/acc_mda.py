"""Acc-MDA: accelerated momentum descent ascent."""

from typing import Any

from lightning_vrlm.gossip.mixing import Gossip
from lightning_vrlm.gossip.options import require_count
from lightning_vrlm.optim.estimators import STORM, Estimates
from lightning_vrlm.optim.method import Parameters, require_share
from lightning_vrlm.optim.one_agent import OneAgentMethod
from lightning_vrlm.optim.oracle import Oracle


class AccMDA(OneAgentMethod):
    """Acc-MDA, by Huang et al., for one agent. It goes a shrinking part of the way to each proximal point.

    With s = (delay / (delay + t))^(1/3), and D from `STORM` with β s² for its β:

        x⁺ = x + ν s (Px(x − ηx Dx) − x)
        y⁺ = y + ν s (Py(y + ηy Dy) − y)

    These equations were checked against neither the paper's full text nor its authors' code.

    Args:
        primal: The parameters x, or groups of them, as in `Method`.
        dual: The parameters y, or groups of them, or `()` for plain minimisation.
        beta: β, the weight of the newest gradient in STORM at the first step. Above 0 and at most 1.
        relaxation: ν, the part of the way that the first step goes. Above 0 and at most 1.
        delay: The number of steps after which s has fallen to 0.79.
        **common: `lr_primal`, `lr_dual`, `primal_prox` and `dual_prox`, as in `Method`.
    """

    state_type = Estimates
    setting_names = "beta", "relaxation", "delay"

    def __init__(
        self,
        primal: Parameters,
        dual: Parameters,
        *,
        beta: float = 0.1,
        relaxation: float = 1.0,
        delay: int = 100,
        **common: Any,
    ) -> None:
        require_share("`beta`", beta)
        require_share("`relaxation`", relaxation)
        require_count("`delay`", delay)
        super().__init__(primal, dual, **common)
        self.beta, self.relaxation, self.delay = beta, relaxation, delay

    def update(self, state: Estimates, oracle: Oracle, gossip: Gossip) -> None:
        share = (self.delay / (self.delay + state.step)) ** (1 / 3)
        STORM(self.beta * share**2).advance(state, oracle)
        state.x.lerp_(self.primal.step(state.x, state.estimate_x, out=state.x.clone()), self.relaxation * share)
        state.y.lerp_(self.dual.step(state.y, state.estimate_y, out=state.y.clone()), self.relaxation * share)
