"""Holding rows out: each class in proportion, and each subject's rows on one side. The run's seed plays no part."""

import numpy as np

from lightning_vrlm.tables.columns import BOOLEAN, whole_key
from lightning_vrlm.tables.errors import TableError
from lightning_vrlm.tables.options import Plan
from lightning_vrlm.tables.profiles import MOST_NUMBERED_CLASSES, subjects_of
from lightning_vrlm.tables.reading import Table

Sites = dict[str, Table]


def hold_out(sites: Sites, plan: Plan, share: float, seed: int, stratified: bool = True) -> tuple[Sites, Sites]:
    """Return each site's remaining rows, and the held-out rows of the sites that have enough to split."""
    kept = dict(sites)
    if not share:
        return kept, {}
    held = {}
    sides: dict[str, bool] = {}  # Within one table, a subject may have visited several sites.
    for site, table in sites.items():
        out = _by_class(table, plan, share, seed) if stratified else _at_random(len(table), share, seed)
        if plan.site is not None and plan.subject is not None:
            names = subject_names(table, plan)
            out = np.array([sides.setdefault(n, own) if n else own for n, own in zip(names, out, strict=True)])
        if out.any() and not out.all():
            kept[site] = table.take(np.flatnonzero(~out))
            held[site] = table.take(np.flatnonzero(out))
    return kept, held


def require_apart(train: Sites, tests: Sites, plan: Plan) -> None:
    """Raise if a subject has both training and test rows at a site."""
    if plan.subject is None:
        return
    for site, table in tests.items():
        if both := (set(subject_names(table, plan)) & set(subject_names(train[site], plan))) - {""}:
            raise TableError(
                f"At {site!r}, {len(both):,} values of {plan.subject!r} have both training and test rows, so the test "
                "would flatter the model. Give each subject's rows to one side, or give only one table for each site."
            )


def subject_names(table: Table, plan: Plan) -> list[str]:
    """Return each row's subject in one spelling, or an empty text if it has none."""
    column = table.column(plan.subject)
    names = np.full(len(column.texts), "", object)
    names[column.used] = [whole_key(key) for key in column.texts.keys(column.used)]
    return names[column.codes].tolist()


def _by_class(table: Table, plan: Plan, share: float, seed: int) -> np.ndarray:
    """Mark the rows to hold out: sort the subjects by target, with ties shuffled, and take them at even intervals."""
    column, subjects = table.column(plan.outcome), subjects_of(table, plan)
    texts, used = column.texts, column.used
    values = texts.numbers.copy()
    if worded := bool(texts.words[used].any()):
        values[used] = np.unique([BOOLEAN.get(key, key) for key in texts.keys(used)], return_inverse=True)[1]
    _, ranks, sizes = np.unique(values[column.codes], return_inverse=True, return_counts=True)
    classes = plan.task == "classification" or (plan.task is None and (worded or len(sizes) <= MOST_NUMBERED_CLASSES))
    classes |= bool(plan.event)
    units = np.arange(len(table))
    if subjects is not None:  # Number the subjects by their first rows, so that their spelling plays no part.
        _, first, units = np.unique(subjects, return_index=True, return_inverse=True)
        units = np.argsort(np.argsort(first))[units]
    # A subject counts by its rarest class, or by its highest value.
    strata = np.zeros(units.max() + 1, np.int64)
    np.maximum.at(strata, units, np.argsort(np.argsort(-sizes, kind="stable"))[ranks] if classes else ranks)
    # Unlike default_rng, RandomState promises the same stream in every NumPy version.
    shuffled = np.random.RandomState(seed).permutation(len(strata))
    order = shuffled[np.argsort(strata[shuffled], kind="stable")]
    taken = np.diff(np.floor(np.arange(len(order) + 1) * share + 0.5)) > 0
    if classes:  # Every class keeps a subject to train on.
        left = np.bincount(strata[order], ~taken)
        taken[np.unique(strata[order], return_index=True)[1][left[np.unique(strata)] == 0]] = False
    out = np.zeros(len(strata), bool)
    out[order[taken]] = True
    return out[units]


def _at_random(rows: int, share: float, seed: int) -> np.ndarray:
    """The split of a run whose encoding has format 1, which a resume must keep."""
    out = np.zeros(rows, bool)
    out[np.random.default_rng(seed).permutation(rows)[: min(round(share * rows), rows - 1)]] = True
    return out
