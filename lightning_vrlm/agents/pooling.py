"""BatchNorm over all agents' batches at once, as if one machine held them.

An agent that normalises by its own batch takes its own mix of classes out of every layer, and a small batch adds noise
as well. Here each layer waits for all agents' moments, and its backward pass for their gradients. The agents count by
their shards' sizes. As with `SyncBatchNorm`, that takes two small collectives for each layer, which the run's counters
leave out. Pooling also joins the agents within a process, which therefore holds all their activations at once.

All agents must run the same layers in the same order. The first step tests that, and pooling stays off if the orders
differ or if the module tosses a coin, as LayerDrop does. If the orders differ later, the run ends with an error.
`plugin/normalization.py` decides whether pooling is wanted at all.
"""

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor
from torch.overrides import TorchFunctionMode

from lightning_vrlm import randomness
from lightning_vrlm.agents.turns import Turns
from lightning_vrlm.devices import read_flags, widest_float
from lightning_vrlm.replacing import replaced
from lightning_vrlm.transport.team import Team

Total = Callable[[Tensor, int], Tensor]
"""Waits for all agents, and gives each the sum of their tensors. The number is 0, or 1 in the backward pass."""

_DRAWS = {"rand", "randn", "randint", "bernoulli", "multinomial", "uniform", "normal", "random"}
_OUT_OF_STEP = (
    "The agents did not run the same BatchNorm layers in the same order, so their statistics cannot be pooled. "
    "Pass `GossipStrategy(pool_batch_norm=False)`."
)


class Pooling:
    """Makes BatchNorm layers use all agents' statistics, while the local agents take `turns`."""

    def __init__(self, layers: Sequence[Any], team: Team, turns: Turns) -> None:
        self._layers, self._team, self._turns = layers, team, turns
        self._tossed_a_coin = False
        self._out_of_step: list[Tensor] = []

    @contextmanager
    def noting_order(self, present_row: Callable[[], int]) -> Iterator[Callable[[], bool]]:
        """Record the order in which each local agent runs the layers, without pooling them.

        It yields a function, a collective, that says whether all agents ran them in the same order.
        """
        orders: dict[int, list[int]] = defaultdict(list)

        def noted(number: int, forward: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
            if self._layers[number].training:
                orders[present_row()].append(number)
            return forward(*args, **kwargs)

        def same_order() -> bool:
            reports = self._team.gather(
                [[] if self._tossed_a_coin else orders[row] for row in range(self._turns.agents)]
            )
            return bool(reports[0][0]) and all(order == reports[0][0] for report in reports for order in report)

        with self._wrapped(noted):
            yield same_order

    @contextmanager
    def noting_coin_tosses(self) -> Iterator[None]:
        """Within `noting_order`, note whether an agent's work tosses a coin, as LayerDrop does.

        The agents' orders could then differ in a later step, even if they agree in this one.
        """
        generators = randomness.fingerprint()[1:]  # NumPy's and Python's. Dropout draws from torch's.
        with _CoinTosses() as coins:
            yield
        self._tossed_a_coin |= coins.tossed or randomness.fingerprint()[1:] != generators

    @contextmanager
    def applied(self, sizes: Sequence[int | None]) -> Iterator[None]:
        """Pool the layers within this block. The agents count by their numbers of samples, if all are known."""
        known = [size for size in sizes if size is not None]
        weights = known if len(known) == len(sizes) else [1] * len(sizes)
        shares = [weights[agent] / sum(weights) for agent in self._team.placement.local]

        def pooled(number: int, forward: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
            with _PooledBatchNorm(self._layers[number], partial(self._total, number), shares[self._turns.row]):
                return forward(*args, **kwargs)

        with self._wrapped(pooled):
            yield
        self._require_in_step()

    @contextmanager
    def rehearsed(self) -> Iterator[None]:
        """A dry run, in which the local agents wait for each other at each layer but keep their own statistics."""

        def waiting(number: int, forward: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
            outputs = forward(*args, **kwargs)
            return _Summed.apply(outputs, partial(self._wait, number), 0)

        with self._wrapped(waiting):
            yield

    def _total(self, number: int, own: Tensor, order: int) -> Tensor:
        place = number + order * len(self._layers)
        return self._turns.meet(place, own, partial(self._together, place), _OUT_OF_STEP).clone()

    def _together(self, place: int, parts: list[Tensor]) -> Tensor:
        own = torch.stack(parts)
        if self._team.alone:
            return own.sum(0, dtype=widest_float(own)).to(own)
        # Every layer's message has the same size, or processes at different layers would wait for ever. Its last two
        # columns hold the layer's place and its square, whose sums show whether all agents are at the same layer.
        width = max(layer.num_features for layer in self._layers) + 2
        message = F.pad(own, (0, width - own.shape[2]))
        message[..., -2].fill_(place)
        message[..., -1].fill_(place**2)
        total, agents = self._team.total(message), self._team.placement.agents
        self._out_of_step.append((total[0, -2] != agents * place) | (total[0, -1] != agents * place**2))
        if total.is_cpu:  # An accelerator is asked once, at the end of the step.
            self._require_in_step()
        return total[:, : own.shape[2]].to(own)

    def _require_in_step(self) -> None:
        flags, self._out_of_step = self._out_of_step, []
        if any(read_flags(flags)):
            raise RuntimeError(_OUT_OF_STEP)

    def _wait(self, number: int, own: Tensor, order: int) -> Tensor:
        self._turns.meet((number, order), None, list, _OUT_OF_STEP)
        return own.clone()

    @contextmanager
    def _wrapped(self, wrapper: Callable[..., Any]) -> Iterator[None]:
        with ExitStack() as stack:
            for number, layer in enumerate(self._layers):
                stack.enter_context(replaced(layer, "forward", partial(wrapper, number, layer.forward)))
            yield


class _Summed(torch.autograd.Function):
    """A differentiable sum over the agents.

    Every agent's objective depends on the sum, so the gradient of one agent's term is the sum of all their gradients.
    """

    @staticmethod
    def forward(ctx: Any, own: Tensor, total: Total, order: int) -> Tensor:
        ctx.total, ctx.order = total, order
        return total(own, order)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None, None]:
        return _Summed.apply(gradient, ctx.total, ctx.order + 1), None, None


class _CoinTosses(TorchFunctionMode):
    """Notes whether torch draws a random tensor with just one entry, which may decide a branch."""

    tossed = False

    def __torch_function__(self, function: Callable, types: Any, args: tuple = (), kwargs: dict | None = None) -> Any:
        result = function(*args, **(kwargs or {}))
        if getattr(function, "__name__", "").rstrip("_") in _DRAWS and result.numel() == 1:
            self.tossed = True
        return result


class _PooledBatchNorm(TorchFunctionMode):
    """Pools the call of `F.batch_norm` within a layer's `forward`, and leaves whatever else a subclass does there."""

    def __init__(self, layer: Any, total: Total, share: float) -> None:
        super().__init__()
        self._layer, self._total, self._share = layer, total, share

    def __torch_function__(self, function: Callable, types: Any, args: tuple = (), kwargs: dict | None = None) -> Any:
        kwargs = kwargs or {}
        if function is F.batch_norm and kwargs["training"]:
            return self._normalise(*args, **kwargs)
        return function(*args, **kwargs)

    def _normalise(
        self,
        inputs: Tensor,
        running_mean: Tensor,
        running_var: Tensor,
        *,
        weight: Tensor | None,
        bias: Tensor | None,
        training: bool,
        momentum: float,
        eps: float,
    ) -> Tensor:
        wide = inputs.to(torch.promote_types(inputs.dtype, torch.float32))
        axes = [0, *range(2, inputs.ndim)]
        by_channel = [-1] + [1] * (inputs.ndim - 2)
        own_mean = wide.mean(axes)
        centred = wide - own_mean.view(by_channel)
        # A variance is a difference of squares here, so the moments are summed in double precision if there is one.
        exact = widest_float(inputs)
        mean, variance = own_mean.to(exact), centred.square().mean(axes).to(exact)
        count = inputs.numel() // inputs.shape[1]
        own = torch.stack([mean, variance + mean.square(), torch.full_like(mean, self._share / count)])
        # `one_in` is 1 over the effective number of values in a channel, for the unbiased running variance.
        mean, square, one_in = _Summed.apply(self._share * own, self._total, 0)
        variance = (square - mean.square()).clamp(min=0)
        with torch.no_grad():
            # A new layer forgets its starting values at once. Under a small momentum they would outlast a short run.
            newest = self._layer.num_batches_tracked.to(running_mean.dtype).reciprocal().clamp(momentum, 1)
            running_mean.lerp_(mean.to(running_mean.dtype), newest)
            running_var.lerp_((variance / (1 - one_in)).to(running_var.dtype), newest)
        scale = (variance + eps).rsqrt().to(wide.dtype) * (1 if weight is None else weight)
        constant = (own_mean - mean.to(wide.dtype)) * scale + (0 if bias is None else bias)
        return torch.addcmul(constant.view(by_channel), centred, scale.view(by_channel)).to(inputs.dtype)
