"""What a site has spent of its privacy budget. Its one ledger outlasts every attempt, and every change of rank."""

from pathlib import Path
from typing import Any

from lightning_vrlm.consortium.sites.site_record import SiteRecord
from lightning_vrlm.experiments.runs.config import Settings
from lightning_vrlm.experiments.runs.folder import RunFolder
from lightning_vrlm.privacy.ledger import Ledger
from lightning_vrlm.transport.team import Team

FILE = "ledger.jsonl"


def of_site(out: Path, settings: Settings) -> dict[str, Any]:
    """The site's `epsilon`, `delta`, paid `steps` and `noise_multiplier` so far. Without DP it is empty."""
    if "privacy" not in settings:
        return {}
    ledger = Ledger(RunFolder(out).ledgers / FILE)
    delta = ledger.plan.get("delta", settings["privacy"]["delta"])
    noise = ledger.plan.get("noise_multiplier")
    return {"epsilon": ledger.spent(delta), "delta": delta, "steps": ledger.steps, "noise_multiplier": noise}


def for_summary(out: Path, settings: Settings) -> dict[str, Any]:
    return {f"own/privacy/{key}": value for key, value in of_site(out, settings).items()}


def reconcile(record: SiteRecord, members: list[str], attended: bool, team: Team) -> None:
    """Bring this site's ledger up to what the others have seen it spend, as after a restored backup. A collective.

    The members of a meeting take their steps together. So each has paid as many since then as this one has.
    """
    ledger = Ledger(RunFolder(record.folder).ledgers / FILE)
    name = members[team.placement.rank]
    known, last = dict(record.paid.get("sites", {})), record.paid.get("members", [])
    since = max(ledger.steps - known.get(name, 0), 0)
    known |= {site: known[site] + since for site in last} | {name: ledger.steps}
    reports = team.gather(known)
    known = {site: max(each.get(site, 0) for each in reports) for report in reports for site in report}
    with team.together():
        # A ledger gets its plan before the first step. So if the site has trained, one without a plan is too old.
        if (attended and not ledger.plan) or (known[name] and not ledger.size):
            raise ValueError(
                f"This site has taken part in the run, but {ledger.path} is gone or older than its first step. Bring "
                "back its folder. Without that, it cannot rejoin."
            )
        if ledger.plan:
            for _ in range(known[name] - ledger.steps):
                ledger.add("step")
        record.paid = {"sites": known | {name: ledger.steps}, "members": members}
        record.save()
