"""What a method remembers between steps."""

from typing import Annotated, Any, get_type_hints

import torch
from torch import Tensor

from lightning_vrlm.optim.oracle import Pair

LikeX = Annotated[Tensor, "x"]
"""Declares a tensor of a `State` that has the shape of x and starts at 0."""
LikeY = Annotated[Tensor, "y"]
"""Declares a tensor of a `State` that has the shape of y and starts at 0."""
_COUNTS = "step", "began"


class State:
    """What a method keeps between steps: named tensors with one row per local agent. Checkpoints hold them all.

    A subclass declares further tensors as `tracker: LikeX` or `pull: LikeY`, and they start at 0. Any other is added by
    assigning it. Assigning copies the values, so `state.previous_x = state.x` does not alias `x`.

    Args:
        x: The primal iterates to start from.
        y: The dual iterates to start from.
        step: The number of steps that are already finished.

    Attributes:
        x: The primal iterates.
        y: The dual iterates.
        step: The number of finished steps, t.
        began: The step at which the estimates last started from nothing: 0, or when the agents last changed.
    """

    x: Tensor
    y: Tensor
    step: int
    began = 0

    def __init__(self, x: Tensor, y: Tensor, step: int = 0) -> None:
        self.x, self.y, self.step = x, y, step
        self.declare(type(self))

    def declare(self, kind: "type[State]") -> None:
        """Add the tensors that `kind` declares, unless they are here already."""
        for name, hint in get_type_hints(kind, include_extras=True).items():
            if hint in (LikeX, LikeY) and name not in vars(self):
                vars(self)[name] = torch.zeros_like(self.x if hint == LikeX else self.y)

    @property
    def point(self) -> Pair:
        """The iterates `x` and `y` as a pair, which the oracle takes. They are not copied."""
        return Pair(self.x, self.y)

    def tensors(self) -> dict[str, Tensor]:
        """All tensors of the state, by name."""
        return {name: value for name, value in vars(self).items() if name not in _COUNTS}

    def __setattr__(self, name: str, value: Any) -> None:
        if name in _COUNTS:
            vars(self)[name] = value
        elif not isinstance(value, Tensor) or value.shape[:1] != vars(self).get("x", value).shape[:1]:
            raise TypeError(
                f"`state.{name}` must be a tensor with one row per local agent. "
                "Keep a number that all agents share in the method's `group_state(group)`."
            )
        elif name not in vars(self):
            vars(self)[name] = value.clone(memory_format=torch.contiguous_format)
        elif vars(self)[name] is not value:
            vars(self)[name].copy_(value)


def kept(state: Any, name: str, like: Tensor) -> Tensor:
    """The state's tensor of that name. It starts at 0 when it is first asked for, and takes no memory before."""
    if name not in vars(state):
        vars(state)[name] = like.new_zeros(like.shape)
    return vars(state)[name]
