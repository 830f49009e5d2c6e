"""Problems with one dual weight per group."""

import warnings
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn
from typing_extensions import override

from lightning_vrlm.problems.losses import Loss, counted
from lightning_vrlm.problems.reweighting import Reweighting, required
from lightning_vrlm.problems.weighted import Group, team_of


class GroupDRO(Reweighting):
    """Minimise the worst group's mean loss: max over the simplex of Σ_g y_g L_g(x) − (μ/2) ‖y‖².

    Args:
        num_groups: The number of groups. Their sizes are counted before the first step.

    The other arguments are those of `Reweighting`.
    """

    def __init__(
        self,
        model: nn.Module,
        optimizer: Callable[..., Any] | None = None,
        num_groups: int | None = None,
        *,
        group: Group = 2,
        loss: Loss | None = None,
        mu: float = 0.1,
        l1: float = 0.0,
    ) -> None:
        super().__init__(model, optimizer, required("num_groups", num_groups), mu=mu, l1=l1, loss=loss, group=group)

    @override
    def slots(self, batch: Any) -> Tensor:
        return self.groups(batch)

    @override
    def prepare_objective(self) -> None:
        super().prepare_objective()
        team = team_of(self)
        totals, ours = self._count()
        if not all(team.gather(ours)) and not torch.equal(totals, self._count()[0]) and team.leader:
            warnings.warn(
                "The groups' sizes differ from one pass over the training data to the next, so their weights in the "
                "objective are off by as much. Use a `WeightedRandomSampler` with replacement, whose chances are "
                "corrected for, or a sampler that gives the same samples in every pass.",
                stacklevel=2,
            )
        if team.leader and (empty := (totals == 0).nonzero().flatten().tolist()):
            warnings.warn(f"No agent has a training sample of the groups {empty}. Check `num_groups`.", stacklevel=2)
        self.slot_sizes = totals.clamp(min=1).to(self.y.dtype).to(self.device)

    def _count(self) -> tuple[Tensor, bool]:
        """All agents' labelled samples in each group, and whether we chose this process's samples ourselves."""
        team, size, ours = team_of(self), len(self.y), True
        counts = torch.zeros(size, dtype=torch.int64, device=self.device)
        with team.together():
            for batch in self.checked_batches():
                groups, ours = self.groups(batch), ours and self.sample_indices is not None
                if groups.min() < 0 or groups.max() >= size:
                    raise ValueError(
                        f"Agent {self.agent} has groups from {int(groups.min())} to {int(groups.max())}, but "
                        f"`num_groups` is {size}. Number the groups from 0 to {size - 1}, or raise `num_groups`."
                    )
                counts += groups[counted(self.loss, self.unpack(batch)[1])].bincount(minlength=size)
        return team.total(counts[None]), ours


class FairClassification(GroupDRO):
    """The paper's fair classification: `GroupDRO` where the groups are the classes."""

    def __init__(
        self,
        model: nn.Module,
        optimizer: Callable[..., Any] | None = None,
        num_groups: int | None = None,
        *,
        loss: Loss | None = None,
        mu: float = 0.1,
        l1: float = 0.0,
    ) -> None:
        super().__init__(model, optimizer, num_groups, group="label", loss=loss, mu=mu, l1=l1)
