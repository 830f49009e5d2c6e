"""Each site's scores with their intervals, as a table and a picture."""

import csv
import math
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure
from scipy import stats
from torch import Tensor

from lightning_vrlm.consortium.analysis.concordance import Pairs, count_pairs
from lightning_vrlm.consortium.analysis.record import to_json
from lightning_vrlm.consortium.analysis.scores import index_score
from lightning_vrlm.experiments.reporting.tables import literal
from lightning_vrlm.tables import Encoding
from lightning_vrlm.tables.splits import TableSplits
from lightning_vrlm.text import escape_formula

RECORD = "joining.json"
ALONE = "Alone"
_MOST_PANELS = 36
_RARE = 0.1  # the share up to which an outcome counts as rare
_FEWEST_EVENTS = 5  # With fewer, a gain gets no interval and so no verdict.
_C_INDEX, _AUROC = "C-index", "AUROC"

Interval = tuple[float, float, float]


class Score(NamedTuple):
    """One way of training at one site, with 95% intervals. `gain` is over training alone, on the same test rows."""

    site: str
    test_rows: int
    way: str
    value: float
    low: float
    high: float
    gain: float
    gain_low: float
    gain_high: float

    @property
    def verdict(self) -> str:
        if self.gain_low > 0:
            return "helps"
        if self.gain_high < 0:
            return "hurts"
        return "unclear"


def measure(splits: TableSplits) -> str:
    """The title of the score by which the ways of training are compared.

    A rare outcome gets the AUROC, since every way would call all rows negative and have the same accuracy.
    """
    labels = splits.train.tensors[1]
    if splits.encoding.plan.event:
        return _C_INDEX
    if len(splits.classes) == 2 and not _RARE < labels.double().mean() < 1 - _RARE:
        return _AUROC
    return "Accuracy, %" if splits.classes else f"Mean absolute error of {splits.encoding.target.name}"


def scores(splits: TableSplits, outputs: dict[str, Tensor]) -> list[Score]:
    """The score of each way of training at each site. A site whose test rows give no score is left out.

    Args:
        outputs: By way of training, the outputs on all test rows.
    """
    found, title = [], measure(splits)
    for site, rows in splits.rows("test").items():
        if not len(rows):
            continue
        targets = splits.test.tensors[1][rows].numpy()
        each = {way: out[rows].double().numpy() for way, out in outputs.items()}
        for way, own in each.items():
            if title in (_C_INDEX, _AUROC):
                score, gain = _ranking(own, each[ALONE], targets)
            elif splits.classes:
                right, alone = (out.argmax(1) == targets for out in (own, each[ALONE]))
                score, gain = _share(right), _paired_shares(right, alone)
            else:
                truth = targets * splits.encoding.target.deviation + splits.encoding.target.mean
                errors, alone = (abs(splits.encoding.in_own_units(o[:, 0]) - truth) for o in (own, each[ALONE]))
                score, gain = _mean(errors), _mean(alone - errors)
            found.append(Score(site, len(rows), way, *score, *(gain if way != ALONE else (math.nan,) * 3)))
    found = [score for score in found if not math.isnan(score.value)]
    if not found:
        raise ValueError(
            "No site's test rows have both outcomes, so there is nothing to compare. Raise data.test_size."
        )
    return found


def _pairs(outputs: np.ndarray, targets: np.ndarray) -> Pairs:
    """The concordant pairs. The AUROC is the C-index if all rows have the same time and class 1 is the event."""
    if targets.ndim > 1:
        return count_pairs(targets[:, 0], targets[:, 1], outputs[:, 0])
    return count_pairs(np.zeros(len(targets)), targets, outputs[:, 1] - outputs[:, 0])


def _ranking(outputs: np.ndarray, outputs_alone: np.ndarray, targets: np.ndarray) -> tuple[Interval, Interval]:
    """The C-index or the AUROC, and its gain over training alone, each with its interval."""
    own, alone = _pairs(outputs, targets), _pairs(outputs_alone, targets)
    events = targets[:, 1].sum() if targets.ndim > 1 else np.bincount(targets, minlength=2).min()
    gain, error = own.value - alone.value, float(np.linalg.norm(own.influence - alone.influence))
    margin = 1.96 * error if events >= _FEWEST_EVENTS and error > 0 else math.nan
    return index_score(own.value, own.error)[:3], (gain, gain - margin, gain + margin)


def _share(right: np.ndarray) -> tuple[float, float, float]:
    """The accuracy in percent, with Wilson's interval."""
    low, high = stats.binomtest(int(right.sum()), len(right)).proportion_ci(method="wilson")
    return 100 * float(right.mean()), 100 * low, 100 * high


def _paired_shares(right: np.ndarray, other: np.ndarray) -> tuple[float, float, float]:
    """The gain in accuracy, with Bonett and Price's interval, which has a width even if the models always agree."""
    won, lost = ((int(rows.sum()) + 1) / (len(right) + 2) for rows in (right & ~other, other & ~right))
    margin = 1.96 * math.sqrt((won + lost - (won - lost) ** 2) / (len(right) + 2))
    return (
        100 * float(right.mean() - other.mean()),
        100 * max(won - lost - margin, -1),
        100 * min(won - lost + margin, 1),
    )


def _mean(values: np.ndarray) -> tuple[float, float, float]:
    """The mean, with Student's interval."""
    margin = stats.t.ppf(0.975, len(values) - 1) * stats.sem(values) if len(values) > 1 else math.nan
    return float(values.mean()), float(values.mean() - margin), float(values.mean() + margin)


def markdown(found: list[Score], title: str) -> str:
    """A table for each site."""
    decimals = max(0, 2 - math.floor(math.log10(min(max(score.value for score in found), 99) or 1)))

    def shown(value: float, low: float, high: float, sign: str = "") -> str:
        form = f"{sign},.{decimals}f"
        if math.isnan(low):
            return f"{value:{form}}"
        return f"{value:{form}} ({low:{form}} to {high:{form}})"

    parts = ["Intervals are 95% ones over each site's test rows. A gain is over training alone, on the same rows."]
    for site, own in _by_site(found).items():
        table = [["Training", literal(title), "Gain", "Verdict"]]
        for score in own:
            cells = [score.way, shown(score.value, score.low, score.high)]
            if score.way == ALONE:
                cells += ["", ""]
            else:
                cells += [shown(score.gain, score.gain_low, score.gain_high, "+"), score.verdict]
            table.append(cells)
        widths = [max(map(len, column)) for column in zip(*table, strict=True)]
        table.insert(1, ["-" * width for width in widths])
        lines = ("| " + " | ".join(map(str.ljust, line, widths)) + " |" for line in table)
        parts += [f"## {literal(site)}, {own[0].test_rows:,} test rows", "\n".join(lines)]
    return "\n\n".join(parts) + "\n"


def write_csv(found: list[Score], path: Path) -> None:
    with path.open("w", newline="", encoding="utf-8") as file:
        cells = (
            [None if isinstance(cell, float) and math.isnan(cell) else escape_formula(cell) for cell in s]
            for s in found
        )
        csv.writer(file).writerows([Score._fields, *cells])


def record(found: list[Score], title: str, asked: dict[str, Any]) -> str:
    """The content of `joining.json`, which `vrlm-report` reads."""
    return to_json(
        {"question": asked, "measure": title, "scores": [s._asdict() | {"verdict": s.verdict} for s in found]}
    )


def question(encoding: Encoding, model: str) -> dict[str, Any]:
    """What a comparison and a run must have in common, beside their test rows, to appear in one report."""
    plan, inputs = encoding.plan, sorted(field.name for field in encoding.fields)
    outcome = [encoding.target.name, list(encoding.classes), plan.event, sorted(map(str, plan.event_is))]
    return {"outcome": outcome, "inputs": inputs, "model": model}


def draw(found: list[Score], title: str) -> Figure:
    """A figure with a panel for each site."""
    sites = dict(list(_by_site(found).items())[:_MOST_PANELS])
    columns = min(len(sites), 2 if len(sites) == 4 else 3)
    rows = math.ceil(len(sites) / columns)
    figure = Figure(figsize=(1.4 + 3.6 * columns, 0.7 + 2.1 * rows), layout="constrained")
    panels = figure.subplots(rows, columns, sharey=True, squeeze=False).ravel()
    colours = {"helps": "#0072B2", "hurts": "#D55E00", "unclear": "#555555"}
    for axes, (site, own) in zip(panels, sites.items(), strict=False):
        axes.axvline(own[0].value, color="#999999", linestyle="--", linewidth=1)
        for place, score in enumerate(own):
            axes.plot([score.low, score.high], [place] * 2, color=colours[score.verdict], linewidth=1.5)
            axes.plot(score.value, place, "o", color=colours[score.verdict])
        axes.set_yticks(range(len(own)), [score.way for score in own])
        axes.set_ylim(len(own) - 0.5, -0.5)
        axes.set_title(f"{site[:30]} ({own[0].test_rows:,} test rows)", fontsize=10, parse_math=False)
        axes.grid(axis="x", alpha=0.3)
    for axes in panels[len(sites) :]:
        axes.set_axis_off()
    figure.suptitle(f"{title}, with 95% intervals", fontweight="bold", parse_math=False)
    figure.supxlabel(
        "Blue is clearly better than alone (dashed), orange clearly worse, and grey unclear. Scales differ by site.",
        fontsize=9,
    )
    return figure


def _by_site(found: list[Score]) -> dict[str, list[Score]]:
    return {site: [score for score in found if score.site == site] for site in dict.fromkeys(s.site for s in found)}
