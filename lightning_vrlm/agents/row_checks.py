"""Checks before the first DP step: whether the objective is a mean over examples, and how to take their gradients.

They read a few real examples ("rows") without noise, so all that may come of them is a refusal or the choice between
`vmap` and a loop.
"""

import copy
import math
from collections import Counter
from collections.abc import Callable, Iterator, MutableMapping
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

from lightning_vrlm import randomness
from lightning_vrlm.agents.buffers import is_cache, named_tensors, same
from lightning_vrlm.agents.looped import without_cudnn
from lightning_vrlm.agents.purity import Observed
from lightning_vrlm.agents.row_gradients import Row, RowFunction, RowGradients
from lightning_vrlm.data.draws import Draw, Draws, leaves
from lightning_vrlm.data.poisson_feed import SingleRows
from lightning_vrlm.transport.team import write_

_DRAWS = {"rand", "randn", "rand_like", "randn_like", "normal", "normal_", "uniform_", "bernoulli", "bernoulli_"}
_CHOICES = {"randint", "randint_like"}
_COUPLED = (
    "Privacy needs an objective that is a mean over the batch's rows, but this one's gradient on a batch is not the "
    "mean of its rows' gradients. Compute one loss for each row, as with `reduction='none'`, and take their `.mean()`. "
    "Sums, pairs of rows, mixing rows, and a loss's own mean over tokens, class weights or ignored labels break that."
)


def examine(gradients: RowGradients, function: RowFunction, probe: Callable[[], tuple[SingleRows, Any]]) -> None:
    """Raise unless the objective suits privacy, and set the quickest way that gives autograd's result.

    Args:
        probe: Gives a few examples twice: each collated alone, and all as one batch.
    """
    module, device = gradients.module, gradients.parameters[0].device

    def unweighted(batch: Any) -> Row:
        return Row.plain(function(batch).value)

    with randomness.preserved(device), _nudged(gradients.parameters):
        with _ConstantDraws():
            rows, batch = probe()
        _require_no_writes(module, lambda: function(batch))
        try:
            gradients.obstacle = _side_effect(module, function, rows)
        except (RuntimeError, ValueError, IndexError) as error:
            raise ValueError(
                f"Privacy evaluates the objective on batches of one row, and there it fails: {error} If it calls "
                "`.squeeze()`, name the axis, as in `.squeeze(-1)`."
            ) from error
        with _evaluating(module), _ConstantDraws(), without_cudnn():

            def on_batch(seed: int) -> Tensor:
                randomness.reseed(seed, device)
                return torch.cat([each.flatten() for each in gradients.gradient(unweighted, batch)[0]])

            def mean(way: RowGradients, each: SingleRows = rows) -> Tensor:
                return way.clipped_sum(unweighted, each, math.inf, 0)[0] / len(each.agents)

            looped = RowGradients(module, gradients.parameters)
            looped.obstacle = "it is the reference"
            whole, expected = on_batch(0), mean(looped)
            if not whole.isfinite().all():
                raise ValueError("The objective's gradient is not finite at the start. Check the data for NaN cells.")
            if not _close(whole, on_batch(1), gradients):  # It is still random, so nothing can be compared.
                gradients.obstacle = "the objective draws random numbers in a way that cannot be checked"
            elif not _close(whole, expected, gradients) and not any(
                _close(whole, mean(looped, padded), gradients) for padded in _as_padded(rows, batch)
            ):
                raise ValueError(_COUPLED)
            if gradients.obstacle:
                return
            for layers in (_factorable_layers(gradients, function, rows), []):
                gradients.factored, gradients.obstacle = layers, None
                if _close(mean(gradients), expected, gradients) and not gradients.obstacle:
                    return
            gradients.obstacle = gradients.obstacle or "the objective gives another result under vmap"


def _as_padded(rows: SingleRows, batch: Any) -> list[SingleRows]:
    """If the rows differ in length, the ways to cut them out of the batch with the padding that they have there.

    Padding may change a row's loss. That couples no rows in training, where each is collated alone.
    """
    count = len(rows.agents)
    shapes = {tuple(each.shape for each in leaves(draw.batch) if isinstance(each, Tensor)) for draw in rows.each}
    tensors = [each for each in leaves(batch) if isinstance(each, Tensor)]

    def cut(tensor: Tensor, row: int, first_axis: int) -> Tensor:
        axes = [axis for axis in (first_axis, 1 - first_axis) if tensor.shape[axis : axis + 1] == (count,)]
        return tensor.narrow(axes[0], row, 1) if axes else tensor

    if len(shapes) == 1:
        return []
    # In a square tensor, either of the first two axes may be the batch's.
    square = any(each.shape[:2] == (count, count) for each in tensors)
    first_axes = [0, 1] if square else [0]
    ways = []
    for axis in first_axes:
        singles = [Draw(_with_tensors(batch, partial(cut, row=row, first_axis=axis)), 1) for row in range(count)]
        ways.append(Draws(rows.agents, singles))
    return ways


def _with_tensors(batch: Any, change: Callable[[Tensor], Tensor]) -> Any:
    if isinstance(batch, MutableMapping):
        batch = copy.copy(batch)
        batch.update({key: _with_tensors(value, change) for key, value in batch.items()})
        return batch
    if isinstance(batch, list | tuple):
        parts = [_with_tensors(each, change) for each in batch]
        return getattr(batch, "_make", type(batch))(parts)
    return change(batch) if isinstance(batch, Tensor) else batch


def _side_effect(module: nn.Module, function: RowFunction, rows: SingleRows) -> str | None:
    """Why the examples must be looped, if the objective does something that `vmap` would silently get wrong."""
    if rows.stack is None:
        function(rows.each[0].batch)
        return "the rows are not tensors of equal shapes"
    observed = Observed(lambda _, draw: {"value": function(draw.batch).value}, module)
    with torch.enable_grad():
        observed(0, rows.each[0])
    return observed.finding(harmless=("draws random numbers", "runs in mixed precision"))


def _close(one: Tensor, other: Tensor, gradients: RowGradients) -> bool:
    """Whether two flat gradients agree in each parameter, so that a small one, such as a multiplier, counts too."""
    sizes = [parameter.numel() for parameter in gradients.parameters]
    rough = any(p.dtype == torch.bfloat16 for p in gradients.parameters) or not one.is_cpu or _mixed(gradients.module)
    tolerance = 0.1 if rough else 2e-3
    pairs = zip(one.float().split(sizes), other.float().split(sizes), strict=True)
    return all((a - b).norm() <= tolerance * (b.norm() + 0.01 * other.norm()) + 1e-12 for a, b in pairs)


def _mixed(module: Any) -> bool:
    return "16" in str(module.trainer.precision)


def _require_no_writes(module: nn.Module, call: Callable[[], Any]) -> None:
    """Raise if `call` writes into a parameter or a buffer, which could collect the examples without noise."""
    tensors = {name: tensor for name, tensor in named_tensors(module).items() if not is_cache(module, name)}
    own = {name: tensor.detach().clone() for name, tensor in tensors.items()}
    with torch.enable_grad():
        call()
    after = named_tensors(module)
    names = [name for name in own if not same(after[name], own[name])]
    for name in names:
        write_(after[name].data, own[name])
    names += [f"{name}.weight" for name, layer in module.named_modules() if getattr(layer, "max_norm", None)]
    if names:
        raise ValueError(
            f"The objective writes into `{names[0]}`, which could gather the rows without noise. Under privacy, do "
            "without running statistics, an embedding's `max_norm` and `spectral_norm`."
        )


def _factorable_layers(gradients: RowGradients, function: RowFunction, rows: SingleRows) -> list[nn.Linear]:
    """The trained, untied linear layers that get exactly one input vector from an example."""
    owners = Counter[Tensor](p for _, p in gradients.module.named_parameters(remove_duplicate=False))
    trained, fed = set(gradients.parameters), Counter[nn.Linear]()

    def note(layer: Any, arguments: tuple[Tensor, ...], output: Tensor) -> None:
        fed[layer] += output.numel() // layer.out_features if arguments else 2

    with ExitStack() as hooks:
        for layer in gradients.module.modules():
            if type(layer) is nn.Linear and layer.weight in trained and owners[layer.weight] == 1:
                hooks.enter_context(layer.register_forward_hook(note))
        gradients.gradient(function, rows.each[0].batch)
    return [layer for layer, vectors in fed.items() if vectors == 1]


class _ConstantDraws(TorchFunctionMode):
    """Replaces random draws by constants, so that an example gets the same ones alone as in a batch.

    It also refuses a loss that takes its own mean with class weights.
    """

    def __torch_function__(self, function: Callable, types: Any, args: tuple = (), kwargs: dict | None = None) -> Any:
        result, name = function(*args, **(kwargs or {})), getattr(function, "__name__", "")
        options = kwargs or {}
        if (
            name in ("cross_entropy", "nll_loss")
            and options.get("weight") is not None
            and options.get("reduction") != "none"
        ):
            raise ValueError(_COUPLED)  # A few rows of one class would not show it.
        if name in _DRAWS | _CHOICES and isinstance(result, Tensor):
            result.detach().fill_(0.6 if name in _DRAWS else _lowest(args))
        return args[0] if name == "dropout" else result


def _lowest(args: tuple) -> int:
    """The lowest value that `randint` can draw with these arguments."""
    bounds = [each for each in args if isinstance(each, int)]
    return bounds[0] if len(bounds) > 1 else 0


@contextmanager
def _evaluating(module: nn.Module) -> Iterator[None]:
    """Turns off the layers' dropout. The module itself stays in training mode, as its own branches may matter."""
    modes = {layer: layer.training for layer in module.modules() if layer is not module}
    try:
        for layer in modes:
            layer.training = False
        yield
    finally:
        for layer, training in modes.items():
            layer.training = training


@contextmanager
def _nudged(parameters: list[Tensor]) -> Iterator[None]:
    """Move the entries that are 0 a little, since a weight or a multiplier of 0 would hide what it multiplies."""
    own = [parameter.data for parameter in parameters]
    generator = torch.Generator().manual_seed(0)
    try:
        for parameter, values in zip(parameters, own, strict=True):
            nudge = 0.01 * torch.rand(values.shape, generator=generator, device="cpu").to(values)
            parameter.data = torch.where(values == 0, nudge, values)
        yield
    finally:
        for parameter, values in zip(parameters, own, strict=True):
            parameter.data = values
