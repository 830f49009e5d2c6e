"""GT-DA: gradient tracking descent, with ascent on each agent's own dual."""

from typing import Any

from lightning_vrlm.gossip.mixing import Gossip
from lightning_vrlm.gossip.options import require_count
from lightning_vrlm.optim.method import Method, Parameters
from lightning_vrlm.optim.oracle import Oracle
from lightning_vrlm.optim.state import LikeX, State


class GTDAState(State):
    """The last primal gradient and its tracker."""

    estimate_x: LikeX  # D
    tracker: LikeX  # V


class GTDA(Method):
    """GT-DA, by Tsaknakis et al.: gradient tracking in x, and ascent on each agent's own y.

    Every dual group is personal, so it solves min over x of (1/m) Σ max over y_i of f_i. That is the other methods'
    problem only if the agents' data are IID. One round of messages a step, from V⁻¹ = D⁻¹ = 0:

        Y  ← Py(Y + ηy Gy(X, Y)), K times
        D  = Gx(X, Y)
        V  = W V⁻ + D − D⁻
        X⁺ = Px(W X − ηx V)

    It follows the VRLM authors' code, [DGDA-VR](https://github.com/gmancino/DGDA-VR), and was not checked against its
    own paper's full text. Unless `batches` is set, a step reads the whole shard K + 1 times, which `count/samples`
    counts as one pass.

    Args:
        primal: The parameters x, or groups of them, as in `Method`.
        dual: The parameters y, or groups of them, or `()` for plain minimisation.
        ascent_steps: K, the number of steps in y before each step in x.
        batches: The number of mini-batches in each G, or None for an exact pass over the agent's shard.
        **common: `lr_primal`, `lr_dual`, `primal_prox` and `dual_prox`, as in `Method`.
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
            if group["role"] == "dual":
                group["shared"] = False

    def update(self, state: GTDAState, oracle: Oracle, gossip: Gossip) -> None:
        for _ in range(self.ascent_steps):
            self.dual.step(state.y, oracle.large_gradient(state.point, self.batches).y, out=state.y)
        gradient = oracle.large_gradient(state.point, self.batches).x
        mixed = gossip.exchange(x=state.x, tracker_x=state.tracker)
        state.tracker = mixed.tracker_x + gradient - state.estimate_x
        state.estimate_x = gradient
        self.primal.step(mixed.x, state.tracker, out=state.x)
