"""The objective that all ready problems share."""

import math
from abc import abstractmethod
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import torch
from torch import Tensor, nn
from typing_extensions import override

from lightning_vrlm import prox
from lightning_vrlm.network.placement import Placement
from lightning_vrlm.network.team import Team
from lightning_vrlm.plugin.module import MinimaxModule
from lightning_vrlm.problems import calling
from lightning_vrlm.problems.losses import Loss, TargetRange, cross_entropy, per_sample

Group = str | int | Callable[[Any], Tensor]


class WeightedLoss(MinimaxModule):
    """min over x, max over y in a simplex of  Σ_k y_k L_k(x) − (μ/2) ‖y − centre‖² + l1 ‖x‖₁.

    Each sample j falls in one slot k(j) of y, and L_k is the mean loss of the N_k samples in slot k, over all agents.
    Agent i's estimate on a batch B is unbiased on any partition, for a model that treats samples independently:

        m (n_i / |B|) Σ_{j in B} y_{k(j)} ℓ_j / N_{k(j)} − (μ/2) ‖y − centre‖²

    A batch is `(inputs, targets, ...)`, a dict with those two keys, or a tokenizer's dict with `labels`.
    """

    centre = 0.0
    slot_sizes: Tensor | None = None
    baseline: Tensor | None = None  # subtracted from each L_k

    def __init__(
        self,
        model: nn.Module,
        slots: int,
        mu: float,
        l1: float,
        loss: Loss | None,
        group: Group | None,
        cap: float | None,
    ) -> None:
        super().__init__()
        if not 0 < mu < math.inf:
            raise ValueError(f"`mu` must be positive, so that the problem is strongly concave in y, not {mu}.")
        if slots < 1:
            raise ValueError(f"The dual needs at least one entry, not {slots}. Pass the number of samples or groups.")
        self.model, self.mu, self.group = model, mu, group
        self.loss: Loss = loss or cross_entropy
        self._targets = TargetRange()
        self.y = nn.Parameter(torch.full((slots,), 1 / slots))
        self.g: prox.Prox = prox.L1(l1)
        self.h: prox.Prox = prox.Simplex(cap)

    @abstractmethod
    def slots(self, batch: Any) -> Tensor:
        """The entry of y that weights each sample."""

    @override
    def forward(self, inputs: Any) -> Any:
        return calling.call(self.model, inputs)

    def losses(self, outputs: Any, targets: Any) -> Tensor:
        if self.loss is cross_entropy:
            self._targets.check(outputs, targets)
        return per_sample(self.loss, outputs, targets)

    @override
    def objective(self, batch: Any) -> dict[str, Tensor]:
        losses = self.losses(*self.outputs(*self.unpack(batch)))
        slots = self.slots(batch)
        scales = self.sample_scales(self.agent, slots)
        if self.sample_weights is not None:
            scales = scales * self.sample_weights.to(scales, non_blocking=True)
        value = (self.y[slots] * scales * losses).sum() - self.mu / 2 * (self.y - self.centre).square().sum()
        if self.baseline is not None:
            value = value - self.y @ self.baseline
        return {"objective": value, "batch_loss": losses.detach().mean()}

    def sample_scales(self, agents: int | slice, slots: Tensor) -> Tensor:
        """m n_i / (|B| N_k) for each sample, given one agent and its slots, or a row of slots for each of several."""
        scales = self._agent_scales[agents] / slots.shape[-1]
        return scales if self.slot_sizes is None else scales / self.slot_sizes[slots]

    @override
    def prepare_objective(self) -> None:
        self._targets = TargetRange()
        self._agent_scales = self.num_agents * self.y.new_tensor(self.shard_sizes)[:, None]

    @override
    def refresh_objective(self) -> None:
        self.prepare_objective()

    @override
    def shared_settings(self) -> dict[str, Any]:
        return {"problem": type(self).__name__, "mu": float(self.mu)}

    def checked_batches(self) -> Iterator[Any]:
        """`local_batches`, noting what the targets are like, which the default loss holds against the outputs."""
        for batch in self.local_batches():
            self._targets.note(self.unpack(batch)[1])
            yield batch

    def unpack(self, batch: Any) -> tuple[Any, Any]:
        """A batch's inputs and targets."""
        if (found := calling.unpack(batch, calling.hugging_face_core(self.model), self.group)) is None:
            kind = f"the keys {list(batch)}" if isinstance(batch, Mapping) else f"a {type(batch).__name__}"
            raise TypeError(
                f"{type(self).__name__} needs batches `(inputs, targets, ...)`, dicts with those two keys, or a "
                f"tokenizer's dicts with `labels`, but got {kind}. Change the data set, or override `unpack`."
            )
        return found

    def outputs(self, inputs: Any, targets: Any) -> tuple[Any, Any]:
        """What the loss compares. Only a loss function of the user's own gets a model's whole output object."""
        outputs, core = calling.call(self.model, inputs), calling.hugging_face_core(self.model)
        plain = self.loss is cross_entropy or type(self.loss).__module__.startswith("torch.")
        if type(self).losses is WeightedLoss.losses and (plain or isinstance(inputs, calling.Keywords)):
            return calling.logits(outputs, targets, core)
        return outputs, targets

    def groups(self, batch: Any) -> Tensor:
        targets, group = self.unpack(batch)[1], self.group
        if group == 2 and isinstance(batch, Mapping) and 2 not in batch:
            group = "group"
        if group == "agent":
            return torch.arange(self.num_agents, device=self.device)[self.agent].expand(len(targets))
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


def team_of(module: MinimaxModule) -> Team:
    """The strategy's, or for a plain Trainer that only evaluates, its own processes."""
    trainer = module.trainer
    placement = Placement(trainer.world_size, trainer.world_size, trainer.global_rank)
    return getattr(trainer.strategy, "team", None) or Team(placement, trainer.strategy.root_device)
