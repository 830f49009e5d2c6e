"""SCAFFOLD: local steps with control variates, on both sides."""

from lightning_vrlm.gossip.mixing import Gossip
from lightning_vrlm.optim.method import Method
from lightning_vrlm.optim.oracle import Oracle
from lightning_vrlm.optim.state import LikeX, LikeY, State


class SCAFFOLDState(State):
    """The corrections, and the mean gradient of the present round."""

    correction_x: LikeX  # C
    correction_y: LikeY
    mean_x: LikeX  # Ḡ
    mean_y: LikeY


class SCAFFOLD(Method):
    """SCAFFOLD: local steps in x and y, with control variates that correct the agents' drift.

    An agent's control variate is Ḡ, its mean gradient in the last round. The strategy's `gossip_every_n_steps` sets the
    length of a round.

        in each step:       X ← Px(X − ηx (Gx + Cx))          Y ← Py(Y + ηy (Gy + Cy))
        at a round's end:   X ← W X,   Y ← W Y,               C ← W (Ḡ + C) − Ḡ

    On the complete graph, C is the c − cᵢ of [Karimireddy et al.](https://arxiv.org/abs/1910.06378) with their option
    II. On any other, W (Ḡ + C) tracks the server's c. These equations were not checked against the paper's full text.

    The arguments are those of `Method`.
    """

    state_type = SCAFFOLDState

    def update(self, state: SCAFFOLDState, oracle: Oracle, gossip: Gossip) -> None:
        gradient = oracle.gradient(state.point)
        state.mean_x.add_(gradient.x, alpha=1 / gossip.options.every)
        state.mean_y.add_(gradient.y, alpha=1 / gossip.options.every)
        self.primal.step(state.x, gradient.x.add_(state.correction_x), out=state.x)
        self.dual.step(state.y, gradient.y.add_(state.correction_y), out=state.y)
        if gossip.idle:
            return
        trackers = {"tracker_x": state.mean_x + state.correction_x, "tracker_y": state.mean_y + state.correction_y}
        mixed = gossip.exchange(x=state.x, y=state.y, **trackers)
        self.primal.assign(mixed.x, state.x)
        self.dual.assign(mixed.y, state.y)
        state.correction_x, state.correction_y = mixed.tracker_x.sub_(state.mean_x), mixed.tracker_y.sub_(state.mean_y)
        state.mean_x.zero_()
        state.mean_y.zero_()
