"""Step time, against the gradients that a step needs, against DDP, and as the problem grows."""

import contextlib
import copy
import io
import tempfile
from functools import partial
from pathlib import Path
from typing import Any

import lightning as L
import torch
import torch.nn.functional as F
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

from benchmarks import harness
from benchmarks.harness import Stopwatch, in_processes
from lightning_vrlm import SCAFFOLD, STORM, VRLM, AdaptiveVRLM, GossipStrategy, problems
from lightning_vrlm.experiments import models
from lightning_vrlm.experiments.runs import config, job
from lightning_vrlm.experiments.runs.deployment import Launched
from lightning_vrlm.experiments.runs.tasks.images import ImageTask


def recipe(data_root: str | None) -> tuple[float, float]:
    """A step of `mnist_dro` on 2 processes, and each one's 8 bare gradients."""
    return in_processes(2, _recipe, data_root)


def _recipe(data_root: str | None) -> tuple[float, float]:
    overrides = ["+experiment=mnist_dro", "trainer=cpu", "trainer.devices=2", "trainer.max_steps=300"]
    settings = config.resolve(config.compose([*overrides, "diagnostics=false", "trainer.enable_progress_bar=false"]))
    settings["data"]["root"] = data_root
    net, (inputs, labels) = models.mlp([784], 10), harness.noise(100).tensors
    watch = Stopwatch(harness.gradients(lambda: F.cross_entropy(net(inputs), labels), list(net.parameters()), 8))
    with tempfile.TemporaryDirectory() as folder, contextlib.redirect_stdout(io.StringIO()):
        task = ImageTask.load(settings)
        task.callbacks = lambda: [watch]  # type: ignore[method-assign]
        job.Job(settings, task, Launched(settings, Path(folder))).run()
    return watch.step, watch.floor


def own_module() -> tuple[float, float]:
    """A user's module with 8 agents on 2 processes, and its own objective's gradients."""
    return in_processes(2, _own_module, harness.WorstClass(), harness.noise(20_000), 300)


def own_cnn() -> tuple[float, float]:
    """The same for a CNN of a million parameters, with the adaptive method's one gradient a step."""
    inputs, labels = harness.noise(4000).tensors
    module = harness.WorstClass(models.small_cnn([1, 28, 28], 10, width=136), adaptive=True)
    return in_processes(2, _own_module, module, TensorDataset(inputs.view(-1, 1, 28, 28), labels), 20)


def _own_module(module: harness.WorstClass, data: TensorDataset, steps: int) -> tuple[float, float]:
    twin, batch, count = copy.deepcopy(module), data[:100], 4 if module.adaptive else 8
    floor = harness.gradients(lambda: twin.objective(batch), list(twin.parameters()), count)
    watch = Stopwatch(floor, warm_up=min(20, steps // 4))
    harness.trainer(GossipStrategy("ring", 8), 2, steps, watch).fit(module, DataLoader(data, 100, shuffle=True))
    return watch.step, watch.floor


def small_module() -> tuple[float, float]:
    """A user's 64-32-10 network with LayerNorm on 256 agents in one process, and a loop that takes its gradients."""
    return in_processes(1, _small_module)


def _small_module() -> tuple[float, float]:
    module, data = harness.WorstClass(harness.small_network()), harness.noise(50_000, 64)
    twin, batch = copy.deepcopy(module), data[:32]
    watch = Stopwatch(harness.gradients(lambda: twin.objective(batch), list(twin.parameters()), 512), repeats=2)
    harness.trainer(GossipStrategy("ring", 256), 1, 60, watch).fit(module, DataLoader(data, 32, shuffle=True))
    return watch.step, watch.floor


def adaptive() -> tuple[float, float]:
    """Seconds per step of sparse DRO with 8 agents on 2 processes, under `AdaptiveVRLM` and under VRLM-STORM."""
    return in_processes(2, _dro_step, 60_000, 2, AdaptiveVRLM), in_processes(2, _dro_step, 60_000, 2)


def against_ddp() -> tuple[float, float]:
    """An ordinary module of 1.9 million parameters on 2 processes, under gossip and under DDP."""
    return in_processes(2, _ordinary, GossipStrategy), in_processes(2, _ordinary, L.pytorch.strategies.DDPStrategy)


def _ordinary(strategy: Any) -> float:
    net = nn.Sequential(nn.Linear(784, 1024), nn.ReLU(), nn.Linear(1024, 1024), nn.ReLU(), nn.Linear(1024, 10))
    watch, loader = Stopwatch(), DataLoader(harness.noise(20_000), 100, shuffle=True)
    harness.trainer(strategy(), 2, 150, watch).fit(harness.Classifier(net), loader)
    return watch.step


def many_agents() -> tuple[float, float]:
    """Seconds per agent and step for a user's module in one process, with 80 agents and with 8."""
    return in_processes(1, _per_agent, 80, 15), in_processes(1, _per_agent, 8, 100)


def _per_agent(agents: int, steps: int) -> float:
    watch, loader = Stopwatch(warm_up=3), DataLoader(harness.noise(20_000), 100, shuffle=True)
    harness.trainer(GossipStrategy("ring", agents), 1, steps, watch).fit(harness.WorstClass(), loader)
    return watch.step / agents


def partial_participation() -> tuple[float, float]:
    """Seconds per step of SCAFFOLD in rounds of 5, with 5% of 1,000 agents and with all of 50."""
    return in_processes(1, _round_step, 1000, 0.05), in_processes(1, _round_step, 50, 1)


def _round_step(agents: int, participation: float) -> float:
    watch, loader = Stopwatch(warm_up=100), DataLoader(harness.noise(60_000), 20, shuffle=True)
    problem = problems.FairClassification(
        models.mlp([784], 10), partial(SCAFFOLD, lr_primal=0.01, lr_dual=0.001), num_groups=10
    )
    strategy = GossipStrategy("ring", agents, participation=participation, gossip_every_n_steps=5)
    harness.trainer(strategy, 1, 160, watch).fit(problem, loader)
    return watch.step


def many_samples() -> tuple[float, float]:
    """Seconds per step of sparse DRO with 8 agents, at N = 600,000 and at N = 60,000."""
    return in_processes(1, _dro_step, 600_000), in_processes(1, _dro_step, 60_000)


def _dro_step(samples: int, processes: int = 1, method: Any = None) -> float:
    watch, (inputs, labels) = Stopwatch(warm_up=10), harness.noise(60_000).tensors
    data = torch.utils.data.Subset(TensorDataset(inputs, labels), [j % 60_000 for j in range(samples)])
    method = method or partial(VRLM, lr_primal=0.01, lr_dual=0.003 / samples, estimator=STORM(0.01), mix_dual=True)
    problem = problems.SparseDRO(models.mlp([784], 10), method, num_samples=samples)
    trainer = harness.trainer(GossipStrategy("ring", 8), processes, 60 * processes, watch)
    trainer.fit(problem, DataLoader(data, 100, shuffle=True))
    return watch.step
