"""GT-SRVR: gradient tracking with stochastic recursive variance reduction."""

import torch

from lightning_vrlm.network.gossip import Gossip
from lightning_vrlm.optim.estimators import VarianceReduced
from lightning_vrlm.optim.oracle import Oracle
from lightning_vrlm.optim.state import State


class GTSRVR(VarianceReduced):
    """Zhang et al.'s method, which tracks both gradients. Its own estimator is `SPIDER`.

    One round of messages a step, from V⁻¹ = D⁻¹ = 0.

        V  = W V⁻ + D − D⁻
        X⁺ = Px(W X − ηx Vx)
        Y⁺ = Py(W Y + ηy Vy)

    The arguments are those of `VarianceReduced`.
    """

    def initialize(self, state: State) -> None:
        super().initialize(state)
        state.tracker_x, state.tracker_y = torch.zeros_like(state.x), torch.zeros_like(state.y)

    def update(self, state: State, oracle: Oracle, gossip: Gossip) -> None:
        change = self.estimator.advance(state, oracle)
        mixed = gossip.exchange(x=state.x, y=state.y, tracker_x=state.tracker_x, tracker_y=state.tracker_y)
        state.tracker_x = mixed.tracker_x.add_(change.x)
        state.tracker_y = mixed.tracker_y.add_(change.y)
        self.primal.step(mixed.x, self.direction.advance(state, self.primal, state.tracker_x), out=state.x)
        self.dual.step(mixed.y, state.tracker_y, out=state.y)
