"""Rounds without local steps, for agents whose data are very unlike.

In local steps each such agent fits its own data at once, which hides its gradient from the others and from y, and their
average swings about. So here the agents stand still within a round, and take one long step on all its batches:

    every K steps:    send  X  and  Ḡ + C,  where Ḡ is the mean gradient since the last step
    K/3 steps later:  C += move(Ḡ + C),  and the method steps from X + move(X) along V = Ḡ + C

    move(Z) = α (W Z − Z) + β (its last value)

With α = 1 and β = 0 that is the method without rounds. Exchanges are few, so on a graph that mixes slowly, α and β
speed them up as the heavy ball does.
"""

from collections.abc import Mapping

import torch
from torch import Tensor

from lightning_vrlm.gossip.mixing import Gossip
from lightning_vrlm.gossip.routes import Move
from lightning_vrlm.optim.catching_up import mixes_slowly
from lightning_vrlm.optim.rounds import Kept, Pace


def acceleration(gossip: Gossip) -> tuple[float, float]:
    """α and β."""
    if not mixes_slowly(gossip):
        return 1.0, 0.0
    lowest, *_, second, _ = torch.linalg.eigvalsh(gossip.fixed_matrix).tolist()
    return min(2 / (2 - lowest - second), 1.5), 0.5


class Accumulation:
    """The rounds of one side, with a row for each local agent.

    Args:
        side: "x" or "y", which names the tensors in a message.
    """

    def __init__(self, pace: Pace, like: Tensor, side: str, alpha: float, beta: float, kept: Kept) -> None:
        self._pace, self._side, self._alpha, self._beta = pace, side, alpha, beta
        self.memory = {name: kept(name, like) for name in ("mean", "correction", "shift", "change")}

    def add(self, gradient: Tensor, step: int) -> None:
        """The gradients that come while a message travels belong to the point that is about to be left."""
        if step % self._pace.every >= self._pace.delay:
            self.memory["mean"].add_(gradient, alpha=1 / (self._pace.every - self._pace.delay))

    def message(self, point: Tensor, spare: Tensor) -> dict[str, Tensor]:
        """At a round's end, what is to be posted for `arrive`. It overwrites `spare`."""
        self.memory["shift"].mul_(self._beta)
        self.memory["change"].mul_(self._beta)
        tracker = torch.add(self.memory["mean"], self.memory["correction"], out=spare)
        return {self._side: point, f"tracker_{self._side}": tracker}

    def arrive(self, moves: Mapping[str, Move]) -> None:
        """It only takes note, so it does not matter when the message comes."""
        moves[self._side](self.memory["shift"], self._alpha)
        moves[f"tracker_{self._side}"](self.memory["change"], self._alpha)

    def receive(self, tracker: Tensor) -> Tensor:
        """Write V into `tracker`, and return move(X). The message must have arrived."""
        self.memory["correction"] += self.memory["change"]
        torch.add(self.memory["mean"], self.memory["correction"], out=tracker)
        self.memory["mean"].zero_()
        return self.memory["shift"]
