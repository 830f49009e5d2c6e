"""Draws figures and a table of final values from run folders. Needs no account."""

import re
import zlib
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from lightning_vrlm.experiments.reporting import figures, tables, tuning
from lightning_vrlm.experiments.reporting.groups import Comparison, group_runs
from lightning_vrlm.experiments.reporting.panels import AXES, FIGURE, Panel, panel_for
from lightning_vrlm.experiments.reporting.runs import Run, find_runs
from lightning_vrlm.experiments.reporting.settings import NOT_TUNED, REFUSED

_MAX_DEFAULT_PANELS = 12
# Panels whose keys start with one of these come after those of a task's own metrics.
_DIAGNOSTICS = "train/objective", "consensus/", "method/", "dual/", "nonzero_fraction"
_CAPTION = "Last values: the mean over finished runs ± the half-width of its 95% Student-t interval."


def compare(
    folders: Sequence[Path],
    output: Path | None = None,
    *,
    axes: Sequence[str] = ("step", "epoch"),
    metrics: Sequence[str] = (),
    best: str | None = None,
    goal: str | None = None,
    look: figures.Look | None = None,
) -> str:
    """Writes figures, `results.md` and `results.csv` into `output`, and returns the Markdown.

    Args:
        folders: The folders to search for runs, recursively.
        output: By default `comparison/` in the first folder.
        axes: Names in `AXES`. Each gets a figure.
        metrics: The keys to show in place of the usual panels. `KEY=TITLE` gives one a title.
        best: Keep only each method's best settings by this metric's final mean.
        goal: `min` or `max`, for `best`. By default it is guessed from the metric's name.
        look: The figures' title and scales.
    """
    titles = {key: title for key, _, title in (metric.partition("=") for metric in metrics)}
    metrics = list(titles)
    if best:
        tuning.refuse_test_metric(best)
    notes: list[str] = []
    runs = find_runs(folders, notes)
    if not runs:
        where = ", ".join(map(str, folders))
        raise ValueError("\n".join([f"No runs in {where}. Pass a folder with a metrics.csv in or below it.", *notes]))
    _check_logged([*metrics, *([best] if best else [])], runs)
    notes += [f"{run.folder}: {run.summary['absences']}" for run in runs if run.summary.get("absences")]
    refusals = (f"{run.method} was refused: {run.summary['error']}" for run in runs if run.status == REFUSED)
    notes += dict.fromkeys(refusals)  # Once each, since all seeds are refused in the same words.
    untuned = sorted(
        {run.method for run in runs if run.summary.get("step_sizes") == NOT_TUNED and run.status != REFUSED}
    )
    if untuned:
        notes.append(
            f"The step sizes of {', '.join(untuned)} were not tuned for this task, so this is no fair comparison. "
            "Name a validation metric in the sweep, as in tune=val/loss."
        )
    comparisons = group_runs(runs, notes)
    if best:
        comparisons = [tuning.keep_best(one, best, goal or tuning.default_goal(best), notes) for one in comparisons]

    output = output or folders[0] / "comparison"
    output.mkdir(parents=True, exist_ok=True)
    parts, rows = [_CAPTION], []
    for comparison, stem in zip(comparisons, _stems(comparisons), strict=True):
        keys = [*(metrics or _default_metrics(comparison, notes)), *([best] if best else [])]
        panels = [panel_for(key) for key in dict.fromkeys(keys) if key in _logged(comparison.runs)]
        panels = [replace(panel, title=titles.get(panel.key) or panel.title) for panel in panels]
        _save_figures(comparison, panels, axes, output / stem, notes, bool(metrics), look)
        own_rows = tables.final_rows(comparison, panels)
        parts += [f"## {tables.literal(comparison.title)}", tables.markdown(own_rows, panels)]
        rows += own_rows
    if notes:
        parts += ["## Notes", "\n".join(f"- {tables.literal(note)}" for note in notes)]

    report = "\n\n".join(parts) + "\n"
    (output / "results.md").write_text(report, encoding="utf-8")
    tables.write_csv(rows, output / "results.csv")
    return report


def _logged(runs: Sequence[Run]) -> set[str]:
    """Lists the runs' columns, and the numbers in their summaries, such as `seconds_per_step`."""
    summarised = {key for run in runs for key, value in run.summary.items() if isinstance(value, float)}
    return summarised | {key for run in runs for key in run.history}


def _check_logged(metrics: Sequence[str], runs: Sequence[Run]) -> None:
    logged = _logged(runs)
    for metric in metrics:
        if metric not in logged:
            unvalidated = metric.startswith("val/") and not any(key.startswith("val/") for key in logged)
            hint = " val/ metrics need a run with data.val_size above 0." if unvalidated else ""
            raise ValueError(f"No run logged {metric}.{hint} Choose from: {', '.join(sorted(logged))}.")


def _default_metrics(comparison: Comparison, notes: list[str]) -> list[str]:
    """Picks the standard panels and whatever else plain `CSVLogger` folders and users' own tasks have logged."""
    standard = [panel.key for panel in FIGURE if panel.key in _logged(comparison.runs)]
    foreign = _logged([run for run in comparison.runs if not run.summary])
    own = {key for run in comparison.runs if not standard or _has_own_code(run) for key in run.history}
    own = {key for key in own if not key.startswith("count/")}
    others = (foreign | own) - {*standard, *(axis.key for axis in AXES.values())}
    curves = {key for run in comparison.runs for key, values in run.history.items() if len(values) > 1}
    keys = standard + sorted(others, key=lambda key: (key not in curves, key))
    if any(_has_own_code(run) for run in comparison.runs):  # Its accuracy may mislead, as a segmentation's does.
        keys.sort(key=lambda key: "loss" not in key)
    # Per-class keys go last. Otherwise test and validation metrics go first, and diagnostics last.
    keys.sort(key=lambda key: (key.count("/") > 1, not key.startswith(("test", "val")), key.startswith(_DIAGNOSTICS)))
    if left_out := keys[_MAX_DEFAULT_PANELS:]:
        notes.append(f"{comparison.title}: left out {', '.join(left_out)}. Choose with --metrics.")
    return keys[:_MAX_DEFAULT_PANELS]


def _has_own_code(run: Run) -> bool:
    """Whether the run trained a user's own task or problem, whose metrics the standard panels do not know."""
    module = str(run.settings.get("problem._target_", "lightning_vrlm."))
    return "task._target_" in run.settings or not module.startswith("lightning_vrlm.")


def _stems(comparisons: Sequence[Comparison]) -> list[str]:
    """Safe file names, which stay apart even on a disk that ignores letter case."""
    names = [
        "-".join(filter(None, [each.experiment, each.partition, f"{each.agents}-agents" if each.agents else ""]))
        for each in comparisons
    ]
    stems = [re.sub(r"[^\w-]|^-", "_", name)[:50] for name in names]
    taken = Counter(stem.casefold() for stem in stems)
    return [
        stem if taken[stem.casefold()] == 1 else f"{stem}-{zlib.crc32(ascii(each.title).encode()):08x}"
        for stem, each in zip(stems, comparisons, strict=True)
    ]


def _save_figures(
    comparison: Comparison,
    panels: Sequence[Panel],
    axes: Sequence[str],
    stem: Path,
    notes: list[str],
    keep_constant: bool,
    look: figures.Look | None,
) -> None:
    for name in axes:
        figure = figures.draw(comparison, panels, AXES[name], keep_constant, look)
        if figure is None:
            shown = ", ".join(panel.key for panel in panels)
            why = f"no row has both {AXES[name].key} and one of {shown}" if panels else "its runs logged no metric"
            notes.append(f"{comparison.title}: no figure by {name}, since {why}.")
            continue
        figure.savefig(f"{stem}-by-{name}.png", dpi=150)
        figure.set_layout_engine("none")  # The layout is solved by now, and solving it takes half the time.
        figure.savefig(f"{stem}-by-{name}.pdf", metadata={"CreationDate": None})
