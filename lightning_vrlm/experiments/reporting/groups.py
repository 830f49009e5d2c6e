"""Decides which runs share a figure, and which may be averaged.

Only finished runs that differ in nothing but their seed are averaged. Each experiment, partition and number of agents
gets its own figures and table. One method with different settings gets a curve for each, labelled by what differs, as
in `DPOSG, lr_dual=0.01`. The labels also say if the methods ran under different conditions, such as the graph.

A seed that appears twice counts once, with a note. A finished run is preferred, then the longer, then the newer. A run
that was resumed into a new folder takes its early rows from the other.
"""

import json
from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from lightning_vrlm.experiments.reporting.runs import Run
from lightning_vrlm.experiments.reporting.settings import NEUTRAL, REFUSED
from lightning_vrlm.experiments.reporting.styles import legend_order

# `settings` should cover these. They are compared as well, so that a gap in it cannot merge two different runs.
_SUMMARY_KEYS = ("algorithm", "mix_dual", "topology", "agents", "max_steps", "lr_primal", "lr_dual")


class StepSizes(NamedTuple):
    """A group's step sizes as text, and where they came from. `origin` is empty if the runs did not record it."""

    primal: str
    dual: str
    origin: str


@dataclass
class Group:
    """The seeds of one method with one choice of settings."""

    runs: list[Run]

    @property
    def method(self) -> str:
        return self.runs[0].method

    @property
    def settings(self) -> dict[str, Any]:
        return self.runs[0].settings

    @property
    def finished(self) -> list[Run]:
        return [run for run in self.runs if run.status == "finished"]

    @property
    def incomplete(self) -> list[Run]:
        return [run for run in self.runs if run.status != "finished"]

    @property
    def refused(self) -> bool:
        return all(run.status == REFUSED for run in self.runs)

    def step_sizes(self) -> StepSizes:
        """Describes the step sizes. A measured one may differ between the seeds, and is then given as their range."""
        summary = self.runs[0].summary
        if self.refused:
            return StepSizes("", "", "")
        recorded = ((run.summary.get("probe") or run.summary).get("lr_primal") for run in self.runs)
        found = [value for value in recorded if value is not None]
        primal = " to ".join(f"{value:.3g}" for value in sorted({min(found), max(found)})) if found else ""
        factor = self.settings.get("algorithm.dual_factor")
        if summary.get("lr_dual") is not None:
            dual = f"{summary['lr_dual']:.3g}"
        elif factor:
            dual = f"auto (dual_factor {factor:.3g})"
        else:
            dual = "auto" if summary.get("has_dual") else ""
        return StepSizes(primal, dual, summary.get("step_sizes") or "")

    def describe_outcomes(self) -> str:
        """Says how the runs ended, as in `2 seeds, 1 diverged`."""
        noun = "run" if self.runs[0].seed is None else "seed"
        parts = [_counted(len(self.finished), noun)] if self.finished else []
        others = Counter(run.status for run in self.incomplete)
        return ", ".join(parts + [f"{number} {status}" for status, number in sorted(others.items())])


@dataclass
class Comparison:
    """The groups of one experiment, partition and number of agents, which share figures and a table.

    Attributes:
        agents: That number, if it is needed to tell this comparison from another.
    """

    experiment: str
    partition: str
    groups: list[Group]
    agents: int | None = None

    @property
    def title(self) -> str:
        size = _counted(self.agents, "agent") if self.agents else ""
        return ", ".join(filter(None, [self.experiment, self.partition and f"{self.partition} shards", size]))

    @property
    def runs(self) -> list[Run]:
        return [run for group in self.groups for run in group.runs]

    def label(self, group: Group, with_step_sizes: bool = True) -> str:
        """Names a group by its method and by the settings that set it apart."""
        siblings = [other for other in self.groups if other.method == group.method]
        keys = sorted({*differing([other.settings for other in siblings]), *self._unequal_conditions()})
        shown = {_short(key, keys): group.settings[key] for key in keys if key in group.settings}
        twins = [other.runs[0] for other in siblings if other.settings == group.settings]
        shown |= {key: group.runs[0].summary.get(key) for key in differing([_described(run) for run in twins])}
        if not with_step_sizes and group.runs[0].summary:
            shown = {key: value for key, value in shown.items() if key not in ("lr_primal", "lr_dual", "dual_factor")}
        return ", ".join([group.method, *(f"{key}={_tidy(value)}" for key, value in shown.items())])

    def _unequal_conditions(self) -> list[str]:
        """Finds settings outside the algorithm, such as the graph, in which the methods were not treated alike."""
        settings = [group.settings for group in self.groups if group.runs[0].summary]
        return [
            key
            for key in differing(settings)
            if not key.startswith("algorithm") and (key in NEUTRAL or all(key in s for s in settings))
        ]


def differing(settings: Sequence[dict[str, Any]]) -> list[str]:
    """Lists the keys whose value is not the same in all of `settings`."""
    keys = sorted({key for one in settings for key in one})
    return [key for key in keys if len({_canonical([key in one, one.get(key)]) for one in settings}) > 1]


def group_runs(runs: Sequence[Run], notes: list[str]) -> list[Comparison]:
    """Sorts runs into comparisons, and adds a line to `notes` for each repeat of a seed."""
    tree: dict[tuple[str, str, int], dict[str, list[Run]]] = defaultdict(lambda: defaultdict(list))
    for run in runs:
        experiment = run.summary.get("experiment") or ("default" if run.summary else "runs")
        identity = _canonical([run.method, run.settings, _described(run)])
        figure_key = str(experiment), str(run.summary.get("partition") or ""), run.summary.get("agents") or 0
        tree[figure_key][identity].append(run)

    comparisons = []
    sizes = Counter(key[:2] for key in tree)  # How many numbers of agents each experiment and partition has.
    for (experiment, partition, agents), members in sorted(tree.items()):
        groups = [Group(_mark_short(_one_per_seed(members[identity], notes))) for identity in sorted(members)]
        groups.sort(key=lambda group: legend_order(group.method))
        comparisons.append(
            Comparison(experiment, partition, groups, agents if sizes[experiment, partition] > 1 else None)
        )
    return comparisons


def _counted(count: int, noun: str) -> str:
    return f"{count} {noun}" if count == 1 else f"{count} {noun}s"


def _described(run: Run) -> dict[str, Any]:
    return {key: run.summary.get(key) for key in _SUMMARY_KEYS}


def _canonical(value: Any) -> str:
    # The round trip makes 1 and 1.0 the same setting.
    whole = json.loads(json.dumps(value), parse_float=lambda s: int(float(s)) if float(s).is_integer() else float(s))
    return json.dumps(whole, sort_keys=True)


def _tidy(value: Any) -> str:
    return f"{value:.12g}" if isinstance(value, float) else str(value)


def _short(key: str, keys: Sequence[str]) -> str:
    """Shortens `algorithm.lr_dual` to `lr_dual` and `topology.name` to `topology`, if that stays unambiguous."""

    def shorten(full: str) -> str:
        full = full.removesuffix(".name").removesuffix("._target_")
        return full.rpartition(".")[2] if full.startswith(("algorithm.", "strategy.")) else full

    return shorten(key) if [shorten(other) for other in keys].count(shorten(key)) == 1 else key


def _one_per_seed(runs: list[Run], notes: list[str]) -> list[Run]:
    def merit(run: Run) -> tuple[bool, int, float]:
        return run.status == "finished", run.steps, run.folder.stat().st_mtime

    kept: dict[str, Run] = {}
    for run in sorted(runs, key=merit, reverse=True):
        seed = str(run.folder) if run.seed is None else run.seed
        if seed in kept:
            notes.append(f"{run.folder} repeats seed {seed} of {kept[seed].folder}, and does not count as another.")
            kept[seed] = _with_beginning(kept[seed], run)
        else:
            kept[seed] = run
    return [kept[seed] for seed in sorted(kept, key=lambda seed: (len(seed), seed))]


def _with_beginning(run: Run, earlier: Run) -> Run:
    """Completes a run that was resumed into a new folder with the rows from before its first."""
    start = min(run.history.get("step", ()), default=0)
    history = {
        key: {step: value for step, value in earlier.history.get(key, {}).items() if step < start} | values
        for key, values in run.history.items()
    }
    return replace(run, history=history)


def _mark_short(runs: list[Run]) -> list[Run]:
    """A `CSVLogger` folder does not say how it ended, so it counts as unfinished if a repeat of it went further."""
    furthest = max(run.steps for run in runs)
    # One step of slack: `Trainer.test` logs one step after the last of `fit`.
    return [
        replace(run, status="unfinished")
        if not run.summary and run.status == "finished" and run.steps < furthest - 1
        else run
        for run in runs
    ]
