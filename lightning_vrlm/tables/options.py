"""What a user says about the tables, and the limits on their size."""

import re
import shlex
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property, lru_cache
from typing import Any

from lightning_vrlm.tables import numbers, schema
from lightning_vrlm.tables.errors import TableError
from lightning_vrlm.tables.schema import CATEGORIES, DATE, NUMBER, Declared
from lightning_vrlm.text import quote_value

MOST_ROWS = 10_000_000  # in a file
MOST_BYTES = 2**32  # in a file, also when a workbook is unpacked
MOST_COLUMNS = 2_000
MOST_SHEET_CELLS = 100_000_000
MOST_CATEGORIES = 1_000  # that get an input, in a column; and classes and groups
MOST_ENTRIES = 2_000_000_000  # rows times columns, and rows times inputs once encoded
# The options whose values are lists.
LISTS = (
    "features",
    "exclude",
    "categorical",
    "numeric",
    "dates",
    "unlike",
    "group",
    "positive",
    "classes",
    "columns",
    "missing",
    "not_missing",
    "event_is",
)


def name_key(name: Any) -> str:
    """Return one spelling for a column's or a site's name, whatever its letter case and spacing."""
    return _name_key(str(name))


@lru_cache(maxsize=2**14)
def _name_key(name: str) -> str:
    name = re.sub(r"^(\d+)\.0$", r"\1", unicodedata.normalize("NFKC", name))  # A workbook's 2020 is a float.
    return re.sub(r"[\s_.-]+", " ", name).strip().lstrip("# ").casefold()


def _spelled(value: Any) -> str:
    if isinstance(value, tuple):
        return f"[{','.join(value)}]"
    return "null" if value is None else str(value)


@dataclass(frozen=True)
class Plan:
    """The options with which tables are read. All sites need the same plan.

    In a recipe, each argument is a key under `data.`. In a column's name, letter case, spacing and underscores do not
    matter.

    Args:
        target: The column to predict.
        features: The only inputs. By default every column that all sites have, less identifiers, dates and constants.
        exclude: Columns that are not inputs.
        categorical: Columns of text or codes, whose values are categories even if they are numbers.
        group: The column or columns whose values are the groups. By default the sites are the groups.
        site: In a table that holds several sites, the column that names each row's site.
        task: `classification`, `regression` or `count`. By default text, or at most 10 whole numbers, means classes.
        positive: Classes to merge into class 1, against all others as class 0.
        columns: The names of the columns, for files without a header. Otherwise they are numbered from 1.
        missing: Further spellings of a missing value, such as -999.
        decimal: The decimal mark, `.` or `,`, of numbers such as 1,234 that could be read both ways.
        sheet: The sheet of a workbook, if several have the target.
        schema: A Table Schema, as a file or a dict. Only the columns that it lists are read.
        encoding: The code page of text files that are not in Unicode. By default Windows-1252.
        subject: A column such as a patient's number, whose rows stay on one side of every split. It is not an input.
        numeric: Columns that hold quantities, though they look like codes or identifiers.
        dates: Columns of dates that are to be inputs.
        date_format: The form of dates that could be read in two ways, such as `%d/%m/%Y`.
        unlike: Columns in which the sites really differ, so that it is no mistake of unit, spelling or coding.
        classes: All of the target's classes, if some are too rare for a site to name.
        not_missing: Usual markers of a missing value that are real values here, such as NA for North America.
        event: For a Cox model, the column that says whether the target's time ended in the event.
        event_is: That column's values for an event, if they are not 1 or yes.

    Raises:
        TableError: If the options contradict each other, or the schema cannot be read.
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
    schema: Any = None
    encoding: str | None = None
    subject: Any = None
    numeric: Sequence[Any] = ()
    dates: Sequence[Any] = ()
    date_format: str | None = None
    unlike: Sequence[Any] = ()
    classes: Sequence[Any] = ()
    not_missing: Sequence[Any] = ()
    event: Any = None
    event_is: Sequence[Any] = ()

    def __post_init__(self) -> None:
        if self.schema is not None:
            object.__setattr__(self, "schema", schema.load(self.schema))
        for name in LISTS:
            given = getattr(self, name)
            if given is None and name == "features":  # None means all columns.
                continue
            if given is None:
                given = []
            elif isinstance(given, str | int | float):
                given = [given]
            object.__setattr__(self, name, tuple(map(str, given)))
        if self.target is None:
            raise TableError("Name the column to predict, as in `data.target=disease`.")
        if self.task not in (None, "classification", "regression", "count") or self.decimal not in (None, ".", ","):
            raise TableError("`task` must be classification, regression or count, and `decimal` must be '.' or ','.")
        if self.event is not None:
            self._take_as_survival()
        elif self.event_is:
            raise TableError("`data.event_is` needs the column that it speaks of, as `data.event`.")
        if name_key(self.target) in map(name_key, self.features or ()):
            raise TableError(f"The target {self.target!r} is among the `features`. Remove it there.")
        try:
            b"a".decode(str(self.encoding or "utf-8"), "ignore")
        except LookupError:
            raise TableError(
                f"`data.encoding` is {self.encoding!r}, which is unknown. Try cp1250, cp1251 or cp932."
            ) from None
        if self.schema and len(self.schema_fields) < len(self.schema["fields"]):
            raise TableError("The schema lists a field twice. Keep one.")

    def _take_as_survival(self) -> None:
        object.__setattr__(self, "event", str(self.event))
        if self.task in ("classification", "count") or self.positive or self.classes:
            raise TableError("With `data.event` the target is a time. Name the event's values as `data.event_is`.")
        if self.group:
            raise TableError("A Cox model is stratified by site, so the sites are its groups. Leave out `data.group`.")
        if name_key(self.event) in map(name_key, (self.target, *(self.features or ()))):
            raise TableError(f"The event {self.event!r} must be a column of its own, beside the time and the inputs.")
        object.__setattr__(self, "task", "regression")

    @cached_property
    def target_key(self) -> str:
        """The target's name, in the spelling by which columns are matched."""
        return name_key(self.target)

    @property
    def outcome(self) -> Any:
        """The column by which rows are held out and labels are checked: the event if there is one, else the target."""
        return self.event or self.target

    def is_target(self, name: str) -> bool:
        """Whether a column's name is the target's."""
        return name_key(name) == self.target_key

    @property
    def named(self) -> list[str]:
        """The columns that every training table must have."""
        return [str(self.target), *(self.features or ()), *self.group]

    @property
    def inputs(self) -> Sequence[str] | None:
        """The only columns that may be inputs, if there is such a list."""
        return self.features or ([field["name"] for field in self.schema["fields"]] if self.schema else None)

    @property
    def identifiers(self) -> list[Any]:
        """The columns that are never inputs: the site, the subject, the event and the schema's primary key."""
        keys = (self.schema or {}).get("primaryKey", [])
        if isinstance(keys, str):
            keys = [keys]
        return [name for name in (self.site, self.subject, self.event, *keys) if name]

    @cached_property
    def schema_fields(self) -> dict[str, dict[str, Any]]:
        """The schema's entries, by the spelling in which columns are matched."""
        return {name_key(field["name"]): field for field in self.schema["fields"]} if self.schema else {}

    @cached_property
    def _listed(self) -> set[str]:
        return {*map(name_key, (*self.named, *self.categorical)), *self.schema_fields}

    def lists(self, name: str) -> bool:
        """Whether the user has asked for the column by name. The empty name stands for the groups."""
        return name_key(name) in self._listed or (not name_key(name) and bool(self.group))

    def declared(self, name: Any) -> Declared:
        """Return what is declared about a column. The options override the schema."""
        if (key := name_key(name)) not in self._declared:
            self._declared[key] = self._declare(key)
        return self._declared[key]

    @cached_property
    def _declared(self) -> dict[str, Declared]:
        return {}

    def _declare(self, key: str) -> Declared:
        found = schema.declared(self.schema, self.schema_fields[key]) if key in self.schema_fields else Declared()
        options = {CATEGORIES: self.categorical, NUMBER: self.numeric, DATE: self.dates}
        enum = tuple(self.classes) if self.classes and key == self.target_key else None
        return replace(
            found,
            kind=CATEGORIES if enum else next((k for k, v in options.items() if key in map(name_key, v)), found.kind),
            enum=enum or found.enum,
            more_missing=tuple(self.missing),
            not_missing=tuple(self.not_missing),
            unlike=found.unlike or key in map(name_key, self.unlike),
        )

    def changes(self, other: "Plan") -> str:
        """Describe this plan's options that differ in another plan. `encoding` may differ, so it is not compared."""
        names = (each.name for each in fields(self) if each.name != "encoding")
        changed = [name for name in names if _spelled(getattr(self, name)) != _spelled(getattr(other, name))]
        return ", ".join(
            "another schema" if n == "schema" else f"data.{n}={_spelled(getattr(self, n))}" for n in changed
        )

    def means_itself(self, number: float) -> bool:
        """Whether `not_missing` lists a number, such as 9999, as a real value."""
        return number in map(numbers.of_text, self.not_missing)

    def line(self, option: str, *values: Any) -> str:
        """Return an option with these values added, quoted as a user types it in a shell, for error messages."""
        if option not in LISTS:
            return shlex.quote(f"data.{option}={quote_value(str(values[0]))}")
        listed = dict.fromkeys(map(str, (*getattr(self, option), *values)))
        text = f"data.{option}=[{','.join(map(quote_value, listed))}]"
        if '"' not in text:
            return f'"{text}"'
        return f"'{text}'" if "'" not in text else shlex.quote(text)
