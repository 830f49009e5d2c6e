"""The step sizes, β and batch sizes under which the paper proves that VRLM converges.

The formulas are those of [Mancino-Ball and Xu](https://arxiv.org/abs/2307.07113), with κ = L/μ. They hold for
`mix_dual=False`. They are safe and very small: use them to study the method, and tune when you train a model.

Two hidden constants are set to 1: the one in SPIDER's S₁ = Θ(·), and the default of STORM's batch size O(1). The
corollaries thus promise a stationarity of the order of ε, in expectation, at an iterate drawn at random. They also
assume a start where the agents' gradients are not too far apart and y is near its best response, which is not checked.
"""

import math
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any

from lightning_vrlm.optim.estimators import SPIDER, STORM

__all__ = ["Settings", "spider", "storm"]


@dataclass(frozen=True)
class Settings:
    """What a theorem prescribes: `VRLM(primal, dual, **settings.arguments)` on batches of `settings.batch_size`.

    Attributes:
        lr_primal: The primal step size ηx.
        lr_dual: The dual step size ηy.
        lr_lagrange: The multiplier's step size ηΛ.
        smoothness: L, which VRLM needs to give `lr_lagrange` the paper's meaning.
        estimator: The gradient estimator. Its large batch is counted in mini-batches of `batch_size`, rounded up.
        batch_size: The number of samples in one agent's mini-batch.
    """

    lr_primal: float
    lr_dual: float
    lr_lagrange: float
    smoothness: float
    estimator: SPIDER | STORM
    batch_size: int

    @property
    def arguments(self) -> dict[str, Any]:
        """The keyword arguments of `VRLM`."""
        return {name: value for name, value in vars(self).items() if name != "batch_size"}


def spider(
    *,
    smoothness: float,
    mu: float,
    rho: float,
    epsilon: float | None = None,
    sigma: float | None = None,
    samples: int | None = None,
) -> Settings:
    """The settings of the SPIDER theorem and its corollary. Pass `epsilon` and `sigma`, or `samples` for a finite sum.

    With Lp = L √(4κ² + 1) and c = 12κ² + κ + 1:

        ηx = min{(1 − ρ)² / (180 Lp),  1 / (20 (L + 1)(12κ² + 2κ + 5))}
        ηy = 1 / (4L)
        ηΛ = min{5 Lp (1 − ρ)² / (24 L² c),  1 / (2 Lp + 128 L κ² + (L + 1)(20κ² + κ + 1) / 2 + 4 L² c / (30 Lp))}

    A refresh takes S₁ = n samples, or S₁ = Θ(σ² max{κ², (1 − ρ)⁻⁴} / ε²) with the hidden constant set to 1.
    The period and the batch size are both ⌈√S₁⌉.

    Args:
        smoothness: L ≥ 1, the mean-square Lipschitz constant of one sample's gradient in x and y together.
        mu: μ, the strong concavity of every f_i in y.
        rho: ρ, as in `Topology.rho`.
        epsilon: ε, the stationarity to reach.
        sigma: σ, where σ² bounds the variance of one sample's gradient.
        samples: n, the size of the largest shard. Each refresh is then one exact pass.

    Examples:
        >>> spider(smoothness=1, mu=0.5, rho=0.5, epsilon=0.1, sigma=1).estimator
        SPIDER(period=40, refresh_batches=40)
    """
    L, kappa, gap = _constants(smoothness, mu, rho)
    if samples is not None and epsilon is None and sigma is None:
        refresh = _count("samples", samples)
    elif samples is None and epsilon is not None and sigma is not None:
        refresh = _round_up((_positive("sigma", sigma) / _positive("epsilon", epsilon)) ** 2 * max(kappa**2, gap**-2))
    else:
        raise ValueError(
            "SPIDER's refresh is sized in one of two ways. Pass both `epsilon` and `sigma` for a sampled refresh, "
            "or only `samples` for an exact pass over a finite shard."
        )
    period = math.isqrt(refresh - 1) + 1
    Lp, c = L * math.sqrt(4 * kappa**2 + 1), 12 * kappa**2 + kappa + 1
    return Settings(
        lr_primal=min(gap / (180 * Lp), 1 / (20 * (L + 1) * (12 * kappa**2 + 2 * kappa + 5))),
        lr_dual=1 / (4 * L),
        lr_lagrange=min(
            5 * Lp * gap / (24 * L**2 * c),
            1 / (2 * Lp + 128 * L * kappa**2 + (L + 1) * (20 * kappa**2 + kappa + 1) / 2 + 4 * L**2 * c / (30 * Lp)),
        ),
        smoothness=L,
        estimator=SPIDER(period, refresh_batches=_round_up(refresh / period) if samples is None else None),
        batch_size=period,
    )


def storm(
    *,
    smoothness: float,
    mu: float,
    rho: float,
    sigma: float,
    epsilon: float | None = None,
    beta: float | None = None,
    batch_size: int = 1,
) -> Settings:
    """The settings of the STORM theorem. Pass `epsilon` for its corollary's β, or a `beta` of your own.

        β  = ε² / (1440 σ² (24κ² + 7κ + 4))
        ηx = min{κ (1 − ρ)² / (40 L (24κ² + 8κ + 5)),  √β / (48 (L + 1)(24κ² + 7κ + 4))}
        ηy = √β / (4√2 L)
        ηΛ = min{(1 − ρ)² / (4 L (20κ + 3)),  √β / (4 (L + 1)(52κ² + κ + 1))}

    The first estimate takes S₀ = ⌈σ² (1 / (√β L) + 1 / (4 (1 − ρ)² κ L))⌉ samples.

    Args:
        smoothness: L ≥ 1, the mean-square Lipschitz constant of one sample's gradient in x and y together.
        mu: μ, the strong concavity of every f_i in y.
        rho: ρ, as in `Topology.rho`.
        sigma: σ, where σ² bounds the variance of one sample's gradient.
        epsilon: ε, the stationarity to reach, at most σ (1 − ρ)².
        beta: β, strictly between 0 and 1. The theorem then holds, but its bound has a floor that grows with β σ².
        batch_size: The samples in each later batch, which the corollary leaves at O(1).

    Examples:
        >>> storm(smoothness=1, mu=0.5, rho=0.5, sigma=10, beta=0.01, batch_size=100).estimator
        STORM(beta=0.01, initial_batches=11)
    """
    L, kappa, gap = _constants(smoothness, mu, rho)
    sigma, batch_size = _positive("sigma", sigma), _count("batch_size", batch_size)
    c = 24 * kappa**2 + 7 * kappa + 4
    if epsilon is not None and beta is None:
        if _positive("epsilon", epsilon) > sigma * gap * (1 + _ROUNDING):
            raise ValueError(
                f"STORM's corollary needs ε ≤ σ (1 − ρ)² = {sigma * gap:.6g}, but `epsilon` is {epsilon}. "
                "Lower `epsilon`, or pass `beta` in its place."
            )
        beta = (float(epsilon) / sigma) ** 2 / (1440 * c)
    elif beta is None or epsilon is not None:
        raise ValueError("`epsilon` determines STORM's `beta`, so pass exactly one of the two.")
    if not isinstance(beta, Real) or not 0 < beta < 1:
        raise ValueError(f"STORM's theorem needs a `beta` strictly between 0 and 1, not {beta!r}.")
    root = math.sqrt(beta)
    initial = sigma**2 * (1 / (root * L) + 1 / (4 * gap * kappa * L))
    return Settings(
        lr_primal=min(kappa * gap / (40 * L * (24 * kappa**2 + 8 * kappa + 5)), root / (48 * (L + 1) * c)),
        lr_dual=root / (4 * math.sqrt(2) * L),
        lr_lagrange=min(gap / (4 * L * (20 * kappa + 3)), root / (4 * (L + 1) * (52 * kappa**2 + kappa + 1))),
        smoothness=L,
        estimator=STORM(float(beta), initial_batches=_round_up(initial / batch_size)),
        batch_size=batch_size,
    )


_ROUNDING = 1e-12  # The relative error by which floating point may carry a value past a bound or a whole number.


def _constants(smoothness: float, mu: float, rho: Any) -> tuple[float, float, float]:
    """Check the problem's constants, and return L, κ and (1 − ρ)²."""
    smoothness, mu = _positive("smoothness", smoothness), _positive("mu", mu)
    if smoothness < 1:
        raise ValueError(
            f"The corollaries assume L ≥ 1, but `smoothness` is {smoothness}. Pass 1, which is also a bound, "
            "or scale the objective up."
        )
    if mu > smoothness:
        raise ValueError(
            f"`mu` is {mu}, but an L-smooth function is at most L-strongly concave, and `smoothness` is {smoothness}. "
            "Check that the two are not swapped, and that L covers the curvature in y."
        )
    if not isinstance(rho, Real) or not 0 <= float(rho) < 1:
        raise ValueError(f"`rho` must be at least 0 and below 1, not {rho!r}. Pass your graph's `Topology.rho`.")
    return smoothness, smoothness / mu, (1 - float(rho)) ** 2


def _positive(name: str, value: Any) -> float:
    if not isinstance(value, Real) or not 0 < float(value) < math.inf:
        raise ValueError(f"`{name}` must be a finite positive number, not {value!r}.")
    return float(value)


def _count(name: str, value: Any) -> int:
    if not isinstance(value, Integral) or int(value) < 1:
        raise ValueError(f"`{name}` must be a whole number of 1 or more, not {value!r}.")
    return int(value)


def _round_up(value: float) -> int:
    return max(1, math.ceil(value * (1 - _ROUNDING)))
