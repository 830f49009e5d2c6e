"""What a site has spent of its privacy budget. Its one ledger outlasts every attempt, and every change of rank."""

from pathlib import Path
from typing import Any

from lightning_vrlm.experiments.runs.config import Settings
from lightning_vrlm.experiments.runs.folder import RunFolder
from lightning_vrlm.privacy.ledger import Ledger

FILE = "ledger.jsonl"


def of_site(out: Path, settings: Settings) -> dict[str, Any]:
    """Empty without privacy."""
    if "privacy" not in settings:
        return {}
    ledger = Ledger(RunFolder(out).ledgers / FILE)
    delta = ledger.plan.get("delta", settings["privacy"]["delta"])
    noise = ledger.plan.get("noise_multiplier")
    return {"epsilon": ledger.spent(delta), "delta": delta, "steps": ledger.steps, "noise_multiplier": noise}


def for_summary(out: Path, settings: Settings) -> dict[str, Any]:
    return {f"own/privacy/{key}": value for key, value in of_site(out, settings).items()}


def require_ledger(out: Path) -> None:
    if not Ledger(path := RunFolder(out).ledgers / FILE).steps:
        raise ValueError(
            f"This site has taken part in the run, but {path} is gone, so it is unknown what it has spent. Bring back "
            "its folder. Without that, it cannot rejoin."
        )
