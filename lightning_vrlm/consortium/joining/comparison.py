"""Training each site alone and all together in several ways, and writing down how each site fares."""

import time
from collections.abc import Sequence
from pathlib import Path

from lightning_vrlm.consortium.joining import report, training
from lightning_vrlm.consortium.table_task import TableTask
from lightning_vrlm.experiments.runs import config, launch
from lightning_vrlm.rules import Fact, refuse


def run(overrides: Sequence[str], output: Path) -> str:
    """Writes `joining.md`, `.csv`, `.json` and `.png` into `output`, and returns the Markdown."""
    experiment = [] if any(each.startswith("+experiment=") for each in overrides) else ["+experiment=sites"]
    settings = config.resolve(config.compose([*experiment, *overrides]))
    tables = settings["data"].get("name") == "tables"
    refuse(
        {
            Fact.JOINING: True,
            Fact.NO_TABLES: not tables,
            Fact.OTHER_WEIGHTING: tables and (settings["data"].get("group") or "weights" not in settings["problem"]),
            Fact.PRIVACY: "privacy" in settings,
        }
    )
    splits = TableTask.load(settings).splits
    if len(splits.encoding.rows) < 2:
        raise ValueError("This needs the tables of at least two sites. If one table holds all, set `data.site`.")
    if not len(splits.test):
        raise ValueError("This compares scores on test rows, and there are none. Leave out data.test_size=0")
    launch.fit_machine(settings["trainer"], 1)
    print("\n".join([splits.source, *(f"  {line}" for line in splits.describe())]), flush=True)
    output.mkdir(parents=True, exist_ok=True)

    outputs = {}
    began = time.monotonic()
    for way, found in training.predictions(settings, splits):
        outputs[way] = found
        print(f"Trained: {way.lower()} ({time.monotonic() - began:.0f} s so far)", flush=True)
    scores, title = report.scores(splits, outputs), report.measure(splits)
    text = report.markdown(scores, title)
    (output / "joining.md").write_text(text, encoding="utf-8")
    report.write_csv(scores, output / "joining.csv")
    asked = report.question(splits.encoding, settings["model"]["_target_"])
    (output / report.RECORD).write_text(report.record(scores, title, asked), encoding="utf-8")
    report.draw(scores, title).savefig(output / "joining.png", dpi=150)
    return text
