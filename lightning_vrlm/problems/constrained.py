"""Classification under a bound on how far groups' rates of positive decisions may differ."""

import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, Literal, NamedTuple, cast

import torch
from torch import Tensor, nn
from typing_extensions import override

from lightning_vrlm import prox
from lightning_vrlm.agents.looped import differentiate, without_cudnn
from lightning_vrlm.devices import widest_float
from lightning_vrlm.optim import Method
from lightning_vrlm.optim.side import Side
from lightning_vrlm.plugin.agent_strategy import AgentStrategy, gate_of
from lightning_vrlm.plugin.compat.fitting import last_step
from lightning_vrlm.plugin.minimax_fit import MinimaxFit
from lightning_vrlm.privacy.releases import Release
from lightning_vrlm.problems.feasibility import Measures, best_feasible
from lightning_vrlm.problems.losses import Loss, labelled
from lightning_vrlm.problems.problem import Problem
from lightning_vrlm.problems.scores import GapScores, Scores
from lightning_vrlm.problems.supervised import Group, evaluating
from lightning_vrlm.problems.tasks import Task
from lightning_vrlm.rules import Fact, Facts

Constraint = Literal["demographic_parity", "equal_opportunity", "equalized_odds"]

# Each constraint's rates, with the classes that each is taken over.
_RATES: dict[str, dict[str, list[int]]] = {
    "demographic_parity": {"selection_rate": [0, 1]},
    "equal_opportunity": {"true_positive_rate": [1]},
    "equalized_odds": {"true_positive_rate": [1], "false_positive_rate": [0]},
}
_MOST_GROUPS = 200
_WAY_OUT = "A group may have too few samples for so fine a bound: raise `bound`, merge small groups, or train longer."


class _Batch(NamedTuple):
    """A model's results on one batch of the training data.

    Attributes:
        margins: Each example's log odds of class 1.
        positive: Whether each example's label is 1.
        losses: Each example's loss.
        weights: Each example's weight in the mean loss.
        shares: Each example's weight in each rate of each group, of shape `[rates, groups, examples]`.
    """

    margins: Tensor
    positive: Tensor
    losses: Tensor
    weights: Tensor
    shares: Tensor


class FairnessConstrained(Problem):
    """Minimise a two-class model's mean loss, while no two groups' rates of decisions differ by more than `bound`.

    Each rate r and ordered pair of groups g, h has a multiplier y ≥ 0 on r_g − r_h − bound. A decision has no gradient,
    so the model follows a sigmoid in its place, while the multipliers see the decisions themselves, as in a
    proxy-Lagrangian. Rates are taken over all agents' counts, so a batch or an agent may lack a group or a class.

    The run's last step then checks the training data exactly, and looks for the nearby model of least loss that meets
    the bound. That takes one pass if the bound holds, a few if it nearly does, and up to 305 where a group is so small
    that single decisions matter. A run that stops early does this once it has stopped, so save a checkpoint after
    `fit`.

    `fit` ends with a `ConstraintError` if the gap stays above 1.1 times the bound, and the module then holds the
    nearest model. It does so too if meeting the bound would leave a model no better than a constant, and the module
    then keeps the trained one. The bound holds on the training data. On new data the gap differs by sampling.

    Evaluation logs each group's rates, and their largest difference as `constraint_gap`.

    Args:
        model: Gives one logit, or one for each of the two classes. Its decision is the likelier class.
        optimizer: Makes the method, as `functools.partial(VRLM, ...)` does. By default it is `AdaptiveVRLM`.
        num_groups: The number of groups, from 2 to 200.
        constraint: Which rates of positive decisions are compared. `"demographic_parity"` takes them among all
            examples, `"equal_opportunity"` among those of class 1, and `"equalized_odds"` among those of each class.
        bound: The largest difference allowed on the training data, from 0 to 1.
        group: Each example's group, numbered from 0: `"agent"`, a position or key in the batch, or a function of the
            batch.
        loss: Maps outputs and targets to one loss per example. By default it is the cross-entropy.
        **others: `l1`, `l2`, `task`, `class_names` and `group_names`, as for all `problems`.
    """

    checks_own_constraints = True
    _checked = False  # whether `_meet_bound` has run since the last step

    def __init__(
        self,
        model: nn.Module,
        optimizer: Callable[..., Any] | None = None,
        *,
        num_groups: int,
        constraint: Constraint,
        bound: float,
        group: Group = 2,
        loss: Loss | None = None,
        **others: Any,
    ) -> None:
        super().__init__(model, optimizer, loss=loss, group=group, **others)
        if constraint not in _RATES:
            raise ValueError(f"`constraint` must be one of {', '.join(map(repr, _RATES))}, not {constraint!r}.")
        if isinstance(bound, str) or not 0 <= bound <= 1:
            raise ValueError(f"`bound` is a difference of rates, from 0 to 1, such as 0.02, not {bound!r}.")
        if not isinstance(num_groups, int) or not 2 <= num_groups <= _MOST_GROUPS:
            raise ValueError(f"`num_groups` must be a whole number from 2 to {_MOST_GROUPS}, not {num_groups!r}.")
        if len(self.names.groups) not in (0, num_groups):
            raise ValueError(f"There are {num_groups} groups, but {len(self.names.groups)} `group_names`.")
        self.num_groups = num_groups
        self.constraint = constraint
        self.bound = float(bound)
        self._rates = _RATES[constraint]
        self.y = nn.Parameter(torch.zeros(len(self._rates) * num_groups**2))
        self.h = prox.NonNegative()

    @override
    def shared_settings(self) -> dict[str, Any]:
        return {"problem": type(self).__name__, "constraint": self.constraint, "bound": self.bound}

    @override
    def facts_for_rules(self) -> Facts:
        return {Fact.EXACT_CONSTRAINT: type(self).__name__}

    @override
    def prepare_objective(self) -> None:
        super().prepare_objective()
        gate = gate_of(self)
        counts = torch.zeros(2 * self.num_groups, dtype=torch.int64, device=self.device)
        with gate.together():
            for batch in self.checked_batches():
                groups, targets = self.numbered_groups(batch, self.num_groups), self.unpack(batch)[1]
                labels, kept = targets.flatten(), labelled(self.loss, targets).flatten()
                if len(labels) != len(groups) or ((labels != 0) & (labels != 1))[kept].any():
                    raise ValueError(
                        f"{type(self).__name__} takes one label per sample, 0 or 1, but agent {self.agent} has targets "
                        f"of shape {tuple(targets.shape)} with the values {labels.unique()[:5].tolist()}. Recode them."
                    )
                counts += self._cells(targets, groups)[kept].bincount(minlength=len(counts))
            self._support = counts.tolist()
            gate.require(Release.SIZES, self._support, "This site has a group with under 10 rows of a class")
        cells = gate.total(Release.SIZES, counts[None], self._support).view(2, -1).cpu()
        shares = torch.zeros(len(self._rates), 2, self.num_groups, dtype=torch.float64)
        for share, (name, classes) in zip(shares, self._rates.items(), strict=True):
            if empty := (cells[classes].sum(0) == 0).nonzero().flatten().tolist():
                of_class = f" of class {classes[0]}" if len(classes) == 1 else ""
                raise ValueError(
                    f"The groups {[self.names.of('group', each) for each in empty]} have no training sample"
                    f"{of_class}, so they have no {name.replace('_', ' ')}. "
                    "Merge each into another group, or lower `num_groups`."
                )
            share[classes] = 1 / cells[classes].sum(0)
        self._shares = shares.flatten(1).to(self.y.detach())  # an example's weight in each rate, by class and group
        self._share = 1 / float(cells.sum())  # an example's weight in the mean loss
        self._constant_log_loss = float(torch.special.entr(cells.sum(1) / cells.sum()).sum())
        self._agent_scales = self.num_agents * self.y.new_tensor(self.shard_sizes)

    @override
    def objective(self, batch: Any) -> dict[str, Tensor]:
        outputs, targets, losses = self.evaluate(*self.unpack(batch))
        margins, groups = self._margins(outputs, targets), self.groups(batch)
        chances = margins.sigmoid()
        # The value is the hard decision, and the gradient is the sigmoid's.
        decisions = (margins > 0).to(chances) + chances - chances.detach()
        scales = self._agent_scales[self.agent] / len(groups) * labelled(self.loss, targets).flatten()
        if self.sample_weights is not None:
            scales = scales * self.sample_weights.to(scales, non_blocking=True)
        y = self.y.view(-1, self.num_groups, self.num_groups)
        # What one positive decision adds to the Lagrangian, for each pair of a class and a group.
        prices = ((y.sum(2) - y.sum(1)).repeat(1, 2) * self._shares).sum(0)
        value = (
            scales * (self._share * losses + prices[self._cells(targets, groups)] * decisions)
        ).sum() - self.bound * y.sum()
        return {"objective": value, "batch_loss": losses.detach().mean()}

    @override
    @torch.compiler.disable
    def training_step(self, batch: Any, batch_idx: int) -> dict[str, Tensor]:
        end = last_step(self.trainer)
        self._checked = False
        result = super().training_step(batch, batch_idx)
        if self.trainer.global_step == end:  # Here, so that the last validation and checkpoint see the result.
            self._meet_bound()
        return result

    @override
    def finish_objective(self) -> None:
        if not self._checked:
            self._meet_bound()

    def _meet_bound(self) -> None:
        """Shift all agents equally, so that their average meets the bound on the training data. A collective."""
        strategy, method = cast("AgentStrategy", self.trainer.strategy), cast("Method", self.trainer.optimizers[0])
        primal = method.primal
        with strategy.averaged(), evaluating(self):
            average, shown = primal.flatten(), [parameter.data for parameter in primal.parameters]
            start = self._measure(primal, average)
            shifted, found = best_feasible(
                average, start, self.bound, partial(self._measure, primal), partial(self._slopes, primal)
            )
            self._checked, self.broken_constraint = True, None
            if start.log_loss < self._constant_log_loss <= found.log_loss:
                shifted = average
                self.broken_constraint = (
                    f"The groups' rates differ by {start.gap:.3g} on the training data, and bringing that to the bound "
                    f"of {self.bound:g} left a model that is no better than a constant. The module and its checkpoints "
                    f"hold the model from before that. {_WAY_OUT}"
                )
            elif found.gap > 1.1 * self.bound:
                self.broken_constraint = (
                    f"The groups' rates differ by {found.gap:.3g} on the training data, and no model nearby meets the "
                    f"bound of {self.bound:g}. The module and its checkpoints hold the nearest model that was found. "
                    f"{_WAY_OUT}"
                )
            for parameter, value in zip(primal.parameters, shown, strict=True):
                parameter.data = value
        cast("MinimaxFit", strategy.current_fit).agents.shift(shifted - average)

    def _training_results(self, primal: Side, x: Tensor) -> Iterator[_Batch]:
        """Put the parameters `x` into the model, and yield its results on this process's training data."""
        for parameter, value in zip(primal.parameters, primal.views(x), strict=True):
            parameter.data = value.to(parameter.dtype)
        for batch in self.local_batches():
            with self.trainer.precision_plugin.forward_context():
                outputs, targets, losses = self.evaluate(*self.unpack(batch))
            groups, kept = self.groups(batch), labelled(self.loss, targets).flatten()
            shares = self._shares[:, self._cells(targets, groups)] * kept
            members = nn.functional.one_hot(groups, self.num_groups).T
            margins = self._margins(outputs, targets)
            yield _Batch(
                margins, targets.flatten() > 0, losses, self._share * kept.to(margins), shares[:, None] * members
            )

    def _measure(self, primal: Side, x: Tensor) -> Measures:
        """Measure the model with the parameters `x` on all agents' training data. A collective."""
        rates, means = [], []
        for margins, positive, losses, weights, shares in self._training_results(primal, x):
            log_losses = nn.functional.softplus(torch.where(positive, -margins, margins))
            wide = widest_float(x)
            rates.append(shares.to(wide) @ (margins > 0).to(wide))
            means.append(torch.stack([losses.to(margins), log_losses, margins, margins.square()]) @ weights)
        loss, log_loss, mean, square = self._total(torch.stack(means)).tolist()
        return Measures(self._total(torch.stack(rates)), loss, log_loss, math.sqrt(max(square - mean**2, 0)))

    def _slopes(self, primal: Side, x: Tensor, prices: Tensor, width: float) -> tuple[Tensor, Tensor]:
        """Return the two gradients that `best_feasible` needs, on all agents' training data. A collective."""

        def gradient(value_of: Callable[[_Batch], Tensor]) -> Tensor:
            total = torch.zeros_like(x)
            with torch.enable_grad(), without_cudnn():
                for batch in self._training_results(primal, x):
                    total += torch.cat([part.flatten() for part in differentiate(value_of(batch), primal.parameters)])
            for group, columns in primal.blocks:
                total[columns] *= group["shared"]
            return self._total(total[None]).to(x) * (x != 0)  # What an L1 term has zeroed stays so.

        return (
            gradient(lambda batch: batch.losses.to(x) @ batch.weights),
            gradient(lambda batch: (prices.to(x) * (batch.shares @ (batch.margins / width).sigmoid())).sum()),
        )

    def _total(self, rows: Tensor) -> Tensor:
        return gate_of(self).total(Release.CONSTRAINTS, rows, self._support)

    def _cells(self, targets: Tensor, groups: Tensor) -> Tensor:
        """Return the number of each example's pair of a class and a group."""
        return (targets.flatten() > 0).long() * self.num_groups + groups

    def _margins(self, outputs: Any, targets: Tensor) -> Tensor:
        """Return each example's log odds of class 1."""
        if not isinstance(outputs, Tensor) or outputs.numel() not in (len(targets), 2 * len(targets)):
            raise ValueError(
                f"{type(self).__name__} is for two classes, so the model must give one or two logits per sample, "
                f"not {getattr(outputs, 'shape', type(outputs).__name__)} for {len(targets)} samples."
            )
        logits = outputs.reshape(len(targets), -1).to(self.y.dtype)
        if logits.shape[1] == 2:
            return logits[:, 1] - logits[:, 0]
        return logits[:, 0].logit(1e-6) if self.task_of(outputs, targets) == "probability" else logits[:, 0]

    @override
    def task_of(self, outputs: Any, targets: Any) -> Task:
        if outputs.numel() > len(targets):
            return "multiclass"
        return "probability" if super().task_of(outputs, targets) == "probability" else "binary"

    @override
    def new_scores(self) -> Scores:
        return GapScores(self._rates)
