"""All methods on one small problem under equal tuning: stationarity by gradients of samples, and by rounds."""

import math
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import lightning as L
import numpy as np
import torch
from matplotlib.figure import Figure
from sklearn.datasets import load_digits
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

import lightning_vrlm as lib
from benchmarks import harness
from lightning_vrlm import SPIDER, STORM, VRLM, GossipStrategy, PerAgent, problems
from lightning_vrlm.experiments import partitions
from lightning_vrlm.experiments.reporting.styles import line_styles
from lightning_vrlm.optim import Method, Oracle, Pair

ROWS, BATCH, PASSES, ROUNDS, SEEDS = 896, 128, 200, 500, 3
"""The rows of each half of the data, and the batch of all agents together. A run's budget is so many passes."""


_PRINTED = partial(VRLM, lr_lagrange=2.25)  # half of the bound for its stability, on this ring with μ = 1
_STORM, _SPIDER = STORM(0.1, None), SPIDER(7)  # A pass is 7 batches.
_SHARED: dict[str, Callable[..., Method]] = {
    "VRLM-STORM (as printed)": partial(_PRINTED, estimator=_STORM),
    "VRLM-SPIDER (as printed)": partial(_PRINTED, estimator=_SPIDER),
    "GDA": partial(lib.GTSRVR, estimator=STORM(1)),
}
METHODS: dict[int, dict[str, Callable[..., Method]]] = {
    8: {
        "VRLM-STORM (mix_dual)": partial(VRLM, estimator=_STORM, mix_dual=True),
        "VRLM-SPIDER (mix_dual)": partial(VRLM, estimator=_SPIDER, mix_dual=True),
        **_SHARED,
        "DPOSG": lib.DPOSG,
        "DM-HSGD": partial(lib.DMHSGD, estimator=_STORM),
        "GT-SRVR": partial(lib.GTSRVR, estimator=_SPIDER),
        "PRECISION": partial(lib.PRECISION, estimator=_SPIDER),
        "DREAM": partial(lib.DREAM, estimator=lib.optim.LooplessSPIDER(1 / 7)),
        "DSGDA": lib.DSGDA,
        "GT-DA": lib.GTDA,
        "D-GDMax": lib.DGDMax,
    },
    1: {**_SHARED, "Acc-MDA": lib.AccMDA, "SREDA": partial(lib.SREDA, period=2), "SAPD+": lib.SAPDPlus},
}
_PRIMAL, _DUAL = (0.01, 0.03, 0.1, 0.3, 1.0), 0.01


class _Counting:
    """An oracle that counts every sample each time its gradient is taken."""

    def __init__(self) -> None:
        self.samples, self.inner = 0.0, None

    def gradient(self, at: Pair) -> Pair:
        return self._ask(BATCH, "gradient", at)

    def difference(self, at: Pair, previous: Pair, weight: float) -> Pair:
        return self._ask(BATCH * (2 if weight else 1), "difference", at, previous, weight)

    def large_gradient(self, at: Pair, batches: int | None) -> Pair:
        return self._ask(BATCH * batches if batches else ROWS, "large_gradient", at, batches)

    def batches_per_pass(self) -> int:
        return ROWS // BATCH

    def component(self, at: Pair, number: int, count: int) -> Pair:
        return self._ask(ROWS / count, "component", at, number, count)

    def _ask(self, samples: float, name: str, *arguments: Any) -> Pair:
        self.samples += samples
        return getattr(self.inner, name)(*arguments)


class _Watch(L.Callback):
    """Notes the passes, the rounds and the stationarity, more rarely as they grow, and stops when both are spent."""

    def __init__(self, rounds: int) -> None:
        self.points: list[tuple[float, float, float]] = []
        self._oracle, self._rounds, self._due = _Counting(), rounds, 1.0

    def on_train_start(self, trainer: Any, module: Any) -> None:
        update = trainer.optimizers[0].update

        def counted(state: Any, oracle: Oracle, gossip: Any) -> None:
            vars(self._oracle)["inner"] = oracle
            update(state, self._oracle, gossip)

        trainer.optimizers[0].update = counted

    def on_train_batch_end(self, trainer: Any, module: Any, *_: Any) -> None:
        passes, rounds = self._oracle.samples / ROWS, trainer.strategy.counters()["messages"] / 16  # a ring's edges
        trainer.should_stop = passes >= PASSES and rounds >= self._rounds
        if trainer.global_step >= self._due or trainer.should_stop:
            self._due = trainer.global_step * 1.15
            with trainer.strategy.averaged():
                self.points.append((passes, rounds, module.diagnostics()["stationarity"]))


def run(make: Callable[..., Method], agents: int, half: int, seed: int, rounds: int = 0) -> np.ndarray:
    """Fair classification of one half of scikit-learn's digits, on shards of equal size that are sorted by label."""
    pixels, labels = (torch.tensor(part) for part in load_digits(return_X_y=True))
    rows = torch.randperm(len(labels), generator=torch.Generator().manual_seed(0))[half * ROWS : (half + 1) * ROWS]
    pixels, labels = pixels[rows].float() / 8 - 1, labels[rows]
    shards = partitions.by_label(labels, agents, seed)
    data = PerAgent(lambda i: DataLoader(TensorDataset(pixels[shards[i]], labels[shards[i]]), BATCH // agents, True))
    L.seed_everything(seed, verbose=False)
    net, watch = nn.Sequential(nn.Linear(64, 32), nn.Tanh(), nn.Linear(32, 10)), _Watch(rounds)
    problem = problems.FairClassification(net, make, num_groups=10, mu=1, l1=1e-3)
    with suppress(lib.DivergenceError):
        harness.trainer(GossipStrategy("ring", agents), 1, -1, watch, max_epochs=-1).fit(problem, data)
        return np.array(watch.points)
    return np.array([[0, 0, math.inf], [PASSES, ROUNDS, math.inf]])


def _at(points: np.ndarray, axis: int, where: Any) -> np.ndarray:
    with np.errstate(invalid="ignore"):
        return np.nan_to_num(
            np.exp(np.interp(where, points[:, axis], np.log(points[:, 2]))), nan=math.inf, posinf=math.inf
        )


class Result(NamedTuple):
    steps: tuple[float, float]
    runs: list[np.ndarray]

    def median(self, axis: int, where: Any) -> np.ndarray:
        return np.median([_at(points, axis, where) for points in self.runs], 0)


def tuned(make: Callable[..., Method], agents: int) -> Result:
    """Nine trials on the validation half, judged by the last quarter of the budget. Then the seeds, on the other."""
    trials: dict[tuple[float, float], float] = {}

    def best(*candidates: tuple[float, float]) -> tuple[float, float]:
        for primal, dual in candidates:
            points = run(partial(make, lr_primal=primal, lr_dual=dual), agents, half=0, seed=100)
            trials[primal, dual] = float(np.log(_at(points, 0, np.linspace(0.75, 1, 5) * PASSES)).mean())
        return min(trials, key=trials.__getitem__)

    primal, dual = best(*((each, _DUAL) for each in _PRIMAL))
    primal, dual = best((primal, dual / 5), (primal, dual * 5))
    primal, dual = best((primal / 1.7, dual), (primal * 1.7, dual))
    make = partial(make, lr_primal=primal, lr_dual=dual)
    return Result((primal, dual), [run(make, agents, 1, seed, ROUNDS * (agents > 1)) for seed in range(SEEDS)])


def table(figure: Path) -> Iterator[list[str]]:
    yield ["Agents", "Method", "`lr_primal`, `lr_dual`", f"After {PASSES} passes", f"After {ROUNDS} rounds"]
    results: dict[int, dict[str, Result]] = {agents: {} for agents in METHODS}
    for agents, methods in METHODS.items():
        for name, make in methods.items():
            result = results[agents][name] = tuned(make, agents)
            by_rounds = f"{result.median(1, ROUNDS):.2g}" if agents > 1 else ""
            steps = ", ".join(f"{step:.2g}" for step in result.steps)
            yield [str(agents), name, steps, f"{result.median(0, PASSES):.2g}", by_rounds]
    _draw(results).savefig(figure, dpi=130)


def _draw(results: dict[int, dict[str, Result]]) -> Figure:
    figure, passes = Figure(figsize=(12, 5.2), layout="constrained"), "Gradients of samples, in passes over the data"
    panels = (8, 0, PASSES, passes), (8, 1, ROUNDS, "Rounds of messages"), (1, 0, PASSES, passes)
    lines = {}
    for axes, (agents, axis, end, title) in zip(figure.subplots(1, 3, sharey=True), panels, strict=True):
        for (name, result), style in zip(results[agents].items(), line_styles(list(results[agents])), strict=True):
            where = np.linspace(max(points[0, axis] for points in result.runs), end, 100)
            (lines[name],) = axes.semilogy(where, result.median(axis, where), linewidth=1.7, **style)
        axes.set(xlabel=title, xlim=(0, end), title="8 agents on a ring" if agents > 1 else "One agent")
        axes.grid(color="0.92")
        axes.spines[["top", "right"]].set_visible(False)
    figure.axes[0].set(ylabel=f"Stationarity violation, median of {SEEDS} seeds", ylim=(None, 30))
    figure.legend(lines.values(), lines, loc="outside lower center", ncols=6, frameon=False, handlelength=3.2)
    return figure
