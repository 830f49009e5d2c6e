"""What a model's outputs mean, which decides how they are scored."""

from typing import Any, Literal, get_args

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from lightning_vrlm.problems.losses import Loss, cross_entropy, is_label_column, labelled

Task = Literal["multiclass", "binary", "probability", "regression"]

_TASKS: dict[Task, tuple[Any, ...]] = {
    "multiclass": (nn.CrossEntropyLoss, F.cross_entropy, nn.NLLLoss, F.nll_loss, nn.MultiMarginLoss),
    "binary": (
        nn.BCEWithLogitsLoss,
        F.binary_cross_entropy_with_logits,
        nn.MultiLabelSoftMarginLoss,
        nn.SoftMarginLoss,
    ),
    "probability": (nn.BCELoss, F.binary_cross_entropy),
    "regression": (
        nn.MSELoss,
        F.mse_loss,
        nn.L1Loss,
        F.l1_loss,
        nn.HuberLoss,
        F.huber_loss,
        nn.SmoothL1Loss,
        F.smooth_l1_loss,
        nn.PoissonNLLLoss,
    ),
}
HOW_TO_NAME = (
    'Pass `task="binary"` if they are logits, `task="probability"` if they are the chances of class 1, or '
    '`task="regression"` if they estimate the targets.'
)


def require_known(task: Any) -> None:
    if task not in (None, *get_args(Task)):
        raise ValueError(f"`task` must be one of {', '.join(map(repr, get_args(Task)))}, not {task!r}.")


def require_logits(model: nn.Module, task: Task | None) -> None:
    """For the default loss, raise if the task or the model's last layer says that the outputs are something else."""
    while isinstance(model, nn.Sequential):
        model = next((layer for layer in reversed(model) if not isinstance(layer, nn.Flatten)), nn.Identity())
    if task in ("probability", "regression"):
        cause, loss = f"`task={task!r}`", "BCELoss" if task == "probability" else "MSELoss"
        raise ValueError(f"The default loss takes logits. With {cause}, pass `loss=torch.nn.{loss}(reduction='none')`.")
    if isinstance(model, nn.Sigmoid | nn.Softmax):
        raise ValueError(
            f"The default loss takes logits, but the model ends in a {type(model).__name__}. Remove that layer, or "
            "pass a `loss` that takes its outputs, such as `torch.nn.BCELoss(reduction='none')` after a sigmoid."
        )


def task_of(loss: Loss, outputs: Any, targets: Any) -> Task | None:
    """Return the task that the loss or the shapes show, or None if they do not."""
    if not isinstance(outputs, Tensor) or not isinstance(targets, Tensor):
        return None
    by_class = outputs.ndim > 1 and outputs.shape[1] > 1
    if loss is cross_entropy:
        return "multiclass" if by_class else "binary"
    function = getattr(loss, "func", loss)
    for task, known in _TASKS.items():
        if function in known or not set(type(function).__mro__).isdisjoint(known):
            return task
    indices = not targets.is_floating_point() and outputs.numel() > targets.numel()
    return "multiclass" if indices and outputs.ndim > 1 else None


def is_rate(loss: Loss) -> bool:
    """Whether the outputs are the logarithms of what they estimate."""
    return isinstance(loss, nn.PoissonNLLLoss) and loss.log_input


def for_scoring(task: Task | None, loss: Loss, outputs: Any, targets: Any) -> tuple[Any, Any]:
    """Return the outputs and targets in the form that `Scores.update` takes.

    A classifier's scores get the classes on axis 1, and its targets become class numbers with −100 for padding. Several
    yes-or-no decisions for each example become positions with two classes. A regression's tensors stay as they are,
    except that log rates become rates.
    """
    if not isinstance(outputs, Tensor) or not isinstance(targets, Tensor):
        return outputs, targets
    if task in (None, "regression"):
        estimates = outputs.exp() if is_rate(loss) else outputs
        return estimates, targets
    outputs, targets = outputs.cpu(), targets.cpu()  # They are scored there, in float64, which MPS lacks.
    known = labelled(loss, targets)
    if task != "multiclass" and outputs.numel() == targets.numel():
        known &= targets.double().abs() <= 1  # A loss of the user's own may mask labels by any other number.
        if (targets.double() == -1).logical_and(known).any() and (targets == 0).any():
            raise ValueError("The labels hold both −1 and 0, so −1 may be a class or a gap. Mark gaps by −100.")
        margins = outputs.double().logit(1e-12) if task == "probability" else outputs
        shape = (len(targets), -1) if targets.numel() > len(targets) else (-1,)
        classes = (targets > 0.5).long().masked_fill(~known, -100).reshape(shape)
        return torch.stack([torch.zeros_like(margins), margins], -1).reshape(*shape, 2).movedim(-1, 1), classes
    if task == "multiclass" and outputs.ndim > 1:
        if outputs.shape == targets.shape and outputs.shape[1] > 1:  # Each class's chance is the target.
            return outputs, targets.float().argmax(1)
        classes = targets.long().masked_fill(~known, -100)
        classes = classes[:, 0] if is_label_column(outputs, classes) else classes
        for scores in (outputs, outputs.movedim(-1, 1)):
            if scores[:, 0].shape == classes.shape and scores.shape[1] > 1:
                return scores, classes.masked_fill(classes >= scores.shape[1], -100)
    wanted = "an output for each class" if task == "multiclass" else "one output for each target"
    raise ValueError(
        f"`task={task!r}` needs {wanted}, but the outputs have shape {tuple(outputs.shape)} and the targets "
        f"{tuple(targets.shape)}. Name the task that fits."
    )
