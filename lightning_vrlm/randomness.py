"""Random streams that belong to an agent, not to the process that hosts it.

Each use is seeded afresh from the run's seed, a purpose, the agent and a position. So there is no generator state to
save, and neither the layout nor a resume changes a draw.
"""

import hashlib
import random
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import numpy as np
import torch

CPU = torch.device("cpu")
_NUMPY: Any = np.random  # Its stubs leave out `get_bit_generator` and `set_bit_generator`.
ROWS = ContextVar("rows", default=slice(None))
"""The slice of the local agents that the running prox was given, so that a random prox can seed each agent."""
_SPARES: list[np.random.MT19937] = []


def derive(seed: int, purpose: str, *position: int) -> int:
    """A 63-bit seed. Stored runs depend on this function, so it must not change."""
    text = " ".join(map(str, (seed, purpose, *position)))
    return int.from_bytes(hashlib.blake2b(text.encode(), digest_size=8).digest(), "little") >> 1


def permutation(size: int, seed: int) -> torch.Tensor:
    """A random order of `range(size)` on the CPU, which leaves the global generators alone."""
    return torch.randperm(size, generator=torch.Generator().manual_seed(seed), device=CPU)


def reseed(seed: int, device: torch.device = CPU) -> None:
    """Seed the global generators of PyTorch, NumPy and Python."""
    torch.default_generator.manual_seed(seed)
    np.random.seed(seed % 2**32)
    random.seed(seed)
    if device.type != "cpu":
        torch.get_device_module(device).manual_seed(seed)


@contextmanager
def preserved(device: torch.device = CPU) -> Iterator[None]:
    """Put the global generators back as they were. The block must `reseed` them before it draws."""
    accelerator = None if device.type == "cpu" else torch.get_device_module(device)
    on_device = accelerator.get_rng_state(device) if accelerator else None
    torch_state = torch.get_rng_state()
    numpy_generator = _NUMPY.get_bit_generator()
    python_state = random.getstate()
    # Copying NumPy's state is slow enough to show in a step, so its generator is swapped for a spare.
    spare = _SPARES.pop() if _SPARES else np.random.MT19937(0)
    _NUMPY.set_bit_generator(spare)
    try:
        yield
    finally:
        torch.set_rng_state(torch_state)
        _NUMPY.set_bit_generator(numpy_generator)
        _SPARES.append(spare)
        random.setstate(python_state)
        if accelerator:
            accelerator.set_rng_state(on_device, device)


def stream(device: torch.device = CPU) -> Callable[[], None]:
    """Record the state of the global generators, and return a function that restores it."""
    accelerator = None if device.type == "cpu" else torch.get_device_module(device)
    on_device = accelerator.get_rng_state(device) if accelerator else None
    torch_state = torch.get_rng_state()
    numpy_state = np.random.get_state()
    python_state = random.getstate()

    def restore() -> None:
        torch.set_rng_state(torch_state)
        np.random.set_state(numpy_state)
        random.setstate(python_state)
        if accelerator:
            accelerator.set_rng_state(on_device, device)

    return restore


def fingerprint() -> tuple[Any, ...]:
    """A value that changes whenever one of the CPU's global generators is drawn from."""
    _, key, *position = np.random.get_state()
    return torch.get_rng_state().numpy().tobytes(), np.asarray(key).tobytes(), *position, random.getstate()
