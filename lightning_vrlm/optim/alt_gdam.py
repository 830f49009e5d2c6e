"""Proximal AltGDAm: alternating gradient descent ascent with momentum."""

from typing import Any

from lightning_vrlm.gossip.mixing import Gossip
from lightning_vrlm.optim.method import Parameters, require_momentum
from lightning_vrlm.optim.one_agent import Momenta, OneAgentMethod
from lightning_vrlm.optim.oracle import Oracle, Pair


class AltGDAm(OneAgentMethod):
    """Proximal AltGDAm, for one agent: heavy-ball momentum in x, and then Nesterov's momentum in y.

    A step takes two gradients on one mini-batch:

        x⁺ = Px(x + β (x − x⁻) − ηx Gx(x, y))
        y⁺ = Py(ỹ + ηy Gy(x⁺, ỹ))                  with ỹ = y + γ (y − y⁻)

    It is from [Chen, Ma and Zhou](https://arxiv.org/abs/2112.11663). These equations were not checked against the
    paper's full text.

    Args:
        primal: The parameters x, or groups of them, as in `Method`.
        dual: The parameters y, or groups of them, or `()` for plain minimisation.
        beta: β, the primal momentum.
        gamma: γ, the dual momentum. For a condition number κ in y, their analysis takes (√κ − 1) / (√κ + 1).
        **common: `lr_primal`, `lr_dual`, `primal_prox` and `dual_prox`, as in `Method`.
    """

    state_type = Momenta
    setting_names = "beta", "gamma"

    def __init__(
        self, primal: Parameters, dual: Parameters, *, beta: float = 0.25, gamma: float = 0.5, **common: Any
    ) -> None:
        require_momentum("`beta`", beta)
        require_momentum("`gamma`", gamma)
        super().__init__(primal, dual, **common)
        self.beta, self.gamma = beta, gamma

    def update(self, state: Momenta, oracle: Oracle, gossip: Gossip) -> None:
        x, y = state.x.clone(), state.y.clone()
        self.primal.step(x + self.beta * state.move_x, oracle.gradient(state.point).x, out=state.x)
        ahead = y + self.gamma * state.move_y
        self.dual.step(ahead, oracle.gradient(Pair(state.x, ahead)).y, out=state.y)
        state.move_x, state.move_y = state.x - x, state.y - y
