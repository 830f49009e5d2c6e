"""Score a table with a finished run of `+experiment=sites`."""

import json
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import torch
from torch import nn

from lightning_vrlm.checkpoints.exporting import load_network
from lightning_vrlm.consortium.analysis import record
from lightning_vrlm.experiments import models
from lightning_vrlm.experiments.runs.folder import ANALYSIS, RunFolder
from lightning_vrlm.tables import Encoding, read_table
from lightning_vrlm.tables.options import name_key


def load_run(path: Path) -> tuple[nn.Module, Encoding]:
    """A run's trained network, and the encoding of its inputs."""
    folder = RunFolder(path)
    if not folder.encoding.exists() or not folder.checkpoint.exists():
        raise ValueError(f"{path} is not the folder of a run on tables, which holds encoding.json and a checkpoint.")
    summary, encoding = json.loads((path / "summary.json").read_text(encoding="utf-8")), Encoding.load(folder.encoding)
    if summary["status"] != "finished":
        raise ValueError(f"The run in {path} has the status {summary['status']!r}. Resume or repeat it first.")
    if summary.get("absences"):
        print(f"Note: {summary['absences']}", file=sys.stderr)
    options = {key[6:]: value for key, value in summary["settings"].items() if key.startswith("model.")}
    module, _, name = options.pop("_target_").rpartition(".")
    if module != models.__name__:  # A run folder may come from anywhere, so it does not get to name code.
        raise ValueError(f"The run's model is your own {name}. Build it in Python, and call `load_network`.")
    network = getattr(models, name)([encoding.width], len(encoding.classes) or 1, **options)
    return load_network(folder.checkpoint, network), encoding


def predict(run: Path, source: Path, threshold: float | None = None) -> pd.DataFrame:
    """For each row: its number, its identifiers, the prediction, each class's probability, and any warning.

    Args:
        threshold: The chance from which a row is called class 1, in place of the run's.
    """
    (network, encoding), analysis = load_run(run), record.load(run / ANALYSIS)
    if threshold is not None and (len(encoding.classes) != 2 or not 0 < threshold < 1):
        raise ValueError("--threshold is a chance between 0 and 1, for a model of two classes.")
    threshold = analysis.get("threshold") if threshold is None else threshold
    table = read_table(source, encoding.plan)
    print(f"{source}: {', '.join(table.notes)}", file=sys.stderr)
    inputs, unusual = encoding.encode(table)
    with torch.no_grad():
        outputs = torch.cat([network(part) for part in torch.from_numpy(inputs).split(2**16)]).double()
    if encoding.classes:
        chances = {f"probability of {name}": p for name, p in zip(encoding.classes, outputs.softmax(1).T, strict=True)}
        called = outputs.argmax(1) if threshold is None else (outputs.softmax(1)[:, 1] >= threshold).long()
        scores = {"prediction": np.array(encoding.classes)[called.numpy()], **chances}
    elif encoding.plan.event:
        scores = {"relative risk": (outputs[:, 0] - analysis.get("centre", 0)).exp()}
    else:
        scores = {"prediction": outputs[:, 0] * encoding.target.deviation + encoding.target.mean}
    notes = np.full(len(table), "", object)
    for field in encoding.fields:
        fault = "is far outside training's values" if field.categories is None else "was rare or unseen in training"
        notes[unusual[field.name]] += f"; {field.name} {fault}"
    columns = [table.column(field.name) for field in encoding.fields]
    notes[np.all([column.texts.missing[column.codes] for column in columns], 0)] += "; every input is missing"
    scores["warning"] = np.array([note[2:] for note in notes], object)
    used = {name_key(field.name) for field in (*encoding.fields, encoding.target)}
    carried = {
        f"{column.name} (input)" if column.name in (*scores, "row") else column.name: column.texts.array.take(
            column.codes
        ).to_pandas()
        for key, column in table.columns.items()
        if key not in used
    }
    return pd.DataFrame({"row": table.lines, **carried, **{name: np.asarray(each) for name, each in scores.items()}})
