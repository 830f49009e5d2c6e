"""The gradients of a ready problem around a plain multilayer perceptron, for many agents and points at once.

It gives what `objective` and autograd would, with far fewer calls. It also needs one product fewer: the first layer
has the same input at both points of a variance-reduced step, so its two weight gradients are formed as one.
"""

from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor, nn

from lightning_vrlm.plugin import compat
from lightning_vrlm.plugin.data.batches import Draw

if TYPE_CHECKING:
    from lightning_vrlm.problems.reweighting import Reweighting

_ELEMENTWISE = (nn.Identity, nn.Tanh, nn.ReLU, nn.GELU, nn.Sigmoid, nn.SiLU, nn.LeakyReLU)

# MKL, which serves `torch.mm` on x86, leaves AVX-512 unused on AMD's processors. oneDNN uses it, at twice the speed.
# On Intel's, MKL is the faster one.
_PROCESSOR = torch.cpu.get_capabilities().get("cpu_name", "") if hasattr(torch.cpu, "get_capabilities") else ""
_ONEDNN_LINEAR = (
    getattr(torch.ops.mkldnn, "_linear_pointwise", None)
    if torch.backends.cpu.get_cpu_capability() == "AVX512" and "Intel" not in _PROCESSOR
    else None
)


class StackedPerceptron:
    """An optional `Flatten`, then `Linear` layers and activations, all trainable and with nothing hooked in."""

    def __init__(self, problem: "Reweighting", layers: list[nn.Module]) -> None:
        self._problem = problem
        self._flatten = layers[0] if isinstance(layers[0], nn.Flatten) else None
        self._first: Any = layers[bool(self._flatten)]
        self._rest = layers[1 + bool(self._flatten) :]
        self._later = [parameter for layer in self._rest for parameter in layer.parameters()]

    @classmethod
    def of(cls, problem: "Reweighting") -> "StackedPerceptron | None":
        model = problem.model
        layers = list(model) if type(model) is nn.Sequential else [model]
        body = layers[1:] if layers and type(layers[0]) is nn.Flatten else layers
        parameters = [parameter for layer in layers for parameter in layer.parameters()]
        fits = (
            bool(body)
            and type(body[0]) is nn.Linear
            and all(type(layer) in (nn.Linear, *_ELEMENTWISE) and not getattr(layer, "inplace", 0) for layer in body)
            and not any(compat.has_hooks(layer) for layer in (model, *layers))
            and len(parameters) + 1 == len(list(problem.parameters()))  # nothing tied, and nothing beside y
            and all(parameter.requires_grad for parameter in problem.parameters())
            and problem.trainer.precision in ("32-true", "64-true")
        )
        return cls(problem, layers) if fits else None

    def __call__(
        self,
        terms: list[tuple[float, dict[Tensor, Tensor]]],
        agents: range,
        draws: list[Draw],
        out: dict[Tensor, Tensor],
    ) -> dict[str, Tensor]:
        """See `plugin.agents.oracle.StackedGradient`."""
        problem, first = self._problem, self._first
        inputs, targets, slots = self._stack(agents, draws)
        factors = inputs.new_tensor([factor for factor, _ in terms]).view(-1, 1, 1)
        points = [point for _, point in terms]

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
            losses = problem.losses(outputs.flatten(0, 1), torch.cat(targets * len(terms))).view(-1, *slots.shape)
        scales = problem.sample_scales(agents, slots)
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
        for factor, point in terms[1:]:
            by_y.add_(point[problem.y], alpha=factor).sub_(factor * centre)
        by_y.mul_(-mu).scatter_add_(1, slots, (losses * factors).sum(0) * scales)
        return {"train/objective": objective, "train/batch_loss": losses[0].mean(1)}

    def _stack(self, agents: range, draws: list[Draw]) -> tuple[Tensor, tuple[Tensor, ...], Tensor]:
        problem, slots = self._problem, []
        for agent, draw in zip(agents, draws, strict=True):
            vars(problem).update(agent=agent, sample_indices=draw.indices)
            slots.append(problem.slots(draw.batch))
        parts, targets = zip(*(problem.unpack(draw.batch) for draw in draws), strict=True)
        inputs = self._flatten(torch.cat(parts)) if self._flatten else torch.cat(parts)
        return inputs.unflatten(0, (len(draws), -1)), targets, torch.stack(slots)


def _multiply(left: Tensor, right: Tensor, bias: Tensor | None, out: Tensor) -> None:
    """out[i] = left[i] @ right[i]ᵀ + bias[i]."""
    large = left[0].numel() * right.shape[1] > 2**21
    if large and _ONEDNN_LINEAR and left.is_cpu and left.dtype == torch.float32:
        for i in range(len(left)):
            out[i] = _ONEDNN_LINEAR(left[i], right[i], None if bias is None else bias[i], "none", [], "")
    elif bias is None:
        out.baddbmm_(left, right.mT, beta=0)
    else:
        torch.baddbmm(bias[:, None], left, right.mT, out=out)


def _linear(inputs: Tensor, layer: Any, values: dict[Any, Tensor]) -> Tensor:
    flat, weight = inputs.flatten(1, -2), values[layer.weight].mT
    outputs = flat.bmm(weight) if layer.bias is None else torch.baddbmm(values[layer.bias][:, None], flat, weight)
    return outputs.view(*inputs.shape[:-1], -1)


def _sum_points(stacked: Tensor, points: int) -> Tensor:
    return stacked if points == 1 else torch.add(*stacked.chunk(2))
