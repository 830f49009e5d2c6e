"""SAPD+: the stochastic accelerated primal-dual method within an inexact proximal point loop."""

import math
from typing import Any

from lightning_vrlm.gossip.mixing import Gossip
from lightning_vrlm.gossip.options import require_count
from lightning_vrlm.optim.method import Parameters, require_nonnegative
from lightning_vrlm.optim.one_agent import OneAgentMethod
from lightning_vrlm.optim.oracle import Oracle
from lightning_vrlm.optim.state import LikeX, LikeY, State


class SAPDPlusState(State):
    """The centre of the present proximal problem, and the last dual gradient."""

    centre: LikeX  # c
    gradient_y: LikeY  # the last Gy


class SAPDPlus(OneAgentMethod):
    """SAPD+, by Zhang, Aybat and Gürbüzbalaban, for one agent: primal-dual steps within a proximal point loop.

    Every N steps it sets c = x, and forgets the last Gy. A step takes two gradients on one mini-batch B:

        y⁺ = Py(y + ηy (Gy + θ (Gy − Gy⁻)))      with Gy = Gy(x, y; B)
        x⁺ = Px(x − ηx (Gx(x, y⁺; B) + κ (x − c)))

    It follows [its authors' code](https://github.com/XuanZhangg/SAPD-PLUS), without variance reduction, and was not
    checked against the paper's full text.

    Args:
        primal: The parameters x, or groups of them, as in `Method`.
        dual: The parameters y, or groups of them, or `()` for plain minimisation.
        theta: θ, the momentum on the dual's gradient. Above 0 and below 1.
        proximity: κ, the weight of the proximal term. It should make the inner problem convex in x.
        inner_steps: N, the number of steps for each proximal point. By default, as many as take θᴺ below 1/256.
        **common: `lr_primal`, `lr_dual`, `primal_prox` and `dual_prox`, as in `Method`.
    """

    state_type = SAPDPlusState
    setting_names = "theta", "proximity", "inner_steps"

    def __init__(
        self,
        primal: Parameters,
        dual: Parameters,
        *,
        theta: float = 0.8,
        proximity: float = 0.1,
        inner_steps: int | None = None,
        **common: Any,
    ) -> None:
        if not 0 < theta < 1:
            raise ValueError(f"`theta` must be above 0 and below 1, not {theta}.")
        require_nonnegative("`proximity`", proximity)
        self.inner_steps = int(math.log(1 / 256, theta)) + 1 if inner_steps is None else inner_steps
        require_count("`inner_steps`", self.inner_steps)
        super().__init__(primal, dual, **common)
        self.theta, self.proximity = theta, proximity

    def update(self, state: SAPDPlusState, oracle: Oracle, gossip: Gossip) -> None:
        gradient = oracle.gradient(state.point).y
        if (state.step - state.began) % self.inner_steps == 0:
            state.centre, state.gradient_y = state.x, gradient
        self.dual.step(state.y, gradient + self.theta * (gradient - state.gradient_y), out=state.y)
        state.gradient_y = gradient
        direction = oracle.gradient(state.point).x + self.proximity * (state.x - state.centre)
        self.primal.step(state.x, direction, out=state.x)
