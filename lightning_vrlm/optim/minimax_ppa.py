"""Minimax-PPA: proximal points in x, each found by an accelerated solver."""

from typing import Any

from lightning_vrlm.gossip.mixing import Gossip
from lightning_vrlm.gossip.options import require_count
from lightning_vrlm.optim.method import Parameters, require_momentum, require_nonnegative
from lightning_vrlm.optim.one_agent import Momenta, OneAgentMethod
from lightning_vrlm.optim.oracle import Oracle, Pair
from lightning_vrlm.optim.state import LikeX


class MinimaxPPAState(Momenta):
    """The last moves, and the centre of the present proximal problem."""

    centre: LikeX  # c


class MinimaxPPA(OneAgentMethod):
    """Minimax-PPA, for one agent: proximal points in x, each found by accelerated loops of a fixed length.

    It solves max over y, min over x of f(x, y) + (κ/2) ‖x − c‖², and then sets c = x. Each of N accelerated ascent
    steps comes after T accelerated descent steps, and each of those is one step of the Trainer:

        descent:   x⁺ = Px(x̃ − ηx (Gx(x̃, ỹ) + κ (x̃ − c)))      with x̃ = x + θ (x − x⁻)
        ascent:    y⁺ = Py(ỹ + ηy Gy(x, ỹ))                     with ỹ = y + θ (y − y⁻)

    A loop starts from where the last one ended, with no momentum.

    It is from [Lin, Jin and Jordan](https://arxiv.org/abs/2002.02417), whose loops have stopping rules, and who end
    with a final descent that is left out here. These equations were not checked against the paper's full text.

    Args:
        primal: The parameters x, or groups of them, as in `Method`.
        dual: The parameters y, or groups of them, or `()` for plain minimisation.
        proximity: κ, the weight of the proximal term. It should make the problem convex in x.
        theta: θ, the momentum of both loops.
        descent_steps: T, the number of descent steps before each ascent step.
        ascent_steps: N, the number of ascent steps for each proximal point.
        **common: `lr_primal`, `lr_dual`, `primal_prox` and `dual_prox`, as in `Method`.
    """

    state_type = MinimaxPPAState
    setting_names = "proximity", "theta", "descent_steps", "ascent_steps"

    def __init__(
        self,
        primal: Parameters,
        dual: Parameters,
        *,
        proximity: float = 0.1,
        theta: float = 0.5,
        descent_steps: int = 4,
        ascent_steps: int = 4,
        **common: Any,
    ) -> None:
        require_nonnegative("`proximity`", proximity)
        require_momentum("`theta`", theta)
        require_count("`descent_steps`", descent_steps)
        require_count("`ascent_steps`", ascent_steps)
        super().__init__(primal, dual, **common)
        self.proximity = proximity
        self.theta = theta
        self.descent_steps = descent_steps
        self.ascent_steps = ascent_steps

    def update(self, state: MinimaxPPAState, oracle: Oracle, gossip: Gossip) -> None:
        ascents, descents = divmod(state.step - state.began, self.descent_steps + 1)
        if descents == 0 and ascents % self.ascent_steps == 0:
            state.centre = state.x
            state.move_y.zero_()
        ahead_y = state.y + self.theta * state.move_y
        if descents < self.descent_steps:
            before, ahead_x = state.x.clone(), state.x + self.theta * state.move_x
            direction = oracle.gradient(Pair(ahead_x, ahead_y)).x + self.proximity * (ahead_x - state.centre)
            state.move_x = self.primal.step(ahead_x, direction, out=state.x) - before
        else:
            before = state.y.clone()
            state.move_y = self.dual.step(ahead_y, oracle.gradient(Pair(state.x, ahead_y)).y, out=state.y) - before
            state.move_x.zero_()
