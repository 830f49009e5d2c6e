"""The user's settings for differential privacy."""

import math
import os
from dataclasses import KW_ONLY, dataclass
from numbers import Real

from lightning_vrlm.rules import Fact, refusal

_RANGES = {"epsilon": (0.05, 1000, 1), "delta": (1e-10, 0.01, 1e-5)}  # the least, the most, and an example


@dataclass(frozen=True)
class Privacy:
    """A privacy budget, which makes all that leaves an agent (ε, δ)-differentially private for each of its examples.

    Pass it as `GossipStrategy(privacy=...)`. Each step then draws a Poisson sample, clips each example's gradient, and
    adds Gaussian noise that no seed repeats. The noise is fixed for the run's first length, so a run cannot be made
    longer. `AdaptiveVRLM` takes no probe, which would spend the budget. It scales its first guess of the step size by
    √(600 / steps), up to twice, and gives a linear model a longer step where the noise allows.

    Args:
        epsilon: ε for the whole run, from 0.05 to 1,000.
        delta: δ, from 10⁻¹⁰ to 0.01. It should be well below 1 over an agent's number of examples.
        clip: The bound on the norm of one example's gradient, in x and y together.
        loss_bound: In a group problem, the largest loss that an example counts with in the groups' weights. Set it if
            your losses have other units.
        noise_multiplier: The noise's standard deviation over `clip`. By default the least that lets the run reach its
            end. If you give it, the run stops where the budget does.
        public_sizes: Whether each agent's number of examples is known anyway, as Opacus supposes. Otherwise it is
            released with noise, for a twentieth of ε.
        colluders: How many agents may pool what they know. If given, all trust each other to follow the protocol, and
            each adds only a share of the noise, within a secure sum. That needs `colluders + 2` agents. By default
            each agent trusts nobody, and adds all of the noise.
        ledger: The folder that records what has been spent. By default a resumed checkpoint's, or else a new one in
            `default_root_dir/privacy`. Name one if the script may be restarted before its first save.
    """

    epsilon: float
    delta: float
    clip: float = 1.0
    _: KW_ONLY
    loss_bound: float = 2.0
    noise_multiplier: float | None = None
    public_sizes: bool = False
    colluders: int | None = None
    ledger: str | os.PathLike[str] | None = None

    def __post_init__(self) -> None:
        for name, (least, most, example) in _RANGES.items():
            value = getattr(self, name)
            if not _is_number(value) or not least <= value <= most:
                raise ValueError(
                    f"Privacy's `{name}` must be a number from {least:g} to {most:g}, such as {example:g}, "
                    f"not {value!r}."
                )
        positive = ["clip", "loss_bound"]
        if self.noise_multiplier is not None:
            positive.append("noise_multiplier")
        for name in positive:
            value = getattr(self, name)
            if not _is_number(value) or not 0 < value < math.inf:
                raise ValueError(f"Privacy's `{name}` must be a positive number, such as 1.0, not {value!r}.")
        if not isinstance(self.public_sizes, bool):
            raise ValueError(f"Privacy's `public_sizes` must be True or False, not {self.public_sizes!r}.")
        if self.colluders is not None and not (type(self.colluders) is int and self.colluders >= 1):
            raise ValueError(
                "Privacy's `colluders` must be a whole number of 1 or more, since each agent knows its own noise, not "
                f"{self.colluders!r}. To trust nobody, leave it out."
            )

    def __str__(self) -> str:
        # Ledgers store this text, and a resume compares it. So its wording is part of their format.
        text = f"ε = {self.epsilon:g} and δ = {self.delta:g}"
        if self.public_sizes:
            text += ", with public sizes"
        if self.colluders:
            text += f", with the noise shared against {self.colluders} colluding"
        return text

    def sharers(self, agents: int) -> int:
        """The number of agents whose noise together must hide an example: all but the colluders, or else 1."""
        if self.colluders and agents < self.colluders + 2:
            raise refusal(Fact.SHARED_NOISE, Fact.FEW_HONEST, name=agents, least=self.colluders + 2)
        return agents - self.colluders if self.colluders else 1


def _is_number(value: object) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool)
