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
    """Return the settings of the shared parameter groups, which schedulers may change and a checkpoint restores."""
    found = {}
    for number, group in enumerate(group for optimizer in optimizers for group in optimizer.param_groups):
        if not group.get("shared", True):
            continue
        for key in _OF_A_GROUP:
            if key in group:
                role = f" (`lr_{group['role']}`)" if key == "lr" and "role" in group else ""
                found[f"`{key}` of parameter group {number}{role}"] = _text(group[key])
    return found


def of_method(method: Method) -> Settings:
    return {name: _text(value) for name, value in method.settings().items()}


def _text(value: Any) -> str:
    """Return a value as text without its device or memory address, which differ between processes."""
    if isinstance(value, float) or getattr(value, "shape", None) == ():
        return f"{float(value):.9g}"
    if value is None or isinstance(value, int | str | tuple) or dataclasses.is_dataclass(value):
        return re.sub(r", device='[^']*'| at 0x\w+", "", repr(value))
    return getattr(value, "__qualname__", type(value).__qualname__)


def of_schedules(schedulers: list[Any]) -> Settings:
    """Return the numbers that shape each scheduler. A function of the step is represented by a few of its values."""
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
    """Raise on every process unless all have the same `facts`. A collective.

    Pass the run's `gate` if a value may have been computed from the training data.
    """
    gate = gate or Gate(team)
    refuse_difference(gate.find_difference(team.gather(gate.seal(facts))))


def refuse_difference(difference: str | None, hint: str = "") -> None:
    if difference:
        raise ValueError(
            f"The processes disagree on {difference}. Give all of them the same model, topology and settings, with "
            f"fixed seeds.{hint}"
        )
