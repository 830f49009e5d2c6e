"""What the page says, read from a run folder."""

import json
import sys
from collections import Counter, defaultdict
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from lightning_vrlm.consortium.analysis import coefficients, linear, record
from lightning_vrlm.consortium.joining.report import RECORD, question
from lightning_vrlm.consortium.report import figures, forest, mailing, patient_table
from lightning_vrlm.consortium.report.labels import Labels, value_key
from lightning_vrlm.consortium.scoring.predict import load_run
from lightning_vrlm.consortium.sites.audit import AUDIT
from lightning_vrlm.experiments.runs.folder import ANALYSIS, ENCODING
from lightning_vrlm.privacy.gate import LEAST_SUPPORT
from lightning_vrlm.privacy.releases import Release
from lightning_vrlm.tables import Encoding, schema
from lightning_vrlm.tables.coding import Outcome
from lightning_vrlm.tables.encoding import describe_field
from lightning_vrlm.tables.options import name_key

_SCORES = {
    "c_index": "C-index",
    "c_index_within_sites": "C-index, of pairs within a site",
    "auroc": "Area under the ROC curve",
    "average_precision": "Average precision",
    "brier": "Brier score",
    "loss": "Log loss",
    "calibration_slope": "Calibration slope",
    "accuracy": "Accuracy of the likeliest class",
    "sensitivity": "Sensitivity at the threshold",
    "specificity": "Specificity at the threshold",
    "precision": "Positive predictive value at the threshold",
    "rmse": "Root mean squared error",
    "mae": "Mean absolute error",
}
_BY_GROUP = {"c_index": "C-index", "auroc": "AUROC", "accuracy": "Accuracy", "rmse": "RMSE", "loss": "Loss"}


def read(run: Path, joining: Path | None, labels: Path | None) -> dict[str, Any]:
    """The variables of the page's templates. A run that is not on tables gets only those of a short page.

    Args:
        joining: The output folder of `vrlm-joining`, if the user has named one.
        labels: A schema file with words for the columns and their values.
    """
    if not (run / "summary.json").is_file():
        raise ValueError(
            f"{run} is no run folder, which holds summary.json. Name the `--out` or `hydra.run.dir` of a run."
        )
    summary = json.loads((run / "summary.json").read_text(encoding="utf-8"))
    if summary["status"] != "finished":
        raise ValueError(f"The run in {run} has the status {summary['status']!r}. Resume or repeat it first.")
    analysis = record.load(run / ANALYSIS)
    private = "privacy/epsilon" in summary
    # Under DP there are no joint scores, so the page shows this site's own.
    metrics = summary | {key[4:]: value for key, value in summary.items() if private and key.startswith("own/")}
    found = {"summary": summary, "analysis": analysis, "private": private, "apart": "site" in summary, "estimates": {}}
    found |= {"scores": _logged_scores(metrics), "audit": _audit(run / AUDIT), "least": LEAST_SUPPORT}
    found |= {"releases": [Release[name.upper()].value for name in summary.get("releases", ())]}
    if not (run / ENCODING).exists():
        return found
    encoding, model = Encoding.load(run / ENCODING), summary["settings"]["model._target_"]
    words = Labels(encoding.plan.schema, _given_labels(labels, encoding))
    sites = analysis.get("sites") or {site: {"train": rows} for site, rows in encoding.rows.items()}
    found |= {"encoding": encoding, "labels": words, "sites": sites, "linear": model.endswith(".linear")}
    estimates = (analysis.get("coefficients") or _bare_coefficients(run)) if found["linear"] else {}
    least = analysis.get("totals", {}).get("least_rows", LEAST_SUPPORT)
    scores = _scores(analysis, encoding) if analysis else found["scores"]
    return found | {
        "kind": encoding.outcome.name.lower(),
        "totals": mailing.totals(analysis, sites),
        "patient_tables": patient_table.PatientTable(encoding, words, least).lay_out(
            sites, analysis.get("patients", {})
        ),
        "least_in_table": least,
        "most_sites": patient_table.MOST_SITES,
        "scores": scores,
        "pictures": figures.of_two_classes(analysis) if scores else {},
        "curves": figures.of_survival(analysis["survival"]) if mailing.may_show_curves(analysis) else {},
        "estimates": estimates,
        "forest": forest.lay_out(estimates.get("terms", []), encoding, words),
        "joining": _joining(run, joining, question(encoding, model), sites),
        "columns": [
            (field.name, describe_field(replace(field, missing=field.missing and not private)))
            for field in encoding.fields
        ],
        "read": mailing.notes_on_reading(analysis.get("read", []), sites),
        **_groups(encoding, analysis, metrics),
    }


def _given_labels(path: Path | None, encoding: Encoding) -> dict[str, Any] | None:
    """The schema that `--labels` names, checked against the run's columns."""
    if path is None:
        return None
    given, plan = schema.load(path), encoding.plan
    known = [*(field.name for field in encoding.fields), *encoding.left_out, *plan.named, *plan.exclude]
    if unknown := [each["name"] for each in given["fields"] if name_key(each["name"]) not in map(name_key, known)]:
        raise ValueError(f"{path} has labels for {unknown[:10]}, but the run's columns are {known[:40]}. Correct it.")
    numbers = {name_key(field.name) for field in encoding.fields if field.categories is None}
    for each in given["fields"]:
        if name_key(each["name"]) not in numbers:
            continue
        if not {value_key(value) for value in schema.declared(given, each).enum or ()} <= {"0", "1"}:
            raise ValueError(
                f"{path} has labels for the values of {each['name']!r}, but the run has read it as a quantity. Remove "
                f"them, or train with {plan.line('categorical', each['name'])}"
            )
    return given


def _scores(analysis: dict[str, Any], encoding: Encoding) -> dict[str, dict[str, Any]]:
    """The test scores by key. With two classes the accuracy is left out: it is high even if every case is missed."""
    if mailing.few_test_rows(analysis):
        return {}
    known = analysis["scores"]
    skipped = "accuracy" if encoding.outcome is Outcome.TWO_CLASSES else None
    listed = {key: known.get(f"test/{key}", {}) | {"name": name} for key, name in _SCORES.items() if key != skipped}
    return {key: score for key, score in listed.items() if score.get("value") is not None}


def _logged_scores(metrics: dict[str, Any]) -> dict[str, dict[str, Any]]:
    """The scores in the summary, for a run that has no analysis."""
    return {
        key: {"name": key, "value": value}
        for key, value in metrics.items()
        if key.startswith(("test/", "val/")) and key.count("/") == 1 and not mailing.may_be_tiny(key)
    }


def _groups(encoding: Encoding, analysis: dict[str, Any], metrics: dict[str, Any]) -> dict[str, Any]:
    """Each group's weight and scores. If the groups are the sites, their scores are left to the table by site."""
    scored = encoding.plan.group or "by_site" not in analysis
    skipped = "accuracy" if encoding.outcome is Outcome.TWO_CLASSES else None
    shown = {
        key: title
        for key, title in _BY_GROUP.items()
        if scored and key != skipped and any(f"test/group_{key}/{name}" in metrics for name in encoding.groups)
    }
    groups = [
        {
            "name": name,
            "weight": analysis.get("weights", {}).get(name, metrics.get(f"dual/group_weight/{name}")),
            "few": mailing.behind_a_group(analysis, name, encoding) < LEAST_SUPPORT,
            "scores": [
                analysis.get("scores", {}).get(key, {"value": metrics.get(key)})
                for key in (f"test/group_{score}/{name}" for score in shown)
            ],
        }
        for name in encoding.groups
    ]
    return {"groups": groups, "group_titles": list(shown.values())}


def _bare_coefficients(run: Path) -> dict[str, Any]:
    """The predictor's own weights, for a linear model whose run has recorded no estimates."""
    network, encoding = load_run(run)
    if (layer := linear.linear_layer(network)) is None:
        return {}
    return coefficients.without_estimates(encoding, linear.weights_of(layer), "the run has recorded no analysis")


def _audit(path: Path) -> dict[str, Any]:
    """The meetings, and the bytes sent by receiver and kind."""
    meetings, sent = [], defaultdict[str, Counter[str]](Counter)
    lines = path.read_text(encoding="utf-8").splitlines() if path.exists() else []
    for line in lines:
        with suppress(ValueError):  # A killed site may have left an incomplete line.
            entry = json.loads(line)
            if entry["event"] == "met":
                meetings.append(entry)
            elif entry["event"] == "sent":
                for site, kinds in entry["bytes"].items():
                    sent[site].update(kinds)
    return {
        "meetings": meetings,
        "sent": dict(sent),
        "kinds": sorted({kind for each in sent.values() for kind in each}),
    }


def _joining(run: Path, named: Path | None, asked: dict[str, Any], sites: dict[str, Any]) -> dict[str, Any] | None:
    """The record of `vrlm-joining`, if there is one about the same outcome, inputs, model and test rows."""
    if named and not (named / RECORD).is_file():
        raise ValueError(f"{named} has no {RECORD}. Name the `--out` of vrlm-joining.")
    folders = [named] if named else [run / "joining", run, run.resolve().parent / "joining"]
    for folder in folders:
        if (folder / RECORD).is_file():
            record = json.loads((folder / RECORD).read_text(encoding="utf-8"))
            rows = {site: each.get("test") for site, each in sites.items()}
            if record["question"] == asked and all(rows.get(s["site"]) == s["test_rows"] for s in record["scores"]):
                return record | {"scores": [s for s in record["scores"] if s["test_rows"] >= LEAST_SUPPORT]}
            message = f"{folder} answers for another outcome, model, inputs or test rows than this run's."
            if named:
                raise ValueError(f"{message} Run vrlm-joining with the run's options.")
            print(f"Note: {message} It is left out.", file=sys.stderr)
    return None
