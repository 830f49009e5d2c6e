"""Means over seeds, with their ranges and their Student-t 95% intervals.

A table's `±` is the interval. A figure's band is the interval from five seeds on, and the seeds' range with fewer or on
a logarithmic panel. Seeds are matched by step, whatever the x axis.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

from lightning_vrlm.experiments.reporting.runs import Run

FEWEST_FOR_AN_INTERVAL = 5  # With fewer seeds, the interval would be so wide as to hide the curves.


class Curve(NamedTuple):
    """A mean, the half-width of its interval, and the seeds' range, along an axis."""

    x: np.ndarray
    mean: np.ndarray
    margin: np.ndarray
    lowest: np.ndarray
    highest: np.ndarray
    seeds: int

    def band(self, as_range: bool) -> tuple[np.ndarray, np.ndarray]:
        """The lower and upper edge of the seeds' range, or else of the interval."""
        return (self.lowest, self.highest) if as_range else (self.mean - self.margin, self.mean + self.margin)


def mean_and_margin(samples: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Reduces over the first dimension. A single sample has a margin of NaN."""
    count = len(samples)
    with np.errstate(invalid="ignore", over="ignore"):
        mean = samples.mean(axis=0)
        if count < 2:
            return mean, np.full_like(mean, np.nan)
        return mean, stdtrit(count - 1, 0.975) * samples.std(axis=0, ddof=1) / np.sqrt(count)


def final_mean(runs: Sequence[Run], key: str) -> tuple[float, float]:
    """Returns the mean and margin of a metric's last values: NaN unless every run has one."""
    if not runs:
        return np.nan, np.nan
    mean, margin = mean_and_margin(np.array([run.final(key) for run in runs]))
    return float(mean), float(margin)


def mean_curve(runs: Sequence[Run], key: str, axis: str) -> Curve | None:
    """Averages a metric, and the axis, step by step over the stretch that all runs which logged them cover."""
    traces = [trace for run in runs if (trace := _trace(run, key, axis)).size]
    if not traces:
        return None
    steps = np.unique(np.concatenate([trace[0] for trace in traces]))
    steps = steps[(steps >= max(trace[0, 0] for trace in traces)) & (steps <= min(trace[0, -1] for trace in traces))]
    if not steps.size:
        return None
    x = np.mean([np.interp(steps, trace[0], trace[1]) for trace in traces], axis=0)
    samples = np.array([np.interp(steps, trace[0], trace[2]) for trace in traces])
    return Curve(x, *mean_and_margin(samples), samples.min(axis=0), samples.max(axis=0), len(samples))


def _trace(run: Run, key: str, axis: str) -> np.ndarray:
    """Returns three rows: steps, positions on the axis and finite values."""
    positions, values = run.history.get(axis, {}), run.history.get(key, {})
    # Where the axis stands still, as Lightning's `epoch` does between steps, the last value stands for the stretch.
    points = {
        positions[step]: (step, positions[step], value)
        for step, value in sorted(values.items())
        if step in positions and np.isfinite(value)
    }
    return np.array(sorted(points.values())).T
