"""What a user asks of privacy."""

import math
import os
from dataclasses import KW_ONLY, dataclass
from numbers import Real

from lightning_vrlm.rules import Fact, refusal

_RANGES = {"epsilon": (0.05, 1000, 1), "delta": (1e-10, 0.01, 1e-5)}  # the least, the most, and an example


@dataclass(frozen=True)
class Privacy:
    """Makes all that leaves an agent (ε, δ)-differentially private for each of its rows.

    Args:
        epsilon: ε, for the whole run.
        delta: δ. It should be well below 1 over an agent's rows.
        clip: The bound on the norm of one row's gradient.
        loss_bound: In a group problem, the largest loss that a row counts with in the groups' weights.
        noise_multiplier: The noise's deviation over `clip`. By default the least that lets the run reach its end.
        public_sizes: Whether each agent's number of rows is known anyway. Otherwise it is told with noise, for a
            twentieth of ε.
        colluders: How many agents may pool what they know. If given, all trust each other to follow the protocol, and
            each adds only a share of the noise, within a secure sum. By default each trusts nobody, and adds all of it.
        ledger: The folder that records what has been spent. By default a resumed checkpoint's, or else a new one.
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
            if not _is_number(value := getattr(self, name)) or not least <= value <= most:
                raise ValueError(
                    f"Privacy's `{name}` must be a number from {least:g} to {most:g}, such as {example:g}, "
                    f"not {value!r}."
                )
        for name in ("clip", "loss_bound", *["noise_multiplier"] * (self.noise_multiplier is not None)):
            if not _is_number(value := getattr(self, name)) or not 0 < value < math.inf:
                raise ValueError(f"Privacy's `{name}` must be a positive number, such as 1.0, not {value!r}.")
        if not isinstance(self.public_sizes, bool):
            raise ValueError(f"Privacy's `public_sizes` must be True or False, not {self.public_sizes!r}.")
        if self.colluders is not None and not (type(self.colluders) is int and self.colluders >= 1):
            raise ValueError(
                "Privacy's `colluders` must be a whole number of 1 or more, since each agent knows its own noise, not "
                f"{self.colluders!r}. To trust nobody, leave it out."
            )

    def __str__(self) -> str:
        shared = f", with the noise shared against {self.colluders} colluding" if self.colluders else ""
        return f"ε = {self.epsilon:g} and δ = {self.delta:g}" + ", with public sizes" * self.public_sizes + shared

    def sharers(self, agents: int) -> int:
        """How many of so many agents' noise together must hide a row."""
        if self.colluders and agents < self.colluders + 2:
            raise refusal(Fact.SHARED_NOISE, Fact.FEW_HONEST, name=agents, least=self.colluders + 2)
        return agents - self.colluders if self.colluders else 1


def _is_number(value: object) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool)
