"""Refusing tables."""

from collections.abc import Iterable

_MOST_DOUBTS = 60


class TableError(ValueError):
    """A table that cannot be read, or can be read in two ways. The message names the place and the fix."""


class CellError(TableError):
    """Its message quotes a site's cells or figures, so only `public` may reach the other sites."""

    def __init__(self, message: str, public: str = "") -> None:
        super().__init__(message)
        self.public = public


def refuse(doubts: Iterable[str]) -> None:
    """Raise all doubts at once, if there are any."""
    found = list(dict.fromkeys(doubts))
    if len(found) == 1:
        raise TableError(found[0])
    if found:
        listed = "".join(f"\n- {doubt}" for doubt in found[:_MOST_DOUBTS])
        more = f"\n- and {len(found) - _MOST_DOUBTS:,} more" * (len(found) > _MOST_DOUBTS)
        raise TableError(
            f"The tables leave {len(found):,} doubts. Add one option for each, or fix the files.{listed}{more}"
        )
