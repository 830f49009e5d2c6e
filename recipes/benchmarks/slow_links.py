"""An ordinary module under gossip and under DDP, with each process on a host of its own behind a delayed link."""

import multiprocessing
import os
import time
from collections.abc import Iterator
from typing import Any

import lightning as L
import torch
from lightning.pytorch.strategies import DDPStrategy
from torch.utils.data import DataLoader

from benchmarks import harness, namespaces
from lightning_vrlm import GossipStrategy
from lightning_vrlm.experiments import datasets, models
from lightning_vrlm.experiments.running import console

TARGET, MOST_STEPS, EVERY = 0.95, 600, 10


class _Classifier(harness.Classifier):
    def validation_step(self, batch: Any) -> None:
        self.log("accuracy", (self.net(batch[0]).argmax(1) == batch[1]).float().mean(), sync_dist=True)


class _UntilAccurate(L.Callback):
    """Counts the time of training alone."""

    seconds = since = 0.0
    reached = False

    def on_train_start(self, *args: Any) -> None:
        self.since = time.perf_counter()

    def on_train_batch_end(self, *args: Any) -> None:
        self.seconds, self.since = self.seconds + time.perf_counter() - self.since, time.perf_counter()

    def on_validation_end(self, trainer: L.Trainer, pl_module: L.LightningModule) -> None:
        self.reached = trainer.should_stop = trainer.strategy.broadcast(
            trainer.callback_metrics["accuracy"].item() >= TARGET
        )
        self.since = time.perf_counter()


def table() -> Iterator[list[str]]:
    if not namespaces.available():
        raise SystemExit("This benchmark needs root on Linux, with iproute2, vde-switch and vde-wirefilter.")
    yield ["Processes", "Round trip", "Strategy", "ms per step", f"Steps to {TARGET:.0%}", f"Seconds to {TARGET:.0%}"]
    splits = datasets.load("digits")
    for processes in (4, 8):
        for delay in (0, 5):
            with namespaces.hosts(processes, delay) as hosts:
                for port, strategy in enumerate((DDPStrategy, GossipStrategy), 29500):
                    steps, seconds, reached = _on_hosts(hosts, port, strategy, splits)
                    name, over = "DDP" if strategy is DDPStrategy else "gossip on a ring", "" if reached else "over "
                    cells = f"{1000 * seconds / steps:.1f}", f"{over}{steps}", f"{over}{seconds:.1f}"
                    yield [str(processes), f"+{4 * delay} ms", name, *cells]


def _on_hosts(hosts: list[namespaces.Host], *job: Any) -> tuple[int, float, bool]:
    context = multiprocessing.get_context("fork")
    results = context.Queue()
    workers = [context.Process(target=_train, args=(rank, hosts, results, *job)) for rank in range(len(hosts))]
    try:
        for worker in workers:
            worker.start()
        return results.get(timeout=900)
    finally:
        for worker in workers:
            worker.join(10)
            worker.kill()


def _train(rank: int, hosts: list[namespaces.Host], results: Any, port: int, strategy: Any, splits: Any) -> None:
    hosts[rank].enter()
    torch.set_num_threads(1)
    console.quieten()
    os.environ.update(LOCAL_RANK="0", NODE_RANK=str(rank), MASTER_ADDR=hosts[0].address, MASTER_PORT=str(port))
    os.environ.update(GLOO_SOCKET_IFNAME=namespaces.INTERFACE, OMP_NUM_THREADS="1")
    L.seed_everything(0, verbose=False)
    until, options = _UntilAccurate(), {"val_check_interval": EVERY, "check_val_every_n_epoch": None}
    trainer = harness.trainer(strategy(), 1, MOST_STEPS, until, num_nodes=len(hosts), **options)
    module = _Classifier(models.mlp([64], 10, hidden=64), lr=0.03)
    trainer.fit(module, DataLoader(splits.train, 16, shuffle=True), DataLoader(splits.test, 45))
    if rank == 0:
        results.put((trainer.global_step, until.seconds, until.reached))
