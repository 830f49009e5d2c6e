"""An ordinary module under gossip and under DDP, with each process on a host of its own behind a slow link."""

import multiprocessing
import os
import time
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import lightning as L
import torch
from lightning.pytorch.strategies import DDPStrategy
from torch import nn
from torch.distributed.algorithms.ddp_comm_hooks import default_hooks, powerSGD_hook
from torch.utils.data import DataLoader

from benchmarks import harness, namespaces
from lightning_vrlm import GossipStrategy
from lightning_vrlm.experiments import datasets
from lightning_vrlm.experiments.runs import console

TARGET, MOST_STEPS, EVERY = 0.80, 400, 12
PROCESSES, MEGABITS, ROUND_TRIP_MS = 4, 50, 20


class _HookedDDP(DDPStrategy):
    """Lightning registers a communication hook only on CUDA."""

    def __init__(self, hook: Callable, state: Any = None) -> None:
        super().__init__(bucket_cap_mb=100)  # With one bucket, PowerSGD waits for the fewest all-reduces.
        self._hook = state, hook

    def configure_ddp(self) -> None:
        super().configure_ddp()
        self.model.register_comm_hook(*self._hook)  # type: ignore[union-attr, operator]


def power_sgd(rank: int) -> DDPStrategy:
    return _HookedDDP(powerSGD_hook.powerSGD_hook, powerSGD_hook.PowerSGDState(None, rank, start_powerSGD_iter=2))


_ALIKE = partial(GossipStrategy, track_gradients=False)  # The shards are random.
STRATEGIES: dict[str, Callable[[], Any]] = {
    "DDP": DDPStrategy,
    "DDP, fp16": partial(_HookedDDP, default_hooks.fp16_compress_hook),
    "DDP, PowerSGD of rank 4": partial(power_sgd, 4),
    "`one_peer`": partial(_ALIKE, "one_peer"),
    "`one_peer`, `int4`": partial(_ALIKE, "one_peer", compression="int4"),
    "`one_peer`, `sign`": partial(_ALIKE, "one_peer", compression="sign"),
}


class _Classifier(harness.Classifier):
    def validation_step(self, batch: Any) -> None:
        self.log("accuracy", (self.net(batch[0]).argmax(1) == batch[1]).float().mean(), sync_dist=True)


class _UntilAccurate(L.Callback):
    """Counts the time and the interface's outgoing bytes of training alone."""

    seconds, sent, reached = 0.0, 0, False

    def on_train_start(self, trainer: L.Trainer, pl_module: L.LightningModule) -> None:
        trainer.strategy.barrier()
        self._since = time.perf_counter(), _sent()

    def on_validation_start(self, trainer: L.Trainer, pl_module: L.LightningModule) -> None:
        self.seconds += self._last - self._since[0]
        self.sent += self._last_sent - self._since[1]

    def on_train_batch_end(self, trainer: L.Trainer, *args: Any) -> None:
        self._last = time.perf_counter()
        if trainer.global_step % EVERY == 0:
            trainer.strategy.barrier()  # This step's last bytes have left by then.
            self._last_sent = _sent()

    def on_validation_end(self, trainer: L.Trainer, pl_module: L.LightningModule) -> None:
        accuracy = trainer.strategy.broadcast(trainer.callback_metrics["accuracy"].item())
        self.reached = trainer.should_stop = accuracy >= TARGET
        self.on_train_start(trainer, pl_module)


def _sent() -> int:
    lines = Path("/proc/thread-self/net/dev").read_text().splitlines()
    return int(next(line for line in lines if namespaces.INTERFACE in line).split(":")[1].split()[8])


def table(data_root: str | None) -> Iterator[list[str]]:
    namespaces.require()
    splits, first = datasets.load("fashion_mnist", data_root, val_size=2000), None
    yield ["Strategy", f"Steps to {TARGET:.0%}", "Seconds", "Over DDP's", "MB on the interfaces", "MB counted"]
    with namespaces.hosts(PROCESSES, ROUND_TRIP_MS / 4, MEGABITS) as hosts:
        for port, (name, strategy) in enumerate(STRATEGIES.items(), 29500):
            steps, seconds, reached, sent, counted = on_hosts(hosts, port, _train, strategy, splits)
            first, over = first or seconds, "" if reached else "over "
            times = f"{over}{steps}", f"{over}{seconds:.1f}", f"{over}{seconds / first:.3f}"
            yield [name, *times, f"{sent / 1e6:.1f}", f"{counted / 1e6:.1f}" if counted else ""]


def on_hosts(hosts: list[namespaces.Host], port: int, function: Callable[..., Any], *args: Any) -> Any:
    """What `function` returns on the first host, when each runs it as one node of a Trainer."""
    context = multiprocessing.get_context("fork")
    results = context.Queue()

    def work(rank: int) -> None:
        hosts[rank].enter()
        torch.set_num_threads(1)
        console.quieten()
        os.environ.update(LOCAL_RANK="0", NODE_RANK=str(rank), MASTER_ADDR=hosts[0].address, MASTER_PORT=str(port))
        os.environ.update(GLOO_SOCKET_IFNAME=namespaces.INTERFACE, OMP_NUM_THREADS="1")
        result = function(*args)
        if rank == 0:
            results.put(result)

    workers = [context.Process(target=work, args=(rank,)) for rank in range(len(hosts))]
    try:
        for worker in workers:
            worker.start()
        return results.get(timeout=900)
    finally:
        for worker in workers:
            worker.join(10)
            worker.kill()


def _train(strategy: Any, splits: Any) -> tuple[int, float, bool, int, int]:
    L.seed_everything(0, verbose=False)
    until, options = _UntilAccurate(), {"val_check_interval": EVERY, "check_val_every_n_epoch": None}
    trainer: Any = harness.trainer(strategy(), 1, MOST_STEPS, until, num_nodes=PROCESSES, **options)
    network = nn.Sequential(nn.Flatten(), nn.Linear(784, 1280), nn.ReLU(), nn.Linear(1280, 10))
    trainer.fit(_Classifier(network, lr=0.01), DataLoader(splits.train, 32, shuffle=True), DataLoader(splits.val, 500))
    sent = int(trainer.strategy.reduce(torch.tensor(until.sent), reduce_op="sum"))
    counted = trainer.strategy.counters()["bytes"] if isinstance(trainer.strategy, GossipStrategy) else 0
    return trainer.global_step, until.seconds, until.reached, sent, counted
