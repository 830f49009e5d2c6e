"""Reproducing a `transformers` model's own loss from its logits, with one value for each example.

The model returns only the batch's mean loss, but the ready problems weight each example's. So the first batch with a
label shows how the model computes it, and the result is compared with the model's `.loss`.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from lightning_vrlm.problems import calling
from lightning_vrlm.problems.losses import Loss, cross_entropy, labelled, per_sample

_UNFIT = (RuntimeError, ValueError, IndexError, TypeError)  # what a loss raises about shapes and types


@dataclass(frozen=True)
class Reading:
    """How to compute a model's own loss from its logits and the labels.

    Attributes:
        loss: The model's loss function, with one value for each example or position.
        shifted: Whether each position predicts the next position's label.
        balancing: The weight of a mixture of experts' balancing loss.
    """

    loss: Loss = cross_entropy
    shifted: bool = False
    balancing: float = 0.0

    def apply(self, outputs: Any, targets: Any) -> tuple[Any, Any, Tensor | None]:
        """Return the logits with the classes on axis 1, their targets, and the term added to every example's loss."""
        if (logits := field(outputs, "logits")) is None:
            return outputs, targets, None
        logits = logits.to(torch.promote_types(logits.dtype, torch.float32))
        if self.shifted:  # A tuned prompt's positions come first, and have no labels.
            logits, targets = logits[:, :-1], F.pad(targets, (logits.shape[1] - targets.shape[1], 0), value=-100)[:, 1:]
        if logits.ndim == 3 and targets.shape == logits.shape[:2]:
            logits = logits.movedim(-1, 1)
        elif logits.ndim == 4 and targets.ndim == 3 and logits.shape[2:] != targets.shape[1:]:
            logits = F.interpolate(logits, targets.shape[1:], mode="bilinear")
        if isinstance(self.loss, nn.MSELoss):
            targets = targets.to(logits)
        balance = field(outputs, "aux_loss") if self.balancing else None
        return logits, targets, None if balance is None else self.balancing * balance


def field(outputs: Any, name: str) -> Any:
    return outputs.get(name) if isinstance(outputs, Mapping) else getattr(outputs, name, None)


def find_reading(model: nn.Module, inputs: Any, targets: Tensor, check: bool) -> Reading:
    """Find the `Reading` from a batch that has a label. With `check`, raise unless it gives the model's own loss."""
    core, plain = calling.hugging_face_part(model), calling.call(model, inputs)
    if (logits := field(plain, "logits")) is None:
        if isinstance(plain, Tensor) or calling.hugging_face_core(model) is None:
            return Reading()
        raise TypeError(
            f"{type(core).__name__} returns no logits. Load the model with a head, as "
            "`AutoModelForSequenceClassification` does."
        )
    by_token = logits.ndim == 3 and targets.ndim == 2 and not targets.is_floating_point()
    outputs = _with_labels(model, inputs, targets) if check or by_token else None
    own = field(outputs, "loss")
    if own is None and by_token and check:
        raise ValueError(
            f"{type(model).__name__} gives no loss for the labels of shape {tuple(targets.shape)}, so it is unknown "
            "which position predicts which label. Let its `forward` take `labels` and return the `loss`, or return a "
            "plain tensor of logits with the classes on axis 1 that lines up with the labels."
        )
    config = core.config.get_text_config()
    balancing = getattr(config, "router_aux_loss_coef", getattr(config, "aux_loss_coef", 0.0))
    shifted = by_token and own is not None and _shifts(model, inputs, targets, logits)
    reading = Reading(_loss_of(core.config, logits, own is not None), shifted, balancing)
    if check and own is not None:
        _require_same(reading, outputs, targets, type(core).__name__)
    return reading


def _with_labels(model: nn.Module, inputs: Any, labels: Tensor) -> Any:
    """Return the model's outputs when it is given the labels, or None if it does not take them."""
    try:
        if isinstance(inputs, calling.Keywords):
            return model(**{**inputs, "labels": labels})
        return model(inputs, labels=labels)
    except _UNFIT:
        return None


def _shifts(model: nn.Module, inputs: Any, targets: Tensor, logits: Tensor) -> bool:
    """Whether the model shifts its labels, as a causal language model does.

    Such a model has no prediction for the first label, and so no loss if that is the only one.
    """
    if logits.shape[1] != targets.shape[1]:
        return logits.shape[1] > targets.shape[1] and hasattr(model, "prompt_encoder")
    only_first = F.pad(torch.zeros_like(targets[:, :1]), (0, targets.shape[1] - 1), value=-100)
    loss = field(_with_labels(model, inputs, only_first), "loss")
    return loss is not None and not bool(loss.mean() > 0)


def _loss_of(config: Any, logits: Tensor, has_loss: bool) -> Loss:
    """Return the loss that the config names. A model built without a `problem_type` has set one on seeing labels."""
    kind = getattr(config, "problem_type", None) if has_loss and logits.ndim == 2 else None
    if kind == "regression":
        return nn.MSELoss(reduction="none")
    if kind == "multi_label_classification":
        return nn.BCEWithLogitsLoss(reduction="none")
    if logits.ndim == 4 and logits.shape[1] > 1 and hasattr(config, "semantic_loss_ignore_index"):
        return nn.CrossEntropyLoss(ignore_index=config.semantic_loss_ignore_index, reduction="none")
    return cross_entropy


def _require_same(reading: Reading, outputs: Any, targets: Tensor, name: str) -> None:
    """Raise unless the reading gives the model's own loss on these outputs, up to rounding."""
    loss = field(outputs, "loss")
    own, tolerance = float(loss.mean()), max(1e-4, 4 * torch.finfo(loss.dtype).eps)
    try:
        logits, targets, balance = reading.apply(outputs, targets)
        counts = labelled(reading.loss, targets).reshape(len(targets), -1).sum(1)
        mean = (per_sample(reading.loss, logits, targets) * counts).sum() / counts.sum()
        ours = float(mean if balance is None else mean + balance)
    except _UNFIT:
        ours = math.nan
    if math.isfinite(own) and not math.isclose(ours, own, rel_tol=tolerance, abs_tol=1e-6):
        found = "do not fit its labels" if math.isnan(ours) else f"give {ours:.6g}"
        raise ValueError(
            f"{name}'s own loss on the first batch is {own:.6g}, but its logits {found} under the usual loss. So it "
            "computes something else, which cannot be divided among the samples. Pass `loss=`, a function of the "
            "logits and the labels that gives one loss for each sample."
        )
