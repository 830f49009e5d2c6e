"""Per-example gradients for differential privacy, and their sum once each is clipped. A "row" is an example here."""

import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack
from functools import partial
from itertools import count
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from lightning_vrlm.agents.looped import differentiate
from lightning_vrlm.agents.substitution import Substitution
from lightning_vrlm.data.draws import leaves
from lightning_vrlm.data.poisson_feed import SingleRows

_MOST_ENTRIES = {True: 2**22, False: 2**28}  # of the rows' gradients or inputs at once, on a CPU and elsewhere
_MOST_ROWS = {True: 256, False: 1024}  # at once, which bounds the memory for activations
_CALLS_BETWEEN_WARNINGS = 50  # on an accelerator


class Row(NamedTuple):
    """What the objective makes of a batch of one row.

    Attributes:
        value: The scalar that is differentiated.
        share: From 0 to 1, a factor on its clipped gradient.
        extra: A vector with a norm of at most 1, which is summed over the examples too.
    """

    value: Tensor
    share: Tensor
    extra: Tensor

    @classmethod
    def plain(cls, value: Tensor) -> "Row":
        return cls(value.reshape(()), value.detach().new_ones(()), value.detach().new_zeros(0))


RowFunction = Callable[[Any], Row]
Factors = tuple[Tensor, Tensor]
"""A linear layer's gradient for each row, as the two vectors whose outer product it is."""


class _Piece(NamedTuple):
    """The results for some examples. Each tensor has a leading axis of examples."""

    gradients: Sequence[Tensor | Factors]
    shares: Tensor
    extras: Tensor


class RowGradients:
    """Takes per-example gradients at the module's present values. Changes to the buffers are discarded.

    Attributes:
        obstacle: Why the rows are evaluated in a loop and not under `vmap`, if they are.
        factored: The linear layers that get one vector from a row, so that their gradients need not be formed.
    """

    def __init__(self, module: nn.Module, parameters: Sequence[Tensor]) -> None:
        self.module, self.parameters = module, list(parameters)
        self.obstacle: str | None = None
        self.factored: list[nn.Linear] = []
        self._all_finite: Tensor | bool = True
        self._calls = count()

    def describe(self) -> str:
        return f"row by row in a loop, because {self.obstacle}" if self.obstacle else "row by row, under vmap"

    def clipped_sum(self, function: RowFunction, rows: SingleRows, clip: float, extras: int) -> tuple[Tensor, Tensor]:
        """Σ share · clipped gradient as one vector, and Σ extra. A row that is not finite adds nothing."""
        like = self.parameters[0]
        like = like.new_zeros((), dtype=torch.promote_types(like.dtype, torch.float32))
        sizes = [parameter.numel() for parameter in self.parameters]
        total, extra = like.new_zeros(sum(sizes)), like.new_zeros(extras)
        for gradients, shares, vectors in self._pieces(function, rows):
            # For each parameter, one matrix or its two factors. An outer product's norm is the product of their norms.
            parts = [
                [t.flatten(1).to(like) for t in (g if isinstance(g, tuple) else [g[..., None]])] for g in gradients
            ]
            norms = torch.stack([torch.stack([t.norm(dim=1) for t in part]).prod(0) for part in parts]).norm(dim=0)
            vectors = vectors.to(like)
            lengths = vectors.norm(dim=1)
            weights = shares.to(like).clamp(0, 1) * (clip / norms).clamp(max=1)
            finite = (norms + lengths + weights).isfinite()
            self._all_finite = finite.all() & self._all_finite
            if not finite.is_cpu or not finite.all():  # Asking an accelerator would make the host wait.
                parts = [[t.where(finite[:, None], 0) for t in part] for part in parts]
                weights, lengths = weights.where(finite, 0), lengths.where(finite, 0)
                vectors = vectors.where(finite[:, None], 0)
            for out, (first, *second) in zip(total.split(sizes), parts, strict=True):
                if second:
                    out += ((first * weights[:, None]).T @ second[0]).flatten()
                else:
                    out += weights @ first
            extra += lengths.clamp(min=1).reciprocal() @ vectors
        if (like.is_cpu or next(self._calls) % _CALLS_BETWEEN_WARNINGS == 0) and not self._all_finite:
            self._all_finite = True
            warnings.warn(
                "Some rows' gradients are not finite, and count as 0. Check the data for NaN cells.", stacklevel=1
            )
        return total, extra

    def _pieces(self, function: RowFunction, rows: SingleRows) -> Iterator[_Piece]:
        """The examples' results: as many at once as the bounds on memory allow, or one by one if `vmap` fails."""
        if not rows.agents:
            return
        parts = [rows]
        if not self.obstacle and rows.stack is not None:
            weights, cpu = {layer.weight for layer in self.factored}, self.parameters[0].is_cpu
            entries = sum(p.numel() for p in self.parameters if p not in weights)
            row = sum(leaf[0].numel() for leaf in leaves(rows.stack.batch))
            # A tiny model's activations are few, even if each of its weights met each entry of a row.
            tiny = _MOST_ENTRIES[cpu] // max(row * sum(p.numel() for p in self.module.parameters()), 1)
            most_for_activations = max(_MOST_ROWS[cpu], tiny)
            most_for_gradients = _MOST_ENTRIES[cpu] // max(entries + 8 * row, 1)
            parts = list(rows.split(min(most_for_activations, most_for_gradients)))
        for part in parts:
            if not self.obstacle and part.stack is not None:
                try:
                    piece = self._together(function, part.stack.batch)
                except Exception as error:  # If the objective itself is at fault, the loop raises it again.
                    self.obstacle = "torch.vmap failed with: " + str(error).partition("\n")[0]
                else:
                    yield piece
                    continue
            yield from (self._alone(function, draw.batch) for draw in part.each)

    def gradient(self, function: RowFunction, batch: Any) -> tuple[list[Tensor], Row]:
        """The gradients on one batch by plain autograd, and the function's result."""
        buffers = list(self.module.buffers())
        with torch.enable_grad():
            row = Substitution(self.module, buffers).call([b.clone() for b in buffers], partial(function, batch))
            return differentiate(row.value, self.parameters), row

    def _alone(self, function: RowFunction, batch: Any) -> _Piece:
        gradients, row = self.gradient(function, batch)
        return _Piece([each[None] for each in gradients], row.share.detach()[None], row.extra.detach()[None])

    def _together(self, function: RowFunction, stack: Any) -> _Piece:
        """The results for a stack of examples, under `vmap`.

        A factored layer gets a probe of zeros added to its output. The probe's gradient is the first of its factors,
        and the layer's input is the second.
        """
        buffers, layers = list(self.module.buffers()), self.factored
        weights = {layer.weight: place for place, layer in enumerate(layers)}
        dense = [p for p in self.parameters if p not in weights]
        substitution = Substitution(self.module, [*dense, *weights, *buffers])
        fixed = [weight.detach() for weight in weights]

        def value(parameters: list[Tensor], probes: list[Tensor], batch: Any) -> Any:
            inputs: dict[int, Tensor] = {}

            def probed(place: int, _: nn.Module, arguments: tuple[Tensor, ...], output: Tensor) -> Tensor:
                if place in inputs or output.numel() != len(probes[place]):
                    raise ValueError("a linear layer gets several vectors from one row")
                inputs[place] = arguments[0].detach()
                return output + probes[place].to(output.dtype)

            with ExitStack() as hooks:
                for place, layer in enumerate(layers):
                    hooks.enter_context(layer.register_forward_hook(partial(probed, place), prepend=True))
                tensors = [*parameters, *fixed, *(buffer.clone() for buffer in buffers)]
                row = substitution.call(tensors, partial(function, batch))
            return row.value, ([inputs[place] for place in range(len(layers))], row.share, row.extra)

        for_all = torch.vmap(torch.func.grad(value, (0, 1), has_aux=True), (None, None, 0), randomness="different")
        with torch.no_grad(), warnings.catch_warnings():
            warnings.filterwarnings("ignore", "There is a performance drop")
            probes = [weight.new_zeros(len(weight)) for weight in fixed]
            (by_dense, by_probe), (inputs, shares, extras) = for_all([p.detach() for p in dense], probes, stack)
        found: dict[Tensor, Tensor | Factors] = dict(zip(dense, by_dense, strict=True))
        found |= {weight: (by_probe[place], inputs[place]) for weight, place in weights.items()}
        return _Piece([found[parameter] for parameter in self.parameters], shares, extras)
