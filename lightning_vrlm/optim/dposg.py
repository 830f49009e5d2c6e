"""DPOSG: decentralized parallel optimistic stochastic gradient."""

from lightning_vrlm.gossip.mixing import Gossip
from lightning_vrlm.optim.method import Method
from lightning_vrlm.optim.oracle import Oracle, Pair
from lightning_vrlm.optim.state import LikeX, LikeY, State


class DPOSGState(State):
    """The last gradient, from which DPOSG extrapolates."""

    estimate_x: LikeX  # D
    estimate_y: LikeY


class DPOSG(Method):
    """DPOSG, the optimistic method of Liu et al. Each step is wrapped in the prox, as in the VRLM paper's comparison.

    One gradient and one round of messages a step. D starts as the gradient on the first mini-batch.

        D⁺ = G(Px(W X − ηx Dx), Py(W Y + ηy Dy); B)
        X⁺ = Px(W X − ηx Dx⁺)
        Y⁺ = Py(W Y + ηy Dy⁺)

    The arguments are those of `Method`.
    """

    state_type = DPOSGState
    remembers_absent_agents = False

    def update(self, state: DPOSGState, oracle: Oracle, gossip: Gossip) -> None:
        if state.step == 0:
            state.estimate_x, state.estimate_y = oracle.gradient(state.point)
        mixed = gossip.exchange(x=state.x, y=state.y)
        ahead = Pair(
            self.primal.step(mixed.x, state.estimate_x, out=state.x),
            self.dual.step(mixed.y, state.estimate_y, out=state.y),
        )
        state.estimate_x, state.estimate_y = oracle.gradient(ahead)
        self.primal.step(mixed.x, state.estimate_x, out=state.x)
        self.dual.step(mixed.y, state.estimate_y, out=state.y)
