"""Writing scores in the format that a file's name asks for, and never over a file of the user's."""

import hashlib
import os
import tempfile
from contextlib import suppress
from pathlib import Path

import pandas as pd

from lightning_vrlm.disk import writing
from lightning_vrlm.experiments.datasets import cache
from lightning_vrlm.text import escape_formula

_SEPARATORS = {".csv": ",", ".txt": ",", "": ",", ".tsv": "\t", ".tab": "\t"}
_SUFFIXES = *filter(None, _SEPARATORS), ".xlsx", ".parquet", ".pq"
_MOST_SHEET_ROWS = 2**20 - 1


def check(path: Path, force: bool) -> None:
    """Raise unless scores may be written there. Without `force`, only an unchanged file of scores is replaced."""
    if path.suffix.lower() not in ("", *_SUFFIXES):
        raise ValueError(f"Cannot write scores as {path.name}. End the name with one of {' '.join(_SUFFIXES)}.")
    if path.is_dir() or (path.is_file() and not force and not _receipt(path).exists()):
        advice = "Name a file in it." if path.is_dir() else "Name another file, or add --force to replace it."
        raise ValueError(f"{path} exists, and is not as this command wrote it. {advice}")


def as_text(scores: pd.DataFrame, separator: str = ",") -> str:
    """The scores as CSV, with any text escaped that a spreadsheet would take for a formula."""
    safe = scores.apply(lambda column: column if column.dtype.kind in "fi" else column.map(escape_formula))
    return safe.rename(columns=escape_formula).to_csv(
        sep=separator, index=False, float_format="%.9g", lineterminator="\n"
    )


def write(scores: pd.DataFrame, path: Path) -> None:
    """Write the file atomically, and leave a receipt by which `check` recognises it."""
    suffix = path.suffix.lower()
    if path.exists() and not path.is_file():  # such as a pipe
        path.write_text(as_text(scores), encoding="utf-8")
        return
    if suffix == ".xlsx" and len(scores) > _MOST_SHEET_ROWS:
        raise ValueError(
            f"A sheet holds {_MOST_SHEET_ROWS:,} rows, and these are {len(scores):,}. Write CSV or Parquet."
        )
    path.parent.mkdir(parents=True, exist_ok=True)
    with writing(path), tempfile.TemporaryDirectory(dir=path.parent) as folder:
        draft = Path(folder, path.name)
        if suffix == ".xlsx":
            _workbook(scores, draft)
        elif suffix in _SEPARATORS:
            draft.write_text(as_text(scores, _SEPARATORS[suffix]), encoding="utf-8", newline="")
        else:
            scores.to_parquet(draft, index=False)
        os.replace(draft, path)
    with suppress(OSError):
        _receipt(path).parent.mkdir(parents=True, exist_ok=True)
        _receipt(path).touch()


def _workbook(scores: pd.DataFrame, path: Path) -> None:
    with pd.ExcelWriter(path, engine="xlsxwriter") as writer:
        sheet = writer.book.add_worksheet("scores")
        sheet.add_write_handler(str, lambda own, *cell: own.write_string(*cell))  # Else it would write formulas.
        scores.to_excel(writer, sheet_name="scores", index=False)


def _receipt(path: Path) -> Path:
    """The empty file in the user's cache that marks a file as written by this command.

    It is named after the file's content, so scores that the user has edited have no receipt and are not replaced.
    """
    with path.open("rb") as file:
        return cache.folder() / "scores" / hashlib.file_digest(file, "sha256").hexdigest()
