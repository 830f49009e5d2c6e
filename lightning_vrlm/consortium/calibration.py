"""Calibrating the shared model to one site's patients, and `calibration.json`, which stores the result.

The shared model ranks patients in the same way everywhere, but one site's are sicker than another's in ways that no
column shows. A calibration is computed exactly from a site's own rows, even under DP, so it never leaves that site.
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
# The scale of a normal prior on a site's shift in log odds. It keeps the shift finite if all rows have one outcome.
_PRIOR = 2.0


@dataclass(frozen=True)
class Calibration:
    """One site's correction of the shared model. All attributes but `shift` are for a Cox model only.

    Attributes:
        shift: What is added to the model's outputs. For a Cox model it centres them on the site's rows.
        times: The distinct times of the site's events, in order.
        hazards: The cumulative baseline hazard at each of those times.
        events: The number of events up to each of those times.
        follow_up: The longest time for which the site has followed a patient.
    """

    shift: list[float]
    times: list[float] = field(default_factory=list)
    hazards: list[float] = field(default_factory=list)
    events: list[int] = field(default_factory=list)
    follow_up: float = 0.0

    def events_by(self, time: float) -> int:
        """The number of events that the site has seen up to that time."""
        return [0, *self.events][np.asarray(self.times, np.float32).searchsorted(np.float32(time), "right")]

    def cumulative_hazard(self, outputs: np.ndarray, times: np.ndarray | float) -> np.ndarray:
        """Each row's cumulative hazard at `times`, given the shared model's outputs for those rows."""
        known, asked = (np.asarray(each, np.float32) for each in (self.times, times))
        baseline = np.r_[0, self.hazards][known.searchsorted(asked, "right")]
        return baseline * np.exp(outputs[:, 0] + self.shift[0])


@torch.no_grad()
def outputs_of(network: nn.Module, inputs: np.ndarray) -> np.ndarray:
    """The network's outputs in float64, computed in batches. The network is left in evaluation mode."""
    like = next(network.eval().parameters())
    parts = torch.from_numpy(inputs).split(2**16)
    return torch.cat([network(part.to(like)) for part in parts]).cpu().double().numpy()


def fit(network: nn.Module, coding: Coding, tables: Sequence[Table]) -> Calibration:
    """Fit a calibration to the labelled rows of one site's tables."""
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
    """Breslow's estimate of the cumulative baseline hazard, for scores that are centred on their mean."""
    distinct, places = np.unique(times, return_inverse=True)
    at_risk = np.bincount(places, np.exp(scores - scores.mean()))[::-1].cumsum()[::-1]
    happened = np.bincount(places, events)
    has_event = happened > 0
    return Calibration(
        shift=[-float(scores.mean())],
        times=distinct[has_event].tolist(),
        hazards=np.cumsum(happened / at_risk)[has_event].tolist(),
        events=happened.cumsum().astype(int)[has_event].tolist(),
        follow_up=float(distinct[-1]),
    )


def to_json(sites: Mapping[str, Calibration]) -> str:
    return json.dumps({"version": VERSION, "sites": {name: asdict(each) for name, each in sites.items()}}) + "\n"


def load(path: Path) -> dict[str, Calibration]:
    """The calibrations by site. There are none if the run wrote no file."""
    found = json.loads(path.read_text(encoding="utf-8")) if path.exists() else {}
    if found.get("version", VERSION) > VERSION:
        raise ValueError(f"{path} was written by a later lightning-vrlm. Upgrade it.")
    return {name: Calibration(**each) for name, each in found.get("sites", {}).items()}
