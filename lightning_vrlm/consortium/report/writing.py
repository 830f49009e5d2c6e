"""Writing a finished run's report.html, and for a linear model its coefficients.csv."""

import csv
import io
from importlib.resources import files
from pathlib import Path

import jinja2

from lightning_vrlm.consortium.report import contents, figures
from lightning_vrlm.experiments.runs.folder import COEFFICIENTS, REPORT, RunFolder
from lightning_vrlm.text import escape_formula

_COLUMNS = "term", "estimate", "lower", "upper"


def write(run: Path, joining: Path | None = None) -> list[Path]:
    """Return the files that were written."""
    found, folder = contents.read(run, joining), RunFolder(run)
    environment = jinja2.Environment(autoescape=True)
    environment.filters["number"] = figures.number
    page = environment.from_string(files(__package__).joinpath("page.html").read_text(encoding="utf-8"))
    folder.write(REPORT, page.render(found | figures.draw(found)))
    if not found["terms"]:
        return [run / REPORT]
    text = io.StringIO()
    rows = ([escape_formula(term[key]) for key in _COLUMNS] for term in found["terms"])
    csv.writer(text, lineterminator="\n").writerows([_COLUMNS, *rows])
    folder.write(COEFFICIENTS, text.getvalue())
    return [run / REPORT, run / COEFFICIENTS]
