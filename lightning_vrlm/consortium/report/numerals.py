"""How the page writes numbers."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

_MOST_DIGITS = 12


def number(value: float | None, digits: int = 3) -> str:
    """A value with that many significant digits, or with all its whole digits if it is large. None gives no text."""
    if not isinstance(value, int | float):
        return ""
    if not value:
        return "0"
    text = f"{value:,.0f}" if 10**digits <= abs(value) < 1e9 else f"{value:#.{digits}g}".rstrip(".")
    return text.replace("-", "−")


def count(value: float | None) -> str:
    return f"{value:,.0f}" if isinstance(value, int | float) else ""


def percent(value: float | None) -> str:
    """A share in percent, with enough decimals that it does not round to 0% or 100%.

    >>> percent(0.0312), percent(0.57), percent(0.9996), percent(0.00004)
    ('3.1%', '57%', '99.96%', '0.004%')
    """
    if not isinstance(value, int | float):
        return ""
    if not 0 < value < 1:
        return f"{value:.0%}"
    rest = min(value, 1 - value)
    decimals = 0 if 0.1 <= value <= 0.99 else min(max(1, -math.floor(math.log10(100 * rest))), 6)
    return f"{value:.{decimals}%}"


def digits_for(values: Sequence[float], neutral: float) -> int:
    """The significant digits that tell these values from each other and from the `neutral` value.

    >>> digits_for([0.87, 0.76, 0.9996], 1), digits_for([1.0004, 1.0001, 1.0007], 1), digits_for([2.0, 1.5, 2.7], 1)
    (4, 5, 3)
    """
    for digits in range(3, _MOST_DIGITS):
        shown = [float(f"{value:.{digits}g}") for value in values]
        if len(set(shown)) == len(set(values)) and shown.count(neutral) == list(values).count(neutral):
            return digits
    return _MOST_DIGITS


def figures_of(score: Mapping[str, Any], as_share: bool = False, neutral: float = 0.0) -> list[str]:
    """A score's value and its interval's ends, as far as it has them."""
    values = [score[key] for key in ("value", "lower", "upper") if isinstance(score.get(key), int | float)]
    return list(map(percent, values)) if as_share else [number(each, digits_for(values, neutral)) for each in values]
