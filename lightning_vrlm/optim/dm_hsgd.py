"""DM-HSGD: decentralized minimax hybrid stochastic gradient descent."""

from lightning_vrlm.gossip.mixing import Gossip
from lightning_vrlm.optim.estimators import Trackers, VarianceReduced
from lightning_vrlm.optim.oracle import Oracle


class DMHSGD(VarianceReduced):
    """DM-HSGD, by Xian et al., which tracks both gradients and mixes after the step. Its own estimator is `STORM`.

    Two rounds of messages a step, from V⁻¹ = D⁻¹ = 0:

        V  = W (V⁻ + D − D⁻)
        X⁺ = Px(W (X − ηx Vx))
        Y⁺ = Py(W (Y + ηy Vy))

    Px is the VRLM paper's adaptation. That paper's code mixes after the prox, which fills in the zeros that the prox
    has made. Here the prox comes last.

    The arguments are those of `VarianceReduced`.
    """

    state_type = Trackers

    def update(self, state: Trackers, oracle: Oracle, gossip: Gossip) -> None:
        change = self.estimator.advance(state, oracle)
        mixed = gossip.exchange(tracker_x=change.x.add_(state.tracker_x), tracker_y=change.y.add_(state.tracker_y))
        state.tracker_x, state.tracker_y = mixed.tracker_x, mixed.tracker_y
        heading = self.direction.advance(state, self.primal, state.tracker_x)
        mixed = gossip.exchange(
            x=self.primal.move(state.x, heading, out=state.x),
            y=self.dual.move(state.y, state.tracker_y, out=state.y),
        )
        self.primal.prox(mixed.x, out=state.x, heading=heading)
        self.dual.prox(mixed.y, out=state.y)
