"""Rounds without local steps, for agents whose data are very heterogeneous.

With local steps, each such agent overfits its own data within a round. Its gradient then vanishes, so the other agents
and y learn nothing from it, and the agents' average oscillates. Here the agents instead stand still within a round, and
take one long step on all of its batches:

    every K steps:    send  X  and  Ḡ + C,  where Ḡ is the mean gradient since the last step
    K/3 steps later:  C += move(Ḡ + C),  and the method steps from X + move(X) along V = Ḡ + C

    move(Z) = α (W Z − Z) + β (its last value)

The messages are the same in size and number as in `rounds`. With α = 1 and β = 0, this is the method without rounds on
a larger batch. Exchanges are few, so on a graph that mixes slowly, α and β accelerate them as heavy-ball momentum does.
y takes the same α, and β = 0. `plugin/planning_rounds.py` decides whether a run takes this kind of round.
"""

from collections.abc import Mapping

import torch
from torch import Tensor

from lightning_vrlm.gossip.mixing import Gossip
from lightning_vrlm.gossip.routes import Move
from lightning_vrlm.optim.rounds import Kept, RoundTiming
from lightning_vrlm.optim.tracker_acceleration import mixes_slowly


def acceleration(gossip: Gossip) -> tuple[float, float]:
    """The over-relaxation α and the momentum β of the mixing, or (1, 0) if the graph mixes quickly.

    α is 2 over the sum of the least and the greatest positive eigenvalue of I − W, and at most 1.5.
    """
    if not mixes_slowly(gossip):
        return 1.0, 0.0
    lowest, *_, second, _ = torch.linalg.eigvalsh(gossip.fixed_matrix).tolist()
    return min(2 / (2 - lowest - second), 1.5), 0.5


class Accumulation:
    """The accumulated gradient and the pending mixing of x or of y, with a row for each local agent.

    Args:
        like: A tensor of the iterate's shape.
        side: "x" or "y", which names the tensors in a message.

    Attributes:
        memory: `mean` is Ḡ, `correction` is C, `shift` is move(X), and `change` is move(Ḡ + C).
    """

    def __init__(self, timing: RoundTiming, like: Tensor, side: str, alpha: float, beta: float, kept: Kept) -> None:
        self._timing, self._side, self._alpha, self._beta = timing, side, alpha, beta
        self.memory = {name: kept(name, like) for name in ("mean", "correction", "shift", "change")}

    def add(self, gradient: Tensor, step: int) -> None:
        """Add a gradient to Ḡ. Skip it while a message travels: it belongs to the point that is about to be left."""
        if step % self._timing.every >= self._timing.delay:
            self.memory["mean"].add_(gradient, alpha=1 / (self._timing.every - self._timing.delay))

    def message(self, point: Tensor, spare: Tensor) -> dict[str, Tensor]:
        """The tensors to post at the end of a round: X and Ḡ + C. The latter is written into `spare`."""
        self.memory["shift"].mul_(self._beta)
        self.memory["change"].mul_(self._beta)
        tracker = torch.add(self.memory["mean"], self.memory["correction"], out=spare)
        return {self._side: point, f"tracker_{self._side}": tracker}

    def arrive(self, moves: Mapping[str, Move]) -> None:
        """Store the moves until `receive` applies them, so that no result depends on when the message arrives."""
        moves[self._side](self.memory["shift"], self._alpha)
        moves[f"tracker_{self._side}"](self.memory["change"], self._alpha)

    def receive(self, tracker: Tensor) -> Tensor:
        """Write V into `tracker`, and return move(X). The message must have arrived."""
        self.memory["correction"] += self.memory["change"]
        torch.add(self.memory["mean"], self.memory["correction"], out=tracker)
        self.memory["mean"].zero_()
        return self.memory["shift"]
