"""From a batch to a model's outputs, its losses and its samples' groups."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor, nn
from typing_extensions import override

from lightning_vrlm import randomness
from lightning_vrlm.agents.looped import evaluation_mode
from lightning_vrlm.plugin.module import MinimaxModule
from lightning_vrlm.plugin.privacy import PrivateRun
from lightning_vrlm.problems import calling
from lightning_vrlm.problems.losses import Loss, TargetRange, counted, cross_entropy, per_sample
from lightning_vrlm.problems.own_loss import Reading, find_reading

Group = str | int | Callable[[Any], Tensor]


class Supervised(MinimaxModule):
    """The part of a ready problem that reads a batch, calls the model and computes each example's loss.

    A batch is `(inputs, targets, ...)`, a dict with those two keys, or a tokenizer's dict with `labels`.
    """

    def __init__(self, model: nn.Module, loss: Loss | None, group: Group | None) -> None:
        super().__init__()
        self.model, self.group = model, group
        self.loss: Loss = loss or cross_entropy
        self._targets = TargetRange()
        self._default_loss = loss is None
        # For a `transformers` model it is None until a batch has shown how the model computes its loss.
        self._reading = Reading() if calling.hugging_face_part(model) is None else None

    @override
    def forward(self, inputs: Any) -> Any:
        return calling.call(self.model, inputs)

    def losses(self, outputs: Any, targets: Any) -> Tensor:
        """Return one loss for each example, given the model's outputs and the targets."""
        if self.loss is cross_entropy:
            self._targets.check(outputs, targets)
        return per_sample(self.loss, outputs, targets)

    @override
    def prepare_objective(self) -> None:
        self._targets = TargetRange()

    @override
    def refresh_objective(self) -> None:
        self.prepare_objective()

    def checked_batches(self) -> Iterator[Any]:
        """Yield `local_batches`, and note the targets' range for the check of the default loss.

        Unlike `local_batches` it works under differential privacy, where sums over the batches must go through an
        account.
        """
        for batch in self._require_fit().local_batches():
            inputs, targets = self.unpack(batch)
            self._learn_reading(inputs, targets)
            self._targets.note(targets)
            yield batch

    def unpack(self, batch: Any) -> tuple[Any, Any]:
        """Return a batch's inputs and targets. Override it for batches of another form."""
        if (found := calling.unpack(batch, calling.hugging_face_core(self.model), self.group)) is None:
            kind = f"the keys {list(batch)}" if isinstance(batch, Mapping) else f"a {type(batch).__name__}"
            raise TypeError(
                f"{type(self).__name__} needs batches `(inputs, targets, ...)`, dicts with those two keys, or a "
                f"tokenizer's dicts with `labels`, but got {kind}. Change the data set, or override `unpack`."
            )
        return found

    def evaluate(self, inputs: Any, targets: Any) -> tuple[Any, Any, Tensor]:
        """Call the model. Returns its outputs, the targets lined up with them, and each example's loss."""
        self._learn_reading(inputs, targets)
        outputs, added = calling.call(self.model, inputs), None
        if self._takes_logits(inputs):
            outputs, targets, added = (self._reading or Reading()).apply(outputs, targets)
        losses = self.losses(outputs, targets)
        return outputs, targets, losses if added is None else losses + added

    def _takes_logits(self, inputs: Any) -> bool:
        """Whether the loss gets the logits alone. Only a loss of the user's own may get the whole output object."""
        plain = self.loss is cross_entropy or type(self.loss).__module__.startswith("torch.")
        return type(self).losses is Supervised.losses and (plain or isinstance(inputs, calling.Keywords))

    def _learn_reading(self, inputs: Any, targets: Any) -> None:
        """Find out how a `transformers` model computes its loss, from the first batch that has a label."""
        if self._reading is not None:
            return
        if not self._takes_logits(inputs) or not isinstance(targets, Tensor):
            self._reading = Reading()
        elif len(targets[counted(self.loss, targets)]):
            with evaluating(self), randomness.preserved(self.device), self.trainer.precision_plugin.forward_context():
                self._reading = find_reading(self.model, inputs, targets, check=self._default_loss)
            self.loss = self._reading.loss if self._default_loss else self.loss

    def groups(self, batch: Any) -> Tensor:
        """Return the group of each example in the batch."""
        targets, group = self.unpack(batch)[1], self.group
        if group == 2 and isinstance(batch, Mapping) and 2 not in batch:
            group = "group"
        if group == "agent":
            return torch.arange(self.num_agents, device=self.device)[self.agent].expand(len(targets))
        try:
            if group == "label":
                found = targets
            elif callable(group):
                found = group(batch)
            else:
                found = batch[group]
        except (IndexError, KeyError, TypeError) as error:
            raise ValueError(
                f"`group={group!r}` finds nothing in a batch. Use 'label', 'agent', a position or key that the data "
                "set's samples have, or a function of the batch."
            ) from error
        if not isinstance(found, Tensor) or found.is_floating_point() or found.shape != (len(targets),):
            raise ValueError(f"`group={group!r}` must give one integer per sample. Number the groups from 0.")
        return found.long()

    def numbered_groups(self, batch: Any, count: int) -> Tensor:
        """Return `groups(batch)`, and raise unless they lie between 0 and `count` − 1."""
        groups = self.groups(batch)
        if groups.min() < 0 or groups.max() >= count:
            raise ValueError(
                f"Agent {self.agent} has groups from {int(groups.min())} to {int(groups.max())}, but "
                f"`num_groups` is {count}. Number the groups from 0 to {count - 1}, or raise `num_groups`."
            )
        return groups


@contextmanager
def evaluating(module: MinimaxModule) -> Iterator[None]:
    """Put the module on the strategy's device, in evaluation mode and without gradients.

    It leaves the inference mode of a standalone `validate`, so that the block can enable gradients.
    """
    home = module.device  # After `fit`, Lightning has moved the module to the CPU.
    module.to(module.trainer.strategy.root_device)
    try:
        with evaluation_mode(module), torch.inference_mode(False), torch.no_grad():
            yield
    finally:
        module.to(home)


def private_run(module: MinimaxModule) -> PrivateRun | None:
    """Return the fit's `PrivateRun`, or None without differential privacy."""
    fit = getattr(module.trainer.strategy, "current_fit", None)
    return fit.rows if fit and isinstance(fit.rows, PrivateRun) else None
