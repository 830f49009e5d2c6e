"""A step's cost on one device, over the cost of its gradients there."""

import copy
import time
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import lightning as L
import torch
import torch.nn.functional as F
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

from benchmarks import harness
from lightning_vrlm import STORM, VRLM, GossipStrategy, problems
from lightning_vrlm.experiments import models


def table(device: str) -> Iterator[list[str]]:
    yield ["Case", "ms per step", "ms for a loop of its gradients", "Ratio", "The agents are"]
    # A CPU only rehearses the command, so there `cifar_fair` gets a few small batches.
    batch_size, steps = (2, 3) if device == "cpu" else (100, 30)
    images = TensorDataset(torch.randn(2000, 3, 32, 32), torch.arange(2000) % 10)
    method = partial(VRLM, lr_primal=0.01, lr_dual=0.001, estimator=STORM(0.1), mix_dual=True)
    cifar = problems.FairClassification(models.all_cnn([3, 32, 32], 10), method, num_groups=10)
    yield [f"`cifar_fair`, batches of {batch_size}", *_row(device, cifar, cifar.model, images, 8, batch_size, steps)]
    small = harness.WorstClass(harness.small_network())
    yield ["256 small agents", *_row(device, small, small.net, harness.noise(50_000, 64), 256, 32, 30)]


def _row(device: str, module: Any, net: nn.Module, data: Any, agents: int, batch_size: int, steps: int) -> list[str]:
    wait: Callable[[], None] = torch.get_device_module(device).synchronize
    twin, (inputs, labels) = copy.deepcopy(net).to(device), (part.to(device) for part in data[:batch_size])
    loop = harness.gradients(lambda: F.cross_entropy(twin(inputs), labels), list(twin.parameters()), 2 * agents)

    def finished_loop() -> None:
        loop()
        wait()

    times = []

    class Clock(L.Callback):
        def on_train_batch_end(self, trainer: L.Trainer, *args: Any) -> None:
            if trainer.global_step in (3, 3 + steps):
                wait()
                times.append(time.perf_counter())

    strategy = GossipStrategy("ring", agents)
    trainer = harness.trainer(strategy, 1, 3 + steps, Clock(), accelerator=device)
    trainer.fit(module, DataLoader(data, batch_size, shuffle=True))
    step, floor = (times[1] - times[0]) / steps, harness.time_floor(finished_loop, 3)
    return [f"{1000 * step:.0f}", f"{1000 * floor:.0f}", f"{step / floor:.2f}", strategy.describe_gradients()]
