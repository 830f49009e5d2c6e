"""Keeps each method's best settings."""

import math
import re
from dataclasses import replace

from lightning_vrlm.experiments.reporting.averages import final_mean
from lightning_vrlm.experiments.reporting.groups import Comparison, Group, differing


def default_goal(metric: str) -> str:
    """Guesses from a metric's name whether it is better at its `max` or its `min`."""
    words = set(re.split(r"[^a-z0-9]+", metric.lower()))
    return "max" if words & {"accuracy", "acc", "f1", "auc", "auroc", "precision", "recall"} else "min"


def refuse_test_metric(metric: str) -> None:
    """Raises `ValueError` if choosing by `metric` would leak test data into the results."""
    if "test" in re.split(r"[^a-z]+", metric.lower()):
        raise ValueError(
            f"Choosing settings by {metric} would tune on test data. "
            "Train with data.val_size above 0 and choose by a val/ metric, such as val/accuracy."
        )


def keep_best(comparison: Comparison, metric: str, goal: str, notes: list[str]) -> Comparison:
    """Picks one group a method by the final mean of `metric`, and adds the winning values to `notes`."""

    def score(group: Group) -> float:
        return final_mean(group.finished, metric)[0]

    def rank(group: Group) -> tuple[bool, float]:
        # The mean of the seeds that survived flatters settings under which others did not.
        broke = any(run.status in ("diverged", "failed") for run in group.runs)
        return broke, -score(group) if goal == "max" else score(group)

    kept = []
    for method in dict.fromkeys(group.method for group in comparison.groups):
        rivals = [group for group in comparison.groups if group.method == method]
        scored = [group for group in rivals if math.isfinite(score(group))]
        if not scored:
            notes.append(f"{comparison.title}: {method} has no finished run with {metric}, so nothing was chosen.")
            kept += rivals
            continue
        best = min(scored, key=rank)
        keys = differing([group.settings for group in rivals])
        values = " ".join(f"{key}={best.settings[key]}" for key in keys if key in best.settings)
        notes.append(
            f"{comparison.title}: best {method} of {len(rivals)} by {goal} {metric} "
            f"({score(best):.4g}; {best.describe_outcomes()}): {values or 'as configured'}"
        )
        kept.append(best)
    return replace(comparison, groups=kept)
