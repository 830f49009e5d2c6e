"""Who the patients are: the first table of a paper, and the survival curves."""

from typing import Any

import numpy as np

from lightning_vrlm.consortium.analysis.patients import Patients
from lightning_vrlm.consortium.analysis.totals import Totals
from lightning_vrlm.privacy import blurring
from lightning_vrlm.privacy.gate import LEAST_SUPPORT, Gate
from lightning_vrlm.privacy.releases import Release
from lightning_vrlm.tables.coding import Coding, Outcome
from lightning_vrlm.tables.support import Support

_POINTS = 100  # of a curve


def describe(patients: Patients, coding: Coding, sites: list[str], gate: Gate) -> dict[str, Any]:
    """The `patients`, `totals` and `survival` of `analysis.json`. A collective.

    Between sites, `patients` and `survival` cover only the training rows, since the first meeting has already told as
    much about those.
    """
    shown = patients.take(patients.training) if gate.apart else patients
    by_site = {sites[place]: shown.take(shown.sites == place) for place in np.unique(shown.sites)}
    told = gate.tell(Release.OUTCOMES, {site: _columns(own, coding) for site, own in by_site.items()}, support=0)
    found = {"patients": {site: each for own in filter(None, told) for site, each in own.items()}}
    return found | {"totals": _totals(patients, coding, gate)} | _survival(by_site, coding, gate)


def _totals(patients: Patients, coding: Coding, gate: Gate) -> dict[str, Any]:
    """The rows, subjects and outcomes of all sites. A site that may not tell its outcomes adds coarse counts."""

    def outcomes(targets: np.ndarray) -> np.ndarray:
        if coding.classes:
            return np.bincount(targets, minlength=len(coding.classes))
        return targets[:, 1:].sum(0) if coding.outcome is Outcome.TIME else np.zeros(0)

    own, held_out = outcomes(patients.targets), outcomes(patients.targets[~patients.training])
    exact = gate.covers(Release.OUTCOMES, np.r_[own, held_out])
    sums = Totals(gate, Release.OUTCOMES, 0)
    rows, subjects = sums([len(patients), len(np.unique(patients.subjects))])
    counts = sums(np.r_[0, own if exact else gate.coarse(Release.OUTCOMES, own)])[1:]
    found = {"rows": round(rows), "subjects": round(subjects), "outcomes": list(map(round, counts))}
    # Between sites, the training rows' cells rest on enough subjects already.
    least = LEAST_SUPPORT if gate.apart else Support(patients.subjects, LEAST_SUPPORT).least_rows
    return found | {"exact": all(gate.poll(exact)), "least_rows": least}


def _columns(patients: Patients, coding: Coding) -> dict[str, Any]:
    """One site's empty cells in each column, and its counts by category or its mean and deviation."""
    columns: dict[str, Any] = {}
    for field, values, missing in zip(coding.fields, patients.values, patients.missing, strict=True):
        columns[field.name] = {"missing": int(missing.sum())}
        known = values[~missing]
        if field.categories is not None:
            columns[field.name]["counts"] = np.bincount(known, minlength=len(field.categories) + 1).tolist()
        elif len(known):
            columns[field.name] |= {"mean": float(known.mean()), "deviation": float(known.std())}
            columns[field.name]["binary"] = bool(np.isin(known, (0, 1)).all())
    return {"rows": len(patients), "columns": columns}


def _survival(by_site: dict[str, Patients], coding: Coding, gate: Gate) -> dict[str, Any]:
    """The Kaplan-Meier curves of each site and of all.

    Between sites, the times are blurred in runs of 10, and a site with 1 to 9 events or censored rows tells none.
    """
    if coding.outcome is not Outcome.TIME:
        return {}
    own = {site: [each.targets[each.targets[:, 1] == state, 0] for state in (0, 1)] for site, each in by_site.items()}
    if gate.apart:
        least = gate.least(Release.OUTCOMES)
        support = [len(times) for pair in own.values() for times in pair]
        runs = {site: [blurring.summarize_runs(times, least) for times in pair] for site, pair in own.items()}
        told = filter(None, gate.tell(Release.OUTCOMES, runs, support))
        own = {site: [blurring.surrogates(r).clip(min=0) for r in pair] for each in told for site, pair in each.items()}
    if not own:
        return {}
    censored, events = (np.concatenate(times) for times in zip(*own.values(), strict=True))
    grid = _round_times(np.sort(np.r_[censored, events])[-LEAST_SUPPORT:][0])
    curves = {site: _curve(ended, happened, grid) for site, (ended, happened) in own.items()}
    return {"survival": {"times": grid.tolist(), "all": _curve(censored, events, grid), "sites": curves}}


def _round_times(end: float) -> np.ndarray:
    """Evenly spaced times from 0 to `end` or beyond, in a round step."""
    steps = 10 ** np.floor(np.log10((end or 1) / _POINTS)) * np.array([1, 1.5, 2, 2.5, 3, 4, 5, 6, 8, 10])
    return np.arange(_POINTS + 1) * steps[steps * _POINTS >= end][0]


def _curve(censored: np.ndarray, events: np.ndarray, grid: np.ndarray) -> dict[str, Any]:
    """The Kaplan-Meier curve on a grid. The median follow-up comes from the curve in which censoring is the event."""
    every = np.sort(np.r_[censored, events])
    times, surviving = kaplan_meier(every, events)
    ends, followed = kaplan_meier(every, censored)
    return {
        "rows": len(every),
        "events": len(events),
        "follow_up": float(ends[followed <= 0.5][0]) if (followed <= 0.5).any() else None,
        "surviving": np.r_[1, surviving][times.searchsorted(grid, "right")].tolist(),
        "at_risk": (len(every) - every.searchsorted(grid)).tolist(),
    }


def kaplan_meier(every: np.ndarray, events: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The events' distinct times, and the share that is left after each, given all rows' times in order."""
    times, happened = np.unique(events, return_counts=True)
    return times, np.cumprod(1 - happened / (len(every) - every.searchsorted(times)))
