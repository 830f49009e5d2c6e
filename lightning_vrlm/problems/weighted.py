"""The objective that all ready problems share."""

import math
from abc import abstractmethod
from collections.abc import Callable, Mapping
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn
from typing_extensions import override

from lightning_vrlm import prox
from lightning_vrlm.network.team import Team
from lightning_vrlm.plugin.module import MinimaxModule

Loss = Callable[[Any, Any], Tensor]
Group = str | int | Callable[[Any], Tensor]


class WeightedLoss(MinimaxModule):
    """min over x, max over y in a simplex of  Σ_k y_k L_k(x) − (μ/2) ‖y − centre‖² + l1 ‖x‖₁.

    Each sample j falls in one slot k(j) of y, and L_k is the mean loss of the N_k samples in slot k, over all agents.
    Agent i's estimate on a batch B is unbiased on any partition, for a model that treats samples independently:

        m (n_i / |B|) Σ_{j in B} y_{k(j)} ℓ_j / N_{k(j)} − (μ/2) ‖y − centre‖²

    A batch is `(inputs, targets, ...)`, or a dict with those two keys.
    """

    centre = 0.0
    slot_sizes: Tensor | None = None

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
        self.y = nn.Parameter(torch.full((slots,), 1 / slots))
        self.g, self.h = prox.L1(l1), prox.Simplex(cap)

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
        scales = self.sample_scales(self.agent, slots)
        value = (self.y[slots] * scales * losses).sum() - self.mu / 2 * (self.y - self.centre).square().sum()
        return {"objective": value, "batch_loss": losses.detach().mean()}

    def sample_scales(self, agents: int | slice, slots: Tensor) -> Tensor:
        """m n_i / (|B| N_k) for each sample, given one agent and its slots, or a row of slots for each of several."""
        scales = self._agent_scales[agents] / slots.shape[-1]
        return scales if self.slot_sizes is None else scales / self.slot_sizes[slots]

    @override
    def prepare_objective(self) -> None:
        self._agent_scales = self.num_agents * self.y.new_tensor(self.shard_sizes)[:, None]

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


def cross_entropy(outputs: Tensor, targets: Tensor) -> Tensor:
    return F.cross_entropy(outputs, targets, reduction="none")


def team_of(module: MinimaxModule) -> Team:
    strategy: Any = module.trainer.strategy
    return strategy.team
