"""The settings that shape a run's numbers, as text, to compare between processes and with a checkpoint."""

import dataclasses
import re
from typing import Any

from torch.optim import Optimizer

from lightning_vrlm.optim.method import Method
from lightning_vrlm.transport.team import Team

Settings = dict[str, str]

_OF_A_GROUP = "lr", "lr_dual", "momentum", "betas", "eps", "weight_decay"


def of_groups(optimizers: list[Optimizer]) -> Settings:
    """What schedulers may change, and what a checkpoint restores."""
    found = {}
    for number, group in enumerate(group for optimizer in optimizers for group in optimizer.param_groups):
        role = f" (`lr_{group['role']}`)" if "role" in group else ""
        for key in _OF_A_GROUP if group.get("shared", True) else ():
            if key in group:
                found[f"`{key}` of parameter group {number}{role * (key == 'lr')}"] = _text(group[key])
    return found


def of_method(method: Method) -> Settings:
    return {name: _text(value) for name, value in method.settings().items()}


def _text(value: Any) -> str:
    if isinstance(value, float) or getattr(value, "shape", None) == ():
        return f"{float(value):.9g}"
    if value is None or isinstance(value, int | str | tuple) or dataclasses.is_dataclass(value):
        return re.sub(r", device='[^']*'| at 0x\w+", "", repr(value))
    return getattr(value, "__qualname__", type(value).__qualname__)


def disagreement(reports: list[dict[str, Any]]) -> str | None:
    """Names the first setting on which some process differs from process 0."""
    first, *others = reports
    for rank, other in enumerate(others, 1):
        for name in {**first, **other}:
            if first.get(name) != other.get(name):
                return (
                    f"The processes disagree on {name}: process 0 has {first.get(name)}, and process {rank} has "
                    f"{other.get(name)}. Give all of them the same model, topology and settings, with fixed seeds."
                )
    return None


def require_same(team: Team, facts: dict[str, Any]) -> None:
    if message := disagreement(team.gather(facts)):
        raise ValueError(message)
