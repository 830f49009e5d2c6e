"""`calibration.json`: what fits the shared model to one site's patients. It comes from that site's rows and stays.

The shared model ranks patients alike everywhere, but one site's are sicker than another's in ways that no column shows.
"""

import json
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field
from pathlib import Path

import numpy as np
import torch
from scipy.optimize import minimize
from scipy.special import log_softmax, softmax
from torch import nn

from lightning_vrlm.tables.coding import Coding, Outcome
from lightning_vrlm.tables.reading import Table

VERSION = 1
_PRIOR = 2.0  # the deviation of a site's shift in log odds. It keeps that finite where all rows have one outcome.


@dataclass(frozen=True)
class Calibration:
    """Of one site.

    Attributes:
        shift: It is added to the model's outputs. For a Cox model it centres them on the site's rows.
        times: Those of its events, with the baseline's cumulative `hazards` and the `events` so far at each.
        follow_up: Its longest.
    """

    shift: list[float]
    times: list[float] = field(default_factory=list)
    hazards: list[float] = field(default_factory=list)
    events: list[int] = field(default_factory=list)
    follow_up: float = 0.0

    def events_by(self, time: float) -> int:
        return [0, *self.events][np.asarray(self.times, np.float32).searchsorted(np.float32(time), "right")]

    def cumulative_hazard(self, outputs: np.ndarray, times: np.ndarray | float) -> np.ndarray:
        known, asked = (np.asarray(each, np.float32) for each in (self.times, times))
        baseline = np.r_[0, self.hazards][known.searchsorted(asked, "right")]
        return baseline * np.exp(outputs[:, 0] + self.shift[0])


@torch.no_grad()
def outputs_of(network: nn.Module, inputs: np.ndarray) -> np.ndarray:
    like = next(network.eval().parameters())
    parts = torch.from_numpy(inputs).split(2**16)
    return torch.cat([network(part.to(like)) for part in parts]).cpu().double().numpy()


def fit(network: nn.Module, coding: Coding, tables: Sequence[Table]) -> Calibration:
    """To the labelled rows of one site's tables."""
    outputs = np.concatenate([outputs_of(network, coding.encode(table)[0]) for table in tables])
    targets = np.concatenate([coding.targets(table) for table in tables])
    if coding.outcome is Outcome.TIME:
        return _breslow(outputs[:, 0], targets[:, 0], targets[:, 1])
    if coding.outcome is Outcome.COUNT:
        return Calibration([float(np.log((targets.sum(dtype=float) + 0.5) / (np.exp(outputs).sum() + 0.5)))])
    if coding.outcome is Outcome.NUMBER:
        return Calibration([float((targets - outputs[:, 0]).mean())])
    observed = np.bincount(targets, minlength=outputs.shape[1])

    def loss(shift: np.ndarray) -> tuple[float, np.ndarray]:
        value = -log_softmax(outputs + shift, 1)[np.arange(len(targets)), targets].sum() + shift @ shift / _PRIOR**2
        return value, softmax(outputs + shift, 1).sum(0) - observed + 2 * shift / _PRIOR**2

    return Calibration(minimize(loss, np.zeros(len(observed)), jac=True, method="L-BFGS-B").x.tolist())


def _breslow(scores: np.ndarray, times: np.ndarray, events: np.ndarray) -> Calibration:
    distinct, places = np.unique(times, return_inverse=True)
    at_risk = np.bincount(places, np.exp(scores - scores.mean()))[::-1].cumsum()[::-1]
    happened = np.bincount(places, events)
    kept, hazards = happened > 0, np.cumsum(happened / at_risk)
    when, hazard, so_far = (each[kept].tolist() for each in (distinct, hazards, happened.cumsum().astype(int)))
    return Calibration([-float(scores.mean())], when, hazard, so_far, float(distinct[-1]))


def to_json(sites: Mapping[str, Calibration]) -> str:
    return json.dumps({"version": VERSION, "sites": {name: asdict(each) for name, each in sites.items()}}) + "\n"


def load(path: Path) -> dict[str, Calibration]:
    """Empty for a run that wrote none."""
    found = json.loads(path.read_text(encoding="utf-8")) if path.exists() else {}
    if found.get("version", VERSION) > VERSION:
        raise ValueError(f"{path} was written by a later lightning-vrlm. Upgrade it.")
    return {name: Calibration(**each) for name, each in found.get("sites", {}).items()}
