"""GT-SRVR: gradient tracking with stochastic recursive variance reduction."""

from lightning_vrlm.gossip.mixing import Gossip
from lightning_vrlm.optim.estimators import Trackers, VarianceReduced
from lightning_vrlm.optim.oracle import Oracle


class GTSRVR(VarianceReduced):
    """GT-SRVR, by Zhang et al., which tracks both gradients. Its own estimator is `SPIDER`.

    One round of messages a step, from V⁻¹ = D⁻¹ = 0.

        V  = W V⁻ + D − D⁻
        X⁺ = Px(W X − ηx Vx)
        Y⁺ = Py(W Y + ηy Vy)

    With `STORM(1)` it is plain gradient descent ascent with tracking. It adds the gradient's change to its tracker
    after mixing, so it needs a far smaller `lr_primal` than `VRLM` or `DMHSGD`.

    The arguments are those of `VarianceReduced`.
    """

    state_type = Trackers

    def update(self, state: Trackers, oracle: Oracle, gossip: Gossip) -> None:
        change = self.estimator.advance(state, oracle)
        mixed = gossip.exchange(x=state.x, y=state.y, tracker_x=state.tracker_x, tracker_y=state.tracker_y)
        state.tracker_x, state.tracker_y = change.x.add_(mixed.tracker_x), change.y.add_(mixed.tracker_y)
        self.primal.step(mixed.x, self.direction.advance(state, self.primal, state.tracker_x), out=state.x)
        self.dual.step(mixed.y, state.tracker_y, out=state.y)
