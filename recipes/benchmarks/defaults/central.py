"""The references' training loop: plain PyTorch on pooled rows, with nothing from the library."""

from collections.abc import Callable, Iterator, Sequence

import torch
from torch import Tensor
from torch.optim import Optimizer
from torch.optim.lr_scheduler import CosineAnnealingLR

from benchmarks.defaults.workload import Rows, Workload


def train(
    work: Workload,
    objective: Callable[[Rows, Tensor], Tensor],
    optimizers: Sequence[Optimizer],
    after_step: Callable[[], object] = lambda: None,
) -> None:
    """Simultaneous steps on a cosine. `objective` gets a batch and its rows' numbers."""
    schedulers = [CosineAnnealingLR(optimizer, work.steps) for optimizer in optimizers]
    for _, indices in zip(range(work.steps), _batches(len(work.rows[0]), work.batch), strict=False):
        for optimizer in optimizers:
            optimizer.zero_grad()
        objective(tuple(column[indices] for column in work.rows), indices).backward()
        for optimizer, scheduler in zip(optimizers, schedulers, strict=True):
            optimizer.step()
            scheduler.step()
        with torch.no_grad():
            after_step()


def _batches(rows: int, size: int) -> Iterator[Tensor]:
    while True:
        yield from torch.cat([torch.randperm(rows) for _ in range(8)]).split(size)[:-1]


def onto_simplex(y: Tensor) -> Tensor:
    shifts = (y.sort(descending=True).values.cumsum(0) - 1) / torch.arange(1, len(y) + 1)
    return (y - shifts.max()).clamp(min=0)
