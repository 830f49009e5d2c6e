"""The gradients of a ready problem around a plain multilayer perceptron, for many agents and points at once.

It gives what `objective` and autograd would, with far fewer calls. It also needs one product fewer: the first layer
has the same input at both points of a variance-reduced step, so its two weight gradients are formed as one.
"""

import platform
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from lightning_vrlm.agents.minimax import Shortcut
from lightning_vrlm.agents.parameter_views import ParameterViews
from lightning_vrlm.agents.queries import Gradients, Query, Terms
from lightning_vrlm.data.draws import Draws
from lightning_vrlm.problems.losses import cross_entropy
from lightning_vrlm.problems.weighted import WeightedLoss

_ELEMENTWISE = (nn.Identity, nn.Tanh, nn.ReLU, nn.GELU, nn.Sigmoid, nn.SiLU, nn.LeakyReLU)
_HOOKS = "_forward_hooks", "_forward_pre_hooks", "_backward_hooks", "_backward_pre_hooks"
_MOST_SAMPLES = 1024  # in one call, which bounds the memory for activations
_MOST_ENTRIES = 2**20  # of the model. It copies the weights and their gradients, and a large one would gain little.
_LEAST_FOR_ONEDNN = 2**22  # multiplications for one agent


def shortcut(problem: WeightedLoss) -> Shortcut | None:
    """For an optional `Flatten`, then `Linear` layers and activations, all trainable and with nothing hooked in."""
    model, kind = problem.model, type(problem)
    layers = list(model) if type(model) is nn.Sequential else [model]
    body = layers[1:] if layers and type(layers[0]) is nn.Flatten else layers
    parameters = [parameter for layer in layers for parameter in layer.parameters()]
    fits = (
        # A user's own loss may read the parameters or `agent`, and neither is set for a stack.
        all(
            getattr(kind, name) is getattr(WeightedLoss, name) for name in ("objective", "losses", "unpack", "evaluate")
        )
        and problem.loss is cross_entropy
        and bool(body)
        and sum(parameter.numel() for parameter in parameters) <= _MOST_ENTRIES
        and type(body[0]) is nn.Linear
        and all(type(layer) in (nn.Linear, *_ELEMENTWISE) and not getattr(layer, "inplace", 0) for layer in body)
        and not any(getattr(part, hooks, None) for part in (model, *layers, *problem.parameters()) for hooks in _HOOKS)
        and len(parameters) + 1 == len(list(problem.parameters()))  # nothing tied, and nothing beside y
        and all(parameter.requires_grad and parameter.dtype == problem.y.dtype for parameter in problem.parameters())
        and problem.trainer.precision in ("32-true", "64-true")
    )
    return partial(_Perceptron, problem, layers) if fits else None


class _Perceptron:
    def __init__(
        self, problem: WeightedLoss, layers: list[nn.Module], columns: ParameterViews, general: Gradients
    ) -> None:
        self._problem, self._columns, self._general = problem, columns, general
        self._flatten = layers[0] if isinstance(layers[0], nn.Flatten) else None
        self._first: Any = layers[bool(self._flatten)]
        self._rest = layers[1 + bool(self._flatten) :]
        self._later = [parameter for layer in self._rest for parameter in layer.parameters()]

    def describe(self) -> str:
        return "batched, by the ready problems' own path for perceptrons"

    def write(self, query: Query, draws: Draws) -> None:
        for part in draws.split(_MOST_SAMPLES):
            if part.stack is None or not self._fits(part.stack.batch):
                self._general.write(query, part)
                continue
            rows = query.rows(part)
            out = self._named(query.out, rows)
            if query.measure and len(query.terms) > 1:
                self._write(query.terms[:1], rows, part, out)
                query.note_size(list(out.values()))
            query.tally.add(rows, self._write(query.terms, rows, part, out))
            query.note_size(list(out.values()) if len(query.terms) == 1 else [])

    def _fits(self, batch: Any) -> bool:
        """The general way tells the user whose batch has another number of columns."""
        if not isinstance(inputs := self._problem.unpack(batch)[0], Tensor):
            return False
        inputs = inputs.flatten(0, 1)
        return (self._flatten(inputs) if self._flatten else inputs).shape[-1] == self._first.in_features

    def _named(self, point: Any, rows: slice) -> dict[Tensor, Tensor]:
        return dict(zip(self._columns.parameters, self._columns.views(point, rows), strict=True))

    def _write(self, terms: Terms, rows: slice, draws: Draws, out: dict[Tensor, Tensor]) -> dict[str, Tensor]:
        problem, first = self._problem, self._first
        inputs, targets, slots = self._stack(draws)
        factors = inputs.new_tensor([factor for factor, _ in terms]).view(-1, 1, 1)
        points = [self._named(point, rows) for _, point in terms]

        # Axis 0 runs over the points, and within each over the agents.
        flat = inputs.flatten(1, -2)
        hidden = flat.new_empty(len(points), *flat.shape[:2], first.out_features)
        for point, part in zip(points, hidden, strict=True):
            _multiply(flat, point[first.weight], point.get(first.bias), part)
        hidden = hidden.view(-1, *inputs.shape[1:-1], first.out_features).requires_grad_()
        later = {p: torch.cat([point[p] for point in points]).requires_grad_() for p in self._later}
        with torch.enable_grad():
            outputs = hidden
            for layer in self._rest:
                outputs = _linear(outputs, layer, later) if isinstance(layer, nn.Linear) else layer(outputs)
            losses = problem.losses(outputs.flatten(0, 1), torch.cat([targets] * len(terms))).view(-1, *slots.shape)
        scales = problem.sample_scales(slice(draws.agents.start, draws.agents.stop), slots)
        weights = torch.stack([point[problem.y].gather(1, slots) for point in points]) * scales
        by_hidden, *by_later = torch.autograd.grad(losses, [hidden, *later.values()], weights * factors)

        by_hidden = _sum_points(by_hidden, len(terms)).flatten(1, -2)
        _multiply(by_hidden.mT, flat.mT, None, out[first.weight])
        if first.bias is not None:
            torch.sum(by_hidden, 1, out=out[first.bias])
        for parameter, gradient in zip(later, by_later, strict=True):
            out[parameter].copy_(_sum_points(gradient, len(terms)))

        y, mu, centre, losses = points[0][problem.y], problem.mu, problem.centre, losses.detach()
        by_y = torch.sub(y, centre, out=out[problem.y])
        objective = (weights[0] * losses[0]).sum(1) - mu / 2 * torch.linalg.vector_norm(by_y, dim=1).square()
        for (factor, _), point in zip(terms[1:], points[1:], strict=True):
            by_y.add_(point[problem.y], alpha=factor).sub_(factor * centre)
        by_y.mul_(-mu).scatter_add_(1, slots, (losses * factors).sum(0) * scales)
        if problem.baseline is not None:
            objective -= y @ problem.baseline
            by_y.sub_(problem.baseline, alpha=sum(factor for factor, _ in terms))
        return {"train/objective": objective, "train/batch_loss": losses[0].mean(1)}

    def _stack(self, draws: Draws) -> tuple[Tensor, Tensor, Tensor]:
        problem, slots = self._problem, []
        for agent, draw in zip(draws.agents, draws.each, strict=True):
            problem.set_batch(agent, draw.indices, problem.sample_weights)
            slots.append(problem.slots(draw.batch))
        assert draws.stack is not None
        inputs, targets = (tensor.flatten(0, 1) for tensor in problem.unpack(draws.stack.batch))
        inputs = self._flatten(inputs) if self._flatten else inputs
        return inputs.unflatten(0, (len(slots), -1)), targets, torch.stack(slots)


def _multiply(left: Tensor, right: Tensor, bias: Tensor | None, out: Tensor) -> None:
    """out[i] = left[i] @ right[i]ᵀ + bias[i]."""
    if _suits_onednn(left, right):
        for index, rows in enumerate(out):
            own = None if bias is None else bias[index]
            rows.copy_(torch.ops.mkldnn._linear_pointwise(left[index].contiguous(), right[index], own, "none", [], ""))
    elif bias is None:
        out.baddbmm_(left, right.mT, beta=0)
    else:
        torch.baddbmm(bias[:, None], left, right.mT, out=out)


def _suits_onednn(left: Tensor, right: Tensor) -> bool:
    """On AMD's processors, oneDNN takes half the time of torch's default. But each call costs more."""
    large = left[0].numel() * right.shape[1] >= _LEAST_FOR_ONEDNN
    usable = torch.backends.mkldnn.is_available() and torch.backends.mkldnn.enabled and platform.machine() == "x86_64"
    return large and left.is_cpu and left.dtype == torch.float32 and bool(usable)


def _linear(inputs: Tensor, layer: Any, values: dict[Any, Tensor]) -> Tensor:
    flat, weight = inputs.flatten(1, -2), values[layer.weight].mT
    outputs = flat.bmm(weight) if layer.bias is None else torch.baddbmm(values[layer.bias][:, None], flat, weight)
    return outputs.view(*inputs.shape[:-1], -1)


def _sum_points(stacked: Tensor, points: int) -> Tensor:
    return stacked if points == 1 else torch.add(*stacked.chunk(2))
