"""Seeding the random draws of a user's own method or prox, so that they do not depend on the agents' placement."""

from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from lightning_vrlm import randomness
from lightning_vrlm.optim.method import Method

_FROM_TENSORS = {
    "rand_like",
    "randn_like",
    "randint_like",
    "bernoulli",
    "multinomial",
    "normal",
    "poisson",
    "dropout",
    "bernoulli_",
    "normal_",
    "uniform_",
    "random_",
    "exponential_",
    "cauchy_",
    "geometric_",
    "log_normal_",
}
_FROM_SIZES = {"rand", "randn", "randint", "normal"}


@contextmanager
def method_randomness(
    method: Method, local: range, seed: int, step: int, device: torch.device
) -> Iterator[Callable[[], AbstractContextManager]]:
    """Seed the method's draws in one step, and restore the global generators afterwards.

    It yields a function that makes the context in which the objective must be evaluated.
    """
    with randomness.preserved(device):
        if _may_draw(method):
            with AgentNoise(local, seed, step, device) as noise:
                yield noise.paused
        else:
            yield nullcontext


def _may_draw(method: Method) -> bool:
    """Whether the method, its estimator or a prox is a user's class. Built-in ones use no global generator."""
    parts = method, getattr(method, "estimator", None), *(group["prox"] for group in method.param_groups)
    return any(part is not None and not type(part).__module__.startswith("lightning_vrlm.") for part in parts)


class AgentNoise(TorchFunctionMode):
    """Within one step, gives each row of a random tensor from its own agent's stream, whichever process hosts it.

    A draw that has no row per agent, such as a coin's, comes from a stream that all processes share.
    """

    def __init__(self, local: range, seed: int, step: int, device: torch.device) -> None:
        super().__init__()
        self._local, self._seed, self._step, self._device = local, seed, step, device
        self._draws: Counter[int] = Counter()
        randomness.reseed(randomness.derive(seed, "method", step), device)

    @contextmanager
    def paused(self) -> Iterator[None]:
        """Stop intercepting draws while the objective runs, since it has streams of its own."""
        self.__exit__(None, None, None)
        try:
            with randomness.preserved(self._device):
                yield
        finally:
            self.__enter__()

    def __torch_function__(self, function: Callable, types: Any, args: tuple = (), kwargs: dict | None = None) -> Any:
        name, kwargs = getattr(function, "__name__", ""), kwargs or {}
        if (name not in _FROM_TENSORS and name not in _FROM_SIZES) or kwargs.get("generator") is not None:
            return function(*args, **kwargs)
        agents = self._local[randomness.ROWS.get()]
        if name in ("rand", "randn") and len(args) > 1:
            args = (args,)

        def has_rows(value: Any) -> bool:
            if isinstance(value, Tensor):
                return value.ndim > 1 and len(value) == len(agents)
            return isinstance(value, tuple | list) and len(value) > 1 and value[0] == len(agents)

        def pick(value: Any, row: int) -> Any:
            if not has_rows(value):
                return value
            return value[row : row + 1] if isinstance(value, Tensor) else (1, *value[1:])

        if not any(map(has_rows, (*args, *kwargs.values()))):
            return function(*args, **kwargs)
        parts = []
        with randomness.preserved(self._device):
            for row, agent in enumerate(agents):
                self._draws[agent] += 1
                position = agent, self._step, self._draws[agent]
                randomness.reseed(randomness.derive(self._seed, "method", *position), self._device)
                parts.append(function(*(pick(a, row) for a in args), **{k: pick(v, row) for k, v in kwargs.items()}))
        if name.endswith("_") or kwargs.get("inplace"):
            return args[0] if args else kwargs.get("tensor", kwargs.get("input"))
        return kwargs["out"] if kwargs.get("out") is not None else torch.cat(parts)
