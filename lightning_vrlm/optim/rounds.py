"""Rounds of K local steps between two exchanges, for the adaptive method and for ordinary modules.

    in each step:     V = G + C,  and the optimizer takes a share (1 − m) s of its step along V
    every K steps:    send  Z = X + m B  and V̄, the round's mean of V
    K/3 steps later:  X += W Z − X,  with X as it was when sent,   and   C += W V̄ − V̄

The correction C starts at 0, and keeps heterogeneous agents from drifting apart, as in K-GT and SCAFFOLD. The agents' C
sum to 0, so the solution stays where it is. Without gradient tracking, C and V̄ are left out.

The outer momentum m is K/10, and at most 0.6. As in DiLoCo, short local steps and a long outer one lose less to
averaging. B sums an agent's steps, and fades by m in each round.

The share s shortens the steps of heterogeneous agents. `Round._update_share` gives its rule.

The message travels during the K/3 steps, which hides the link's latency. That delay is fixed, so no result depends on
the link's speed. In all, rounds keep five more copies of the model.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from lightning_vrlm.gossip.mixing import Gossip
from lightning_vrlm.gossip.routes import Move
from lightning_vrlm.optim.tracker_acceleration import mixes_slowly

_NEARLY_IID = 0.12  # Agents take their whole steps while ‖C‖² / ‖V‖² is below this.

Kept = Callable[[str, Tensor], Tensor]
"""Gives the tensor of that name, which checkpoints hold. A new one is 0, in the shape of the second argument."""


@dataclass(frozen=True)
class RoundTiming:
    """The timing and the outer momentum of the rounds, which follow from K and the graph.

    Attributes:
        every: K, the number of steps in a round.
        momentum: The outer momentum m.
        carries_mixing: Whether the momentum also carries on the moves that mixing has made, which brings the agents
            together sooner. That is stable only for a symmetric W with no eigenvalue below −1 / (1 + 2m).
    """

    every: int
    momentum: float = 0.0
    carries_mixing: bool = False

    @classmethod
    def of(cls, gossip: Gossip, game: bool) -> "RoundTiming":
        """The settings for this gossip. A `game` between networks gets no momentum, which would amplify oscillation."""
        every = gossip.options.every
        carries = mixes_slowly(gossip) and bool(torch.linalg.eigvalsh(gossip.fixed_matrix)[0] > -0.4)
        return cls(every, 0.0 if game else min(0.1 * every, 0.6), carries)

    @property
    def delay(self) -> int:
        """The number of steps between sending a message and applying it."""
        return max(1, self.every // 3)

    def sends(self, step: int) -> bool:
        """Whether a message is sent in the step that follows `step` finished ones."""
        return (step + 1) % self.every == 0

    def receives(self, step: int) -> bool:
        """Whether the last message is applied in the step that follows `step` finished ones."""
        return (step + 1) % self.every == self.delay


class Round:
    """The state of the rounds for one tensor, with a row for each local agent.

    Args:
        like: A tensor of the shape of X.
        name: The name of Z in a message.
        tracker: The name of V̄ in a message, or None if the gradient is not tracked.

    Attributes:
        memory: `travel` is B, `correction` is C, and `share` is s. `shift` and `change` are what the last message will
            add to X and to C. `sum` and `squares` add up this round's V and ‖V‖², and `rounds` counts the rounds.
    """

    def __init__(self, timing: RoundTiming, like: Tensor, name: str, tracker: str | None, kept: Kept) -> None:
        self._timing, self._name, self._tracker = timing, name, tracker
        wide, narrow = ["shift"], ["share"]
        if timing.momentum:
            wide.append("travel")
        if tracker:
            wide += ["correction", "sum", "change"]
            narrow += ["squares", "rounds"]
        column = like.new_empty(len(like), 1)
        self.memory = {key: kept(key, like) for key in wide}
        self.memory |= {key: kept(key, column) for key in narrow}
        share = self.memory["share"]
        share.masked_fill_(share == 0, 1)  # s starts at 1, but `kept` makes a new tensor 0.

    @property
    def share(self) -> Tensor:
        """The fraction (1 − m) s of its step that each agent's optimizer takes."""
        return (1 - self._timing.momentum) * self.memory["share"]

    def travel(self, x: Tensor, sign: int) -> None:
        """Add a step to B. Call it with −1 before the step and 1 after, so that a hook's edit of X is not counted."""
        if self._timing.momentum:
            self.memory["travel"].add_(x, alpha=sign)

    def correct_(self, gradient: Tensor) -> Tensor:
        """Turn the gradient G into V = G + C in place, and add it to the round's sums. Call it once a step."""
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
        """Build Z and V̄ in `shift` and `change`, which are free until the answer arrives."""
        memory, timing = self.memory, self._timing
        ahead = memory["shift"].copy_(x)
        if timing.momentum:
            ahead.add_(memory["travel"], alpha=timing.momentum)
        if not self._tracker:
            return {self._name: ahead}
        mean = torch.div(memory["sum"], timing.every, out=memory["change"])
        memory["sum"].zero_()
        self._update_share(mean)
        return {self._name: ahead, self._tracker: mean}

    def _await_moves(self) -> None:
        """Reset `shift` and `change` for `_arrive` to add to. As W Z − X = m B + (W Z − Z), `shift` starts at m B."""
        memory, timing = self.memory, self._timing
        if timing.momentum:
            torch.mul(memory["travel"], timing.momentum, out=memory["shift"])
            # With `carries_mixing`, `receive` adds all of `shift` to B, and that includes m B.
            memory["travel"] *= 0 if timing.carries_mixing else timing.momentum
        else:
            memory["shift"].zero_()
        if self._tracker:
            memory["change"].zero_()

    def _arrive(self, moves: Mapping[str, Move]) -> None:
        """Store the moves until `receive` applies them, so that no result depends on when the message arrives."""
        moves[self._name](self.memory["shift"], 1)
        if self._tracker:
            moves[self._tracker](self.memory["change"], 1)

    def receive(self, shift_x: Callable[[Tensor], Any]) -> None:
        """Take in the last message, if there was one. It must have arrived. `shift_x` adds its argument to X."""
        if self._tracker:
            self.memory["correction"] += self.memory["change"]
            self.memory["change"].zero_()
        if self._timing.carries_mixing:
            self.travel(self.memory["shift"], 1)
        shift_x(self.memory["shift"])
        self.memory["shift"].zero_()

    def _update_share(self, mean: Tensor) -> None:
        """Set the share s for the next round, given this round's mean V̄.

        With long steps, heterogeneous agents each overfit their own data within a round, which hides their gradients
        from C and from y. So s = (0.12 / u)^1.5, where u = ‖C‖² / mean ‖V‖² − 0.5/K measures the heterogeneity. It is
        at most 1, and has three lower bounds:

            3 / (3 + rounds)         The steps shrink by degrees, since a run of few rounds needs long ones.
            (‖V̄‖² / mean ‖V‖²)⁴      A V that keeps its direction through a round shows that there is no overfitting.
            0.5 / K                  A whole round still goes half as far as one ordinary step.
        """
        memory, every = self.memory, self._timing.every
        memory["rounds"] += 1
        correction, steady = (
            (every * torch.linalg.vector_norm(rows, dim=1, keepdim=True).square_() / memory["squares"]).nan_to_num_(0)
            for rows in (memory["correction"], mean)
        )
        heterogeneity = correction - 0.5 / every  # Noise alone accounts for 0.5 / K.
        least = torch.maximum(3 / (3 + memory["rounds"]), steady.clamp_(max=1) ** 4).clamp_(min=0.5 / every)
        torch.maximum((_NEARLY_IID / heterogeneity.clamp_(min=_NEARLY_IID)) ** 1.5, least, out=memory["share"])
        memory["squares"].zero_()
