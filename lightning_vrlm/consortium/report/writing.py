"""Writing a finished run's report.html, and for a linear model its coefficients.csv."""

import csv
import io
from pathlib import Path

import jinja2

from lightning_vrlm.consortium.report import contents, numerals
from lightning_vrlm.experiments.runs.folder import COEFFICIENTS, REPORT, RunFolder
from lightning_vrlm.text import escape_formula

_COLUMNS = "term", "estimate", "lower", "upper"


def write(run: Path, joining: Path | None = None, title: str | None = None, labels: Path | None = None) -> list[str]:
    """Write the files into the run folder, and return the lines that the command prints."""
    found, folder = contents.read(run, joining, labels), RunFolder(run)
    environment = jinja2.Environment(loader=jinja2.PackageLoader(__package__, "page"), autoescape=True)
    environment.filters |= {name: getattr(numerals, name) for name in ("number", "count", "percent", "figures_of")}
    folder.write(REPORT, environment.get_template("page.html").render(found, title=title))
    estimates = found["estimates"]
    if not estimates.get("terms"):
        (run / COEFFICIENTS).unlink(missing_ok=True)
        advice = [*estimates["notes"], estimates["advice"]] if "advice" in estimates else []
        return [f"Wrote {run / REPORT}", *advice]
    text = io.StringIO()
    rows = ([escape_formula(term[key]) for key in _COLUMNS] for term in estimates["terms"])
    csv.writer(text, lineterminator="\n").writerows([_COLUMNS, *rows])
    folder.write(COEFFICIENTS, text.getvalue())
    return [f"Wrote {run / REPORT} and {run / COEFFICIENTS}"]
