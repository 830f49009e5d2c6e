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
    """Return a mask of the targets that count. Integer padding is the loss's `ignore_index`, or else −100."""
    ignored = getattr(loss, "ignore_index", getattr(loss, "keywords", {}).get("ignore_index", -100))
    if targets.is_floating_point() or targets.dtype == torch.bool or (ignored < 0 and not targets.is_signed()):
        return torch.ones_like(targets, dtype=torch.bool)
    return targets != ignored


def counted(loss: Loss, targets: Any) -> Tensor | slice:
    """Return an index that picks the examples with at least one label."""
    return labelled(loss, targets).reshape(len(targets), -1).any(1) if isinstance(targets, Tensor) else slice(None)


def per_sample(loss: Loss, outputs: Any, targets: Any) -> Tensor:
    """Return one loss per example. A loss per position is averaged over each example's labelled positions."""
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
    """Whether the loss is the default one, or comes from torch."""
    function = getattr(loss, "func", loss)
    return loss is cross_entropy or str(getattr(function, "__module__", "")).startswith("torch.")


def _matched(loss: Loss, outputs: Tensor, targets: Tensor) -> tuple[Tensor, Tensor]:
    """Drop a last axis of 1 that only one side has, since a column against a vector would broadcast to a matrix."""
    if outputs.shape == (*targets.shape, 1):
        if targets.ndim == 1 or loss is not cross_entropy:
            return outputs[..., 0], targets
        return outputs.movedim(-1, 1), targets  # The default loss reads axis 1 as the classes.
    if targets.shape == (*outputs.shape, 1):
        return outputs, targets[..., 0]
    if loss is cross_entropy and is_label_column(outputs, targets):
        return outputs, targets[:, 0]
    return outputs, targets


def is_label_column(outputs: Tensor, targets: Tensor) -> bool:
    """Whether the targets have an axis of size 1 where the outputs have their classes."""
    return outputs.ndim > 1 and targets.shape == (len(outputs), 1, *outputs.shape[2:]) and outputs.shape[1] > 1


class TargetRange:
    """The range of the targets seen so far, so that a step can check the default loss without reading its tensors."""

    low, high, rows_sum_to_one = 0.0, 1.0, True

    def note(self, targets: Any) -> None:
        if not isinstance(targets, Tensor):
            return
        known = targets[labelled(cross_entropy, targets)].cpu().double()
        if len(known):
            self.low, self.high = min(self.low, float(known.min())), max(self.high, float(known.max()))
            self.rows_sum_to_one &= targets.ndim == 1 or bool(((targets.sum(1) - 1).abs() < 0.02).all())

    def check(self, outputs: Any, targets: Any) -> None:
        """Raise if the targets are neither classes nor probabilities, as the default loss needs them to be."""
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
