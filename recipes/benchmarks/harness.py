"""Running a measurement in fresh processes, and timing training steps."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

import lightning as L
import torch
import torch.multiprocessing as mp
import torch.nn.functional as F
from torch import Tensor, nn
from torch.utils.data import TensorDataset

from lightning_vrlm import STORM, VRLM, AdaptiveVRLM, MinimaxModule, prox
from lightning_vrlm.experiments import models
from lightning_vrlm.experiments.runs import console, launch

T = TypeVar("T")


def in_processes(count: int, function: Callable[..., T], *args: Any) -> T:
    """The result of `function` on the first of `count` forked processes of one thread each, which form a group."""
    results = mp.get_context("fork").SimpleQueue()
    mp.start_processes(_work, (launch.free_port(), results, function, args), count, start_method="fork")
    return results.get()


def _work(rank: int, port: int, results: Any, function: Callable[..., Any], args: tuple[Any, ...]) -> None:
    launch.enter_group(rank, port, threads=1)
    console.quieten()
    result = function(*args)
    if rank == 0:
        results.put(result)


def trainer(strategy: Any, devices: int, steps: int, *callbacks: L.Callback, **options: Any) -> L.Trainer:
    quiet = {
        "logger": False,
        "enable_checkpointing": False,
        "enable_progress_bar": False,
        "enable_model_summary": False,
    }
    options = {"accelerator": "cpu", "num_sanity_val_steps": 0, **quiet, **options}
    return L.Trainer(strategy=strategy, devices=devices, max_steps=steps, callbacks=list(callbacks), **options)


class Stopwatch(L.Callback):
    """Times the steps after a warm-up. Every 20 steps it stops to time `floor`, so that both see the same machine."""

    def __init__(self, floor: Callable[[], Any] | None = None, warm_up: int = 20, repeats: int = 8) -> None:
        self._floor, self._warm_up, self._repeats = floor, warm_up, repeats
        self._since = self._seconds = self._floor_seconds = 0.0
        self._steps = self._floors = 0

    @property
    def step(self) -> float:
        return self._seconds / self._steps

    @property
    def floor(self) -> float:
        return self._floor_seconds / self._floors

    @contextmanager
    def paused(self) -> Iterator[None]:
        """For a later callback's work at the end of a step."""
        yield
        self._since = time.perf_counter()

    def on_train_batch_end(self, trainer: L.Trainer, *args: Any) -> None:
        if trainer.global_step > self._warm_up:
            self._seconds += time.perf_counter() - self._since
            self._steps += 1
        if self._floor and trainer.global_step % 20 == 0:
            self._floor_seconds += time_floor(self._floor, self._repeats)
            self._floors += 1
            trainer.strategy.barrier()
        self._since = time.perf_counter()


def time_floor(floor: Callable[[], Any], repeats: int = 8) -> float:
    floor()
    started = time.perf_counter()
    for _ in range(repeats):
        floor()
    return (time.perf_counter() - started) / repeats


def gradients(value: Callable[[], Tensor], parameters: list[nn.Parameter], count: int) -> Callable[[], Any]:
    return lambda: [torch.autograd.grad(value(), parameters) for _ in range(count)][-1]


def noise(samples: int, features: int = 784) -> TensorDataset:
    """Data of MNIST's shape, for measurements that do not depend on its content."""
    generator = torch.Generator().manual_seed(0)
    return TensorDataset(
        torch.randn(samples, features, generator=generator), torch.randint(10, (samples,), generator=generator)
    )


def small_network() -> nn.Module:
    return nn.Sequential(nn.Linear(64, 32), nn.LayerNorm(32), nn.Tanh(), nn.Linear(32, 10))


class WorstClass(MinimaxModule):
    """A user's own DRO module, without the ready problems' shortcuts. By default it has the 784-200-10 network."""

    def __init__(self, net: nn.Module | None = None, adaptive: bool = False) -> None:
        super().__init__()
        self.net, self.adaptive = net or models.mlp([784], 10), adaptive
        self.y = nn.Parameter(torch.full((10,), 0.1))

    def objective(self, batch: Any) -> Tensor:
        inputs, labels = batch
        losses = F.cross_entropy(self.net(inputs), labels, reduction="none")
        return 10 * (self.y[labels] * losses).mean() - 0.05 * self.y.square().sum()

    def configure_optimizers(self) -> VRLM | AdaptiveVRLM:
        if self.adaptive:
            return AdaptiveVRLM(self.net.parameters(), [self.y], dual_prox=prox.Simplex())
        options: dict[str, Any] = {"estimator": STORM(0.1), "dual_prox": prox.Simplex(), "mix_dual": True}
        return VRLM(self.net.parameters(), [self.y], lr_primal=0.01, lr_dual=0.001, **options)


class Classifier(L.LightningModule):
    """An ordinary module."""

    def __init__(self, net: nn.Module, lr: float = 0.01) -> None:
        super().__init__()
        self.net, self.lr = net, lr

    def training_step(self, batch: Any) -> Tensor:
        return F.cross_entropy(self.net(batch[0]), batch[1])

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return torch.optim.SGD(self.parameters(), self.lr, momentum=0.9)


class AdamClassifier(Classifier):
    def configure_optimizers(self) -> torch.optim.Optimizer:
        return torch.optim.Adam(self.parameters(), self.lr)
