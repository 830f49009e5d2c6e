"""What would leave a site under a plan, told before any connection."""

import json
from typing import Any

from lightning_vrlm import Privacy
from lightning_vrlm.consortium.sites.consent import SHARED_NOISE
from lightning_vrlm.consortium.sites.plan import Consortium
from lightning_vrlm.consortium.sites.site_data import SiteData
from lightning_vrlm.experiments.runs import builders
from lightning_vrlm.experiments.runs.config import Settings
from lightning_vrlm.privacy.gate import FEW_ROWS


def describe(
    plan: Consortium, site: str, settings: Settings, data: SiteData, facts: dict[str, Any], proxy: str | None
) -> str:
    others = [
        f"{name} ({peer.address or 'dials out'}, key {peer.key.fingerprint})"
        for name, peer in plan.peers.items()
        if name != site
    ]
    dials_out = not plan.peers[site].address
    relays = [f"{name} ({peer.address}, key {peer.key.fingerprint})" for name, peer in plan.relays.items() if dials_out]
    files = settings["init_from"], settings["topology"].get("path"), *map(settings["data"].get, ("test", "schema"))
    sections = {
        "It talks only to these sites, under TLS": others,
        "It reaches those that only dial out by these relays, which cannot read what passes": relays,
        "It dials through": [f"the proxy {proxy.rpartition('@')[2]}, which cannot read what passes"] if proxy else [],
        "Beside its data, it reads": [str(path) for path in files if path],
        "What protects its rows": [_protection(settings, data), _of_sums(plan, settings)],
    }
    for release in data.releases:
        masked = release.value.to == "its neighbours" and builders.takes_secure_sums(settings)
        to = "all, within a secure sum" if masked else release.value.to
        sections.setdefault(f"{release.value.when}, to {to}", []).append(release.value.what)
    sections["The digest covers the plan's settings, and these"] = [
        f"{key}: {json.dumps(value, ensure_ascii=False)}" for key, value in facts.items() if not key.startswith("`")
    ]
    sections["The first meeting's values would be"] = data.preview()
    sections["Before that it changes its training rows, and tells only in which columns"] = data.describe_changes()
    parts = (f"{title}:\n" + "".join(f"  {line}\n" for line in lines) for title, lines in sections.items() if lines)
    return f"This is what would leave {site}. No connection was opened.\n\n" + "\n".join(parts)


def _protection(settings: Settings, data: SiteData) -> str:
    if "privacy" in settings:
        privacy = Privacy(**settings["privacy"])
        trust = "That holds whatever the other sites do."
        if privacy.colluders:
            trust = (
                f"It adds only a share of the noise, so that holds only if the others follow the protocol, and if at "
                f"most {privacy.colluders} of them pool what they know. It takes part only with --allow {SHARED_NOISE}."
            )
        return (
            f"All that it sends is private for each row at {privacy}. {trust} Its metrics, and all that it has found "
            "out about its data, stay here."
        )
    if data.least <= 1:
        return f"Nothing. With --allow {FEW_ROWS}, a value may rest on a single row."
    return (
        f"No value leaves that rests on under {data.least} of its rows or subjects. That is no guarantee, since "
        "gradients can reveal data. Only a privacy budget is one."
    )


def _of_sums(plan: Consortium, settings: Settings) -> str:
    if len(plan.sites) == 2:
        return "The other site sees its own gradients. Secure sums protect nothing between two sites."
    if not builders.takes_secure_sums(settings):
        return "There are no secure sums, so its neighbours see its own gradients."
    found = "Its gradients and its sums leave under masks, so the others see only the total of all sites."
    if plan.min_sites < len(plan.sites):
        found += " If it leaves or returns, the totals before and after tell roughly what its part is."
    return found + " If only two sites are left, the masks protect nothing." * (plan.min_sites < 3)
