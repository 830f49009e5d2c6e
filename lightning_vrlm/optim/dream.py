"""DREAM: the decentralized recursive gradient descent ascent method."""

from typing import Any

from lightning_vrlm.gossip.mixing import Gossip
from lightning_vrlm.gossip.options import require_count
from lightning_vrlm.optim.estimators import Estimator, LooplessSPIDER, Trackers, VarianceReduced
from lightning_vrlm.optim.method import Parameters
from lightning_vrlm.optim.oracle import Oracle


class DREAM(VarianceReduced):
    """DREAM, by Chen, Ye and Luo, which tracks both gradients and mixes by several accelerated rounds F.

    From V⁻¹ = D⁻¹ = 0:

        V  = F(V⁻ + D − D⁻)
        X⁺ = F(Px(X − ηx Vx))
        Y⁺ = F(Py(Y + ηy Vy))

    It was compared with [its authors' code](https://github.com/TrueNobility303/DREAM), but not with the paper's full
    text. The known differences are:

    - Their code has no g, and projects y after mixing. This one mixes projected points, so under compression the
      iterates may lie just outside a constraint until they converge.
    - Each of their agents tosses its own coin for a large batch, and may skip a gradient and scale up the others. Here
      the agents share one coin, and skip none.
    - Their accelerated mixing has a constant momentum, where this one is Chebyshev's.

    Args:
        primal: The parameters x, or groups of them, as in `Method`.
        dual: The parameters y, or groups of them, or `()` for plain minimisation.
        estimator: The gradient estimator, which gives D.
        rounds: The rounds of messages in each F, which multiply the strategy's `gossip_rounds`. A step has two F.
        **common: The step sizes, the proxes, `momentum` and `scaling`, as in `VarianceReduced`.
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
