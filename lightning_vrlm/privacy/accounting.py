"""What noisy releases cost, by Opacus's PRV accountant."""

import logging
import math
import warnings
from functools import cache, lru_cache
from typing import Any

from scipy.optimize import brentq

History = tuple[tuple[float, float, int], ...]
"""Gaussian releases, each kind as its noise multiplier, its sample rate and how often it is made."""

_WHOLE_ORDERS = [2, 3, 4, 5, 6, 8, 10, 12, 16, 20, 24, 32, 48, 63]
_LEAST_NOISE = 0.2  # Below it, the accountant's own arithmetic overflows.
_MOST_STEPS = 2**20


@cache
def _accountants() -> Any:
    # Opacus gives the root logger a handler as it is imported, unless that has one.
    placeholder = logging.NullHandler()
    logging.root.addHandler(placeholder)
    try:
        from opacus import accountants
    finally:
        logging.root.removeHandler(placeholder)
    return accountants


def _epsilon(kind: Any, history: History, delta: float, **options: Any) -> float:
    accountant = kind()
    accountant.history = list(history)
    with warnings.catch_warnings(action="ignore"):  # about the logarithm of 1 − 1, and about the range of orders
        return float(accountant.get_epsilon(delta, **options))


def _loose_epsilon(history: History, delta: float) -> float:
    """The bound of Rényi DP, which is looser than the PRV accountant's but does not overflow."""
    return _epsilon(_accountants().RDPAccountant, history, delta)


def _quick_epsilon(history: History, delta: float) -> float:
    """A looser and faster bound. Rényi's divergence has a short formula at whole orders, and a long series between."""
    return _epsilon(_accountants().RDPAccountant, history, delta, alphas=_WHOLE_ORDERS)


@lru_cache(maxsize=1024)
def epsilon(history: History, delta: float) -> float:
    """An upper bound on the ε of these releases, which lies about half a percent above the true value."""
    history = tuple((noise, rate, count) for noise, rate, count in history if count)
    if not history:
        return 0.0
    loose = _loose_epsilon(history, delta)
    if min(noise for noise, _, _ in history) < _LEAST_NOISE or loose > 300:
        return loose
    try:
        tight = _epsilon(_accountants().PRVAccountant, history, delta, eps_error=loose / 200)
    except ValueError:  # Where `longdouble` is float64, as on Apple silicon, it refuses a very small δ.
        return loose
    return min(loose, max(tight, 0.0))


@lru_cache(maxsize=1024)
def noise_multiplier(before: History, rate: float, steps: int, budget: float, delta: float) -> float:
    """The least noise multiplier under which `steps` more releases stay within the budget."""

    def excess(measure: Any, log: float) -> float:
        return measure((*before, (math.exp(log), rate, steps)), delta) - budget

    low = math.log(_LEAST_NOISE / 10)
    high = math.log(1e3 * max(rate * math.sqrt(steps), 1))
    if excess(_quick_epsilon, high) < 0:  # The quick bound narrows the search.
        high = brentq(lambda log: excess(_quick_epsilon, log), low, high, xtol=0.01) + 0.02
    low = high - 0.15
    while excess(epsilon, low) < 0:
        low, high = low - 0.5, low
    found = brentq(lambda log: excess(epsilon, log), low, high, xtol=1e-3)
    while excess(epsilon, found) > 0:
        found += 1e-3
    return math.exp(found)


@lru_cache(maxsize=1024)
def most_steps(before: History, rate: float, noise: float, wanted: float, budget: float, delta: float) -> int:
    """How many of the wanted releases stay within the budget."""

    def fits(steps: int) -> bool:
        return epsilon((*before, (noise, rate, steps)), delta) <= budget

    low, high = 0, int(min(wanted, _MOST_STEPS))
    if math.isfinite(wanted) and fits(high):
        return high
    while high - low > 1:
        middle = min((low + high) // 2, 4 * low + 1)
        if fits(middle):
            low = middle
        else:
            high = middle
    return low
