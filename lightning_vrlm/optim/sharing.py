"""Keeping personal parameter groups, those with `"shared": False`, out of every message."""

from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from types import SimpleNamespace
from typing import Any, cast

import torch
from torch import Tensor

from lightning_vrlm.buckets import overlap
from lightning_vrlm.gossip.messages import kind_of
from lightning_vrlm.gossip.mixing import Gossip, Taker, Transposed
from lightning_vrlm.gossip.routes import Move
from lightning_vrlm.optim.side import Side


def without_personal_groups(gossip: Gossip, primal: Side, dual: Side) -> Gossip:
    """A gossip whose W is the identity on the personal groups' columns, so that a method needs no branch for them."""
    if all(group["shared"] for side in (primal, dual) for group, _ in side.blocks):
        return gossip
    return cast("Gossip", _SharedOnly(gossip, {"x": primal, "y": dual}))


class _SharedOnly:
    """Wraps a `Gossip`. It takes the personal columns out of each tensor that is sent, and puts them back after."""

    def __init__(self, gossip: Gossip, sides: dict[str, Side]) -> None:
        self._gossip, self._sides = gossip, sides
        self._bucket: slice | None = None  # the columns that the tensors in an exchange stand for

    def __getattr__(self, name: str) -> Any:
        return getattr(self._gossip, name)

    def buckets(self, width: int) -> Iterator[slice]:
        try:
            for bucket in self._gossip.buckets(width):
                self._bucket = bucket
                yield bucket
        finally:
            self._bucket = None

    def exchange(self, repeats: int = 1, /, **named: Tensor | Transposed) -> SimpleNamespace:
        sent, whole = self._cut(named)
        mixed = vars(self._gossip.exchange(repeats, **sent))
        for name, rows in whole.items():
            shared, mixed[name] = mixed[name], rows.clone()
            for columns, part in self._spread(name, shared):
                mixed[name][:, columns] = part
        return SimpleNamespace(**mixed)

    def post(self, takers: Sequence[Taker], /, **named: Tensor) -> None:
        def add_move(name: str, move: Move, onto: Tensor, factor: float) -> None:
            shared = self._shared(name, onto)
            move(shared, factor)
            for columns, part in self._spread(name, shared):
                onto[:, columns] = part

        def take(moves: Mapping[str, Move]) -> None:
            for taker in takers:
                taker({name: partial(add_move, name, move) if name in whole else move for name, move in moves.items()})

        sent, whole = self._cut(named)
        self._gossip.post([take], **sent)

    def _cut(self, named: Mapping[str, Tensor | Transposed]) -> tuple[dict[str, Any], dict[str, Tensor]]:
        """Return what is to be sent under each name, and the whole of each tensor that lost its personal columns."""
        sent, whole = dict(named), {}
        for name, value in named.items():
            if not kind_of(name).public:
                whole[name] = value.rows if isinstance(value, Transposed) else value
                part = self._shared(name, whole[name])
                sent[name] = Transposed(part) if isinstance(value, Transposed) else part
        return sent, whole

    def _shared(self, name: str, rows: Tensor) -> Tensor:
        """A copy of the shared columns, side by side."""
        return torch.cat([rows[:, :0], *(rows[:, columns] for columns in self._shared_columns(name))], 1)

    def _spread(self, name: str, shared: Tensor) -> Iterator[tuple[slice, Tensor]]:
        """Each part of what `_shared` gave, with the columns that it came from."""
        start = 0
        for columns in self._shared_columns(name):
            stop = start + columns.stop - columns.start
            yield columns, shared[:, start:stop]
            start = stop

    def _shared_columns(self, name: str) -> list[slice]:
        if (side := kind_of(name).side) is None:
            raise ValueError(
                f"A group has `shared=False`, but the method exchanges `{name}`, whose name does not say which columns "
                f"to hold back. Call it `{name}_x` or `{name}_y` if it is laid out like x or y, or `public_{name}`."
            )
        places = [columns for group, columns in self._sides[side].blocks if group["shared"]]
        return places if self._bucket is None else [overlap(columns, self._bucket) for columns in places]
