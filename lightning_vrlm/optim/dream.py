"""DREAM: the decentralized recursive gradient descent ascent method."""

from typing import Any

from lightning_vrlm.gossip.mixing import Gossip
from lightning_vrlm.gossip.options import require_count
from lightning_vrlm.optim.estimators import Estimator, LooplessSPIDER, Trackers, VarianceReduced
from lightning_vrlm.optim.method import Parameters
from lightning_vrlm.optim.oracle import Oracle


class DREAM(VarianceReduced):
    """Chen, Ye and Luo's method, which tracks both gradients and mixes by several accelerated rounds F.

    From V⁻¹ = D⁻¹ = 0:

        V  = F(V⁻ + D − D⁻)
        X⁺ = F(Px(X − ηx Vx))
        Y⁺ = F(Py(Y + ηy Vy))

    Args:
        rounds: The rounds in each F, which multiply the strategy's `gossip_rounds`. A step has two F.

    The other arguments are those of `VarianceReduced`.
    """

    state_type = Trackers
    setting_names = "estimator", "rounds"

    def __init__(
        self,
        primal: Parameters,
        dual: Parameters,
        *,
        estimator: Estimator = LooplessSPIDER(0.05),  # noqa: B008 (frozen)
        rounds: int = 3,
        **common: Any,
    ) -> None:
        require_count("`rounds`", rounds)
        super().__init__(primal, dual, estimator=estimator, **common)
        self.rounds = rounds

    def update(self, state: Trackers, oracle: Oracle, gossip: Gossip) -> None:
        change = self.estimator.advance(state, oracle)
        mixed = gossip.exchange(self.rounds, tracker_x=state.tracker_x + change.x, tracker_y=state.tracker_y + change.y)
        state.tracker_x, state.tracker_y = mixed.tracker_x, mixed.tracker_y
        mixed = gossip.exchange(
            self.rounds,
            x=self.primal.step(state.x, self.direction.advance(state, self.primal, state.tracker_x), out=state.x),
            y=self.dual.step(state.y, state.tracker_y, out=state.y),
        )
        self.primal.assign(mixed.x, out=state.x)
        self.dual.assign(mixed.y, out=state.y)
