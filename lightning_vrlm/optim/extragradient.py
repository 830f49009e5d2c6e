"""The extragradient method with gradient tracking."""

from lightning_vrlm.gossip.mixing import Gossip
from lightning_vrlm.optim.method import Method
from lightning_vrlm.optim.oracle import Oracle, Pair
from lightning_vrlm.optim.state import LikeX, LikeY, State


class ExtragradientState(State):
    """The corrections C that turn each agent's own gradient into a tracker of the global one."""

    correction_x: LikeX  # C
    correction_y: LikeY


class Extragradient(Method):
    """The extragradient method with gradient tracking. On one agent it is Korpelevich's method.

    It looks one step ahead, and then steps along the gradient there. A step takes two gradients on one mini-batch, and
    one round of messages. With Z for both X and Y, a step down in X and up in Y, and C = 0 at first:

        Z½ = P(Z − η (G(Z) + C))
        Z⁺ = P(W Z − η (G(Z½) + C))
        C⁺ = W (G(Z) + C) − G(Z)

    The arguments are those of `Method`.
    """

    state_type = ExtragradientState

    def update(self, state: ExtragradientState, oracle: Oracle, gossip: Gossip) -> None:
        here = oracle.gradient(state.point)
        tracker = Pair(here.x + state.correction_x, here.y + state.correction_y)
        mixed = gossip.exchange(x=state.x, y=state.y, tracker_x=tracker.x, tracker_y=tracker.y)
        self.primal.step(state.x, tracker.x, out=state.x)
        self.dual.step(state.y, tracker.y, out=state.y)
        ahead = oracle.gradient(state.point)
        self.primal.step(mixed.x, ahead.x.add_(state.correction_x), out=state.x)
        self.dual.step(mixed.y, ahead.y.add_(state.correction_y), out=state.y)
        state.correction_x, state.correction_y = mixed.tracker_x.sub_(here.x), mixed.tracker_y.sub_(here.y)
