"""GT-DA: gradient tracking descent, with ascent on each agent's own dual."""

from typing import Any

from lightning_vrlm.gossip.mixing import Gossip
from lightning_vrlm.gossip.options import require_count
from lightning_vrlm.optim.method import Method, Parameters
from lightning_vrlm.optim.oracle import Oracle
from lightning_vrlm.optim.state import LikeX, State


class GTDAState(State):
    estimate_x: LikeX  # D
    tracker: LikeX  # V


class GTDA(Method):
    """Tsaknakis et al.'s method. Every dual group is private, so it solves min over x of (1/m) Σ max over y_i of f_i.

    That is the other methods' problem only if the agents are alike. One round of messages a step, from V⁻¹ = D⁻¹ = 0:

        Y  ← Py(Y + ηy Gy(X, Y)), K times
        D  = Gx(X, Y)
        V  = W V⁻ + D − D⁻
        X⁺ = Px(W X − ηx V)

    Args:
        ascent_steps: K.
        batches: The mini-batches in each G, or None for an exact pass over the agent's shard.

    The other arguments are those of `Method`.
    """

    state_type = GTDAState
    setting_names = "ascent_steps", "batches"

    def __init__(
        self, primal: Parameters, dual: Parameters, *, ascent_steps: int = 3, batches: int | None = None, **common: Any
    ) -> None:
        require_count("`ascent_steps`", ascent_steps)
        require_count("`batches`", 1 if batches is None else batches)
        super().__init__(primal, dual, **common)
        self.ascent_steps, self.batches = ascent_steps, batches
        for group in self.param_groups:
            group["shared"] &= group["role"] == "primal"

    def update(self, state: GTDAState, oracle: Oracle, gossip: Gossip) -> None:
        for _ in range(self.ascent_steps):
            self.dual.step(state.y, oracle.large_gradient(state.point, self.batches).y, out=state.y)
        gradient = oracle.large_gradient(state.point, self.batches).x
        mixed = gossip.exchange(x=state.x, tracker_x=state.tracker)
        state.tracker = mixed.tracker_x + gradient - state.estimate_x
        state.estimate_x = gradient
        self.primal.step(mixed.x, state.tracker, out=state.x)
