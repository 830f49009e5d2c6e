"""Describing many values without any single one, by microaggregation.

The sorted values are cut into runs, of which only the size, the mean and the deviation are kept. Evenly spaced
stand-ins with those give nearly the same ranks, curves and areas as the values themselves.
"""

import numpy as np

_MOST_RUNS = 1000


def summarize_runs(values: np.ndarray, least: int) -> np.ndarray:
    """A line of a size, a mean and a deviation for each run of at least so many values, or else for all."""
    if not len(values):
        return np.empty((0, 3))
    runs = np.array_split(np.sort(values.astype(float)), np.clip(len(values) // least, 1, _MOST_RUNS))
    return np.array([(len(run), *((run[0], 0) if run[0] == run[-1] else (run.mean(), run.std()))) for run in runs])


def stand_ins(runs: np.ndarray) -> np.ndarray:
    """As many values as those runs had, in order."""
    parts = [np.empty(0)]
    for size, mean, deviation in runs:
        spaced = np.arange(size) - (size - 1) / 2
        parts.append(mean + deviation * spaced / (spaced.std() or 1))
    return np.sort(np.concatenate(parts))


def blurred(values: np.ndarray, least: int) -> np.ndarray:
    """The values' stand-ins, in order."""
    return np.sort(values) if least <= 1 else stand_ins(summarize_runs(values, least))
