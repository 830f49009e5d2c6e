"""Naming the attributes of a module's layers and optimizers, and the entries of the dicts among them."""

from collections.abc import Iterator
from typing import Any, NamedTuple

from lightning_vrlm.agents.deep_copy import Kept, Snapshot

ABSENT = Snapshot("absent")
_DICT = Snapshot("a dict")
_MOST_ENTRIES = 64  # A larger dict is compared as one value, which is quicker.


class Attribute(NamedTuple):
    """`place` is the `id` of the dict that holds it, and `keys` lead from there to its value."""

    place: int
    keys: tuple[Any, ...]

    @property
    def name(self) -> str:
        first, *rest = self.keys
        return first + "".join(f"[{key!r}]" for key in rest)

    def holder(self, content: dict[str, Any]) -> dict[Any, Any] | None:
        """In one agent's content of the place, the dict in which the last key belongs."""
        holder: Any = content
        for key in self.keys[:-1]:
            if type(holder := holder.get(key)) is not dict:
                return None
        return holder

    def snapshot(self, content: dict[str, Any], kept: Kept) -> Snapshot:
        holder = self.holder(content)
        if holder is None or self.keys[-1] not in holder:
            return ABSENT
        value = holder[self.keys[-1]]
        return _DICT if _by_entry(value, self.keys, kept) else Snapshot.of(value, kept)


def snapshots(
    place: int, holder: dict[Any, Any], kept: Kept, keys: tuple[Any, ...] = ()
) -> Iterator[tuple[Attribute, Snapshot]]:
    """Of all that a place holds. A dict comes before its entries, so that a change of one leaves the others alone."""
    for key, value in holder.items():
        attribute = Attribute(place, (*keys, key))
        if _by_entry(value, attribute.keys, kept):
            yield attribute, _DICT
            yield from snapshots(place, value, kept, attribute.keys)
        else:
            yield attribute, Snapshot.of(value, kept)


def _by_entry(value: Any, keys: tuple[Any, ...], kept: Kept) -> bool:
    small = type(value) is dict and len(value) <= _MOST_ENTRIES and len(keys) < 4
    return small and id(value) not in kept and all(type(key) in (str, int) for key in value)
