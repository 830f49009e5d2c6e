"""What would leave a site under a plan, told before any connection."""

import json
from typing import Any

from lightning_vrlm import Privacy
from lightning_vrlm.consortium.sites.plan import Consortium
from lightning_vrlm.consortium.sites.site_data import SiteData
from lightning_vrlm.experiments.runs.config import Settings
from lightning_vrlm.privacy.gate import FEW_ROWS


def describe(plan: Consortium, site: str, settings: Settings, data: SiteData, facts: dict[str, Any]) -> str:
    others = [
        f"{name} ({peer.address or 'dials out'}, key {peer.key.fingerprint})"
        for name, peer in plan.peers.items()
        if name != site
    ]
    files = settings["init_from"], settings["topology"].get("path"), *map(settings["data"].get, ("test", "schema"))
    sections = {
        "It talks only to these sites, under TLS": others,
        "Beside its data, it reads": [str(path) for path in files if path],
        "What protects its rows": [_protection(settings, data)],
    }
    for release in data.releases:
        sections.setdefault(f"{release.value.when}, to {release.value.to}", []).append(release.value.what)
    sections["The digest covers the plan's settings, and these"] = [
        f"{key}: {json.dumps(value, ensure_ascii=False)}" for key, value in facts.items() if not key.startswith("`")
    ]
    sections["The first meeting's values would be"] = data.preview()
    sections["Before that it changes its training rows, and tells only in which columns"] = data.describe_changes()
    parts = (f"{title}:\n" + "".join(f"  {line}\n" for line in lines) for title, lines in sections.items() if lines)
    return f"This is what would leave {site}. No connection was opened.\n\n" + "\n".join(parts)


def _protection(settings: Settings, data: SiteData) -> str:
    if "privacy" in settings:
        return (
            f"All that it sends is private for each row at {Privacy(**settings['privacy'])}. Its metrics, and all that "
            "it has found out about its data, stay here."
        )
    if data.least <= 1:
        return f"Nothing. With --allow {FEW_ROWS}, a value may rest on a single row."
    return (
        f"No value leaves that rests on under {data.least} of its rows or subjects. That is no guarantee, since "
        "gradients can reveal data. Only a privacy budget is one."
    )
