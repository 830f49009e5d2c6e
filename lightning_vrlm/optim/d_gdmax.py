"""D-GDMax: decentralized gradient descent with a maximisation over the dual."""

from typing import Any

from lightning_vrlm.gossip.mixing import Gossip, Transposed
from lightning_vrlm.gossip.options import require_count
from lightning_vrlm.optim.method import Method, Parameters, require_nonnegative
from lightning_vrlm.optim.oracle import Oracle
from lightning_vrlm.optim.state import LikeX, LikeY, State
from lightning_vrlm.rules import Fact, Facts


class DGDMaxState(State):
    """What D-GDMax keeps besides the iterates."""

    estimate_x: LikeX  # D
    tracker: LikeX  # V
    multiplier: LikeY  # Λ


class DGDMax(Method):
    """D-GDMax, by Xu: VRLM as printed, but with exact gradients and an inner loop that maximises over y.

    Two rounds of messages a step, from Λ⁰ = 0 and V⁻¹ = D⁻¹ = 0. Λ stands for VRLM's (L√m / 2) Λ with L = 2/√m.

        Y  ← Py(Y + ηy (Gy(X, Y) − (W − I)ᵀ Λ)), K times
        D  = Gx(X, Y)
        V  = W (V⁻ + D − D⁻)
        Λ⁺ = Λ + (ηΛ / m) (W − I) Y
        X⁺ = Px(W X − ηx V)

    It follows the VRLM paper's description, and was not checked against its own paper's full text. Λ is tied to one W,
    so a changing graph, lost links and local steps are refused. Unless `batches` is set, a step reads the whole shard
    K + 1 times, which `count/samples` counts as one pass.

    Args:
        primal: The parameters x, or groups of them, as in `Method`.
        dual: The parameters y, or groups of them, or `()` for plain minimisation.
        ascent_steps: K, the number of steps in y before each step in x.
        lr_lagrange: ηΛ, the multiplier's step size. By default m / (4 K ηy) for the largest ηy so far, which is stable
            for any μ.
        batches: The number of mini-batches in each G, or None for an exact pass over the agent's shard.
        **common: `lr_primal`, `lr_dual`, `primal_prox` and `dual_prox`, as in `Method`.
    """

    state_type = DGDMaxState
    setting_names = "lr_lagrange", "ascent_steps", "batches"

    def __init__(
        self,
        primal: Parameters,
        dual: Parameters,
        *,
        ascent_steps: int = 5,
        lr_lagrange: float | None = None,
        batches: int | None = None,
        **common: Any,
    ) -> None:
        require_count("`ascent_steps`", ascent_steps)
        require_count("`batches`", 1 if batches is None else batches)
        if lr_lagrange is not None:
            require_nonnegative("The step size `lr_lagrange`", lr_lagrange)
        super().__init__(primal, dual, **common)
        self.ascent_steps, self.lr_lagrange, self.batches = ascent_steps, lr_lagrange, batches

    def facts(self) -> Facts:
        return {Fact.DGDMAX: any(group["shared"] for group, _ in self.dual.blocks)}

    def update(self, state: DGDMaxState, oracle: Oracle, gossip: Gossip) -> None:
        pull = gossip.exchange(multiplier_y=Transposed(state.multiplier)).multiplier_y - state.multiplier
        for _ in range(self.ascent_steps):
            self.dual.step(state.y, oracle.large_gradient(state.point, self.batches).y - pull, out=state.y)
        gradient = oracle.large_gradient(state.point, self.batches).x
        mixed = gossip.exchange(x=state.x, tracker_x=state.tracker + gradient - state.estimate_x, y=state.y)
        state.tracker, state.estimate_x = mixed.tracker_x, gradient
        for group, columns in self.dual.blocks:
            state.multiplier[:, columns] += self._gain(group, gossip.agents) * (mixed.y - state.y)[:, columns]
        self.primal.step(mixed.x, state.tracker, out=state.x)

    def _gain(self, group: dict[str, Any], agents: int) -> float:
        """The factor ηΛ / m in the multiplier's update, for one dual group."""
        if self.lr_lagrange is not None:
            return self.lr_lagrange / agents
        kept = self.group_state(group)
        largest = max(kept.get("largest_lr", 0.0), float(group["lr"]))
        kept["largest_lr"] = largest
        return 1 / (4 * self.ascent_steps * largest) if largest else 0.0

    @property
    def consensus_advice(self) -> str:
        return "Only the multiplier ties them, which is slow when μ is small. Raise `ascent_steps` or `lr_dual`."
