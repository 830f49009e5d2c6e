"""What a tensor in a message is, as told by the name under which a method exchanges it."""

from typing import Literal, NamedTuple


class Kind(NamedTuple):
    """How compression and personal parameter groups treat a tensor.

    Attributes:
        side: Whose columns it has, if that is known: `x` and `*_x` have the primal's, and `y` and `*_y` the dual's.
        public: `public_*` has no personal columns, and is always sent in full.
        from_zero: `tracker*` and `multiplier*` start at 0 on all agents, so compression need not first send them whole.
    """

    side: Literal["x", "y"] | None
    public: bool
    from_zero: bool


def kind_of(name: str) -> Kind:
    ending = name.rpartition("_")[2]
    side: Literal["x", "y"] | None = None
    if ending == "x":
        side = "x"
    elif ending == "y":
        side = "y"
    return Kind(side, name.startswith("public_"), name.startswith(("tracker", "multiplier")))
