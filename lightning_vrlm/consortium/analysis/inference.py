"""Whether a table can give estimates, on which rows, and what a reader must know of that."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from lightning_vrlm.consortium.analysis.estimates import Estimates
from lightning_vrlm.consortium.analysis.patients import Patients
from lightning_vrlm.consortium.analysis.totals import Totals
from lightning_vrlm.consortium.analysis.usable_rows import UsableRows
from lightning_vrlm.privacy.gate import Gate
from lightning_vrlm.privacy.releases import Release
from lightning_vrlm.tables import rare_values
from lightning_vrlm.tables.coding import Coding, Outcome
from lightning_vrlm.tables.support import Support

_FEW_SUBJECTS = 40  # With fewer clusters, sandwich errors tend to be too small.


def infer(
    patients: Patients, coding: Coding, sites: list[str], references: Mapping[str, str], repeated: list[str], gate: Gate
) -> dict[str, Any]:
    """The `coefficients` of `analysis.json`. A collective.

    There are no estimates if over half of the rows are incomplete, if no site has usable rows, or if an identifier
    repeats. The result then has a note with the reason, and `advice`.

    Args:
        repeated: The columns that seem to identify a subject with several rows, though `data.subject` names none.
    """
    missing, least = patients.empty.T, gate.least(Release.LIKELIHOOD)
    used = UsableRows(patients, coding, least).find()
    incomplete = missing.any(0)
    own = np.r_[missing.sum(1), incomplete.sum(), (~used & ~incomplete).sum()]
    *costs, lost, withheld = map(round, Totals(gate, Release.OUTCOMES, 0)(gate.coarse(Release.OUTCOMES, own)))
    rows = round(float(Totals(gate, Release.SIZES, len(patients))(len(patients))))
    by_column = {field.name: cost for field, cost in zip(coding.fields, costs, strict=True) if cost}
    found = {"all_rows": rows, "incomplete": lost, "withheld": withheld, "missing": by_column, "terms": [], "notes": []}
    found["approximate"] = any(gate.poll(least > 1))
    if repeated:
        return found | _refusal(
            f"There are no estimates, since several rows have the same {repeated[0]}, and the run was not told "
            "whether those are one patient's. Intervals that took them as independent would be too narrow.",
            f"If they are, add {coding.plan.line('subject', repeated[0])}; if not, add "
            f"{coding.plan.line('exclude', repeated[0])}",
        )
    if 2 * lost > rows:
        names = _to_exclude(by_column, rows)
        return found | _refusal(
            f"There are no estimates, since over half of the rows have an empty cell. Leaving out the "
            f"column{'s' if names[1:] else ''} {', '.join(names)} would keep enough of them.",
            f"Add {coding.plan.line('exclude', *names)}",
        )
    complete = _with_far_targets_capped(patients, coding, least).take(used)
    if not any(gate.poll(bool(used.any()))):
        return found | _refusal(
            "There are no estimates, since no site has enough complete rows of each value and outcome.",
            "Exclude the columns with rare values, or let the sites add --allow few-rows",
        )
    found |= Estimates(complete, coding, sites, references, gate).describe()
    if found["errors"] == "clustered" and found["subjects"] < _FEW_SUBJECTS:
        found["notes"] = [f"With only {found['subjects']} subjects, the intervals are likely too narrow."]
    return found


def _refusal(note: str, advice: str) -> dict[str, Any]:
    return {"notes": [note], "advice": advice}


def _to_exclude(costs: Mapping[str, int], rows: int) -> list[str]:
    """The columns with the most empty cells. Without them, at most half of the rows can be incomplete."""
    ordered = sorted(costs, key=costs.__getitem__, reverse=True)
    left = np.cumsum([costs[name] for name in reversed(ordered)])[::-1]
    return ordered[: max(int((2 * left > rows).sum()), 1)]


def _with_far_targets_capped(patients: Patients, coding: Coding, least: int) -> Patients:
    """Between sites, a held-out row's target is capped as the training rows' were. Leaving it out would bias more."""
    if least <= 1 or coding.outcome not in (Outcome.NUMBER, Outcome.COUNT):
        return patients
    trained = np.where(patients.training, patients.targets, np.nan)
    low, high = rare_values.fences(trained, Support(patients.subjects, least))
    targets = np.where(patients.targets > high, np.nanmax(trained), patients.targets)
    return replace(patients, targets=np.where(targets < low, np.nanmin(trained), targets))
