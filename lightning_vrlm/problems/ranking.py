"""The area under the ROC curve, also where the examples' scores must stay with their processes.

In this file `samples` is an array with a row for each example: its margin, its label (0 or 1), and its group or −1.
"""

from itertools import compress

import numpy as np
from scipy.stats import rankdata

from lightning_vrlm.privacy import blurring
from lightning_vrlm.privacy.gate import Gate
from lightning_vrlm.privacy.releases import Release

Key = int | None
"""A group, or None for all samples."""

_SHORTEST_RUN = 4  # the fewest neighbouring scores that are summarised together, unless the gate asks for more


def aurocs(samples: np.ndarray) -> dict[Key, float]:
    """Return the probability that an example of class 1 outranks one of class 0, overall and in each group."""
    counted = {key: (_wins(rows), _pairs(rows[:, 1].sum(), len(rows))) for key, rows in _by_group(samples).items()}
    return {key: wins / pairs for key, (wins, pairs) in counted.items() if pairs}


def private_aurocs(samples: np.ndarray, gate: Gate) -> tuple[dict[Key, float], bool]:
    """Return the `aurocs` of all processes' examples, and whether this process has withheld any. A collective.

    Pairs within a process are compared exactly. For pairs across processes, each process first sends the means and
    deviations of runs of its class 0's scores. It then sends how many scores of class 0 its class 1 outranks in all.
    """
    by_group = _by_group(samples)
    own = {key: by_group[key] for key in _told(by_group, gate)}
    support = [_classes(rows) for rows in own.values()]
    least = max(gate.least(Release.RANKING), _SHORTEST_RUN)
    runs = {key: blurring.summarize_runs(rows[rows[:, 1] == 0, 0], least) for key, rows in own.items()}
    others = [each for rank, each in enumerate(gate.tell(Release.RANKING, runs, support)) if each and rank != gate.rank]
    counts = {}
    for key, rows in own.items():
        ones = rows[rows[:, 1] == 1, 0]
        across = sum(_outranked(blurring.surrogates(each[key]), ones) for each in others if key in each)
        counts[key] = float(_wins(rows) + across), len(ones), len(rows)
    shared = list(filter(None, gate.tell(Release.RANKING, counts, support)))
    found = {}
    for key in {key for each in shared for key in each}:
        wins, positives, size = np.sum([each[key] for each in shared if key in each], 0)
        if pairs := _pairs(positives, size):
            found[key] = float(wins / pairs)
    return found, len(own) < len(by_group)


def _told(by_group: dict[Key, np.ndarray], gate: Gate) -> list[Key]:
    """Return the keys that have enough examples of each class for their figures to leave this process."""
    if not by_group or not gate.covers(Release.RANKING, _classes(by_group[None])):
        return []
    groups = [key for key in by_group if key is not None]
    return [None, *compress(groups, gate.cells(Release.RANKING, [_classes(by_group[key]) for key in groups]))]


def _classes(rows: np.ndarray) -> tuple[int, int]:
    return int((rows[:, 1] == 0).sum()), int((rows[:, 1] == 1).sum())


def _by_group(samples: np.ndarray) -> dict[Key, np.ndarray]:
    if not len(samples):
        return {}
    ordered = samples[np.argsort(samples[:, 2], kind="stable")]
    groups = np.split(ordered, np.flatnonzero(np.diff(ordered[:, 2])) + 1)
    return {None: samples, **{int(rows[0, 2]): rows for rows in groups if rows[0, 2] >= 0}}


def _pairs(ones: float, size: float) -> float:
    return float(ones * (size - ones))


def _wins(rows: np.ndarray) -> float:
    """Count the pairs in which class 1 outranks class 0: the Mann-Whitney U statistic."""
    ones = rows[:, 1].sum()
    return float(rankdata(rows[:, 0]) @ rows[:, 1] - ones * (ones + 1) / 2)


def _outranked(ordered: np.ndarray, margins: np.ndarray) -> float:
    """Count the pairs of a margin and a lower value in the sorted array `ordered`. A tie counts half."""
    return float(ordered.searchsorted(margins, "left").sum() + ordered.searchsorted(margins, "right").sum()) / 2
