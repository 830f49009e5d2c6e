"""The defaults' time to a trained model, against Adam on the pooled data and the same cores."""

import time
from collections.abc import Iterator
from itertools import chain, repeat
from typing import Any

import lightning as L
import torch
import torch.nn.functional as F
from torch import nn
from torch.utils.data import DataLoader

from benchmarks import harness
from lightning_vrlm import GossipStrategy, problems, prox
from lightning_vrlm.experiments import datasets, models

TARGET, STEPS, EVERY = 0.86, 2000, 25
ADAM_LR, DUAL_LR = 0.004, 0.0003  # the quickest of five pairs


def times(data_root: str | None) -> tuple[float, float]:
    """Seconds of training until the validation accuracy first reaches the target, with 800 samples a step."""
    splits = datasets.load("fashion_mnist", data_root, val_size=10_000)
    return harness.in_processes(2, _gossip, splits), harness.in_processes(1, _pooled, splits)


def _reached(net: nn.Module, splits: Any) -> bool:
    inputs, labels = splits.val.tensors
    with torch.no_grad():
        return float((net(inputs).argmax(1) == labels).float().mean()) >= TARGET


def _gossip(splits: Any) -> float:
    L.seed_everything(0, verbose=False)
    net, watch = models.mlp([784], 10), harness.Stopwatch(warm_up=1)

    def check(trainer: Any, *_: Any) -> None:
        if trainer.global_step % EVERY == 0:
            with watch.paused(), trainer.strategy.averaged():
                trainer.should_stop = trainer.strategy.broadcast(_reached(net, splits))

    trainer = harness.trainer(
        GossipStrategy(agents=8), 2, STEPS, watch, L.pytorch.callbacks.LambdaCallback(on_train_batch_end=check)
    )
    trainer.fit(problems.FairClassification(net, num_groups=10), DataLoader(splits.train, 100, shuffle=True))
    return watch.step * trainer.global_step


def _pooled(splits: Any) -> float:
    """A bare loop on both cores, with projected ascent for the classes' weights."""
    torch.set_num_threads(2)
    torch.manual_seed(0)
    net, y, seconds = models.mlp([784], 10), torch.full((10,), 0.1, requires_grad=True), 0.0
    adam = torch.optim.Adam(net.parameters(), ADAM_LR, fused=True)
    cosine, (inputs, labels) = torch.optim.lr_scheduler.CosineAnnealingLR(adam, STEPS), splits.train.tensors
    for step, batch in zip(range(1, STEPS + 1), _batches(len(labels)), strict=False):
        started, y.grad = time.perf_counter(), None
        adam.zero_grad()
        losses = F.cross_entropy(net(inputs.index_select(0, batch)), labels[batch], reduction="none")
        (10 * (y[labels[batch]] * losses).mean() - 0.05 * y.square().sum()).backward()
        adam.step()
        cosine.step()
        y.data = prox.Simplex()(y.data.add(y.grad, alpha=DUAL_LR)[None], 1.0)[0]  # type: ignore[arg-type]
        seconds += time.perf_counter() - started
        if step % EVERY == 0 and _reached(net, splits):
            break
    return seconds


def _batches(size: int) -> Iterator[torch.Tensor]:
    return chain.from_iterable(torch.randperm(size).split(800)[: size // 800] for _ in repeat(None))
