"""The workloads' results, and the tuning of their references."""

import math
from collections.abc import Iterator, Sequence
from itertools import product
from pathlib import Path
from statistics import mean

from benchmarks.defaults import games, multipliers, ordinary, pretrained, robust
from benchmarks.defaults.workload import Scores, Workload
from lightning_vrlm.experiments.datasets import DataError

WORKLOADS: dict[str, type[Workload]] = {
    kind.name: kind
    for kind in (
        *(games.Gaussians, games.Gap, games.Bilinear, robust.Offset, robust.Fashion, robust.PerSample),
        *(
            robust.BatchNorm,
            robust.FashionByLabel,
            ordinary.AdamW,
            games.Domains,
            games.MatrixGame,
            robust.ManySites,
            robust.Regression,
        ),
        *(robust.Languages, robust.Cifar, multipliers.NeymanPearson, multipliers.Poisson),
        *(pretrained.ResNet, pretrained.TextEncoder, pretrained.LoRA),
    )
}


def results(names: Sequence[str], root: Path | None) -> Iterator[list[str]]:
    """Means over the seeds. A figure that misses its reference is in bold."""
    yield ["Workload", "Rules chosen on it", "Score", "Reference", "1 agent", "4 or 8 agents", "More agents"]
    for kind in (WORKLOADS[name] for name in names or WORKLOADS):
        try:
            works = [kind(seed, root) for seed in kind.seeds]
        except DataError:
            yield [f"`{kind.name}`", "", "skipped; pass --data-root", "", "", "", ""]
            continue
        reference = means([work.reference(*kind.tuned) for work in works])
        found = {agents: means([work.train(agents) for work in works]) for agents in kind.agents}
        for metric in kind.metrics:
            digits, wanted = 1 if metric.kind in ("percent", "error") else 3, reference[metric.name]
            cells = ["", "", ""]
            for agents, scores in found.items():
                mark = "" if metric.holds(scores[metric.name], wanted, agents) else "**"
                column = 0 if agents == 1 else 1 if agents <= 8 else 2
                cells[column] = f"{mark}{scores[metric.name]:.{digits}f}{mark}" + f" on {agents}" * (agents > 8)
            head = [f"`{kind.name}`", "yes" if kind.chosen_on else "no"] if metric is kind.metrics[0] else ["", ""]
            yield [*head, metric.name, f"{wanted:.{digits}f}", *cells]


def tuning(names: Sequence[str], root: Path | None) -> Iterator[list[str]]:
    """The best of each reference's grid, on validation rows and seeds of their own."""
    yield ["Workload", "Best settings", "In use", "Their validation scores"]
    for kind in (WORKLOADS[name] for name in names or WORKLOADS if WORKLOADS[name].grid):
        works = [kind(seed, root, tuning=True) for seed in kind.tuning_seeds]
        trials = {settings: means([work.reference(*settings) for work in works]) for settings in product(*kind.grid)}
        best = max(trials, key=lambda settings: _merit(kind, trials[settings]))
        scores = ", ".join(f"{value:.3f}" for value in trials[best].values())
        yield [f"`{kind.name}`", str(best), str(kind.tuned), scores]


def means(runs: list[Scores]) -> Scores:
    return {name: mean(scores[name] for scores in runs) for name in runs[0]}


def _merit(kind: type[Workload], scores: Scores) -> float:
    """What the problem is about decides: its loss or its worst group, and else the sum of the percentages."""
    bounds = (metric for metric in kind.metrics if metric.kind == "constraint")
    if not all(metric.holds(scores[metric.name], metric.bound) for metric in bounds):
        return -math.inf
    losses = [scores[metric.name] for metric in kind.metrics if metric.kind == "loss"]
    return (
        -sum(losses) if losses else scores[robust.WORST.name] if robust.WORST in kind.metrics else sum(scores.values())
    )
