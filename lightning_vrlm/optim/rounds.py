"""Rounds of K local steps between two exchanges, for the adaptive method and for ordinary modules.

    in each step:     V = G + C,  and the optimizer takes a share (1 − m) s of its step along V
    every K steps:    send  Z = X + m B  and V̄, the round's mean of V
    K/3 steps later:  X += W Z − X,  with X as it was when sent,   and   C += W V̄ − V̄

C corrects the agents' drift, as in K-GT and SCAFFOLD. The agents' C sum to 0, so the solution stays where it is.
m is an outer momentum, as in DiLoCo, and B sums the steps, fading by m. The delay is fixed, so the steps between hide
the link's time, and no result depends on it. docs/links.md gives the reasons for the rest.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from lightning_vrlm.gossip.mixing import Gossip
from lightning_vrlm.gossip.routes import Move
from lightning_vrlm.optim.catching_up import mixes_slowly

_ALIKE = 0.12  # ‖C‖² / ‖V‖², up to which agents take their whole steps

Kept = Callable[[str, Tensor], Tensor]
"""Gives the tensor of that name, which checkpoints hold. A new one is 0, in the shape of the second argument."""


@dataclass(frozen=True)
class Pace:
    """What follows from K and the graph.

    Attributes:
        momentum: m.
        carries_mixing: Whether the momentum also carries on the moves that mixing has made, which brings the agents
            together sooner. That is stable only for a symmetric W with no eigenvalue below −1 / (1 + 2m).
    """

    every: int
    momentum: float = 0.0
    carries_mixing: bool = False

    @classmethod
    def of(cls, gossip: Gossip, game: bool) -> "Pace":
        """In a `game` between networks, a momentum would feed their swings."""
        every = gossip.options.every
        carries = mixes_slowly(gossip) and bool(torch.linalg.eigvalsh(gossip.fixed_matrix)[0] > -0.4)
        return cls(every, 0.0 if game else min(0.1 * every, 0.6), carries)

    @property
    def delay(self) -> int:
        """The steps for which a message travels."""
        return max(1, self.every // 3)

    def sends(self, step: int) -> bool:
        """In the step that follows so many finished ones."""
        return (step + 1) % self.every == 0

    def receives(self, step: int) -> bool:
        return (step + 1) % self.every == self.delay


class Round:
    """The rounds of one tensor, with a row for each local agent.

    Args:
        name: That of Z in a message, and `tracker` that of V̄, or None if the gradient is not tracked.
    """

    def __init__(self, pace: Pace, like: Tensor, name: str, tracker: str | None, kept: Kept) -> None:
        self._pace, self._name, self._tracker = pace, name, tracker
        wide = ["shift", *(["travel"] if pace.momentum else []), *(["correction", "sum", "change"] if tracker else [])]
        column = like.new_empty(len(like), 1)
        self.memory = {key: kept(key, like) for key in wide}
        self.memory |= {key: kept(key, column) for key in ("share", *(["squares", "rounds"] if tracker else []))}
        share = self.memory["share"]
        share.masked_fill_(share == 0, 1)  # A new one starts at 1.

    @property
    def share(self) -> Tensor:
        """(1 − m) s for each agent."""
        return (1 - self._pace.momentum) * self.memory["share"]

    def travel(self, x: Tensor, sign: int) -> None:
        """Count a step into B, by X before it with −1 and after it with 1. So a hook's edit of X gets no momentum."""
        if self._pace.momentum:
            self.memory["travel"].add_(x, alpha=sign)

    def correct_(self, gradient: Tensor) -> Tensor:
        """Turn G into V. Call it once a step."""
        self.memory["sum"] += gradient.add_(self.memory["correction"])
        self.memory["squares"] += torch.linalg.vector_norm(gradient, dim=1, keepdim=True).square_()
        return gradient

    @staticmethod
    def post(gossip: Gossip, points: Mapping["Round", Tensor]) -> None:
        """End these rounds, each at its X, with one message."""
        sent = {name: rows for each, x in points.items() for name, rows in each._message(x).items()}
        gossip.post([each._arrive for each in points], **sent)
        for each in points:
            each._await_moves()

    def _message(self, x: Tensor) -> dict[str, Tensor]:
        """Z and V̄, in the memory that is to take their moves."""
        memory, pace = self.memory, self._pace
        ahead = memory["shift"].copy_(x)
        if pace.momentum:
            ahead.add_(memory["travel"], alpha=pace.momentum)
        if not self._tracker:
            return {self._name: ahead}
        mean = torch.div(memory["sum"], pace.every, out=memory["change"])
        memory["sum"].zero_()
        self._review(mean)
        return {self._name: ahead, self._tracker: mean}

    def _await_moves(self) -> None:
        """W Z − X is m B and the move of Z."""
        memory, pace = self.memory, self._pace
        if pace.momentum:
            torch.mul(memory["travel"], pace.momentum, out=memory["shift"])
            memory["travel"] *= 0 if pace.carries_mixing else pace.momentum  # If it does, `shift` brings m B back.
        else:
            memory["shift"].zero_()
        if self._tracker:
            memory["change"].zero_()

    def _arrive(self, moves: Mapping[str, Move]) -> None:
        """It only takes note, so it does not matter when the message comes."""
        moves[self._name](self.memory["shift"], 1)
        if self._tracker:
            moves[self._tracker](self.memory["change"], 1)

    def receive(self, shift_x: Callable[[Tensor], Any]) -> None:
        """Take in the last message, if there was one. It must have arrived. `shift_x` adds its argument to X."""
        if self._tracker:
            self.memory["correction"] += self.memory["change"]
            self.memory["change"].zero_()
        if self._pace.carries_mixing:
            self.travel(self.memory["shift"], 1)
        shift_x(self.memory["shift"])
        self.memory["shift"].zero_()

    def _review(self, mean: Tensor) -> None:
        """s. Unlike agents each fit their own data within a round, which hides their gradients from C and from y.

        Shorter steps cure that. They come by degrees, since a run of few rounds needs long ones to get anywhere. And a
        V that keeps its direction through a round has not been fitted away.
        """
        memory, every = self.memory, self._pace.every
        memory["rounds"] += 1
        correction, steady = (
            (every * torch.linalg.vector_norm(rows, dim=1, keepdim=True).square_() / memory["squares"]).nan_to_num_(0)
            for rows in (memory["correction"], mean)
        )
        unlike = correction - 0.5 / every  # less what noise alone gives
        least = torch.maximum(3 / (3 + memory["rounds"]), steady.clamp_(max=1) ** 4).clamp_(min=0.5 / every)
        torch.maximum((_ALIKE / unlike.clamp_(min=_ALIKE)) ** 1.5, least, out=memory["share"])
        memory["squares"].zero_()
