"""The options of the Trainer and the strategy that shape a training step."""

from lightning.pytorch import Trainer
from torch import Tensor


class StepOptions:
    """Holds those options, and takes clipping and accumulation over from the Trainer for a `MinimaxModule`.

    Lightning refuses both under manual optimization. So they are switched off on the Trainer until `give_back`, and the
    method's step carries them out.

    Args:
        take_over: Whether to take them over.

    Attributes:
        accumulation: The user's `accumulate_grad_batches`.
        clipping: The user's `gradient_clip_val`.
        batches_per_step: The mini-batches that each agent draws for one batch of the Trainer.
        clip_: Bounds each agent's primal direction in place, or is None if there is no clipping to take over.
    """

    def __init__(
        self, trainer: Trainer, take_over: bool, batch_agents: bool | None, track_gradients: bool, pool_batch_norm: bool
    ) -> None:
        self._trainer, self._taken = trainer, take_over
        self.batch_agents = batch_agents
        self.track_gradients, self.pool_batch_norm = track_gradients, pool_batch_norm
        self.batches_per_step, self._limit = 1, None
        self.accumulation, self.clipping = trainer.accumulate_grad_batches, trainer.gradient_clip_val
        if take_over:
            self.batches_per_step, self._limit = trainer.accumulate_grad_batches, trainer.gradient_clip_val
            trainer.accumulate_grad_batches, trainer.gradient_clip_val = 1, None
        self.clip_ = self._clip_ if self._limit else None

    def give_back(self) -> None:
        """Restore the Trainer's own settings."""
        if self._taken:
            self._trainer.accumulate_grad_batches, self._trainer.gradient_clip_val = self.batches_per_step, self._limit

    def _clip_(self, direction: Tensor) -> Tensor:
        """Bound each agent's primal step direction. Clipping its local gradients would move the fixed point."""
        assert self._limit is not None
        if self._trainer.gradient_clip_algorithm == "value":
            return direction.clamp_(-self._limit, self._limit)
        return direction.mul_((self._limit / direction.norm(dim=1, keepdim=True)).clamp(max=1))
