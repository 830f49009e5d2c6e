"""The area under the ROC curve, also where the samples' scores must stay with their processes."""

import numpy as np
from scipy.interpolate import PchipInterpolator
from scipy.special import ndtr
from scipy.stats import rankdata

from lightning_vrlm.transport.team import Team

Key = int | None
"""A group, or None for all samples."""

_SAMPLES_PER_BIN, _MOST_BINS = 4, 256


def aurocs(samples: np.ndarray) -> dict[Key, float]:
    """The chance that a sample of class 1 outranks one of class 0, given rows of a margin, a label and a group."""
    counted = {key: (_wins(rows), _pairs(rows[:, 1].sum(), len(rows))) for key, rows in _by_group(samples).items()}
    return {key: wins / pairs for key, (wins, pairs) in counted.items() if pairs}


def private_aurocs(samples: np.ndarray, team: Team) -> dict[Key, float]:
    """`aurocs` of all processes' samples. A collective.

    Pairs within a process are compared exactly. For the others, each process tells a histogram of its class 0, with a
    bin for every four such samples, and then how many of the others' samples its class 1 outranks in all.
    """
    own, margins = _by_group(samples), samples[:, 0]
    reports = team.gather((list(own), len(margins), float(margins.sum()), float(np.square(margins).sum())))
    total, *sums = np.sum([report[1:] for report in reports], 0)
    mean, square = np.divide(sums, max(total, 1))
    deviation, places, histograms = max(square - mean**2, 1e-300) ** 0.5, {}, {}
    for key, rows in own.items():
        places[key] = np.nan_to_num(ndtr((rows[:, 0] - mean) / deviation))
        if sum(key in report[0] for report in reports) > 1:
            zeros = places[key][rows[:, 1] == 0]
            histograms[key] = np.histogram(zeros, np.clip(len(zeros) // _SAMPLES_PER_BIN, 1, _MOST_BINS), (0, 1))[0]
    others = [each for rank, each in enumerate(team.gather(histograms)) if rank != team.placement.rank]
    counts = {}
    for key, rows in own.items():
        ones = places[key][rows[:, 1] == 1]
        across = sum(_outranked(each[key], ones) for each in others if key in each)
        counts[key] = float(_wins(rows) + across), len(ones), len(rows)
    shared, found = team.gather(counts), {}
    for key in {key for each in shared for key in each}:
        wins, positives, size = np.sum([each[key] for each in shared if key in each], 0)
        if pairs := _pairs(positives, size):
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


def _outranked(histogram: np.ndarray, places: np.ndarray) -> float:
    """The histogram's samples below each place, summed. A smooth curve says how they lie within a bin."""
    below = PchipInterpolator(np.linspace(0, 1, len(histogram) + 1), np.r_[0, histogram.cumsum()])
    return float(below(places).sum())
