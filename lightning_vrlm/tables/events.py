"""A Cox model's event column, which says whether a row's time ended in the event or was censored."""

import numpy as np

from lightning_vrlm.tables.columns import category_key
from lightning_vrlm.tables.errors import CellError, TableError
from lightning_vrlm.tables.options import Plan
from lightning_vrlm.tables.reading import Table


def events_of(table: Table, plan: Plan) -> np.ndarray:
    """Return 1 for each row with the event, and 0 for each censored row. Every row must have a value."""
    column = table.column(plan.event)
    if plan.event_is:
        named = column.look_up(dict.fromkeys(map(category_key, plan.event_is), 1), 0, 0)
        numbers = [int(value) for value in map(str, plan.event_is) if value in ("0", "1")]  # Yes and no are those too.
        return named | np.isin(column.texts.numbers, numbers)[column.codes]
    if place := table.place(column, ~np.isin(column.texts.numbers, (0, 1))):
        values = column.texts.some(column.used[:10])
        advice = "Add data.event_is=[VALUE], with the values that mean that the event happened."
        raise CellError(
            f"{place} is neither 0 nor 1. The column has {values}. {advice}",
            f"The column {column.name!r} has other values than 0 and 1. {advice}",
        )
    return column.texts.numbers[column.codes].astype(np.int64)


def check(table: Table, plan: Plan) -> None:
    """Raise a `CellError` if training rows have a negative time, or leave unclear which values mean the event."""
    times, column = table.column(plan.target), table.column(plan.event)
    if place := table.place(times, times.texts.numbers < 0):
        advice = "Correct it, or list it as a missing value."
        raise CellError(f"{place} is a negative time. {advice}", f"{times.name!r} has a negative time. {advice}")
    if not plan.event_is and "censor" in column.name.casefold():
        message = (
            f"A column named {column.name!r} may mark the censored rows, or the events. Add "
            f"{plan.line('event_is', 0)} if 0 means the event, or {plan.line('event_is', 1)} if 1 does."
        )
        raise CellError(message, message)
    if not events_of(table, plan).any() and plan.event_is and len(column.used) > 1:
        advice = (
            f"has none of {list(plan.event_is)}. Spell the event as the other sites do, or add to `data.event_is`. If "
            "this site has had no event, give all its rows one value."
        )
        values = column.texts.some(column.used[:10])
        raise CellError(f"{table.source}: {column.name!r}, with {values}, {advice}", f"{column.name!r} {advice}")


def describe(whole: Table, kept: Table, plan: Plan) -> str:
    """Say which values count as the event in a file's `kept` rows. Raise if empty cells may mean censored."""
    column = kept.column(plan.event)
    if not plan.event_is and not np.isin(column.texts.numbers[column.used], (0, 1)).all():
        return "no event named"
    happened = events_of(kept, plan) == 1
    if happened.all() and (given := whole.column(plan.event)).texts.missing[given.codes].any():
        raise TableError(
            f"{whole.source}: {column.name!r} is either the event or empty, so no censored row would be left. If empty "
            "means that there was no event, fill those cells with 0 or no. If it means unknown, delete their rows."
        )

    def listed(rows: np.ndarray) -> str:
        codes, counts = (each[:10] for each in np.unique(column.codes[rows], return_counts=True))
        return " and ".join(
            f"{text!r} ({count:,})" for text, count in zip(column.texts.some(codes), counts, strict=True)
        )

    return f"the event is {listed(happened) or 'in no row'}, censored is {listed(~happened) or 'no row'}"
