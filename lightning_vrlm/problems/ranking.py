"""The area under the ROC curve, also where the samples' scores must stay with their processes."""

import numpy as np
from scipy.special import ndtr
from scipy.stats import rankdata

from lightning_vrlm.network.team import Team

Key = int | None
"""A group, or None for all samples."""

_SAMPLES_PER_BIN, _FEWEST_BINS, _MOST_BINS = 5, 8, 1024


def aurocs(samples: np.ndarray) -> dict[Key, float]:
    """The chance that a sample of class 1 outranks one of class 0, given rows of a margin, a label and a group."""
    counted = {key: (_wins(rows), _pairs(rows[:, 1].sum(), len(rows))) for key, rows in _by_group(samples).items()}
    return {key: wins / pairs for key, (wins, pairs) in counted.items() if pairs}


def private_aurocs(samples: np.ndarray, team: Team) -> dict[Key, float]:
    """`aurocs` of all processes' samples. A collective.

    Pairs within a process are compared exactly. Pairs across processes are compared by histograms, in which a bin
    holds about five samples, and count as a tie if they share a bin.
    """
    own, margins = _by_group(samples), samples[:, 0]
    sizes = {key: (len(rows), float(rows[:, 1].sum()), _wins(rows)) for key, rows in own.items()}
    reports = team.gather((sizes, float(margins.sum()), float(np.square(margins).sum())))
    counts = [report[0] for report in reports]
    if not (total := sum(each[None][0] for each in counts if each)):
        return {}
    mean, square = np.sum([report[1:] for report in reports], 0) / total
    deviation, histograms = max(square - mean**2, 1e-300) ** 0.5, {}
    for key, rows in own.items():
        if sum(key in each for each in counts) > 1:
            size = sum(each[key][0] for each in counts if key in each)
            bins = min(max(size // _SAMPLES_PER_BIN, _FEWEST_BINS), _MOST_BINS)
            places = np.nan_to_num(ndtr((rows[:, 0] - mean) / deviation) * bins).astype(int).clip(0, bins - 1)
            histograms[key] = np.stack([np.bincount(places[rows[:, 1] == label], minlength=bins) for label in (0, 1)])
    shared, found = team.gather(histograms), {}
    for key in {key for each in counts for key in each}:
        size, ones, wins = np.sum([each[key] for each in counts if key in each], 0)
        if tables := [each[key] for each in shared if key in each]:
            wins += _binned_wins(np.sum(tables, 0)) - sum(map(_binned_wins, tables))
        if pairs := _pairs(ones, size):
            found[key] = float(wins / pairs) if np.isfinite(mean) else np.nan
    return found


def _by_group(samples: np.ndarray) -> dict[Key, np.ndarray]:
    if not len(samples):
        return {}
    ordered = samples[np.argsort(samples[:, 2], kind="stable")]
    groups = np.split(ordered, np.flatnonzero(np.diff(ordered[:, 2])) + 1)
    return {None: samples, **{int(rows[0, 2]): rows for rows in groups if rows[0, 2] >= 0}}


def _pairs(ones: float, size: float) -> float:
    return float(ones * (size - ones))


def _wins(rows: np.ndarray) -> float:
    ones = rows[:, 1].sum()
    return float(rankdata(rows[:, 0]) @ rows[:, 1] - ones * (ones + 1) / 2)


def _binned_wins(table: np.ndarray) -> float:
    return float(table[1] @ (table[0].cumsum() - table[0] / 2))
