"""Reads run folders: the training recipe's, and those of Lightning's `CSVLogger`.

A half-written CSV line is ignored, as is any last line without a line break. An unreadable folder is skipped, with a
note.

A `CSVLogger` folder, `name/version_N/metrics.csv`, has no summary, so the following is inferred:

- `name` is the method. For `lightning_logs`, it is the name of the folder above.
- `hparams.yaml` gives the settings, and the seed under `seed`, `random_seed` or `seed_everything`.
- With no seed on record, the versions in one folder that have equal settings count as repeats, and are averaged.
- A run counts as diverged if its last loss or objective is not finite. `groups` marks it as unfinished if a repeat went
  further.
- The epoch axis is Lightning's `epoch` column.

All such runs share one comparison, named `runs`, whose figures show their first 12 metrics.
"""

import csv
import hashlib
import json
import math
import os
import re
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import yaml

from lightning_vrlm.experiments.reporting.panels import AXES

FORMAT_VERSION = 1
_SEED_KEYS = ("seed", "random_seed", "seed_everything")

History = dict[str, dict[float, float]]
"""Maps a column to its values by step. An empty cell is absent; a logged NaN is kept."""


@dataclass
class Run:
    """One training run. `summary` is empty for a plain `CSVLogger` folder."""

    folder: Path
    method: str
    seed: str | None
    status: str
    settings: dict[str, Any]
    history: History
    summary: dict[str, Any] = field(default_factory=dict)

    @property
    def steps(self) -> int:
        """How far the run got."""
        return int(max([self.summary.get("steps") or 0, *self.history.get("step", ())]))

    def final(self, key: str) -> float:
        """Returns a metric's last value, or NaN if it has none."""
        if key in self.summary:
            return float(self.summary[key]) if isinstance(self.summary[key], int | float) else math.nan
        values = self.history.get(key)
        return values[max(values)] if values else math.nan


def find_runs(roots: Iterable[Path], notes: list[str]) -> list[Run]:
    """Reads every run at or below `roots`, and adds a line to `notes` for each one that cannot be read."""
    folders: set[Path] = set()
    for root in roots:
        if not root.is_dir():
            raise ValueError(f"{root} is not a folder. Pass the folder of a run or of a sweep.")
        for parent, children, files in os.walk(root, followlinks=True):
            folder = Path(parent).resolve()
            if folder in folders:
                children.clear()
            elif "metrics.csv" in files or "summary.json" in files:
                folders.add(folder)
                children[:] = [name for name in children if name != "wandb"]

    runs = []
    for folder in sorted(folders):
        try:
            runs.append(read_run(folder))
        except (OSError, ValueError, csv.Error) as error:
            notes.append(f"Skipped {folder}: {error}")
    return runs


def read_run(folder: Path) -> Run:
    """Reads one folder, or raises `ValueError` with the reason why it holds no run."""
    summary = _read_summary(folder / "summary.json")
    if not summary:
        return _read_csv_logger(folder)
    path = folder / "metrics.csv"
    return Run(
        folder=folder,
        method=str(summary.get("method") or summary.get("algorithm") or folder.name),
        seed=None if summary.get("seed") is None else str(summary["seed"]),
        status="unfinished" if summary.get("status", "running") == "running" else summary["status"],
        settings=summary.get("settings") or {},
        history=_by_column(_drop_replayed(_read_rows(path))) if path.exists() else {},
        summary=summary,
    )


def _read_summary(path: Path) -> dict[str, Any]:
    if not path.exists():
        return {}
    try:
        summary = json.loads(path.read_text(encoding="utf-8"))
    except ValueError:
        raise ValueError("summary.json is not valid JSON. Delete it to read metrics.csv alone.") from None
    if not isinstance(summary, dict) or "format_version" not in summary:
        return {}
    if summary["format_version"] != FORMAT_VERSION:
        raise ValueError(f"its format is {summary['format_version']}, not {FORMAT_VERSION}. Upgrade lightning-vrlm.")
    return summary


def _read_rows(path: Path) -> list[dict[str, float]]:
    # What follows the last line break may be cut anywhere, even inside a number.
    lines = csv.reader(path.read_text(encoding="utf-8", errors="replace").replace("\0", "").split("\n")[:-1])
    header = next(lines, ["step"])
    if "step" not in header:
        raise ValueError("metrics.csv has no `step` column.")
    rows = (_numbers(header, cells) for cells in lines if len(cells) == len(header))
    return [row for row in rows if math.isfinite(row.get("step", math.nan))]


def _numbers(header: list[str], cells: list[str]) -> dict[str, float]:
    row = {}
    for key, cell in zip(header, cells, strict=True):
        try:
            row[key] = float(cell)
        except ValueError:
            continue
    return row


def _drop_replayed(rows: list[dict[str, float]]) -> list[dict[str, float]]:
    """Forgets what a run logged past the checkpoint that it was later resumed from."""
    kept: list[dict[str, float]] = []
    for row in rows:
        while kept and kept[-1]["step"] > row["step"]:
            kept.pop()
        kept.append(row)
    return kept


def _by_column(rows: list[dict[str, float]]) -> History:
    history: History = defaultdict(dict)
    for row in rows:
        for key, value in row.items():
            history[key][row["step"]] = value
    return dict(history)


def _read_csv_logger(folder: Path) -> Run:
    path = folder / "metrics.csv"
    history = _by_column(_read_rows(path)) if path.exists() else {}
    if not history:
        raise ValueError("it has no rows of metrics.")
    if "epoch" in history:
        history.setdefault(AXES["epoch"].key, history.pop("epoch"))

    named = folder.parent if re.fullmatch(r"version_\d+", folder.name) else folder
    if named.name == "lightning_logs":
        named = named.parent
    settings = _read_hparams(folder / "hparams.yaml")
    seeds = [settings.pop(key) for key in list(settings) if key.rpartition(".")[2] in _SEED_KEYS]
    seeds = [seed for seed in seeds if seed != "null"]
    if not seeds:
        # With no seed on record, only a shared folder suggests that two runs repeat one another.
        settings["folder"] = os.path.relpath(named.parent)

    run = Run(folder, named.name, "/".join(seeds) or None, "finished", settings, history)
    if any(not math.isfinite(run.final(key)) for key in history if re.search("loss|objective", key, re.IGNORECASE)):
        run.status = "diverged"
    return run


def _read_hparams(path: Path) -> dict[str, Any]:
    if not path.exists():
        return {}
    text = path.read_text(encoding="utf-8", errors="replace")
    try:
        # Lightning dumps arbitrary objects here. BaseLoader reads them as strings, and never imports or builds one.
        tree = yaml.load(text, Loader=yaml.BaseLoader)
    except yaml.YAMLError:
        return {"hparams": hashlib.sha256(text.encode()).hexdigest()[:6]}
    return _flatten(tree) if isinstance(tree, dict) else {}


def _flatten(tree: dict[str, Any], prefix: str = "") -> dict[str, Any]:
    flat = {}
    for key, value in tree.items():
        flat.update(_flatten(value, f"{prefix}{key}.") if isinstance(value, dict) else {prefix + key: value})
    return flat
