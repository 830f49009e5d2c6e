"""What the page says, read from a run folder."""

import json
import sys
from collections import Counter, defaultdict
from contextlib import suppress
from pathlib import Path
from typing import Any

from lightning_vrlm.consortium.analysis import coefficients, linear, record
from lightning_vrlm.consortium.joining.report import RECORD, question
from lightning_vrlm.consortium.report import mailing
from lightning_vrlm.consortium.scoring.predict import load_run
from lightning_vrlm.consortium.sites.audit import AUDIT
from lightning_vrlm.experiments.runs.folder import ANALYSIS, ENCODING
from lightning_vrlm.privacy.gate import LEAST_SUPPORT
from lightning_vrlm.privacy.releases import Release
from lightning_vrlm.tables import Encoding
from lightning_vrlm.tables.encoding import describe_field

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


def read(run: Path, joining: Path | None) -> dict[str, Any]:
    if not (run / "summary.json").is_file():
        raise ValueError(
            f"{run} is no run folder, which holds summary.json. Name the `--out` or `hydra.run.dir` of a run."
        )
    summary = json.loads((run / "summary.json").read_text(encoding="utf-8"))
    if summary["status"] != "finished":
        raise ValueError(f"The run in {run} has the status {summary['status']!r}. Resume or repeat it first.")
    analysis, encoding = (
        record.load(run / ANALYSIS),
        Encoding.load(run / ENCODING) if (run / ENCODING).exists() else None,
    )
    private = "privacy/epsilon" in summary
    metrics = summary | {
        key.removeprefix("own/"): value for key, value in summary.items() if private and key[:4] == "own/"
    }
    found = {"summary": summary, "analysis": analysis, "private": private, "encoding": encoding, "terms": []}
    found |= {
        "scores": [] if mailing.few_test_rows(analysis) else _scores(analysis, metrics),
        "audit": _audit(run / AUDIT),
    }
    found |= {"releases": [Release[name.upper()].value for name in summary.get("releases", ())]}
    if encoding:
        linear = summary["settings"]["model._target_"].endswith(".linear")
        found |= {"linear": linear, "kind": "survival" if encoding.plan.event else len(encoding.classes)}
        found |= {"columns": [(field.name, describe_field(field)) for field in encoding.fields]}
        found |= {"sites": analysis.get("sites") or {site: {"train": rows} for site, rows in encoding.rows.items()}}
        found |= {"read": mailing.notes_on_reading(analysis.get("read", []), found["sites"])}
        asked = question(encoding, summary["settings"]["model._target_"])
        found |= _groups(encoding, analysis, metrics) | {"joining": _joining(run, joining, asked, found["sites"])}
        found |= {"sites": {name: mailing.without_few(site) for name, site in found["sites"].items()}}
        found |= analysis.get("coefficients") or (_bare_coefficients(run) if linear else {})
    return found


def _scores(analysis: dict[str, Any], metrics: dict[str, Any]) -> list[dict[str, Any]]:
    """Without an analysis, whatever the run has logged of its test rows."""
    if known := analysis.get("scores"):
        return [known[f"test/{key}"] | {"name": name} for key, name in _SCORES.items() if f"test/{key}" in known]
    return [
        {"name": key, "value": value}
        for key, value in metrics.items()
        if key.startswith(("test/", "val/")) and key.count("/") == 1 and not mailing.may_be_tiny(key)
    ]


def _groups(encoding: Encoding, analysis: dict[str, Any], metrics: dict[str, Any]) -> dict[str, Any]:
    shown = {
        key: title
        for key, title in _BY_GROUP.items()
        if any(f"test/group_{key}/{g}" in metrics for g in encoding.groups)
    }
    groups = [
        {
            "name": name,
            "weight": analysis.get("weights", {}).get(name, metrics.get(f"dual/group_weight/{name}")),
            "few": mailing.test_rows(analysis, name, by_site=not encoding.plan.group) < LEAST_SUPPORT,
            "scores": [
                analysis.get("scores", {}).get(key, {"value": metrics.get(key)})
                for key in (f"test/group_{score}/{name}" for score in shown)
            ],
        }
        for name in encoding.groups
    ]
    return {"groups": groups, "group_titles": list(shown.values())}


def _bare_coefficients(run: Path) -> dict[str, Any]:
    network, encoding = load_run(run)
    layer = linear.linear_layer(network)
    terms = coefficients.terms(encoding, linear.weights_of(layer), None, None) if layer else []
    return {
        "terms": [term._asdict() for term in terms],
        "notes": [f"There are no intervals, since the run has no {ANALYSIS}."],
    }


def _audit(path: Path) -> dict[str, Any]:
    """The meetings, and the bytes sent by receiver and kind."""
    meetings, sent = [], defaultdict[str, Counter[str]](Counter)
    for line in path.read_text(encoding="utf-8").splitlines() if path.exists() else ():
        with suppress(ValueError):  # A kill may have torn a line.
            entry = json.loads(line)
            meetings += [entry] * (entry["event"] == "met")
            for site, kinds in entry["bytes"].items() if entry["event"] == "sent" else ():
                sent[site].update(kinds)
    return {
        "meetings": meetings,
        "sent": dict(sent),
        "kinds": sorted({kind for each in sent.values() for kind in each}),
    }


def _joining(run: Path, named: Path | None, asked: dict[str, Any], sites: dict[str, Any]) -> dict[str, Any] | None:
    """Only an answer about the same outcome, inputs, model and rows."""
    if named and not (named / RECORD).is_file():
        raise ValueError(f"{named} has no {RECORD}. Name the `--out` of vrlm-joining.")
    for folder in [named] if named else (run / "joining", run, run.resolve().parent / "joining"):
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
