"""Tables of final values. A run that did not finish has a row of its own, and is in no mean."""

import csv
import math
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from lightning_vrlm.experiments.reporting.averages import final_mean
from lightning_vrlm.experiments.reporting.groups import Comparison
from lightning_vrlm.experiments.reporting.panels import Panel
from lightning_vrlm.experiments.reporting.settings import NOT_TUNED
from lightning_vrlm.text import escape_formula

Row = dict[str, Any]


def final_rows(comparison: Comparison, panels: Sequence[Panel]) -> list[Row]:
    """Returns, for each group, a row for its finished runs and one for each other run."""
    rows = []
    for group in comparison.groups:
        for runs in filter(None, [group.finished, *([run] for run in group.incomplete)]):
            row: Row = {
                "experiment": comparison.experiment,
                "partition": comparison.partition,
                "agents": runs[0].summary.get("agents"),
                "method": group.method,
                "label": comparison.label(group, with_step_sizes=False),
                **dict(zip(("lr_primal", "lr_dual", "step sizes"), group.step_sizes(), strict=True)),
                "status": runs[0].status,
                "runs": len(runs),
                "seeds": " ".join(run.folder.name if run.seed is None else run.seed for run in runs),
                "steps": min(run.steps for run in runs),
            }
            for panel in panels:
                row[panel.key], row[f"{panel.key} ci95"] = final_mean(runs, panel.key)
            rows.append(row)
    return rows


def markdown(rows: Sequence[Row], panels: Sequence[Panel]) -> str:
    """Formats rows as a Markdown table that also lines up in a terminal."""
    step_sizes = {"lr_primal": "ηx", "lr_dual": "ηy", "step sizes": "Step sizes"}
    step_sizes = {key: title for key, title in step_sizes.items() if any(row[key] for row in rows)}
    table = [["Method", *step_sizes.values(), "Runs", "Steps", *(literal(panel.title) for panel in panels)]]
    for row in rows:
        which = f"seed {row['seeds']}" if row["seeds"].isdigit() else row["seeds"]
        runs = str(row["runs"]) if row["status"] == "finished" else f"**{row['status']}** ({literal(which)})"
        values = (_cell(row[panel.key], row[f"{panel.key} ci95"]) for panel in panels)
        sizes = (f"**{row[key]}**" if row[key] == NOT_TUNED else literal(row[key]) for key in step_sizes)
        table.append([literal(row["label"]), *sizes, runs, str(row["steps"]), *values])
    widths = [max(3, *map(len, column)) for column in zip(*table, strict=True)]
    table.insert(1, ["-" * width for width in widths])
    return "\n".join("| " + " | ".join(map(str.ljust, line, widths)) + " |" for line in table)


def write_csv(rows: Sequence[Row], path: Path) -> None:
    """Saves rows at full precision, with empty cells for missing values."""
    with path.open("w", newline="", encoding="utf-8") as file:
        keys = list(dict.fromkeys(key for row in rows for key in row))
        writer = csv.writer(file)
        writer.writerow(_for_spreadsheets(key) for key in keys)
        for row in rows:
            writer.writerow(_for_spreadsheets(row.get(key)) for key in keys)


def _for_spreadsheets(value: Any) -> Any:
    return None if isinstance(value, float) and math.isnan(value) else escape_formula(value)


def literal(text: str) -> str:
    """Text as Markdown that shows just that text, on one line."""
    return re.sub(r"([\\`*<>\[\]|$~&]|(?<!\w)_|_(?!\w))", r"\\\1", re.sub(r"[\x00-\x1f]", " ", text))


def _cell(mean: float, margin: float) -> str:
    if not math.isfinite(mean):
        return "n/a"
    return f"{mean:.4g} ± {margin:.2g}" if math.isfinite(margin) else f"{mean:.4g}"
