"""Taking the agents' gradients one after another, which works for any objective."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

from lightning_vrlm import randomness
from lightning_vrlm.agents.buffers import Buffers
from lightning_vrlm.agents.parameter_views import ParameterViews
from lightning_vrlm.agents.queries import Objective, Query
from lightning_vrlm.data.draws import Draw, Draws, leaves
from lightning_vrlm.optim.oracle import Pair


@dataclass
class Looped:
    """Points the module at each agent's row in turn, and calls autograd."""

    objective: Objective
    columns: ParameterViews
    buffers: Buffers

    def describe(self) -> str:
        return "looped"

    def write(self, query: Query, draws: Draws) -> None:
        (_, at), *others = query.terms
        for agent, owner, draw in zip(draws.agents, draws.owners, draws.each, strict=True):
            row = agent - query.local.start
            call = owner, row, draw, query.seed(agent)
            # The earlier point goes first, so that both see the buffers as they were before this step.
            earlier = [(factor, self._differentiate(*call, point, False)[0]) for factor, point in others]
            outs = self.columns.views(query.out, row)
            if earlier:
                gradients, values = self._differentiate(*call, at, query.move_buffers)
                combine(gradients, earlier, outs)
            else:
                gradients, values = self._differentiate(*call, at, query.move_buffers, [out.zero_() for out in outs])
            query.note_size(gradients)
            query.tally.add(slice(row, row + 1), values)

    def _differentiate(
        self,
        agent: int,
        row: int,
        draw: Draw,
        seed: int,
        at: Pair,
        move_buffers: bool,
        onto: list[Tensor] | None = None,
    ) -> tuple[list[Tensor], dict[str, Any]]:
        """One agent's gradients and named values at a point. With `onto`, the gradients are added to its tensors."""
        self.columns.point_at(at, row)
        if own := self.buffers.values[row]:
            self.buffers.bind(own if move_buffers else [buffer.clone() for buffer in own])
        randomness.reseed(seed, at.x.device)
        try:
            with torch.enable_grad():
                values = self.objective(agent, draw)
        except (RuntimeError, IndexError) as error:
            if type(error) in (RuntimeError, IndexError):  # torch's errors about shapes do not say whose data it is.
                shapes = [tuple(leaf.shape) for leaf in leaves(draw.batch) if isinstance(leaf, Tensor)][:8]
                error.args = (f"{error}\nThis is the objective of agent {agent}, whose batch has shapes {shapes}.",)
            raise
        gradients = differentiate(values["train/objective"], self.columns.parameters, onto)
        gradients = [each.float() if each.dtype == torch.bfloat16 else each for each in gradients]
        if own:
            self.buffers.settle(row, keep=move_buffers)
        return gradients, values


def differentiate(value: Tensor, parameters: Sequence[Tensor], onto: Sequence[Tensor] | None = None) -> list[Tensor]:
    """Dense gradients, by way of `backward`: `torch.autograd.grad` does not look inside a reentrant checkpoint.

    If `onto` is given, the gradients are added to its tensors, so that autograd can free each of its own at once.
    """
    earlier = [parameter.grad for parameter in parameters]
    try:
        for index, parameter in enumerate(parameters):
            parameter.grad = onto[index] if onto and onto[index].dtype == parameter.dtype else None
        value.backward()
        found = [torch.zeros_like(p) if p.grad is None else p.grad.to_dense() for p in parameters]
        return [out if out is own else out.add_(own) for out, own in zip(onto, found, strict=True)] if onto else found
    finally:
        for parameter, gradient in zip(parameters, earlier, strict=True):
            parameter.grad = gradient


@contextmanager
def evaluation_mode(module: nn.Module) -> Iterator[None]:
    """Put the module in evaluation mode, and give each layer its own mode back afterwards."""
    modes = {layer: layer.training for layer in module.modules()}
    module.eval()
    try:
        yield
    finally:
        for layer, training in modes.items():
            layer.training = training


@contextmanager
def without_cudnn() -> Iterator[None]:
    """Turn cuDNN off, since its recurrent layers have no backward pass in evaluation mode."""
    # `cudnn.flags` raises once any `fp32_precision` has been set.
    enabled = torch.backends.cudnn.enabled
    torch.backends.cudnn.enabled = False
    try:
        yield
    finally:
        torch.backends.cudnn.enabled = enabled


def combine(gradients: list[Tensor], earlier: list[tuple[float, list[Tensor]]], outs: list[Tensor]) -> None:
    """For each parameter, write its gradient into `outs`, plus factor · its `earlier` gradient if there is one."""
    for index, (out, gradient) in enumerate(zip(outs, gradients, strict=True)):
        if earlier:
            ((factor, other),) = earlier
            torch.add(gradient, other[index], alpha=factor, out=out)
        else:
            out.copy_(gradient)
