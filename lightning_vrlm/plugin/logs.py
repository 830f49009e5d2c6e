"""Logging what a `MinimaxModule`'s objective has reported, reduced over all agents."""

import math
import warnings
from collections.abc import Callable
from typing import Any

from lightning.pytorch import LightningModule
from torch import Tensor

from lightning_vrlm.agents.base import Agents
from lightning_vrlm.agents.results import StepReport
from lightning_vrlm.plugin.compat.metrics import deferred

_LONG_EPOCH = 20  # From this many steps on, a collective at the end of each epoch costs little.
_WEIGHT = "\0batch_size"  # Appended to a name, it is the key of that value's weight. No user's name has a null.
_REDUCTIONS: dict[str, Callable] = {"mean": sum, "avg": sum, "sum": sum, "max": max, "min": min}

Part = tuple[str, dict[str, Any], float, float]
"""One process's share of a value: the reduction's name, the `prog_bar` and `logger` options, the value, its weight."""


class StepLogs:
    """Logs the values of each step.

    Reducing them over the processes takes a collective, so it is done only on steps that a logger or a monitor reads.
    """

    def __init__(self, module: LightningModule, agents: Agents) -> None:
        self._module, self._agents = module, agents
        self._options: dict[str, dict[str, Any]] = {"train/objective": {"prog_bar": True}}
        self._names: set[str] | None = None  # the names that any process has logged, or None before the first step
        self._first_epoch = math.inf  # the first epoch in which all processes know that one logs with `on_epoch`

    @property
    def by_epoch(self) -> bool:
        """Whether this epoch's values are merged at its end. All processes agree on that."""
        trainer = self._module.trainer
        cheap = trainer.world_size == 1 or trainer.num_training_batches >= _LONG_EPOCH
        return cheap or trainer.current_epoch >= self._first_epoch

    def values(self, logged: dict[str, tuple[Any, dict[str, Any]]]) -> dict[str, Any]:
        """Return the scalars to report, given what one call of the objective has passed to `self.log`."""
        values = {}
        for name, (value, options) in logged.items():
            self._options[name], values[name] = options, value
            if options.get("batch_size") is not None and _reduction(options) in ("mean", "avg"):
                values[name + _WEIGHT] = options["batch_size"]
        return values

    def log(self, report: StepReport) -> None:
        trainer: Any = self._module.trainer
        if trainer.barebones:
            return
        step, every = trainer.global_step - 1, trainer.log_every_n_steps
        logged = bool(trainer.fast_dev_run) or (every > 0 and (step + 1) % every == 0)
        last = trainer.global_step == trainer.max_steps or (
            trainer.is_last_batch and trainer.current_epoch + 1 == trainer.max_epochs
        )
        monitors = {getattr(each, "monitor", None) for each in (*trainer.callbacks, *trainer.lr_scheduler_configs)}
        due = logged or last or self._names is None or bool(self._names & monitors)

        parts: dict[str, Part] = {}
        for key in report.values:
            if key.endswith(_WEIGHT):
                continue
            options = self._options.get(key, {})
            on_step, on_epoch = options.get("on_step") is not False, bool(options.get("on_epoch"))
            if not (on_epoch or (on_step and due)):
                continue
            how = _reduction(options)
            shown: dict[str, Any] = {n: options[n] for n in ("prog_bar", "logger") if n in options}
            value, weight = _reduce(report, key, how)
            if on_step and due:
                parts[f"{key}_step" if on_epoch else key] = how, shown, float(value), float(weight)
            if on_epoch and self._names is not None and not self.by_epoch:
                warnings.warn(
                    f"{key!r} gets epoch values only after the next logged step, when the other processes learn of it. "
                    "Log it from the first step on, or lower `log_every_n_steps`.",
                    stacklevel=1,
                )
            elif on_epoch:
                epoch: Any = {"on_step": False, "on_epoch": True, "reduce_fx": how, "batch_size": weight}
                with deferred(trainer):
                    self._module.log(f"{key}_epoch" if on_step else key, value / weight, **epoch, **shown)
                    if on_step:  # Lightning offers the plain name to callbacks too.
                        self._module.log(key, value / weight, **epoch, logger=False)
        if due:
            self._log_step(parts, step if logged else None)

    def _log_step(self, own: dict[str, Part], logger_step: int | None) -> None:
        """Reduce the step's values over the processes and log them. A collective.

        `logger_step` is None on a step that the loggers do not record.
        """
        by_epoch = any(options.get("on_epoch") for options in self._options.values())
        team = self._agents.team
        summed = {name: part for name, part in own.items() if part[0] not in ("min", "max")}
        figures = {(name, "value"): value for name, (_, _, value, _) in summed.items()}
        figures |= {(name, "weight"): weight for name, (_, _, _, weight) in summed.items()}
        # The numbers to be summed travel apart from their descriptions, so that secure sums can mask them.
        told = own | {name: (how, shown, 0.0, 0.0) for name, (how, shown, _, _) in summed.items()}
        polled = team.poll((told, team.summands(figures), self._agents.samples, by_epoch))
        reports, summands, samples, epochs = zip(*polled, strict=True)
        sums = team.add_up(figures, summands)
        if any(epochs):
            begun = self._names is not None  # An epoch that has begun without it would get a partial value.
            self._first_epoch = min(self._first_epoch, self._module.current_epoch + begun)
        named = {name: part for report in reports for name, part in report.items()}
        self._names = {*(self._names or ()), *named}
        for name, (how, shown, _, _) in named.items():
            if how in ("min", "max"):
                value = _REDUCTIONS[how](report[name][2] for report in reports if name in report)
            else:
                value = sums[name, "value"] / (1 if how == "sum" else sums[name, "weight"])
            self._module.log(name, value, **shown)
        if logger_step is None:
            return
        # Straight to the loggers, since `self.log` would round the counts to float32.
        for logger in self._module.trainer.loggers:
            counts = self._agents.counters(sum(samples))
            logger.log_metrics({f"count/{name}": count for name, count in counts.items()}, step=logger_step)


def _reduction(options: dict[str, Any]) -> str:
    given = options.get("reduce_fx", "mean")
    if (how := getattr(given, "__name__", str(given)).lower()) not in _REDUCTIONS:
        raise ValueError(f"`reduce_fx` must be 'mean', 'sum', 'max' or 'min', not {given!r}.")
    return how


def _reduce(report: StepReport, key: str, how: str) -> tuple[Tensor, Any]:
    """Reduce a value over the local agents that reported it.

    Returns the weighted sum and the sum of the weights for a mean, and otherwise the result and 1.
    """
    values, rows = report.values[key].detach(), report.reporters[key]
    if how in ("max", "min"):
        return getattr(values[sorted(rows)], how)(), 1
    if how == "sum":
        return values.sum(), 1
    weights = report.values.get(key + _WEIGHT)
    return (values.sum(), len(rows)) if weights is None else (values @ weights, float(weights.sum()))
