"""The options that shape the gossip."""

from dataclasses import dataclass
from numbers import Integral
from typing import Any

from lightning_vrlm.gossip.compressors import Compressor


@dataclass(frozen=True)
class GossipOptions:
    """The user's options for the gossip, as `GossipStrategy` takes and describes them.

    Attributes:
        rounds: Rounds of messages in each product with W.
        every: The steps from one exchange to the next. In the others W is the identity.
    """

    rounds: int = 1
    every: int = 1
    compressor: Compressor | None = None
    link_loss: float = 0
    secure_sums: bool = False
    participation: float = 1

    def __post_init__(self) -> None:
        require_count("`gossip_rounds`", self.rounds)
        require_count("`gossip_every_n_steps`", self.every)

    @property
    def saves_messages(self) -> bool:
        """Whether the user asks for fewer or smaller messages. The links are then too slow for frequent collectives."""
        return self.every > 1 or self.compressor is not None

    def settings(self) -> dict[str, str]:
        """What the processes must agree on, and a resume should keep. Lost links show in the graph's digest."""
        named: dict[str, Any] = {
            "gossip_rounds": self.rounds,
            "gossip_every_n_steps": self.every,
            "compression": self.compressor,
            "participation": float(self.participation),
        }
        return {f"`{name}`": str(value) for name, value in named.items()}


def rare_steps(every: int) -> int:
    """The default steps between two collectives, which on a slow link must be rarer than the exchanges."""
    return max(20, 4 * every)


def require_count(name: str, value: Any) -> None:
    if not isinstance(value, Integral) or int(value) < 1:
        raise ValueError(f"{name} must be a whole number of 1 or more, not {value!r}.")
