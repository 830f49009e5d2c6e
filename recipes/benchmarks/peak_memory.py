"""The peak of the resident memory for each agent, in float32 copies of the model. It reads Linux's /proc."""

import json
import os
import re
import resource
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Any

import lightning as L
import torch
import torch._dynamo  # Now, so that importing it is not counted.
from lightning.pytorch.callbacks import ModelCheckpoint
from lightning.pytorch.strategies import DDPStrategy
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

from benchmarks import harness
from lightning_vrlm import GossipStrategy, Task, problems
from lightning_vrlm.consortium.secure.keys import PrivateKey
from lightning_vrlm.experiments.runs import launch
from lightning_vrlm.task import Site

WIDTH = 1000
LAYER = 4 * WIDTH * (WIDTH + 1)  # bytes
SLOW_LINKS: dict[str, Any] = {"compression": "int4", "gossip_every_n_steps": 4}


def table() -> Iterator[list[str]]:
    yield ["Module", "Setting", "Copies per agent"]
    rows: list[tuple[str, str, Callable[[], float]]] = [
        ("Minimax", "One agent", partial(copies, 1, 1)),
        ("Minimax", "A ring of 4 in one process", partial(copies, 4, 1)),
        ("Minimax", "The same with `int4` and local steps", partial(copies, 4, 1, **SLOW_LINKS)),
        ("Minimax", "A ring of 4 processes", partial(copies, 4, 4, per_site_checkpoints=True)),
        (
            "Minimax",
            "The same with `int4` and local steps",
            partial(copies, 4, 4, per_site_checkpoints=True, **SLOW_LINKS),
        ),
        ("Minimax", "A ring of 4 processes, on the one that writes a single checkpoint", partial(copies, 4, 4)),
        ("Minimax", "A `vrlm-site` process, one of 4", site_copies),
        ("Ordinary", "DDP on 4 processes", ddp_copies),
        ("Ordinary", "A ring of 4 processes", partial(copies, 4, 4, ordinary=True, per_site_checkpoints=True)),
        ("Ordinary", "A ring of 4 in one process", partial(copies, 4, 1, ordinary=True)),
    ]
    for module, setting, measure in rows:
        yield [module, setting, f"{measure():.1f}"]


def copies(agents: int, processes: int, ordinary: bool = False, steps: int = 20, **options: Any) -> float:
    """On the first process, which holds 40 million parameters in all. A run of 20 steps includes the probe."""
    strategy = partial(GossipStrategy, "ring", agents, **options)
    return harness.in_processes(processes, _copies, strategy, agents // processes, processes, ordinary, steps)


def ddp_copies(processes: int = 4, steps: int = 20) -> float:
    return harness.in_processes(processes, _copies, DDPStrategy, 1, processes, True, steps)


def _copies(strategy: Any, local: int, processes: int, ordinary: bool, steps: int) -> float:
    """Of a run that validates and saves half-way and at the end, and saves once more afterwards."""
    layers, before = 40 // local, _resident("VmRSS")
    module = _Validated(_network(layers), 1e-4) if ordinary else problems.GroupDRO(_network(layers), num_groups=2)
    with tempfile.TemporaryDirectory() as folder:
        saving = ModelCheckpoint(folder, every_n_train_steps=steps // 2)
        options = {"enable_checkpointing": True, "val_check_interval": steps // 2, "check_val_every_n_epoch": None}
        trainer = harness.trainer(strategy(), processes, steps, saving, **options)
        trainer.fit(module, _loader(), _loader())
        trainer.save_checkpoint(trainer.strategy.broadcast(f"{folder}/last.ckpt"))
    return (_resident("VmHWM") - before) / (layers * LAYER) / local


def site_copies(layers: int = 25) -> float:
    """The most that any site's training process needs with that many layers, over what it needs with one."""
    small, large = (harness.in_processes(1, _site_peak, each) for each in (1, layers))
    return (large - small) / ((layers - 1) * LAYER)


def _site_peak(layers: int) -> int:
    target = f"{__name__}.Stack"
    train = [f"+task._target_={target}", f"+task.layers={layers}", "trainer.max_steps=6", "save_every_n_steps=3"]
    train += ["trainer.val_check_interval=3", "trainer.accelerator=cpu"]
    environment = os.environ | {"OMP_NUM_THREADS": "1", "PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path))}
    with tempfile.TemporaryDirectory() as folder, ExitStack() as stack:
        sites, commands = {}, []
        for name in "abcd":
            (key := PrivateKey.generate()).save(Path(folder, f"{name}.key"))
            sites[name] = {"address": f"127.0.0.1:{launch.free_port()}", "key": key.public.line}
        Path(folder, "plan.yaml").write_text(json.dumps({"sites": sites, "train": train, "timeout": 120}))
        for name in sites:
            own = name, "--key", f"{name}.key", "--out", name, "--allow", target
            line = [sys.executable, "-m", "lightning_vrlm.commands.site", "plan.yaml", *own]
            commands.append(subprocess.Popen(line, stdout=subprocess.DEVNULL, cwd=folder, env=environment))
            stack.callback(commands[-1].kill)
        if any(command.wait(600) for command in commands):
            raise SystemExit("A site has failed.")
    return 1024 * resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss


class Stack(Task):
    def __init__(self, layers: int) -> None:
        self._layers = layers

    def module(self) -> L.LightningModule:
        return problems.GroupDRO(_network(self._layers), self.algorithm, num_groups=2)

    def loaders(self, site: Site) -> Any:
        return {"train": _loader(), "val": _loader()}


class _Validated(harness.AdamClassifier):
    def validation_step(self, batch: Any) -> None:
        self.log("loss", self.training_step(batch), sync_dist=True)


def _network(layers: int) -> nn.Module:
    return nn.Sequential(*(nn.Linear(WIDTH, WIDTH) for _ in range(layers)))


def _loader() -> DataLoader:
    labels = torch.arange(16) % 2
    return DataLoader(TensorDataset(harness.noise(16, WIDTH).tensors[0], labels, labels), 4)


def _resident(key: str) -> int:
    return 1024 * int(re.findall(rf"{key}:\s*(\d+)", Path("/proc/self/status").read_text())[0])
