"""What a run folder holds that a mailed page must not: paths, files' names, and figures of a few rows."""

import re
from collections.abc import Collection, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from lightning_vrlm.privacy.gate import LEAST_SUPPORT, WITHHOLDING, lines_to_tell
from lightning_vrlm.tables.coding import Coding

_QUOTED = r"""(?:'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*")"""


def notes_on_reading(notes: list[str], sites: Collection[str]) -> list[str]:
    """How each table was read, under its site's name in place of its file's."""
    found = []
    for note in notes:
        if not (parts := re.fullmatch(rf"file ({_QUOTED}): (.*)", note, re.DOTALL)):
            continue  # Such a note lists the other files in a folder.
        *folders, name = re.split(r"/|\\\\", parts[1][1:-1])
        kind = "test table" if folders and folders[-1].casefold().startswith("test") else "table"
        site = name.rpartition(".")[0].strip()
        how = re.sub(rf"the sheet {_QUOTED}", "a workbook", parts[2])
        how = re.sub(r"(?<=, )[1-9] rows without", f"under {LEAST_SUPPORT} rows without", how)
        if re.search(rf"{_QUOTED} \([1-9]\)", how):  # The values that count as the event, and their rows
            how = re.sub(rf"({_QUOTED}) \([\d,]+\)", r"\1", how)
        found.append(f"The {kind} of {site}: {how}" if site in sites else f"A {kind}: {how}")
    return found


def totals(analysis: dict[str, Any], sites: dict[str, Any]) -> dict[str, Any]:
    """The rows, subjects and outcomes of all sites together.

    The outcomes are rounded to tens where subtracting the sites' own counts would reveal a small one.
    """
    rows = sum(site.get(split, 0) for site in sites.values() for split in ("train", "val", "test"))
    found = analysis.get("totals") or {"rows": rows, "subjects": None, "outcomes": []}
    counts = [site.get("classes") or [site["events"]] for site in sites.values() if {"classes", "events"} & site.keys()]
    if not found.get("exact") or (counts and not exact_in_total(counts).all()):
        return found | {"outcomes": [round(count, -1) for count in found["outcomes"]], "exact": False}
    return found


def exact_in_total(sites: Sequence[ArrayLike], least: int = LEAST_SUPPORT) -> np.ndarray:
    """For each value, whether its exact total may be shown beside the counts that the sites show exactly.

    The total less those counts must be 0, or else cover several sites and at least `least` rows.
    """
    counts, shown = np.array(sites), np.array([lines_to_tell(site, least) for site in sites])
    hidden, rest = ((counts > 0) & ~shown).sum(0), (counts * ~shown).sum(0)
    safe = (rest == 0) | ((hidden > 1) & (rest >= least))
    return safe if safe.all() else rest == 0


def behind_a_group(analysis: dict[str, Any], group: str, coding: Coding) -> int:
    """The test rows that a group's scores rest on, or its events if they are fewer. It is 0 if not recorded."""
    if "fewest_by_group" in analysis:
        return analysis["fewest_by_group"][group]
    if "test_rows_by_group" in analysis:
        return analysis["test_rows_by_group"].get(group, 0)
    return 0 if coding.plan.group else analysis.get("sites", {}).get(group, {}).get("test", 0)


def few_test_rows(analysis: dict[str, Any]) -> bool:
    """Whether the overall scores rest on too few rows, events or rows of one class to be shown."""
    rows = sum(site.get("test", 0) for site in analysis["sites"].values())
    return min(rows, analysis.get("fewest_test_rows", rows)) < LEAST_SUPPORT


def may_show_curves(analysis: dict[str, Any]) -> bool:
    return "survival" in analysis and analysis["survival"]["all"]["events"] >= LEAST_SUPPORT


def may_be_tiny(metric: str) -> bool:
    """Whether a logged metric may reveal a few rows. The worst class or group, for example, may have a single one."""
    return "/worst_" in metric or metric.endswith(WITHHOLDING)
