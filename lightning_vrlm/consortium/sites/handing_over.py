"""Giving a finished run's result to a site that has missed its end."""

import json
import os
from datetime import timedelta
from typing import Any

import torch

from lightning_vrlm.checkpoints import per_site
from lightning_vrlm.checkpoints.files import AtomicCheckpointIO
from lightning_vrlm.checkpoints.layout import KEY, VERSION
from lightning_vrlm.consortium.analysis import record
from lightning_vrlm.consortium.secure.endpoint import Endpoint
from lightning_vrlm.consortium.secure.tree import Sent, TreeTransport
from lightning_vrlm.consortium.sites import linking
from lightning_vrlm.consortium.sites.meeting import Contact
from lightning_vrlm.experiments.runs.folder import ANALYSIS, ENCODING, SCHEMA, RunFolder
from lightning_vrlm.transport import values
from lightning_vrlm.transport.errors import PeerLostError


def result(folder: RunFolder) -> dict[str, Any]:
    """The averaged model and the joint metrics, without anything that is this site's own."""
    head = _load(folder.checkpoint)
    private = _private(folder) if head[KEY].get("private") else {}
    weights = {name: value for name, value in head["state_dict"].items() if name not in private}
    summary = json.loads((folder.path / "summary.json").read_text(encoding="utf-8"))
    texts = {name: (folder.path / name) for name in (ENCODING, SCHEMA)}
    # Under privacy the analysis is this site's own. How its file was read always is.
    analysis = {} if "privacy/epsilon" in summary else record.load(folder.path / ANALYSIS)
    return {
        "checkpoint": {key: head[key] for key in ("global_step", "epoch", "pytorch-lightning_version")}
        | {"state_dict": weights},
        "summary": {key: value for key, value in summary.items() if not key.startswith("own/")},
        "texts": {name: path.read_text(encoding="utf-8") for name, path in texts.items() if path.exists()}
        | ({ANALYSIS: record.to_json(analysis | {"read": []})} if analysis else {}),
    }


def give(endpoint: Endpoint, contact: Contact, life: int, what: dict[str, Any], patience: float, sent: Sent) -> None:
    transport = _pair(endpoint, contact, life, patience, sent)
    values.send(what, 1, transport)
    transport.exchange({}, {1: torch.empty(1, device="cpu")})
    linking.close(transport, 2)


def take(
    endpoint: Endpoint, contact: Contact, life: int, folder: RunFolder, own: dict[str, Any], patience: float
) -> str | None:
    """Return what the summary says of absences. It is written last and with `own`, since it marks the run's end."""
    transport = _pair(endpoint, contact, life, patience, Sent())
    given = values.receive(1, transport)
    given["checkpoint"]["state_dict"] |= _private(folder)
    AtomicCheckpointIO().save_checkpoint(
        given["checkpoint"] | {KEY: {"version": VERSION, "private": False}}, folder.checkpoint
    )
    for name in {ENCODING, SCHEMA, ANALYSIS} & given["texts"].keys():
        folder.write(name, given["texts"][name])
    folder.summarize(given["summary"] | own)
    transport.exchange({1: torch.zeros(1, device="cpu")}, {})
    linking.close(transport, 2)
    return given["summary"].get("absences")


def _pair(endpoint: Endpoint, contact: Contact, life: int, patience: float, sent: Sent) -> TreeTransport:
    name, purpose = contact.site, f"result for {life}"
    link = endpoint.open(name, purpose) if contact.dials else endpoint.accept(name, purpose, patience)
    if link is None:
        raise PeerLostError(f"{name} has not opened its link.")
    return TreeTransport(0, ["", name], [(0, 1)], {1: link}, timedelta(seconds=patience), sent, "result")


def _private(folder: RunFolder) -> dict[str, Any]:
    """This site's values of what is not shared, as it last saved them."""
    if not (parts := per_site.beside(folder.checkpoint)):
        return {}
    (state,) = _load(max(parts, key=lambda part: part.save).path)[KEY]["agents"].values()
    return state.get("private", {})


def _load(path: os.PathLike[str]) -> dict[str, Any]:
    return AtomicCheckpointIO().load_checkpoint(path, weights_only=True)
