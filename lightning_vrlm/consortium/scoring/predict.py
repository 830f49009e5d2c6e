"""Score a table with a finished run of `+experiment=sites`."""

import json
import sys
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import softmax
from torch import nn

from lightning_vrlm.checkpoints.exporting import load_network
from lightning_vrlm.consortium import calibration
from lightning_vrlm.consortium.analysis import record
from lightning_vrlm.consortium.scoring.members import Members
from lightning_vrlm.experiments import models
from lightning_vrlm.experiments.runs.folder import ANALYSIS, CALIBRATION, RunFolder
from lightning_vrlm.tables import Encoding, read_table
from lightning_vrlm.tables.options import name_key


def load_run(path: Path) -> tuple[nn.Module, Encoding]:
    """A run's trained network, and the encoding of its inputs."""
    folder = RunFolder(path)
    if not folder.encoding.exists() or not folder.checkpoint.exists():
        raise ValueError(f"{path} is not the folder of a run on tables, which holds encoding.json and a checkpoint.")
    summary, encoding = _summary(path), Encoding.load(folder.encoding)
    if summary["status"] != "finished":
        raise ValueError(f"The run in {path} has the status {summary['status']!r}. Resume or repeat it first.")
    options = {
        key.removeprefix("model."): value for key, value in summary["settings"].items() if key.startswith("model.")
    }
    module, _, name = options.pop("_target_").rpartition(".")
    if module != models.__name__:  # A run folder may come from anywhere, so it does not get to name code.
        raise ValueError(f"The run's model is your own {name}. Build it in Python, and call `load_network`.")
    network = getattr(models, name)([encoding.width], len(encoding.classes) or 1, **options)
    return load_network(folder.checkpoint, network), encoding


def _summary(run: Path) -> dict[str, Any]:
    return json.loads((run / "summary.json").read_text(encoding="utf-8"))


def predict(
    run: Path, source: Path, threshold: float | None = None, site: str | None = None, horizon: float | None = None
) -> pd.DataFrame:
    """For each row: its number, its identifiers, the prediction, each class's probability, and any warning.

    Args:
        threshold: The chance from which a row is called class 1, in place of the run's.
        site: The member whose patients they are, or `none`. By default the site that owns the folder, or else the one
            that the run's column of sites names for each row.
        horizon: For a Cox model, the time by which to give the chance of the event.
    """
    network, encoding = load_run(run)
    analysis = record.load(run / ANALYSIS)
    summary = _summary(run)
    if threshold is not None and (len(encoding.classes) != 2 or not 0 < threshold < 1):
        raise ValueError("--threshold is a chance between 0 and 1, for a model of two classes.")
    if horizon is not None and not (encoding.plan.event and horizon > 0):
        raise ValueError("--horizon is a time above 0 in the target's unit, for a Cox model.")
    threshold = analysis.get("threshold") if threshold is None else threshold
    table = read_table(source, encoding.plan)
    print(f"{source}: {', '.join(table.notes)}", file=sys.stderr)
    if summary.get("absences"):
        print(f"Note: {summary['absences']}", file=sys.stderr)
    members = Members(calibration.load(run / CALIBRATION), table, encoding, site, summary.get("site"))
    print(members.describe(), file=sys.stderr)
    inputs, unusual = encoding.encode(table)
    outputs = calibration.outputs_of(network, inputs)
    scores: dict[str, np.ndarray]
    notes = np.full(len(table), "", object)
    if encoding.classes:
        chances = softmax(members.shifted(outputs), 1)
        called = chances.argmax(1) if threshold is None else (chances[:, 1] >= threshold).astype(int)
        scores = {"prediction": np.array(encoding.classes)[called]}
        scores |= {f"probability of {name}": each for name, each in zip(encoding.classes, chances.T, strict=True)}
    elif encoding.plan.event:
        scores = {"relative risk": np.exp(outputs[:, 0] - analysis.get("centre", 0))}
        if horizon is not None:
            scores[f"risk by {horizon:g}"], remarks = members.risks_by(horizon, outputs)
            notes[remarks != ""] += "; " + remarks[remarks != ""]
    else:
        scores = {"prediction": encoding.in_own_units(members.shifted(outputs)[:, 0])}
    for field in encoding.fields:
        fault = "is far outside training's values" if field.categories is None else "was rare or unseen in training"
        notes[unusual[field.name]] += f"; {field.name} {fault}"
    columns = [table.column(field.name) for field in encoding.fields]
    notes[np.all([column.texts.missing[column.codes] for column in columns], 0)] += "; every input is missing"
    scores["warning"] = np.array([note[2:] for note in notes], object)
    used = {name_key(field.name) for field in (*encoding.fields, encoding.target)}
    carried = {}  # The columns that the model does not read, such as identifiers, are copied to the result.
    for key, column in table.columns.items():
        if key not in used:
            heading = f"{column.name} (input)" if column.name in (*scores, "row") else column.name
            carried[heading] = column.texts.array.take(column.codes).to_pandas()
    return pd.DataFrame({"row": table.lines, **carried, **{name: np.asarray(each) for name, each in scores.items()}})
