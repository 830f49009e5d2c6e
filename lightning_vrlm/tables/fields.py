"""How one column becomes inputs: what is agreed about it, and applying that to a table."""

import math
from dataclasses import dataclass, field

import numpy as np

from lightning_vrlm.tables import dates, outliers
from lightning_vrlm.tables.columns import BOOLEAN, Column, category_key, find
from lightning_vrlm.tables.errors import CellError
from lightning_vrlm.tables.options import MOST_CATEGORIES, Plan
from lightning_vrlm.tables.profiles import Category, Values
from lightning_vrlm.tables.reading import Table
from lightning_vrlm.tables.schema import DATE, Declared

RARE = 5  # A category with fewer rows, over all sites, joins the column's other rare ones.
LEAST_LIMIT = 6.0  # A value within this many deviations of the training rows' mean is never clipped.


@dataclass
class Field:
    """How one column is encoded. It holds categories if `categories` is set, and else numbers or dates.

    A column of numbers gives its scaled value, and then the inputs for `missing`, `below` and `above`. A column of
    categories gives one input for each, and then those for `rare` and `missing`.

    Attributes:
        limit: The number of deviations from the mean at which a value is clipped, and counts as unusual.
        sentinels: Numbers that stand for a missing value.
        categories: The categories that get an input of their own, as {key: name}.
        rare: Whether all other categories share one input.
        missing: Whether an input marks missing values.
        below: Whether an input marks bounds such as <0.3.
        above: Whether an input marks bounds such as >90.
        comma: Whether a site wrote the column with a decimal comma.
        date: Whether the numbers are dates, as days since 1970.
        day_first: For dates such as 3/4/2024, the order that the training tables had, if they all had the same.
        by_value: Whether categories that are equal as numbers are one category, as in format 1.
        declared: Whether the scale comes from the schema's range, and not from the rows.
    """

    name: str
    mean: float = 0.0
    deviation: float = 1.0
    limit: float | None = None
    sentinels: list[float] = field(default_factory=list)
    categories: dict[str, str] | None = None
    rare: bool = False
    missing: bool = False
    below: bool = False
    above: bool = False
    comma: bool = False
    date: bool = False
    day_first: bool | None = None
    by_value: bool = False
    declared: bool = False

    @property
    def width(self) -> int:
        """The number of inputs that the column gives."""
        own = 1 + self.below + self.above if self.categories is None else len(self.categories) + self.rare
        return own + self.missing

    def fill(self, inputs: np.ndarray, table: Table, plan: Plan) -> np.ndarray:
        """Write the column's `inputs`, and return a mask of the rows with a clipped value or an unknown category."""
        column = table.column(self.name)
        if self.categories is None:
            scaled = (self.numbers(table, plan) - self.mean) / self.deviation
            limit = self.limit or math.inf
            bounds = np.where(np.isnan(scaled), 0, column.texts.bounds[column.codes])
            marks = []
            if self.missing:
                marks.append(np.isnan(scaled))
            if self.below:
                marks.append(bounds < 0)
            if self.above:
                marks.append(bounds > 0)
            inputs[:] = np.column_stack([np.nan_to_num(scaled).clip(-limit, limit), *marks])
            return np.abs(scaled) > (self.limit or 2 * LEAST_LIMIT)
        places = {key: place for place, key in enumerate(self.categories)}
        # Each row's input, where −1 sets none and −2 stands for an unknown category.
        found = column.look_up(places, self.width - 1 if self.missing else -1, -2, self.by_value)
        unknown = found == -2
        found[unknown] = len(places) if self.rare else -1
        inputs[found >= 0, found[found >= 0]] = 1
        return unknown

    def levels(self, table: Table) -> np.ndarray:
        """Return each row's index among the categories: −1 if missing, and one past the last for any other value."""
        places = {key: place for place, key in enumerate(self.categories or ())}
        return table.column(self.name).look_up(places, -1, len(places), self.by_value)

    def numbers(self, table: Table, plan: Plan) -> np.ndarray:
        """Return each row's unscaled number, or NaN if it is missing."""
        column = table.column(self.name)
        if self.date:
            return read_dates(table, column, plan, self.day_first)[0]
        found = read_numbers(table, column, plan, self.comma)
        return np.where(np.isin(found, self.sentinels), np.nan, found)


def read_numbers(table: Table, column: Column, plan: Plan, comma_elsewhere: bool = False) -> np.ndarray:
    """Return each row's number or NaN. Raise a `CellError` for a word, or a number whose decimal mark is unclear.

    `comma_elsewhere` says that some site uses a decimal comma, so that a guess at this file's mark is not safe.
    """
    texts, name = column.texts, column.name
    if place := table.place(column, texts.strays):
        strays = texts.some(column.used[texts.strays[column.used]][:6])
        target = table.column(name) is table.columns.get(plan.target_key)
        codes = "data.task=classification" if target else plan.line("categorical", name)
        if not column.rows_with(texts.numerals) and len(column.codes) > 1:
            message = f"the column {name!r} holds text where numbers are expected. Write bare numbers, or add {codes}"
            raise CellError(f"{place} is no number: {message}", message)
        raise CellError(
            f"{place} is no number. Correct it, as <0.5 or >90 if it is a bound; if it means a missing value, add "
            f"{plan.line('missing', *strays)}; if the column holds codes, add {codes}",
            f"The column {name!r} has words among its numbers. That site's message shows them.",
        )
    if (texts.mark is None or (texts.guessed and comma_elsewhere)) and (place := table.place(column, texts.two_sided)):
        message = (
            "may have a decimal mark or a thousands separator, and the file does not settle which. Save the numbers "
            "without thousands separators, or add data.decimal=. or data.decimal=, unless other columns contradict it."
        )
        raise CellError(f"{place} {message}", f"A number in the column {name!r} {message}")
    return texts.numbers[column.codes]


def sentinels_among(numbers: np.ndarray, name: str, kind: str, plan: Plan) -> list[float]:
    """Return the numbers that stand for a missing value. None is inferred if the schema lists those or has a bound."""
    declared = plan.declared(name)
    if kind == DATE or declared.missing is not None or np.isfinite([declared.minimum, declared.maximum]).any():
        return []
    return [value for value in outliers.sentinels(numbers) if not plan.means_itself(value)]


def read_dates(
    table: Table, column: Column, plan: Plan, day_first: bool | None = None
) -> tuple[np.ndarray, bool | None]:
    """Return each row's day or NaN, and whether the day comes first, if the file itself shows that."""
    which = np.flatnonzero(~column.texts.markers)
    form = plan.declared(column.name).format or plan.date_format
    texts = column.texts.some(which)
    days = np.full(len(column.texts), np.nan)
    days[which] = dates.by_format(texts, form) if form else np.nan
    # Dates that do not fit the given format may still be unambiguous, as at a site that writes 2024-01-31.
    which = which[np.isnan(days[which])]
    texts = column.texts.some(which)
    orders = dates.day_first(texts)
    unsure = len(orders) != 1 and not (orders and day_first is not None)
    if unsure or (dates.short_years(texts) & column.texts.dates[which]).any():
        message = (
            f"The dates in the column {column.name!r} do not say {'which is the day' if unsure else 'their century'}. "
            "Save them as 2024-01-31, or add their form, such as data.date_format=%d/%m/%Y or data.date_format=%m/%d/%y"
        )
        raise CellError(f"{table.source}: {message}", message)
    days[which] = dates.days(texts, min(orders) if len(orders) == 1 else bool(day_first))
    if place := table.place(column, np.isnan(days) & ~column.texts.markers):
        public = f"The column {column.name!r} has cells that are no dates. That site's message shows one."
        raise CellError(
            f"{place} is no date. Correct it, or if it means a missing value, add it to `data.missing`.", public
        )
    shown = len(orders) == 1 and dates.day_first([*texts, "1/2/2000"]) != {True, False}
    return days[column.codes], min(orders) if shown else None


def of_numbers(name: str, parts: list[Values], declared: Declared, date: bool = False) -> Field | None:
    """Return the `Field` for the sites' numbers, or None if its inputs would be constant.

    The scale is taken over all sites, since each site's own scale would erase how the sites differ.
    """
    known = [(each.numbers, each.reach) for each in parts if each.numbers]
    count = max(sum(own.count for own, _ in known), 1)
    mean = math.fsum(own.count * own.mean for own, _ in known) / count
    deviation = math.sqrt(
        math.fsum(own.count * (own.deviation**2 + (own.mean - mean) ** 2) for own, _ in known) / count
    )
    orders = {each.day_first for each in parts} - {None}
    found = Field(
        name,
        mean,
        sentinels=sorted({value for each in parts for value in each.sentinels}),
        date=date,
        day_first=orders.pop() if len(orders) == 1 else None,
        missing=any(each.missing for each in parts),
        below=any(each.below for each in parts),
        above=any(each.above for each in parts),
        comma=any(each.comma for each in parts),
    )
    if deviation <= 1e-12 * abs(mean):
        found.limit = LEAST_LIMIT
        return found if known and found.width > 1 else None
    reach = [abs(own.mean - mean) + reach for own, reach in known]
    reach += [abs(bound - mean) for bound in (declared.minimum, declared.maximum) if math.isfinite(bound)]
    found.deviation = deviation
    found.limit = max(LEAST_LIMIT, max(reach) / deviation)
    return found


def of_categories(name: str, parts: list[Values], declared: Declared) -> Field:
    """Return the `Field` for the sites' categories: those that the schema lists, or else the common ones."""
    merged = merge(parts, declared)
    by_rows = sorted(merged, key=lambda key: -merged[key].rows)[:MOST_CATEGORIES]
    common = set(merged) if declared.enum else {key for key in by_rows if merged[key].rows >= RARE}
    rare = not declared.enum and (len(common) < len(merged) or any(each.unnamed for each in parts))
    categories = {key: each.spelling for key, each in merged.items() if key in common}
    return Field(name, categories=categories, rare=rare, missing=any(each.missing for each in parts))


def merge(parts: list[Values], declared: Declared) -> dict[str, Category]:
    """Return all sites' categories, in `order`. Each is spelled as declared, or else as at the first site."""
    merged = {category_key(text): Category(text, 0, 0) for text in declared.enum or ()}
    keys = {key for each in parts for key in each.categories}
    digits = {"0", "1"} & keys and keys <= {*BOOLEAN, "0", "1"}
    for key, own in (entry for each in parts for entry in each.categories.items()):
        if declared.enum:
            known = find(key, merged)
        elif digits:  # Some sites write yes and no, and others 1 and 0.
            known = BOOLEAN.get(key, key)
        else:
            known = key
        if known is not None:
            merged.setdefault(known, Category(own.spelling, 0, 0)).rows += own.rows
    return dict(sorted(merged.items(), key=lambda entry: order(entry[0])))


def order(key: str) -> tuple[float, str]:
    """A sort key for categories: numbers come first, by value, and then words."""
    try:
        return (number, key) if math.isfinite(number := float(key)) else (math.inf, key)
    except ValueError:
        return math.inf, key
