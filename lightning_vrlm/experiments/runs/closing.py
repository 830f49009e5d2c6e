"""The few lines with which a run ends. Every other metric is in its summary."""

import sys
from collections.abc import Callable, Iterable, Mapping
from typing import Any

from tabulate import tabulate

from lightning_vrlm.experiments.runs.recorder import Recorder
from lightning_vrlm.plugin import probing
from lightning_vrlm.privacy.gate import WITHHOLDING
from lightning_vrlm.text import printable

Summary = Mapping[str, Any]

_MAIN_SCORES = (
    "accuracy",
    "worst_class_accuracy",
    "auroc",
    "sensitivity",
    "specificity",
    "c_index",
    "rmse",
    "r2",
)
_GROUP_COLUMNS = {
    "test/group_loss": "test loss",
    "test/group_accuracy": "accuracy",
    "test/group_auroc": "AUROC",
    "test/group_rmse": "RMSE",
    "test/group_c_index": "C-index",
    "dual/group_weight": "weight",
}
_MOST_SCORES = 8
_MOST_GROUPS = 10


def conclude(recorder: Recorder, status: str, error: str | None) -> None:
    """Print the run's result, if it has got far enough to have one, and then its error."""
    if "status" in recorder.summary:
        _print_result(recorder)
    if error:
        print(error if status == "interrupted" else f"Error: {error}", file=sys.stderr, flush=True)


def _print_result(recorder: Recorder) -> None:
    summary, task = recorder.summary, recorder.task
    if "task._target_" in summary["settings"]:
        keys = scores_of_own_task(recorder.scores)
    else:
        keys = _scores_of_built_in_task(summary)
    lines = [
        *_notes(summary),
        *task.describe_result(summary),
        *_score_table(summary, keys),
        *group_table(summary, task.name_group),
        *_costs(summary),
    ]
    print(f"\n{summary['method']}: {summary['status']} after {summary['steps']:,} steps")
    for line in lines:
        print(f"  {line}")
    files = "metrics and checkpoint" if recorder.folder.checkpoint.exists() else "metrics (no checkpoint was written)"
    print(f"Summary, {files}: {recorder.folder.path}", flush=True)


def _notes(summary: Summary) -> list[str]:
    notes = []
    if summary.get("probe"):
        notes.append(probing.describe(summary["probe"], option="algorithm.lr_primal"))
    if summary.get("absences"):
        notes.append(summary["absences"])
    if sites := summary.get(f"test/{WITHHOLDING}"):
        notes.append(f"The scores leave out classes, groups or test sets of under 10 rows at {sites:.0f} of the sites.")
    return notes


def _scores_of_built_in_task(summary: Summary) -> list[str]:
    """Each main score on the test data or else on the validation data, over all sites and then at this one."""
    keys = []
    for scope in ("", "own/"):
        for score in _MAIN_SCORES:
            logged = [key for key in (f"{scope}test/{score}", f"{scope}val/{score}") if summary.get(key) is not None]
            keys += logged[:1]
    return keys


def scores_of_own_task(logged: Iterable[str]) -> list[str]:
    """The scores that a user's task has logged, without those of single classes or groups.

    Its losses come first, since an accuracy can mislead: most of a segmentation's pixels are background.
    """
    keys = [key for key in logged if key.removeprefix("own/").count("/") < 2 and not key.endswith(WITHHOLDING)]
    keys = [key for key in keys if not key.startswith(("count/", "consensus/", "method/", "dual/"))]
    tested = [key for key in keys if key.removeprefix("own/").startswith("test")]
    return sorted(tested or keys, key=lambda key: (key.startswith("own/"), "loss" not in key))[:_MOST_SCORES]


def _score_table(summary: Summary, keys: list[str]) -> list[str]:
    rows = [
        (key, _number(key, summary[key]), _worst_class(summary, key)) for key in keys if summary.get(key) is not None
    ]
    return tabulate(rows, tablefmt="plain", disable_numparse=True).splitlines() if rows else []


def _worst_class(summary: Summary, key: str) -> str:
    """The name of the class that a worst class's accuracy belongs to."""
    if not key.endswith("worst_class_accuracy"):
        return ""
    prefix = key.replace("worst_", "") + "/"
    worst = [name.removeprefix(prefix) for name in summary if name.startswith(prefix) and summary[name] == summary[key]]
    return f"(class {printable(worst[0])})" if worst else ""


def group_table(summary: Summary, name_group: Callable[[str], str]) -> list[str]:
    """A row for each site or group, from the highest test loss down."""
    prefix = "test/group_loss/"
    groups = [key.removeprefix(prefix) for key in summary if key.startswith(prefix)]
    if not groups:
        return []
    groups.sort(key=lambda group: -(summary[prefix + group] or 0))
    columns = [column for column in _GROUP_COLUMNS if any(f"{column}/{group}" in summary for group in groups)]
    rows = []
    for group in groups[:_MOST_GROUPS]:
        cells = (_number(column, summary.get(f"{column}/{group}")) for column in columns)
        rows.append([printable(name_group(group)), *cells])
    titles = ["", *(_GROUP_COLUMNS[column] for column in columns)]
    lines = tabulate(rows, titles, tablefmt="plain", disable_numparse=True).splitlines()
    if len(groups) > _MOST_GROUPS:
        lines.append(f"and {len(groups) - _MOST_GROUPS:,} more, with lower losses")
    return lines


def _costs(summary: Summary) -> list[str]:
    costs = []
    if summary.get("seconds_per_step") and summary.get("count/bytes"):
        milliseconds, sent = 1000 * summary["seconds_per_step"], summary["count/bytes"]
        size = f"{sent / 1e6:,.1f} MB" if sent >= 1e6 else f"{sent / 1e3:,.1f} kB"
        costs.append(f"A step took {milliseconds:,.1f} ms, and the agents sent {size}.")
    if (epsilon := summary.get("own/privacy/epsilon", summary.get("privacy/epsilon"))) is not None:
        costs.append(f"The privacy spent is ε = {epsilon:.3g}.")
    return costs


def _number(key: str, value: float | None) -> str:
    if value is None:
        return ""
    return f"{value:.1%}" if "accuracy" in key and 0 <= value <= 1 else f"{value:.4g}"
