"""What a user says about the tables, and the limits on their size."""

import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

MOST_ROWS = 10_000_000  # in a file
MOST_BYTES = 2**32
MOST_COLUMNS = 2_000
MOST_CATEGORIES = 1_000  # in a column, and so classes and groups too
MOST_ENTRIES = 2_000_000_000  # rows times inputs, once encoded


class TableError(ValueError):
    """A table that cannot be read, or can be read in two ways. The message names the place and the fix."""


def name_key(name: Any) -> str:
    """One spelling for a column's or a site's name, whatever its letter case and spacing."""
    return re.sub(r"[\s_.-]+", " ", unicodedata.normalize("NFKC", str(name))).strip().lstrip("# ").casefold()


@dataclass(frozen=True)
class Plan:
    """All sites need the same one. In a recipe, each field is a key under `data.`.

    Args:
        target: The column to predict.
        features: The inputs. By default every column that all sites have, less identifiers, dates and constants.
        exclude: Columns that are no inputs.
        categorical: Columns whose numbers are codes.
        group: The column or columns whose values make the groups. By default the sites are the groups.
        site: In a table that holds several sites, the column that names each row's.
        task: `classification` or `regression`. By default a target with at most 10 whole numbers, or text, is classes.
        positive: Classes to merge into class 1, against all others as class 0.
        columns: The names of the columns, for files without a header.
        missing: Further spellings of a missing value, such as -999.
        decimal: The decimal mark, `.` or `,`, of numbers such as 1,234 that could be read both ways.
        sheet: The sheet of a workbook, if several have the target.
    """

    target: Any
    features: Sequence[Any] | None = None
    exclude: Sequence[Any] = ()
    categorical: Sequence[Any] = ()
    group: Any = ()
    site: Any = None
    task: str | None = None
    positive: Sequence[Any] = ()
    columns: Sequence[Any] = ()
    missing: Sequence[Any] = ()
    decimal: str | None = None
    sheet: str | None = None

    def __post_init__(self) -> None:
        for name in ("features", "exclude", "categorical", "group", "positive", "columns", "missing"):
            given = getattr(self, name)
            if given is not None or name != "features":
                listed = [] if given is None else [given] if isinstance(given, str | int | float) else given
                object.__setattr__(self, name, tuple(map(str, listed)))
        if self.target is None:
            raise TableError("Name the column to predict, as in `data.target=disease`.")
        if self.task not in (None, "classification", "regression") or self.decimal not in (None, ".", ","):
            raise TableError("`task` must be classification or regression, and `decimal` must be '.' or ','.")
        if name_key(self.target) in map(name_key, self.features or ()):
            raise TableError(f"The target {self.target!r} is among the `features`. Remove it there.")

    @property
    def named(self) -> list[str]:
        """The columns that every training table must have."""
        return [str(self.target), *(self.features or ()), *self.group]
