"""The form that all ready problems share."""

import math
from abc import abstractmethod
from collections.abc import Callable, Mapping
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn
from typing_extensions import override

from lightning_vrlm import prox
from lightning_vrlm.optim import AdaptiveVRLM
from lightning_vrlm.plugin.module import MinimaxModule
from lightning_vrlm.problems import diagnostics
from lightning_vrlm.problems.defaults import with_cosine
from lightning_vrlm.problems.scores import Scores
from lightning_vrlm.problems.stacking import StackedPerceptron

Loss = Callable[[Any, Any], Tensor]
Group = str | int | Callable[[Any], Tensor]


class Reweighting(MinimaxModule):
    """min over x, max over y in a simplex of  Σ_k y_k L_k(x) − (μ/2) ‖y − centre‖² + l1 ‖x‖₁.

    Each sample j falls in one slot k(j) of y, and L_k is the mean loss of the N_k samples in slot k, over all agents.
    Agent i's estimate on a batch B is unbiased on any partition, for a model that treats samples independently:

        m (n_i / |B|) Σ_{j in B} y_{k(j)} ℓ_j / N_{k(j)} − (μ/2) ‖y − centre‖²

    A batch is `(inputs, targets, ...)`, or a dict with those two keys.

    Args:
        model: Maps inputs to outputs.
        optimizer: By default `AdaptiveVRLM`, with `lr_primal` on a cosine if the Trainer knows its length. Any other is
            called as `optimizer(primal, dual, primal_prox=..., dual_prox=...)`, as `functools.partial(VRLM, ...)` can
            be, and may return any of the forms that `configure_optimizers` allows.
        mu: μ, which keeps y near the centre.
        l1: The weight of ‖x‖₁.
        loss: Maps outputs and targets to one loss per sample. By default the cross-entropy.
        group: Each sample's group, a number from 0: `"label"`, `"agent"`, a position or key in the batch, or a
            function of the batch.

    Attributes:
        splits: The prefix of the metrics for each validation loader.
        diagnose: Whether each validation also logs `diagnostics()`, which reads all training data twice.
    """

    centre = 0.0
    slot_sizes: Tensor | None = None

    def __init__(
        self,
        model: nn.Module,
        optimizer: Callable[..., Any] | None,
        slots: int,
        *,
        mu: float,
        l1: float,
        loss: Loss | None,
        group: Group | None,
        cap: float | None = None,
    ) -> None:
        super().__init__()
        if optimizer is not None and not callable(optimizer):
            raise TypeError(
                "`optimizer` must make a method, as `functools.partial(VRLM, lr_primal=..., ...)` does, not be "
                f"{optimizer!r}. For the default method, leave it out and pass the other arguments by name."
            )
        if not 0 < mu < math.inf:
            raise ValueError(f"`mu` must be positive, so that the problem is strongly concave in y, not {mu}.")
        if slots < 1:
            raise ValueError(f"The dual needs at least one entry, not {slots}. Pass the number of samples or groups.")
        self.model, self.make_optimizer, self.mu, self.group = model, optimizer, mu, group
        self.loss: Loss = loss or _cross_entropy
        self.y = nn.Parameter(torch.full((slots,), 1 / slots))
        self.g, self.h = prox.L1(l1), prox.Simplex(cap)
        self.splits = ["val"]
        self.diagnose = True
        self._scores: dict[str, Scores] = {}

    @abstractmethod
    def slots(self, batch: Any) -> Tensor:
        """The entry of y that weights each sample."""

    @override
    def forward(self, inputs: Any) -> Any:
        return self.model(inputs)

    def losses(self, outputs: Any, targets: Any) -> Tensor:
        if getattr(outputs, "ndim", 0) == 2 and outputs.shape[1] == 1 and targets.ndim == 1:
            outputs = outputs[:, 0]  # A column against a vector would broadcast to a matrix.
        losses = self.loss(outputs, targets)
        if losses.shape[:1] != (len(targets),):
            raise ValueError(
                f"`loss` must return one value per sample, {len(targets)} here, but its result has shape "
                f"{tuple(losses.shape)}. Use `reduction='none'`."
            )
        return losses.flatten(1).mean(1) if losses.ndim > 1 else losses

    @override
    def objective(self, batch: Any) -> dict[str, Tensor]:
        inputs, targets = self.unpack(batch)
        losses = self.losses(self.model(inputs), targets)
        slots = self.slots(batch)
        scales = self.sample_scales(range(self.agent, self.agent + 1), slots[None])[0]
        value = (self.y[slots] * scales * losses).sum() - self.mu / 2 * (self.y - self.centre).square().sum()
        return {"objective": value, "batch_loss": losses.detach().mean()}

    def sample_scales(self, agents: range, slots: Tensor) -> Tensor:
        """m n_i / (|B| N_k) for each sample, given one row of slots per agent."""
        scales = self._agent_scales[agents.start : agents.stop] / slots.shape[1]
        return scales if self.slot_sizes is None else scales / self.slot_sizes[slots]

    @override
    def stacked_gradient(self) -> StackedPerceptron | None:
        # A user's own loss may read the parameters or `agent`, and neither is set for a stack.
        own = type(self).objective, type(self).losses, self.loss
        return (
            StackedPerceptron.of(self) if own == (Reweighting.objective, Reweighting.losses, _cross_entropy) else None
        )

    @override
    def prepare_objective(self) -> None:
        self._agent_scales = self.num_agents * self.y.new_tensor(self.shard_sizes)[:, None]

    @override
    def configure_optimizers(self) -> Any:
        make = self.make_optimizer or AdaptiveVRLM
        made = make(self.model.parameters(), [self.y], primal_prox=self.g if self.g.weight else None, dual_prox=self.h)
        return made if self.make_optimizer else with_cosine(made, self.trainer)

    def diagnostics(self) -> dict[str, float]:
        """The paper's measures of the agents' average on the training data. A collective, during or after `fit`."""
        with self.hosted_agents.averaged():
            return diagnostics.measure(self)

    def unpack(self, batch: Any) -> tuple[Any, Any]:
        """A batch's inputs and targets."""
        if isinstance(batch, Mapping) and {"inputs", "targets"} <= batch.keys():
            return batch["inputs"], batch["targets"]
        if isinstance(batch, tuple | list) and len(batch) >= 2:
            return batch[0], batch[1]
        raise TypeError(
            f"{type(self).__name__} needs batches `(inputs, targets, ...)`, or dicts with those two keys, but got a "
            f"{type(batch).__name__}. Change the data set, or override `unpack`."
        )

    def groups(self, batch: Any) -> Tensor:
        targets, group = self.unpack(batch)[1], self.group
        if group == "agent":
            return torch.full((len(targets),), self.agent, device=self.device)
        try:
            found = targets if group == "label" else group(batch) if callable(group) else batch[group]
        except (IndexError, KeyError, TypeError) as error:
            raise ValueError(
                f"`group={group!r}` finds nothing in a batch. Use 'label', 'agent', a position or key that the data "
                "set's samples have, or a function of the batch."
            ) from error
        if not isinstance(found, Tensor) or found.is_floating_point() or found.shape != (len(targets),):
            raise ValueError(f"`group={group!r}` must give one integer per sample. Number the groups from 0.")
        return found.long()

    @override
    def validation_step(self, batch: Any, batch_idx: int, dataloader_idx: int = 0) -> None:
        known = dataloader_idx < len(self.splits)
        self._score(self.splits[dataloader_idx] if known else f"val{dataloader_idx}", batch)

    @override
    def test_step(self, batch: Any, batch_idx: int, dataloader_idx: int = 0) -> None:
        self._score(f"test{dataloader_idx or ''}", batch)

    @override
    def predict_step(self, batch: Any, batch_idx: int, dataloader_idx: int = 0) -> Any:
        return self(batch["inputs"] if isinstance(batch, Mapping) else batch[0] if isinstance(batch, list) else batch)

    def new_scores(self) -> Scores:
        return Scores()

    def _score(self, split: str, batch: Any) -> None:
        inputs, targets = self.unpack(batch)
        outputs = self.model(inputs)
        ungrouped = self.group is None or (self.group == "agent" and not self.batch_is_private)
        groups = None if ungrouped else self.groups(batch)
        self._scores.setdefault(split, self.new_scores()).update(
            outputs, targets, self.losses(outputs, targets), groups
        )

    @override
    def on_validation_epoch_end(self) -> None:
        self.on_test_epoch_end()
        agents = self.find_agents()
        if self.diagnose and agents and agents.started and not self.trainer.sanity_checking:
            self._log_agreed(self.diagnostics())

    @override
    def on_test_epoch_end(self) -> None:
        scores, self._scores = self._scores, {}
        team = getattr(self.trainer.strategy, "team", None)
        reports = team.gather(scores) if team else [scores]
        for split in sorted({split for report in reports for split in report}):
            merged = Scores.merge([report[split] for report in reports if split in report])
            self._log_agreed({f"{split}/{name}": value for name, value in merged.compute().items()})

    def _log_agreed(self, values: dict[str, float]) -> None:
        # Every process has the same values, so syncing changes nothing, but Lightning warns without it.
        self.log_dict(values, sync_dist=True, reduce_fx="max")


def required(name: str, count: int | None) -> int:
    """A count that has a default only because the optional `optimizer` comes before it."""
    if count is None:
        raise TypeError(f"The problem needs `{name}`. Pass it by name, as in `{name}=4`.")
    return count


def _cross_entropy(outputs: Tensor, targets: Tensor) -> Tensor:
    return F.cross_entropy(outputs, targets, reduction="none")
