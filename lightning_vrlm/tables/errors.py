"""The errors with which tables are refused."""

from collections.abc import Iterable

_MOST_DOUBTS = 60


class TableError(ValueError):
    """Raised for a table that cannot be read, or can be read in two ways.

    It is a `ValueError`. The message names the place and the fix, and lists all doubts at once if there are several.
    """


class CellError(TableError):
    """A doubt whose message quotes a site's cells or figures. Only its `public` wording may reach the other sites."""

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
        more = f"\n- and {len(found) - _MOST_DOUBTS:,} more" if len(found) > _MOST_DOUBTS else ""
        raise TableError(
            f"The tables leave {len(found):,} doubts. Add one option for each, or fix the files.{listed}{more}"
        )
