"""What the agents keep, what a large batch adds, and what a process sends."""

import gc
import resource
from collections.abc import Callable
from functools import partial
from typing import Any

import lightning as L
import torch
from torch.utils.data import DataLoader

from benchmarks import harness
from benchmarks.harness import in_processes
from lightning_vrlm import STORM, VRLM, GossipStrategy, problems
from lightning_vrlm.experiments import models
from lightning_vrlm.optim import Gossip, Method, Oracle, State


class _At(L.Callback):
    def __init__(self, steps: tuple[int, ...], read: Callable[[L.Trainer], Any]) -> None:
        self._steps, self._read = steps, read
        self.readings: list[Any] = []

    def on_train_batch_end(self, trainer: L.Trainer, *args: Any) -> None:
        if trainer.global_step in self._steps:
            self.readings.append(self._read(trainer))


def _live_storages() -> dict[int, torch.Tensor]:
    gc.collect()
    tensors = (each for each in gc.get_objects() if type(each) in (torch.Tensor, torch.nn.Parameter))
    return {tensor.untyped_storage().data_ptr(): tensor for tensor in tensors if not tensor.is_sparse}


def _live_bytes(*_: Any) -> int:
    return sum(tensor.untyped_storage().nbytes() for tensor in _live_storages().values())


def many_agents() -> tuple[float, float]:
    """Bytes of live tensors per agent, the data set aside, with 80 agents and with 8."""
    return in_processes(1, _per_agent, 80), in_processes(1, _per_agent, 8)


def _per_agent(agents: int) -> float:
    loader = DataLoader(harness.noise(8000), 100)
    before, at = _live_bytes(), _At((3,), _live_bytes)
    harness.trainer(GossipStrategy("ring", agents), 1, 3, at).fit(harness.WorstClass(), loader)
    return (at.readings[0] - before) / agents


def copies() -> float:
    """Copies of the model that each further agent adds to the peak of the resident memory, from 8 agents to 40."""
    size = sum(parameter.nbytes for parameter in _wide().parameters())
    return (in_processes(1, _resident, 40) - in_processes(1, _resident, 8)) / 32 / size


def _wide() -> torch.nn.Module:
    return models.mlp([784], 10, 1000)


def _resident(agents: int) -> int:
    module, loader = harness.WorstClass(_wide()), DataLoader(harness.noise(1000), 10)
    harness.trainer(GossipStrategy("ring", agents), 1, 5).fit(module, loader)
    return 1024 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def long_run() -> tuple[float, float]:
    """Bytes of live tensors, the data set aside, after 10,000 steps and after 100, for a small sparse DRO problem."""
    return in_processes(1, _long_run)


def _long_run() -> tuple[float, float]:
    method = partial(VRLM, lr_primal=0.01, lr_dual=1e-7, estimator=STORM(0.1), mix_dual=True)
    loader = DataLoader(harness.noise(1000, 16), 10, shuffle=True)
    before, at = _live_bytes(), _At((100, 10_000), _live_bytes)
    module = problems.SparseDRO(models.mlp([16], 10, 16), method, num_samples=1000)
    harness.trainer(GossipStrategy("ring", 2), 1, 10_000, at).fit(module, loader)
    return at.readings[1] - before, at.readings[0] - before


def peaks() -> tuple[float, float, float]:
    """Peak bytes allocated by one mini-batch gradient of a CNN, by a full pass of 20, and by the diagnostics."""
    return in_processes(1, _peaks)


def _peaks() -> tuple[float, float, float]:
    data = torch.utils.data.TensorDataset(torch.randn(2000, 3, 32, 32), torch.arange(2000) % 10)
    peaks = []

    class Measuring(Method):
        def update(self, state: State, oracle: Oracle, gossip: Gossip) -> None:
            peaks.append(_peak(lambda: oracle.gradient(state.point)))
            peaks.append(_peak(lambda: oracle.large_gradient(state.point, None)))

    method = partial(Measuring, lr_primal=0, lr_dual=0)
    module = problems.SparseDRO(models.small_cnn([3, 32, 32], 10), method, num_samples=2000, mu=1e5)
    harness.trainer(GossipStrategy("ring", 1), 1, 1).fit(module, DataLoader(data, 100))
    return peaks[0], peaks[1], _peak(module.diagnostics)


def _peak(work: Callable[[], Any]) -> int:
    with torch.profiler.profile(profile_memory=True) as profile, torch.no_grad():
        work()
    assert profile.profiler is not None and profile.profiler.kineto_results is not None
    events = (event for event in profile.profiler.kineto_results.events() if event.name() == "[memory]")
    changes = torch.tensor([event.nbytes() for event in sorted(events, key=lambda event: event.start_ns())])
    return int(changes.cumsum(0).max())


def traffic() -> tuple[float, float]:
    """Bytes that one of 2 processes sends per step on a ring, with 64 agents and with 4."""
    return in_processes(2, _traffic, 64), in_processes(2, _traffic, 4)


def _traffic(agents: int) -> float:
    strategy = GossipStrategy("ring", agents)
    harness.trainer(strategy, 2, 2).fit(harness.WorstClass(), DataLoader(harness.noise(640), 10))
    return strategy.team.links.bytes_sent / 2
