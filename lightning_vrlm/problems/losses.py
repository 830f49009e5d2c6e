"""From a model's outputs and the targets to one loss per sample."""

from collections.abc import Callable
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

Loss = Callable[[Any, Any], Tensor]


def cross_entropy(outputs: Tensor, targets: Tensor) -> Tensor:
    """The default loss. A single logit stands for class 1 against class 0."""
    if outputs.ndim > 1 and outputs.shape[1] > 1:
        return F.cross_entropy(outputs, targets, reduction="none")
    losses = F.binary_cross_entropy_with_logits(outputs.view(targets.shape), targets.to(outputs), reduction="none")
    return losses * labelled(cross_entropy, targets)


def labelled(loss: Loss, targets: Tensor) -> Tensor:
    """Which targets count. Integer ones are padding where they equal the loss's `ignore_index`, or else −100."""
    ignored = getattr(loss, "ignore_index", getattr(loss, "keywords", {}).get("ignore_index", -100))
    if targets.is_floating_point() or targets.dtype == torch.bool or (ignored < 0 and not targets.is_signed()):
        return torch.ones_like(targets, dtype=torch.bool)
    return targets != ignored


def counted(loss: Loss, targets: Any) -> Tensor | slice:
    """Picks the samples that have any label."""
    return labelled(loss, targets).reshape(len(targets), -1).any(1) if isinstance(targets, Tensor) else slice(None)


def per_sample(loss: Loss, outputs: Any, targets: Any) -> Tensor:
    """A loss with one value per position is averaged over each sample's labelled positions."""
    if isinstance(outputs, Tensor) and isinstance(targets, Tensor):
        # A user's own loss may expect the extra axis, so it gets the tensors as they are, unless it then broadcasts.
        matched = _matched(loss, outputs, targets)
        column = targets.ndim == 1 and outputs.shape == (len(targets), 1)
        losses = loss(*matched) if column or is_built_in(loss) else loss(outputs, targets)
        if losses.numel() > max(outputs.numel(), targets.numel()):
            losses = loss(*matched)
        targets = targets if losses.shape == targets.shape else matched[1]
    else:
        losses = loss(outputs, targets)
    if losses.shape[:1] != (len(targets),):
        raise ValueError(
            f"`loss` must return one value per sample, {len(targets)} here, but its result has shape "
            f"{tuple(losses.shape)}. Use `reduction='none'`."
        )
    if losses.ndim == 1:
        return losses
    if getattr(targets, "shape", None) != losses.shape or targets.is_floating_point():
        return losses.flatten(1).mean(1)
    known = labelled(loss, targets).flatten(1)
    return torch.where(known, losses.flatten(1), 0).sum(1) / known.sum(1).clamp(min=1)


def is_built_in(loss: Loss) -> bool:
    function = getattr(loss, "func", loss)
    return loss is cross_entropy or str(getattr(function, "__module__", "")).startswith("torch.")


def _matched(loss: Loss, outputs: Tensor, targets: Tensor) -> tuple[Tensor, Tensor]:
    """Without a last axis of 1 on one side, since a column against a vector would broadcast to a matrix."""
    if outputs.shape == (*targets.shape, 1):
        return outputs[..., 0] if targets.ndim == 1 or loss is not cross_entropy else outputs.movedim(-1, 1), targets
    if targets.shape == (*outputs.shape, 1):
        return outputs, targets[..., 0]
    if loss is cross_entropy and is_label_column(outputs, targets):
        return outputs, targets[:, 0]
    return outputs, targets


def is_label_column(outputs: Tensor, targets: Tensor) -> bool:
    return outputs.ndim > 1 and targets.shape == (len(outputs), 1, *outputs.shape[2:]) and outputs.shape[1] > 1


class TargetRange:
    """What a pass has shown of the targets, so that a step can judge them by its outputs' shape alone."""

    low, high, rows_sum_to_one = 0.0, 1.0, True

    def note(self, targets: Any) -> None:
        if isinstance(targets, Tensor) and len(known := targets[labelled(cross_entropy, targets)].cpu().double()):
            self.low, self.high = min(self.low, float(known.min())), max(self.high, float(known.max()))
            self.rows_sum_to_one &= targets.ndim == 1 or bool(((targets.sum(1) - 1).abs() < 0.02).all())

    def check(self, outputs: Any, targets: Any) -> None:
        """Raise if they are no classes or chances, since the default loss would then train something else."""
        if not isinstance(outputs, Tensor) or not isinstance(targets, Tensor) or outputs.numel() != targets.numel():
            return
        if self.low < 0 or self.high > 1:
            raise ValueError(
                f"The default loss is the cross-entropy, but the model has one output per target, and the targets "
                f"reach {self.low if self.low < 0 else self.high:g}. For a regression, pass "
                "`loss=torch.nn.MSELoss(reduction='none')`. Number classes from 0, and give each an output if there "
                "are more than two."
            )
        if outputs.shape == targets.shape and outputs.ndim > 1 and outputs.shape[1] > 1 and not self.rows_sum_to_one:
            raise ValueError(
                "The default loss takes each row of targets as the classes' chances, but they do not sum to 1. For "
                "several labels per sample, pass `loss=torch.nn.BCEWithLogitsLoss(reduction='none')`."
            )
