"""Numbers that stand far from the rest of their column."""

import numpy as np

# 9999 and the like, and the codes that surveys put beside it for "refused" or "does not know".
_CODES = {code for k in range(2, 10) for code in (10**k - 1, 10**k - 2, 10**k - 3, int("7" * k), int("8" * k))}
SENTINELS = sorted(
    {float(sign * code) for sign in (1, -1) for code in _CODES} | {-1.0, -7.0, -8.0, -9.0, 999.9, 9999.9}
)


def fences(distinct: np.ndarray) -> tuple[float, float]:
    """Return the bounds beyond which a value is a gross outlier: ten times the range of the others away from them.

    `distinct` holds the sorted distinct values, so that neither many zeros nor a repeated outlier sways the bounds.
    """
    if len(distinct) < 3:
        return -np.inf, np.inf
    trim = max(1, len(distinct) // 50)
    inner = trim if len(distinct) > 4 else 0
    low, high = distinct[trim], distinct[-1 - trim]
    return low - 10 * (distinct[-1 - inner] - low), high + 10 * (high - distinct[inner])


def sentinels(numbers: np.ndarray) -> list[float]:
    """The values such as 9999 or −99 that plainly stand for a missing one, since nothing else comes near them."""
    suspect = np.isin(numbers, SENTINELS)
    others = numbers[~suspect & ~np.isnan(numbers)]
    if not suspect.any() or len(others) < 5 or not np.ptp(others):
        return []
    low, high, middle = others.min(), others.max(), np.median(others)
    spread, distinct = 1.5 * np.median(np.abs(others - middle)), np.unique(others)

    def stands_apart(value: float) -> bool:
        gap = max(value - high, low - value)
        if value == -1:
            return low >= 0 and len(distinct) > 10 and gap > 5 * np.median(np.diff(distinct))
        if value < 0 <= low:
            return True
        if not spread:  # Most rows share one value, and the rest may be a long tail whose top has been capped.
            return len(distinct) <= 10 and high <= 30 and gap > 3 * (high - low)
        plain = abs(value) > 99 or high <= 30 or (numbers == value).sum() >= 3  # A lone 99 may be somebody's age.
        return gap > (high - low) / 2 and abs(value - middle) > 10 * spread and plain

    return [float(value) for value in np.unique(numbers[suspect]) if stands_apart(value)]
