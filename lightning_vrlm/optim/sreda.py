"""SREDA: stochastic recursive gradient descent ascent."""

from typing import Any

import torch

from lightning_vrlm.gossip.mixing import Gossip
from lightning_vrlm.gossip.options import require_count
from lightning_vrlm.optim.estimators import SPIDER, Estimates
from lightning_vrlm.optim.method import Parameters
from lightning_vrlm.optim.one_agent import OneAgentMethod
from lightning_vrlm.optim.oracle import Oracle
from lightning_vrlm.optim.side import Heading


class SREDA(OneAgentMethod):
    """SREDA, by Luo et al., for one agent: a normalised step in x, and then an inner loop of K steps in y.

    Each of those moves needs a new mini-batch for `SPIDER`'s D, so each is one step of the Trainer:

        x⁺ = Px(x − ηx min(1, r / ‖Dx‖) Dx)      if t mod (K + 1) = 0, with that shorter step size in Px too
        y⁺ = Py(y + ηy Dy)                       otherwise

    Unlike the original, it does not solve for y before its first step, and keeps the inner loop's last iterate in place
    of a random one. These equations were checked against neither the paper's full text nor its authors' code.

    Args:
        primal: The parameters x, or groups of them, as in `Method`.
        dual: The parameters y, or groups of them, or `()` for plain minimisation.
        ascent_steps: K, the number of steps in y after each step in x.
        radius: r, the norm to which Dx is clipped.
        period: The number of steps in x from one refresh of D to the next.
        refresh_batches: The number of mini-batches in a refresh, or None for one exact pass.
        **common: `lr_primal`, `lr_dual`, `primal_prox` and `dual_prox`, as in `Method`.
    """

    state_type = Estimates
    setting_names = "ascent_steps", "radius", "estimator"

    def __init__(
        self,
        primal: Parameters,
        dual: Parameters,
        *,
        ascent_steps: int = 2,
        radius: float = 1.0,
        period: int = 20,
        refresh_batches: int | None = None,
        **common: Any,
    ) -> None:
        require_count("`ascent_steps`", ascent_steps)
        require_count("`period`", period)
        if not radius > 0:
            raise ValueError(f"`radius` must be above 0, not {radius}.")
        super().__init__(primal, dual, **common)
        self.ascent_steps, self.radius = ascent_steps, radius
        self.estimator = SPIDER(period * (ascent_steps + 1), refresh_batches)

    def update(self, state: Estimates, oracle: Oracle, gossip: Gossip) -> None:
        self.estimator.advance(state, oracle)
        if state.step % (self.ascent_steps + 1):
            self.dual.step(state.y, state.estimate_y, out=state.y)
            return
        direction = self.primal.clipped(state.estimate_x)
        excess = (torch.linalg.vector_norm(direction, dim=1, keepdim=True) / self.radius).clamp_(min=1)
        self.primal.step(state.x, Heading(direction, [excess] * len(self.primal.blocks)), out=state.x)
