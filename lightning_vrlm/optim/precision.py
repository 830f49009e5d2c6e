"""PRECISION: proximal gradient tracking with stochastic recursive variance reduction."""

from typing import Any

from lightning_vrlm.gossip.mixing import Gossip
from lightning_vrlm.optim.estimators import SPIDER, Estimator, Trackers, VarianceReduced
from lightning_vrlm.optim.method import Parameters, require_share
from lightning_vrlm.optim.oracle import Oracle


class PRECISION(VarianceReduced):
    """PRECISION, by Liu et al., which tracks both gradients and goes part of the way to each proximal point.

    One round of messages a step, from V⁻¹ = D⁻¹ = 0:

        V  = W V⁻ + D − D⁻
        X⁺ = W X + ν (Px(X − ηx Vx) − X)
        Y⁺ = W Y + ν (Py(Y + ηy Vy) − Y)

    These equations were checked against neither the paper's full text nor its authors' code. Under compression, the
    iterates may lie just outside a constraint until they converge.

    Args:
        primal: The parameters x, or groups of them, as in `Method`.
        dual: The parameters y, or groups of them, or `()` for plain minimisation.
        estimator: The gradient estimator, which gives D.
        relaxation: ν, the part of the way that a step goes. The iterates stay within a constraint if it is at most W's
            smallest diagonal entry.
        **common: The step sizes, the proxes, `momentum` and `scaling`, as in `VarianceReduced`.
    """

    state_type = Trackers
    setting_names = "estimator", "relaxation"

    def __init__(
        self,
        primal: Parameters,
        dual: Parameters,
        *,
        estimator: Estimator = SPIDER(20),  # noqa: B008 (frozen)
        relaxation: float = 0.3,
        **common: Any,
    ) -> None:
        require_share("`relaxation`", relaxation)
        super().__init__(primal, dual, estimator=estimator, **common)
        self.relaxation = relaxation

    def update(self, state: Trackers, oracle: Oracle, gossip: Gossip) -> None:
        change = self.estimator.advance(state, oracle)
        mixed = gossip.exchange(x=state.x, y=state.y, tracker_x=state.tracker_x, tracker_y=state.tracker_y)
        state.tracker_x, state.tracker_y = mixed.tracker_x + change.x, mixed.tracker_y + change.y
        x = self.primal.step(state.x, self.direction.advance(state, self.primal, state.tracker_x), out=state.x.clone())
        y = self.dual.step(state.y, state.tracker_y, out=state.y.clone())
        self.primal.assign(mixed.x + self.relaxation * (x - state.x), out=state.x)
        self.dual.assign(mixed.y + self.relaxation * (y - state.y), out=state.y)
