"""Local SGDA: local steps and averaging, with nothing to correct the agents' drift."""

from typing import Any

from lightning_vrlm.gossip.mixing import Gossip
from lightning_vrlm.optim.method import Method, Parameters, require_nonnegative
from lightning_vrlm.optim.oracle import Oracle


class LocalSGDA(Method):
    """Local SGDA: each agent takes steps of gradient descent ascent, and at the end of a round they average.

    On one agent it is GDA. With no dual it is FedAvg, and with `proximal` it is FedProx. From the round's start X̄, Ȳ:

        X⁺ = W Px(X − ηx (Gx + μ (X − X̄)))
        Y⁺ = W Py(Y + ηy (Gy − μ (Y − Ȳ)))

    The strategy's `gossip_every_n_steps` sets the length of a round. W is the identity in all but its last step.

    Args:
        primal: The parameters x, or groups of them, as in `Method`.
        dual: The parameters y, or groups of them, or `()` for plain minimisation.
        proximal: μ, the weight of the term that holds an agent near the start of its round.
        **common: `lr_primal`, `lr_dual`, `primal_prox` and `dual_prox`, as in `Method`.
    """

    setting_names = ("proximal",)
    remembers_absent_agents = False

    def __init__(self, primal: Parameters, dual: Parameters, *, proximal: float = 0.0, **common: Any) -> None:
        require_nonnegative("`proximal`", proximal)
        super().__init__(primal, dual, **common)
        self.proximal = proximal

    def update(self, state: Any, oracle: Oracle, gossip: Gossip) -> None:
        gradient = oracle.gradient(state.point)
        if self.proximal:
            if gossip.opens_round or state.step == state.began:
                state.start_x, state.start_y = state.point
            gradient.x.add_(state.x - state.start_x, alpha=self.proximal)
            gradient.y.sub_(state.y - state.start_y, alpha=self.proximal)
        self.primal.step(state.x, gradient.x, out=state.x)
        self.dual.step(state.y, gradient.y, out=state.y)
        if not gossip.idle:
            mixed = gossip.exchange(x=state.x, y=state.y)
            self.primal.assign(mixed.x, state.x)
            self.dual.assign(mixed.y, state.y)
