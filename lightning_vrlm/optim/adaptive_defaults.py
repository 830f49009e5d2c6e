"""The adaptive method's defaults that depend on the kind of dual."""

from typing import NamedTuple

from lightning_vrlm.optim.adaptive_duals import Duals
from lightning_vrlm.optim.dual_steps import LARGE_SIMPLEX, SimplexStep, WeightStep

_SMALL_MODEL = 2000  # entries


class Defaults(NamedTuple):
    """The values of the settings that the user has left out.

    Attributes:
        storm_beta: The β of the default estimator.
        betas: Adam's β₁ and β₂.
        length: The first guess of the primal step size is this over the root of the number of trainable entries.
    """

    storm_beta: float
    betas: tuple[float, float]
    length: float


def defaults_for(duals: Duals, primal_entries: int) -> Defaults:
    rules = duals.rules()
    simplices = [columns.stop - columns.start for _, columns, rule in rules if isinstance(rule, SimplexStep)]
    # If the dual is a network or multipliers, x must respond quickly: momentum would make the two circle.
    quick = any(not isinstance(rule, SimplexStep | WeightStep) and rule.reach.any() for _, _, rule in rules)
    short_memory = quick or (bool(simplices) and primal_entries <= _SMALL_MODEL)
    return Defaults(
        # A batch holds few of a large simplex's entries, and STORM remembers the others.
        storm_beta=0.1 if max(simplices, default=0) > LARGE_SIMPLEX else 1.0,
        betas=(0.5 if short_memory else 0.9, 0.99),
        length=0.49 if quick else 1.35,
    )
