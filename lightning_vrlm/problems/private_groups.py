"""The objective of `GroupDRO` under differential privacy.

Clipping an example's gradient after its weighting by y would undo that weighting. So the gradient of its plain loss is
clipped, and then multiplied by its weight over the largest weight. The largest weight itself is applied after the
noise. For y's gradient, the example also contributes its loss, in its group's entry of a vector. The gradient and that
vector together stay within the clipping bound.
"""

from typing import Any

import torch
from torch import Tensor
from typing_extensions import override

from lightning_vrlm.agents.noisy import RowObjective
from lightning_vrlm.agents.row_gradients import Row
from lightning_vrlm.problems.losses import counted
from lightning_vrlm.problems.weighted import WeightedLoss

_LOSS_SHARE = 0.3  # the losses' share of the clipping bound, which leaves √(1 − 0.3²) = 95% to the model's gradient
_MOST_WEIGHT = 3  # An example's weight is capped at this times the mean, since the noise grows with the largest.


class PrivateGroups(RowObjective):
    """What each example contributes to one step, and how the noisy sums become the gradients of x and y.

    Args:
        known: A mask of the groups whose sizes stand out from the noise. The others' examples get the mean weight.
        agent_groups: Each agent's one group, if that is public.
        moving: Whether y is being trained. If not, no losses are released.
        loss_bound: Losses are clipped to the range from 0 to this bound.
    """

    def __init__(
        self, problem: WeightedLoss, known: Tensor, agent_groups: list[int] | None, moving: bool, loss_bound: float
    ) -> None:
        primal = [p for p in problem.parameters() if p.requires_grad and p is not problem.y]
        super().__init__(self._row, primal, len(known) if moving else 0, _LOSS_SHARE if moving else 0.0)
        assert problem.slot_sizes is not None
        self._problem, self._sizes, self._known, self._agent_groups = problem, problem.slot_sizes, known, agent_groups
        self._middle = loss_bound / 2

    def _row_weights(self, agent: int) -> tuple[Tensor, Tensor]:
        """Return an example's weight in each group, and the weight that gets the whole clipping bound."""
        weights = self._problem.y.detach().clamp(min=0) / self._sizes
        if self._agent_groups:
            return weights, weights[self._agent_groups[agent]]
        mean = 1 / (self._sizes * self._known).sum()
        weights = torch.where(self._known, weights, mean)
        return weights, torch.minimum(weights.max(), _MOST_WEIGHT * mean)

    def _row(self, agent: int, batch: Any) -> Row:
        problem = self._problem
        problem.set_batch(agent)
        with problem.trainer.precision_plugin.forward_context():
            _, targets, losses = problem.evaluate(*problem.unpack(batch))
        member = (problem.slots(batch)[:1] == torch.arange(len(self._sizes), device=losses.device)).to(self._sizes)
        if isinstance(kept := counted(problem.loss, targets), Tensor):
            member = member * kept[:1]
        weights, top = self._row_weights(agent)
        share = (member * weights).sum() / top.clamp(min=torch.finfo(top.dtype).tiny)
        level = (losses.detach().mean() / self._middle - 1).clamp(-1, 1)  # the loss, mapped to the range from −1 to 1
        return Row(losses.mean(), share, (member * level)[: self.extras])

    @override
    def weights(self, agent: int) -> list[float]:
        scale = self._problem.num_agents * self._problem.shard_sizes[agent]
        # In the other groups' entries, an agent with a public group has nothing but noise.
        own = [not self._agent_groups or group == self._agent_groups[agent] for group in range(self.extras)]
        return [scale * float(self._row_weights(agent)[1]), *(float(scale * each) for each in own)]

    @override
    def finish(self, gradients: dict[Tensor, Tensor], extra: Tensor) -> dict[Tensor, Tensor]:
        problem, y = self._problem, self._problem.y.detach()
        by_y = torch.zeros_like(y)
        if self.extras:
            losses = self._middle * (1 + extra * self._known / self._sizes)
            by_y = losses - problem.mu * (y - problem.centre) - (0 if problem.baseline is None else problem.baseline)
        return gradients | {problem.y: by_y}
