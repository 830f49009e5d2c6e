"""Keeping the groups with `"shared": False` out of every message."""

from collections.abc import Mapping, Sequence
from types import SimpleNamespace
from typing import Any, cast

from torch import Tensor

from lightning_vrlm.gossip.messages import kind_of
from lightning_vrlm.gossip.mixing import Gossip, Taker, Transposed
from lightning_vrlm.optim.side import Side


def keeping_private(gossip: Gossip, primal: Side, dual: Side) -> Gossip:
    """A gossip whose W is the identity on the private groups' columns, so that a method needs no branch for them."""
    if all(group["shared"] for side in (primal, dual) for group, _ in side.blocks):
        return gossip
    return cast("Gossip", _SharedOnly(gossip, {"x": primal, "y": dual}))


class _SharedOnly:
    """Takes the private columns out of each tensor before it is sent, and puts them back afterwards."""

    def __init__(self, gossip: Gossip, sides: dict[str, Side]) -> None:
        self._gossip, self._sides = gossip, sides

    def __getattr__(self, name: str) -> Any:
        return getattr(self._gossip, name)

    def exchange(self, repeats: int = 1, /, **named: Tensor | Transposed) -> SimpleNamespace:
        sent, whole = self._cut(named)
        return self._joined(self._gossip.exchange(repeats, **sent), whole)

    def post(self, takers: Sequence[Taker], /, **named: Tensor) -> None:
        def take(mixed: SimpleNamespace) -> None:
            joined = self._joined(mixed, whole)
            for taker in takers:
                taker(joined)

        sent, whole = self._cut(named)
        self._gossip.post([take], **sent)

    def _cut(self, named: Mapping[str, Tensor | Transposed]) -> tuple[dict[str, Any], dict[str, Tensor]]:
        sent, whole = dict(named), {}
        for name, value in named.items():
            if not kind_of(name).public:
                whole[name] = value.rows if isinstance(value, Transposed) else value
                part = self._side(name).shared(whole[name])
                sent[name] = Transposed(part) if isinstance(value, Transposed) else part
        return sent, whole

    def _joined(self, result: SimpleNamespace, whole: dict[str, Tensor]) -> SimpleNamespace:
        mixed = dict(vars(result))
        for name, rows in whole.items():
            places = [columns for group, columns in self._side(name).blocks if group["shared"]]
            parts = mixed[name].split([columns.stop - columns.start for columns in places], 1) if places else ()
            mixed[name] = rows.clone()
            for columns, part in zip(places, parts, strict=True):
                mixed[name][:, columns] = part
        return SimpleNamespace(**mixed)

    def _side(self, name: str) -> Side:
        if (side := kind_of(name).side) is None:
            raise ValueError(
                f"A group has `shared=False`, but the method exchanges `{name}`, whose name does not say which columns "
                f"to hold back. Call it `{name}_x` or `{name}_y` if it is laid out like x or y, or `public_{name}`."
            )
        return self._sides[side]
