"""Describing many values without revealing any single one, by microaggregation.

The sorted values are cut into runs, of which only the size, the mean and the deviation are kept. Evenly spaced
surrogate values with the same three figures give nearly the same ranks, curves and areas as the values themselves.
"""

import numpy as np

_MOST_RUNS = 1000


def summarize_runs(values: np.ndarray, least: int) -> np.ndarray:
    """The size, mean and deviation of each run of at least `least` sorted values. Fewer values make a single run."""
    if not len(values):
        return np.empty((0, 3))
    runs = np.array_split(np.sort(values.astype(float)), np.clip(len(values) // least, 1, _MOST_RUNS))
    return np.array([_summary(run) for run in runs])


def _summary(run: np.ndarray) -> tuple[int, float, float]:
    if run[0] == run[-1]:  # Ties must stay exact ties, which the rounding of a mean could break.
        return len(run), run[0], 0
    return len(run), run.mean(), run.std()


def surrogates(runs: np.ndarray) -> np.ndarray:
    """Sorted surrogate values that have each run's size, mean and deviation."""
    parts = [np.empty(0)]
    for size, mean, deviation in runs:
        spaced = np.arange(size) - (size - 1) / 2
        parts.append(mean + deviation * spaced / (spaced.std() or 1))
    return np.sort(np.concatenate(parts))


def blurred(values: np.ndarray, least: int) -> np.ndarray:
    """Sorted surrogates of the values, from runs of at least `least`. With runs of one, they are the values."""
    return np.sort(values) if least <= 1 else surrogates(summarize_runs(values, least))
