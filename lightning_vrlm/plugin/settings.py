"""The settings that shape a run's numbers, as text, to compare between processes and with a checkpoint."""

import dataclasses
import re
from collections import Counter
from collections.abc import Callable
from typing import Any

from torch.optim import Optimizer

from lightning_vrlm.optim.method import Method
from lightning_vrlm.privacy.gate import Gate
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


def of_schedules(schedulers: list[Any]) -> Settings:
    """The numbers that shape each scheduler. Of a function of the step, its values at a few."""
    found: Settings = {}
    for number, scheduler in enumerate(schedulers):
        numbers = {key: value for key, value in vars(scheduler).items() if _is_numbers(value)}
        if functions := getattr(scheduler, "lr_lambdas", None):
            numbers["lr_lambda"] = [_value_at(each, step) for each in functions for step in (1, 10, 100, 1000)]
        name = type(scheduler).__name__
        found |= {f"`{key}` of scheduler {number} ({name})": str(value) for key, value in numbers.items()}
    return found


def _is_numbers(value: Any) -> bool:
    return all(isinstance(each, int | float) for each in (value if isinstance(value, list | Counter) else [value]))


def _value_at(function: Callable[[int], float], step: int) -> str:
    try:
        return _text(function(step))
    except (LookupError, ArithmeticError, ValueError):  # It need not be defined beyond the run's end.
        return "none"


def require_same(team: Team, facts: dict[str, Any], gate: Gate | None = None) -> None:
    """A collective. What may have been computed from the rows needs the run's `gate`."""
    gate = gate or Gate(team)
    refuse_difference(gate.find_difference(team.gather(gate.seal(facts))))


def refuse_difference(difference: str | None, hint: str = "") -> None:
    if difference:
        raise ValueError(
            f"The processes disagree on {difference}. Give all of them the same model, topology and settings, with "
            f"fixed seeds.{hint}"
        )
