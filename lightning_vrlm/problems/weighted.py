"""The objective of the ready problems that weight groups or samples."""

import math
from abc import abstractmethod
from collections.abc import Callable
from statistics import fmean
from typing import Any

import torch
from torch import Tensor, nn
from typing_extensions import override

from lightning_vrlm import prox, randomness
from lightning_vrlm.optim import AdaptiveVRLM
from lightning_vrlm.plugin.agent_strategy import gate_of
from lightning_vrlm.privacy.releases import Release
from lightning_vrlm.problems.losses import counted, is_built_in
from lightning_vrlm.problems.problem import Problem
from lightning_vrlm.problems.supervised import evaluating


class WeightedLoss(Problem):
    """The problem  min over x, max over y in a simplex of  Σ_k y_k L_k(x) − (μ/2) ‖y − centre‖² + g(x).

    Each example j falls in one entry k(j) of y, its slot. L_k is the mean loss of the N_k examples in slot k, over all
    agents. Agent i's estimate on a batch B is unbiased on any partition, for a model that treats examples
    independently:

        m (n_i / |B|) Σ_{j in B} y_{k(j)} ℓ_j / N_{k(j)} − (μ/2) ‖y − centre‖²

    Args:
        slots: The number of y's entries.
        mu: The weight μ of the term that keeps y near the centre.
        cap: An upper bound on each entry of y.
        **others: The arguments of `Problem`.

    Attributes:
        slot_sizes: Each N_k, or None if every slot holds one example.
        baseline: What is subtracted from each L_k, or None.
    """

    centre = 0.0
    slot_sizes: Tensor | None = None
    baseline: Tensor | None = None
    _level: float | None = None  # the constant that is taken off every loss. See `on_train_batch_start`.

    def __init__(
        self,
        model: nn.Module,
        optimizer: Callable[..., Any] | None,
        slots: int,
        *,
        mu: float,
        cap: float | None = None,
        **others: Any,
    ) -> None:
        super().__init__(model, optimizer, **others)
        if not 0 < mu < math.inf:
            raise ValueError(f"`mu` must be positive, so that the problem is strongly concave in y, not {mu}.")
        if slots < 1:
            raise ValueError(f"The dual needs at least one entry, not {slots}. Pass the number of samples or groups.")
        self.mu = mu
        self.y = nn.Parameter(torch.full((slots,), 1 / slots))
        self.h = prox.Simplex(cap)

    @abstractmethod
    def slots(self, batch: Any) -> Tensor:
        """Return the index of the entry of y that weights each example in the batch."""

    @override
    def objective(self, batch: Any) -> dict[str, Tensor]:
        _, targets, losses = self.evaluate(*self.unpack(batch))
        shifted = losses
        if self._level:
            kept = counted(self.loss, targets)
            shifted = losses - (self._level * kept if isinstance(kept, Tensor) else self._level)
        slots = self.slots(batch)
        scales = self._agent_scales[self.agent] / slots.shape[-1]  # m n_i / (|B| N_k) for each sample
        scales = scales if self.slot_sizes is None else scales / self.slot_sizes[slots]
        if self.sample_weights is not None:
            scales = scales * self.sample_weights.to(scales, non_blocking=True)
        value = (self.y[slots] * scales * shifted).sum() - self.mu / 2 * (self.y - self.centre).square().sum()
        if self.baseline is not None:
            value = value - self.y @ self.baseline
        return {"objective": value + self._level if self._level else value, "batch_loss": losses.detach().mean()}

    def best_response(self, means: Tensor) -> tuple[Tensor, Tensor]:
        """Return the y that maximises the objective at the mean losses L_k, and the objective's value there."""
        best = self.h((self.centre + means / self.mu)[None], 1.0)[0]
        return best, best @ means - self.mu / 2 * (best - self.centre).square().sum()

    @override
    def prepare_objective(self) -> None:
        super().prepare_objective()
        self._agent_scales = self.num_agents * self.y.new_tensor(self.shard_sizes)[:, None]

    @override
    def on_train_batch_start(self, batch: Any, batch_idx: int) -> None:
        """Now and then, lower the constant that the objective takes off every loss to the least that agent 0 has seen.

        On a simplex, a constant in the loss does not change the solution. But chance decides which slots a batch holds,
        so the constant would add noise to y's gradient and drown the slots' differences. torch's own losses have no
        such constant. Methods other than `AdaptiveVRLM` keep the paper's estimate.
        """
        step, gate = self.trainer.global_step, gate_of(self)
        due = step in (10, 20, 50) or step % 100 == 0
        if (
            not due
            or is_built_in(self.loss)
            or not gate.allows(Release.OBJECTIVE)
            or not isinstance(self.trainer.optimizers[0], AdaptiveVRLM)
        ):
            return
        with gate.together():
            lowest = sorted(self._losses_of(batch[0]))[: gate.least(Release.OBJECTIVE)] if gate.leader else []
        least = gate.tell(Release.OBJECTIVE, fmean(lowest) if lowest else None, len(lowest))[0]
        if least is not None and math.isfinite(least):
            self._level = least if self._level is None else min(self._level, least)

    def _losses_of(self, batch: Any) -> list[float]:
        with evaluating(self), randomness.preserved(self.device), self.trainer.precision_plugin.forward_context():
            randomness.reseed(self.trainer.global_step, self.device)
            _, targets, losses = self.evaluate(*self.unpack(batch))
            return losses[counted(self.loss, targets)].tolist()

    @override
    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        if self._level is not None:
            checkpoint["loss_level"] = self._level

    @override
    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        self._level = checkpoint.get("loss_level")

    @override
    def shared_settings(self) -> dict[str, Any]:
        return {"problem": type(self).__name__, "mu": float(self.mu)}
