"""The paper's measures of a run, computed one mini-batch at a time on the data that each process holds."""

from collections.abc import Iterator, Sequence

import torch
from torch import Tensor, nn

from lightning_vrlm.agents.looped import differentiate, without_cudnn
from lightning_vrlm.agents.private import unshared
from lightning_vrlm.buckets import grouped, with_memory_released
from lightning_vrlm.plugin.agent_strategy import gate_of
from lightning_vrlm.privacy.releases import Release
from lightning_vrlm.problems.losses import counted
from lightning_vrlm.problems.scores import Names, is_classification
from lightning_vrlm.problems.supervised import evaluating
from lightning_vrlm.problems.weighted import WeightedLoss

_PIECE = 2**18  # The parameters are handled in pieces of this many entries, since each is copied in float64.


def measure(problem: WeightedLoss, names: Names) -> dict[str, float]:
    """Return the measures that `Reweighting.diagnostics` lists. The module must hold the average. A collective."""
    gate = gate_of(problem)
    left_out = {problem.y, *unshared(problem.trainer.optimizers)}
    primal = [parameter for parameter in problem.parameters() if parameter.requires_grad and parameter not in left_out]
    consensus = problem.consensus()
    penalty = sum(float(problem.g.value(x.cpu().double()[None])) for x in _pieces(primal))
    with evaluating(problem):
        sums, samples, class_weights = _loss_sums(problem)
        sizes = 1 if problem.slot_sizes is None else problem.slot_sizes.to(sums.device)
        means = sums / sizes - (0 if problem.baseline is None else problem.baseline.to(sums))
        best, value = problem.best_response(means)
        weights = (best / sizes).to(problem.y.dtype).to(problem.device)
        gradients = _gradient(problem, primal, weights) if gate.allows(Release.FULL_GRADIENT) else None
    found = {"train/loss": float(sums.sum()) / max(samples, 1), "train/primal_objective": float(value) + penalty}
    if gradients is not None:
        residual = 0.0
        for piece, own in zip(_pieces(primal), _pieces(gradients), strict=True):
            gradient = gate.total(Release.FULL_GRADIENT, own[None], problem.shard_sizes[problem.agent])[None]
            x = piece.to(gradient.device).double()[None]
            residual += float((x - problem.g(x - gradient, 1.0)).square().sum())
        found["stationarity"] = residual + consensus["consensus/primal"] + consensus["consensus/dual"]
    return found | consensus | _dual_weights(problem, class_weights, names)


def _pieces(tensors: Sequence[Tensor]) -> Iterator[Tensor]:
    """Yield all entries in vectors of a bounded length, which a ready problem's entrywise g can take one by one."""
    parts = (part for tensor in tensors for part in tensor.detach().flatten().split(_PIECE))
    return (torch.cat(bucket) for bucket in with_memory_released(grouped(parts, Tensor.numel, _PIECE)))


def _loss_sums(problem: WeightedLoss) -> tuple[Tensor, int, Tensor | None]:
    """Return the summed loss for each entry of y, the number of labelled examples, and y's weight on each class.

    The last is None unless the model is a classifier.
    """
    gate = gate_of(problem)
    sums, by_class = torch.zeros(len(problem.y), dtype=torch.float64, device="cpu"), None
    samples = 0
    for batch in problem.local_batches():
        inputs, targets = problem.unpack(batch)
        slots = problem.slots(batch)
        with problem.trainer.precision_plugin.forward_context():
            outputs, targets, losses = problem.evaluate(inputs, targets)
            sums.index_add_(0, slots.cpu(), losses.cpu().double())
        kept = counted(problem.loss, targets)
        slots = slots[kept]
        samples += len(slots)
        # Between sites, the classes' weights would reveal over time how many examples of each class a group has.
        if is_classification(outputs, targets) and (problem.group == "label" or not gate.apart):
            weights = problem.y[slots] / (1 if problem.slot_sizes is None else problem.slot_sizes[slots])
            part = targets[kept].cpu().bincount(weights.cpu().double(), minlength=outputs.shape[1])
            by_class = part if by_class is None else by_class + part

    def total(values: Tensor) -> Tensor:
        """Sum over the processes. The problem has checked before training that each group has enough examples."""
        return gate.total(Release.TRAINING_LOSS, values[None], samples)

    return total(sums), int(total(sums.new_tensor(samples))), None if by_class is None else total(by_class)


def _gradient(problem: WeightedLoss, primal: Sequence[Tensor], weights: Tensor) -> list[Tensor]:
    """Return this process's part of the gradient in x of Σ_j weights[k(j)] ℓ_j."""
    total = [torch.zeros_like(parameter) for parameter in primal]
    if not primal:
        return total
    batch_norms = nn.BatchNorm1d | nn.BatchNorm2d | nn.BatchNorm3d
    independent = not any(isinstance(layer, batch_norms) for layer in problem.model.modules())
    for batch in problem.local_batches():
        inputs, targets = problem.unpack(batch)
        own = weights[problem.slots(batch)]
        if not own.any():
            continue
        if independent and isinstance(inputs, Tensor) and not own.all():  # y* often rests on a few samples.
            inputs, targets, own = inputs[own > 0], targets[own > 0], own[own > 0]
        with torch.enable_grad(), without_cudnn():
            with problem.trainer.precision_plugin.forward_context():
                value = (own * problem.evaluate(inputs, targets)[2]).sum()
            differentiate(value, primal, onto=total)
    return total


def _dual_weights(problem: WeightedLoss, by_class: Tensor | None, names: Names) -> dict[str, float]:
    families = {"class": by_class}
    if problem.slot_sizes is not None and problem.group != "label":
        families["group"] = problem.y
    return {
        f"dual/{family}_weight/{names.of(family, index)}": weight
        for family, weights in families.items()
        if weights is not None
        for index, weight in enumerate(weights.tolist())
    }
