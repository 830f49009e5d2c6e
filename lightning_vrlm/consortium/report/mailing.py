"""What a run folder holds that a mailed page must not: paths, files' names, and figures of a few rows."""

import re
from collections.abc import Collection
from typing import Any

from lightning_vrlm.privacy.gate import LEAST_SUPPORT
from lightning_vrlm.problems.scores import WITHHOLDING

_QUOTED = r"""(?:'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*")"""


def notes_on_reading(notes: list[str], sites: Collection[str]) -> list[str]:
    """How each table was read, under its site's name in place of its file's."""
    found = []
    for note in notes:
        if not (parts := re.fullmatch(rf"file ({_QUOTED}): (.*)", note, re.DOTALL)):
            continue  # It lists the other files in a folder.
        *folders, name = re.split(r"/|\\\\", parts[1][1:-1])
        kind = "test table" if folders[-1:] and folders[-1].casefold().startswith("test") else "table"
        site = name.rpartition(".")[0].strip()
        how = re.sub(rf"the sheet {_QUOTED}", "a workbook", parts[2])
        how = re.sub(r"(?<=, )[1-9] rows without", f"under {LEAST_SUPPORT} rows without", how)
        if re.search(rf"{_QUOTED} \([1-9]\)", how):  # The values that count as the event, and their rows
            how = re.sub(rf"({_QUOTED}) \([\d,]+\)", r"\1", how)
        found.append(f"The {kind} of {site}: {how}" if site in sites else f"A {kind}: {how}")
    return found


def without_few(site: dict[str, Any]) -> dict[str, Any]:
    """A site's line of the table of rows. Its outcomes go if any rests on few rows, since they add up to its size."""
    rows = sum(site.get(split, 0) for split in ("train", "val", "test"))
    counts = [rows, *site.get("classes", ())]
    if "events" in site:
        counts += [site["events"], rows - site["events"]]
    few = any(0 < count < LEAST_SUPPORT for count in counts)
    return {key: value for key, value in site.items() if not (few and key in ("classes", "events", "mean"))}


def test_rows(analysis: dict[str, Any], group: str, by_site: bool) -> int:
    """Those behind a group's scores, or 0 if the run has not recorded that."""
    if "test_rows_by_group" in analysis:
        return analysis["test_rows_by_group"].get(group, 0)
    return analysis.get("sites", {}).get(group, {}).get("test", 0) if by_site else 0


def few_test_rows(analysis: dict[str, Any]) -> bool:
    return "sites" in analysis and sum(site.get("test", 0) for site in analysis["sites"].values()) < LEAST_SUPPORT


def may_be_tiny(metric: str) -> bool:
    """The worst class or group may have a single row."""
    return "/worst_" in metric or metric.endswith(WITHHOLDING)
