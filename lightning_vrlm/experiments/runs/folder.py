"""Writing the files of a run folder, in format version 1.

- `checkpoints/last.ckpt`: the latest checkpoint.
- `metrics.csv`: sparse rows of metrics, from step 0. Each has `step`, `progress/epochs`, `progress/bytes` and
  `progress/seconds`.
- `summary.json`: each metric's last value, and the keys that the module `summary` describes.
- `encoding.json`, `schema.yaml`, `analysis.json` and `calibration.json`: for runs on tables.
- `report.html` and `coefficients.csv`: written by `vrlm-report`.
- `privacy/`: under DP, the ledgers.
"""

import csv
import io
import json
import math
import os
from itertools import count
from pathlib import Path
from typing import Any

from lightning_vrlm.disk import writing

FORMAT_VERSION = 1
ENCODING, SCHEMA, LEDGERS = "encoding.json", "schema.yaml", "privacy"
ANALYSIS, CALIBRATION, REPORT, COEFFICIENTS = "analysis.json", "calibration.json", "report.html", "coefficients.csv"
_FINAL_MODEL_FILES = ANALYSIS, CALIBRATION, REPORT, COEFFICIENTS
_OUTPUTS = "metrics.csv", "summary.json", "checkpoints", ENCODING, SCHEMA, *_FINAL_MODEL_FILES


class RunFolder:
    """One run's folder. Files are replaced atomically, except that rows are appended to `metrics.csv`."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.checkpoint = path / "checkpoints" / "last.ckpt"
        self.encoding = path / ENCODING
        self.ledgers = path / LEDGERS
        self._rows: list[dict[str, Any]] = []
        self._columns: list[str] = []

    def begin(self, resumed_from: Path | None, step: int) -> None:
        """Start the metrics with the history up to `step`, if the checkpoint still lies in its run's folder."""
        origin = resumed_from.resolve().parent.parent if resumed_from else None
        if origin and (origin / "metrics.csv").exists():
            whole_lines = (origin / "metrics.csv").read_text(encoding="utf-8").rpartition("\n")[0]
            rows = csv.DictReader(whole_lines.splitlines())
            self._rows = [{k: v for k, v in row.items() if v} for row in rows if float(row["step"]) <= step]
        if origin != self.path.resolve():
            self.set_aside()
        self.forget_final_model()
        self._rewrite()

    def forget_final_model(self) -> None:
        """Delete the files that describe the final model, since further training will replace that model."""
        for name in _FINAL_MODEL_FILES:
            (self.path / name).unlink(missing_ok=True)

    def set_aside(self) -> None:
        """Move the files of an earlier run, if there are any, into a new subfolder `previous-<n>`."""
        if earlier := [self.path / name for name in _OUTPUTS if (self.path / name).exists()]:
            aside = next(path for n in count(1) if not (path := self.path / f"previous-{n}").exists())
            aside.mkdir()
            for path in earlier:
                path.rename(aside / path.name)
            print(f"The folder held another run, which is now in {aside}.")

    def append(self, row: dict[str, Any]) -> None:
        """Add a row to `metrics.csv`. A new column makes it necessary to write the whole file again."""
        self._rows.append(row)
        if not row.keys() <= set(self._columns):
            self._rewrite()
            return
        path = self.path / "metrics.csv"
        with writing(path), path.open("a", newline="", encoding="utf-8") as file:
            csv.DictWriter(file, self._columns, lineterminator="\n").writerow(row)

    def summarize(self, summary: dict[str, Any]) -> None:
        """Write `summary.json`, with null in place of values that are not finite."""
        finite = {k: None if isinstance(v, float) and not math.isfinite(v) else v for k, v in summary.items()}
        self.write("summary.json", json.dumps({"format_version": FORMAT_VERSION, **finite}, indent=2) + "\n")

    def _rewrite(self) -> None:
        self._columns = list(dict.fromkeys(["step", *(key for row in self._rows for key in row)]))
        text = io.StringIO()
        writer = csv.DictWriter(text, self._columns, lineterminator="\n")
        writer.writeheader()
        writer.writerows(self._rows)
        self.write("metrics.csv", text.getvalue())

    def write(self, name: str, text: str) -> None:
        """Write a text file atomically."""
        draft = self.path / f".{name}.partial"
        with writing(self.path / name):
            draft.write_text(text, encoding="utf-8")
        draft.replace(self.path / name)


def folder_after_restart(path: Path) -> tuple[Path, bool]:
    """The folder to write to, and whether an earlier attempt of this same launch or SLURM job began it.

    Hydra would give each restart a new folder. torchrun keeps one scratch folder through all of them, so the first
    attempt leaves its path there.
    """
    if os.environ.get("SLURM_RESTART_COUNT", "0") != "0":  # `config` has named the folder after the job.
        return path, True
    error_file = Path(os.environ.get("TORCHELASTIC_ERROR_FILE", ""))
    attempt = next((parent for parent in error_file.parents if parent.name.startswith("attempt_")), None)
    if attempt is None or os.environ.get("RANK") != "0":
        return path, False
    note = attempt.parent / "vrlm-run-folder"
    if note.exists():
        return Path(note.read_text()), True
    note.write_text(str(path.resolve()))
    return path, False
