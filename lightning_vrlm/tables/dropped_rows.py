"""Refusing to leave out rows without a target, where the outcome has decided which rows those are."""

import numpy as np
from scipy import stats

from lightning_vrlm.tables.errors import TableError
from lightning_vrlm.tables.events import events_of
from lightning_vrlm.tables.options import Plan
from lightning_vrlm.tables.reading import Table

_BY_CHANCE = 1e-3  # the p-value below which it is no accident
_SEVERAL = 5  # rows


def require_unrelated(whole: Table, plan: Plan) -> None:
    column = whole.column(plan.target)
    has_target = column.texts.present[column.codes]
    if plan.event:
        return _require_for_times(whole, has_target, plan)
    empty, kept = int((~has_target).sum()), column.take(np.flatnonzero(has_target))
    numbers = kept.texts.numbers[kept.used]
    one_value = len({*kept.texts.keys(kept.used)}) == 1
    if empty >= _SEVERAL and (one_value or (plan.task == "count" and not (numbers == 0).any())):
        has = f"is either {kept.texts[kept.used[0]][:60]!r} or empty" if one_value else "is never 0, but often empty"
        raise TableError(
            f"{whole.source}: the target {column.name!r} {has}, so leaving out its {empty:,} empty rows may leave out "
            "an outcome. If an empty cell means none or no, fill those in. If it means unknown, delete their rows."
        )
    return None


def _require_for_times(whole: Table, timed: np.ndarray, plan: Plan) -> None:
    time, status = whole.column(plan.target), whole.column(plan.event)
    known = ~status.texts.missing[status.codes]
    if not (plan.event_is or np.isin(status.texts.numbers[status.used], (0, 1)).all()):
        return  # That is a doubt of its own.
    happened = events_of(whole.take(np.flatnonzero(known)), plan) == 1
    table = np.bincount(2 * happened + timed[known], minlength=4).reshape(2, 2)
    (censored_without, censored_with), (events_without, _) = table
    if (censored_without and not censored_with) or stats.fisher_exact(table).pvalue < _BY_CHANCE:
        raise TableError(
            f"{whole.source}: {time.name!r} is empty in {censored_without:,} of {table[0].sum():,} censored rows, and "
            f"in {events_without:,} of {table[1].sum():,} with the event. Leaving those out would bias every hazard. "
            "A censored row needs the time at which it was last seen. Fill those in, or if they are truly unknown, "
            "delete their rows."
        )
    times = time.texts.numbers[time.codes]
    with_status, without = (times[rows & np.isfinite(times)] for rows in (known, ~known))
    if min(len(with_status), len(without)) >= _SEVERAL and stats.mannwhitneyu(with_status, without).pvalue < _BY_CHANCE:
        raise TableError(
            f"{whole.source}: the {len(without):,} rows in which {status.name!r} is empty have other times than the "
            "rest, so they may be the censored ones. If so, fill those cells with 0 or no. If their outcome is "
            "unknown, delete their rows."
        )
