"""What would leave a site under a plan, told before any connection."""

import textwrap
from typing import Any

from lightning_vrlm import Privacy
from lightning_vrlm.consortium.sites.consent import SHARED_NOISE
from lightning_vrlm.consortium.sites.plan import Consortium
from lightning_vrlm.consortium.sites.site_data import SiteData
from lightning_vrlm.experiments.runs import builders
from lightning_vrlm.experiments.runs.config import Settings
from lightning_vrlm.privacy.gate import FEW_ROWS
from lightning_vrlm.privacy.releases import Release

_WIDTH = 110  # characters
_ONLY_SUMMED = (  # With secure sums, no part of these leaves without a mask.
    Release.PROBE,
    Release.GRADIENTS,
    Release.NOISY_GRADIENTS,
    Release.MODEL,
    Release.FULL_GRADIENT,
    Release.LIKELIHOOD,
)


def describe(
    plan: Consortium, site: str, settings: Settings, data: SiteData, facts: dict[str, Any], proxy: str | None
) -> str:
    """The text of `--preview`. `facts` are what the sites compare before they train together."""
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
        masked = release in _ONLY_SUMMED and builders.takes_secure_sums(settings)
        to = "all, within a secure sum" if masked else release.value.to
        sections.setdefault(f"{release.value.when}, to {to}", []).append(release.value.what)
    sections["The digest covers the plan's settings, and these"] = [
        f"{key}: {_in_words(value)}" for key, value in facts.items() if not key.startswith("`")
    ]
    parts = [f"This is what would leave {site}. No connection was opened."]
    parts += [_paragraphs(title, lines) for title, lines in sections.items() if lines]
    if values := data.preview():
        parts.append("\n".join(["The first meeting's values would be these.", "", *values]).rstrip())
    if changes := data.describe_changes():
        parts.append(_paragraphs("Before that it changes its training rows, and tells only in which columns", changes))
    return "\n\n".join(parts) + "\n"


def _paragraphs(title: str, paragraphs: list[str]) -> str:
    wrapper = textwrap.TextWrapper(
        _WIDTH, initial_indent="  - ", subsequent_indent="    ", break_long_words=False, break_on_hyphens=False
    )
    return "\n".join([f"{title}:", *map(wrapper.fill, paragraphs)])


def _in_words(value: Any) -> str:
    if isinstance(value, dict):
        return "; ".join(f"{key} ({_in_words(each)})" for key, each in value.items()) or "none"
    if isinstance(value, list | tuple):
        return ", ".join(map(_in_words, value)) or "none"
    return "none" if value is None else str(value)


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
    found = "Its gradients and its model leave under masks, so the others see only the total of all sites."
    if "privacy" not in settings:
        found += " They still see this site's own sizes, the statistics of its columns and its scores."
    if plan.min_sites < len(plan.sites):
        found += " If it leaves or returns, the totals before and after tell roughly what its part is."
    if plan.min_sites < 3:
        found += " If only two sites are left, the masks protect nothing."
    return found
