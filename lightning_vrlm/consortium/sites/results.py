"""A finished run's result, as one site gives it to another."""

import json
import os
from typing import Any

from lightning_vrlm.checkpoints import per_site
from lightning_vrlm.checkpoints.files import AtomicCheckpointIO
from lightning_vrlm.checkpoints.layout import KEY, VERSION
from lightning_vrlm.consortium.analysis import record
from lightning_vrlm.experiments.runs.folder import ANALYSIS, ENCODING, SCHEMA, RunFolder

Result = dict[str, Any]
"""The averaged model and the joint metrics, without anything that is one site's own."""


def summary_in(folder: RunFolder) -> dict[str, Any]:
    """The folder's summary, which is empty if it cannot be read."""
    try:
        return json.loads((folder.path / "summary.json").read_text(encoding="utf-8"))
    except (OSError, ValueError):
        return {}


def of(folder: RunFolder, summary: dict[str, Any]) -> Result:
    """The result in a finished run's folder, without personal parameters or this site's own scores."""
    head = _load(folder.checkpoint)
    private = _personal_parameters(folder) if head[KEY].get("private") else {}
    weights = {name: value for name, value in head["state_dict"].items() if name not in private}
    texts = {name: (folder.path / name) for name in (ENCODING, SCHEMA)}
    # Under DP the analysis covers this site's rows alone, and stays here. The notes under `read` always stay.
    analysis = {} if "privacy/epsilon" in summary else record.load(folder.path / ANALYSIS)
    return {
        "checkpoint": {key: head[key] for key in ("global_step", "epoch", "pytorch-lightning_version")}
        | {"state_dict": weights},
        "summary": {key: value for key, value in summary.items() if not key.startswith("own/")},
        "texts": {name: path.read_text(encoding="utf-8") for name, path in texts.items() if path.exists()}
        | ({ANALYSIS: record.to_json(analysis | {"read": []})} if analysis else {}),
    }


def write(folder: RunFolder, result: Result, own: dict[str, Any]) -> None:
    """Write another site's result into this folder, with this site's personal parameters and its `own` summary keys.

    The summary is written last, since it marks the run's end.
    """
    model = result["checkpoint"] | {"state_dict": result["checkpoint"]["state_dict"] | _personal_parameters(folder)}
    AtomicCheckpointIO().save_checkpoint(model | {KEY: {"version": VERSION, "private": False}}, folder.checkpoint)
    folder.forget_final_model()
    for name in {ENCODING, SCHEMA, ANALYSIS} & result["texts"].keys():
        folder.write(name, result["texts"][name])
    folder.summarize(result["summary"] | own)


def _personal_parameters(folder: RunFolder) -> dict[str, Any]:
    """This site's personal parameters, as it last saved them."""
    if not (parts := per_site.beside(folder.checkpoint)):
        return {}
    (state,) = _load(max(parts, key=lambda part: part.save).path)[KEY]["agents"].values()
    return state.get("private", {})


def _load(path: os.PathLike[str]) -> dict[str, Any]:
    return AtomicCheckpointIO().load_checkpoint(path, weights_only=True)
