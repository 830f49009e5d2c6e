"""Reading and writing `analysis.json`, the record of a run on tables.

After a run on one machine it holds small counts too, so it is the report that may be mailed, and not this file. Under
DP it covers a site's own rows alone. Numbers that are not finite are stored as null. Its keys are:

    version, software, time: The version of this format and of lightning-vrlm, and when the analysis was made.
    apart: Whether the figures have passed between sites.
    sites, totals: Each site's rows by split and its outcomes, and the rows, subjects and outcomes of all.
    patients, survival: Each column's figures by site, and for a Cox model the Kaplan-Meier curves.
    scores: Under keys such as `test/auroc`, a `value`, its interval's `lower` and `upper` end, and the score of a
        `constant` prediction.
    by_site: Each site's test `scores` in the same form, its `rows`, and the `fewest` of them with one outcome.
    test_rows_by_group, fewest_by_group, fewest_test_rows: How many rows the scores rest on, by which the report decides
        what to withhold.
    roc, calibration: With two classes, the points of those curves.
    threshold, wanted: The chance from which a row is called class 1, and the sensitivity that it was chosen for.
    weights: The groups' weights.
    centre: A Cox model's mean output on the training rows, against which relative risks are given.
    coefficients: For a linear model, the `terms`, the `rows` that they rest on, the rows that are `missing` by column
        or `withheld`, the kind of `errors`, and `notes`.
    rule_of_ten: Between sites, the columns that this rule has changed, and the sites that it has affected.
    read: How this machine's files were read.
"""

import json
import math
from pathlib import Path
from typing import Any

VERSION = 1


def to_json(analysis: dict[str, Any]) -> str:
    """The analysis as JSON, with null for NaN and infinities."""

    def finite(value: Any) -> Any:
        if isinstance(value, dict):
            return {key: finite(each) for key, each in value.items()}
        if isinstance(value, list):
            return list(map(finite, value))
        return None if isinstance(value, float) and not math.isfinite(value) else value

    return json.dumps(finite(analysis), indent=1) + "\n"


def load(path: Path) -> dict[str, Any]:
    """The analysis in that file, which is empty if the run wrote none."""
    found = json.loads(path.read_text(encoding="utf-8")) if path.exists() else {}
    if found.get("version", VERSION) > VERSION:
        raise ValueError(f"{path} was written by a later lightning-vrlm. Upgrade it.")
    return found
