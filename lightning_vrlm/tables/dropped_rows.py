"""Refuse to leave out the rows without a target if that would bias the model, since an empty cell is an outcome."""

import numpy as np
from scipy import stats

from lightning_vrlm.tables.errors import TableError
from lightning_vrlm.tables.events import events_of
from lightning_vrlm.tables.options import Plan
from lightning_vrlm.tables.reading import Table

_SIGNIFICANCE = 1e-3  # Below this p-value, the empty cells are taken to depend on the outcome.
_SEVERAL = 5  # Fewer rows than this are no evidence.


def require_unrelated(whole: Table, plan: Plan) -> None:
    """Raise if the target's empty cells seem to mean "no", zero or "censored". `whole` still has those rows."""
    column = whole.column(plan.target)
    has_target = column.texts.present[column.codes]
    if plan.event:
        _require_for_times(whole, has_target, plan)
        return
    empty = int((~has_target).sum())
    kept = column.take(np.flatnonzero(has_target))
    numbers = kept.texts.numbers[kept.used]
    one_value = len({*kept.texts.keys(kept.used)}) == 1
    if empty >= _SEVERAL and (one_value or (plan.task == "count" and not (numbers == 0).any())):
        has = f"is either {kept.texts[kept.used[0]][:60]!r} or empty" if one_value else "is never 0, but often empty"
        raise TableError(
            f"{whole.source}: the target {column.name!r} {has}, so leaving out its {empty:,} empty rows may leave out "
            "an outcome. If an empty cell means none or no, fill those in. If it means unknown, delete their rows."
        )


def _require_for_times(whole: Table, timed: np.ndarray, plan: Plan) -> None:
    """Raise if a missing time depends on the event, or a missing event on the time. `timed` marks rows with a time."""
    time, status = whole.column(plan.target), whole.column(plan.event)
    known = ~status.texts.missing[status.codes]
    if not (plan.event_is or np.isin(status.texts.numbers[status.used], (0, 1)).all()):
        return  # `events_of` reports this fault later.
    happened = events_of(whole.take(np.flatnonzero(known)), plan) == 1
    table = np.bincount(2 * happened + timed[known], minlength=4).reshape(2, 2)
    (censored_without, censored_with), (events_without, _) = table
    if (censored_without and not censored_with) or stats.fisher_exact(table).pvalue < _SIGNIFICANCE:
        raise TableError(
            f"{whole.source}: {time.name!r} is empty in {censored_without:,} of {table[0].sum():,} censored rows, and "
            f"in {events_without:,} of {table[1].sum():,} with the event. Leaving those out would bias every hazard. "
            "A censored row needs the time at which it was last seen. Fill those in, or if they are truly unknown, "
            "delete their rows."
        )
    times = time.texts.numbers[time.codes]
    with_status, without = (times[rows & np.isfinite(times)] for rows in (known, ~known))
    if (
        min(len(with_status), len(without)) >= _SEVERAL
        and stats.mannwhitneyu(with_status, without).pvalue < _SIGNIFICANCE
    ):
        raise TableError(
            f"{whole.source}: the {len(without):,} rows in which {status.name!r} is empty have other times than the "
            "rest, so they may be the censored ones. If so, fill those cells with 0 or no. If their outcome is "
            "unknown, delete their rows."
        )
