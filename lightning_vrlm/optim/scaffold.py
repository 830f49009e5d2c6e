"""SCAFFOLD: local steps with control variates, on both sides."""

from lightning_vrlm.gossip.mixing import Gossip
from lightning_vrlm.optim.method import Method
from lightning_vrlm.optim.oracle import Oracle
from lightning_vrlm.optim.state import LikeX, LikeY, State


class SCAFFOLDState(State):
    correction_x: LikeX  # C
    correction_y: LikeY
    mean_x: LikeX  # Ḡ
    mean_y: LikeY


class SCAFFOLD(Method):
    """Karimireddy et al.'s method, in which an agent's control variate is Ḡ, its mean gradient in the last round.

        in each step:       X ← Px(X − ηx (Gx + Cx))          Y ← Py(Y + ηy (Gy + Cy))
        at a round's end:   X ← W X,   Y ← W Y,               C ← W (Ḡ + C) − Ḡ

    On the complete graph, C is the paper's c − cᵢ. On any other, W (Ḡ + C) tracks the server's c.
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
