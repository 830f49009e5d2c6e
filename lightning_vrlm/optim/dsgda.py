"""DSGDA: decentralized stochastic gradient descent ascent for finite sums."""

import random
from typing import Any

from torch import Tensor

from lightning_vrlm.gossip.mixing import Gossip
from lightning_vrlm.gossip.options import require_count
from lightning_vrlm.optim.estimators import Trackers
from lightning_vrlm.optim.method import Method, Parameters, require_share
from lightning_vrlm.optim.oracle import Oracle, Pair
from lightning_vrlm.optim.state import LikeX, LikeY

_MOST_BYTES = 2**32  # the limit on one process's tables of gradients


class DSGDAState(Trackers):
    """The trackers, and the table T of each component's last gradient."""

    table_x: Tensor  # T, as [local agents, components, size]
    table_y: Tensor
    mean_x: LikeX  # of T
    mean_y: LikeY


class DSGDA(Method):
    """DSGDA, by Gao, which needs no exact pass, since it keeps the last gradient T_j of each component j of the data.

    A component is a fixed mini-batch, and each step takes one at random. One round of messages a step, from T = 0 and
    V⁻¹ = 0, with D⁰ = G_j(Z⁰):

        D  = G_j(Z) + (1 − β)(D⁻ − G_j(Z⁻)) + β (mean T − T_j),  and then T_j = G_j(Z)
        V  = W V⁻ + D − D⁻
        X⁺ = X + ν (Px(W X − ηx Vx) − X)
        Y⁺ = Y + ν (Py(W Y + ηy Vy) − Y)

    These equations were checked against neither the paper's full text nor its author's code.

    It needs a loader that can be indexed, so no stream or custom sampler. The table T is part of the checkpoint, and
    may take up to 4 GiB in a process. Lower `components` to shrink it.

    Args:
        primal: The parameters x, or groups of them, as in `Method`.
        dual: The parameters y, or groups of them, or `()` for plain minimisation.
        beta: β, the weight of the table's correction. By default 1 / (2 · components).
        relaxation: ν, the part of the way to the proximal point that a step goes.
        components: The number of components. By default, the number of mini-batches in a pass over the largest shard.
        seed: Seeds the choice of each step's component.
        **common: `lr_primal`, `lr_dual`, `primal_prox` and `dual_prox`, as in `Method`.
    """

    state_type = DSGDAState
    setting_names = "beta", "relaxation", "components", "seed"

    def __init__(
        self,
        primal: Parameters,
        dual: Parameters,
        *,
        beta: float | None = None,
        relaxation: float = 0.9,
        components: int | None = None,
        seed: int = 0,
        **common: Any,
    ) -> None:
        require_count("`components`", 1 if components is None else components)
        require_share("`beta`", 1 if beta is None else beta)
        require_share("`relaxation`", relaxation)
        super().__init__(primal, dual, **common)
        self.beta, self.relaxation, self.components, self.seed = beta, relaxation, components, seed

    def update(self, state: DSGDAState, oracle: Oracle, gossip: Gossip) -> None:
        change = self._change(state, oracle)
        mixed = gossip.exchange(x=state.x, y=state.y, tracker_x=state.tracker_x, tracker_y=state.tracker_y)
        state.tracker_x, state.tracker_y = change.x.add_(mixed.tracker_x), change.y.add_(mixed.tracker_y)
        state.x.lerp_(self.primal.step(mixed.x, state.tracker_x, out=state.x.clone()), self.relaxation)
        state.y.lerp_(self.dual.step(mixed.y, state.tracker_y, out=state.y.clone()), self.relaxation)

    def _change(self, state: DSGDAState, oracle: Oracle) -> Pair:
        """Bring D and T to the current iterate, and return D − D⁻."""
        first = state.step == state.began
        if first:
            self._make_tables(state, self.components or oracle.batches_per_pass())
        count = state.table_x.shape[1]
        chosen = random.Random(f"{self.seed} {state.step}").randrange(count)
        beta = self.beta or 0.5 / count
        now = oracle.component(state.point, chosen, count)
        before = now if first else oracle.component(Pair(state.previous_x, state.previous_y), chosen, count)
        changes = []
        sides = (state.estimate_x, state.table_x, state.mean_x), (state.estimate_y, state.table_y, state.mean_y)
        for new, old, (estimate, table, mean) in zip(now, before, sides, strict=True):
            change = new.clone() if first else new - old + beta * (old - estimate + mean - table[:, chosen])
            estimate.add_(change)
            mean.add_(new - table[:, chosen], alpha=1 / count)
            table[:, chosen] = new
            changes.append(change)
        state.previous_x, state.previous_y = state.point
        return Pair(*changes)

    def _make_tables(self, state: DSGDAState, count: int) -> None:
        most = _MOST_BYTES // (state.x.nbytes + state.y.nbytes)
        if count > most:
            raise ValueError(
                f"DSGDA keeps a gradient for each of {count:,} components, which takes over 4 GiB in this process. "
                f"Pass `components={max(most, 1)}` or fewer, or use more processes."
            )
        # Assigning to the state copies, so an expanded 0 avoids allocating each table twice.
        state.table_x, state.table_y = (
            rows.new_zeros(()).expand(len(rows), count, rows.shape[1]) for rows in state.point
        )
