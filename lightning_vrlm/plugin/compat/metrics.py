"""Reducing what `self.log` was given over all processes."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from types import MappingProxyType
from typing import Any, cast

import torch
from lightning.pytorch import LightningModule, Trainer
from lightning.pytorch.trainer.connectors.logger_connector.result import _ResultCollection, _Sync


@contextmanager
def deferred(trainer: Trainer) -> Iterator[None]:
    """Reduce what is logged in this block over the processes only at the end of the epoch."""
    results = cast("MergedResults", trainer._results)
    results.in_batch = True
    try:
        yield
    finally:
        results.in_batch = False


@contextmanager
def agreed(trainer: Trainer) -> Iterator[None]:
    """Do not reduce what is logged in this block, since it is the same on all processes.

    Lightning would otherwise make a collective for each value, or warn that it is not synced.
    """
    results = cast("MergedResults", trainer._results)
    results.agreed = True
    try:
        yield
    finally:
        results.agreed = False


@contextmanager
def diverted(trainer: Trainer, note: Callable[..., None]) -> Iterator[Callable[..., None]]:
    """Send what is logged in this block to `note(log, hook, name, value, **options)`.

    `log` is the function that really logs a value, and the block yields it too.
    """
    results = cast("MergedResults", trainer._results)
    before, results.note = results.note, note
    try:
        yield results.store
    finally:
        results.note = before


def correct_step_value(trainer: Trainer, hook: str, name: str, value: torch.Tensor) -> None:
    """Replace the step's value of what was just logged, and leave its sum for the epoch as it is."""
    result = cast("MergedResults", trainer._results)[f"{hook}.{name}"]
    result._forward_cache = value.to(result._forward_cache)


class MergedResults(_ResultCollection):
    """Logged results that are reduced over the processes once, at the end of an epoch.

    So the processes need not log the same names, or take equally many batches.

    Attributes:
        in_batch: Whether a `deferred` block is open.
        agreed: Whether an `agreed` block is open.
        note: The function of an open `diverted` block.
        calls: For each deferred key, the arguments with which a process that lacks the key can log it.
    """

    in_batch = agreed = False
    note: Any = None
    calls: Mapping[str, Any] = MappingProxyType({})  # `adapt` sets the class of a built object, so no constructor runs.

    def log(self, fx: str, name: str, value: Any, **options: Any) -> None:
        if self.note:
            self.note(self.store, fx, name, value, **options)
        else:
            self.store(fx, name, value, **options)

    def store(self, fx: str, name: str, value: Any, **options: Any) -> None:
        if self.agreed:
            options.update(sync_dist_fn=_Sync.no_op)
        elif self.in_batch:
            options.update(sync_dist=False)
            options.pop("sync_dist_fn", None)
            options.pop("sync_dist_group", None)
            suffix = (
                f".{self.dataloader_idx}" if options["add_dataloader_idx"] and self.dataloader_idx is not None else ""
            )
            if options["on_epoch"]:
                how = options.get("reduce_fx", "mean")  # By its name, since a function cannot be sent.
                call = fx, name, options | {"reduce_fx": getattr(how, "__name__", how)}, self.dataloader_idx
                self.calls = {**self.calls, f"{fx}.{name}{suffix}": call}
        super().log(fx, name, value, **options)

    def merge(self, team: Any, module: LightningModule) -> None:
        """Reduce all deferred values over the team's processes. A collective."""
        calls, self.calls = self.calls, {}
        figures = {(key, name): value for key in calls for name, value in self._summands(key).items()}
        own = {key: (call, self._extreme(key), self._zero(key)) for key, call in calls.items()}
        reports, summands = zip(*team.gather((own, team.summands(figures))), strict=True)
        sums = team.add_up(figures, summands)
        parts: dict[str, tuple[Any, Any, list[Any]]] = {}
        for key, (call, extreme, zero) in (entry for report in reports for entry in report.items()):
            parts.setdefault(key, (call, zero, []))[2].append(extreme)
        for key, (call, zero, extremes) in parts.items():
            fx, name, options, dataloader_idx = call
            self.dataloader_idx = dataloader_idx
            if key not in calls:  # Only other processes have logged it, so log a placeholder to hold their result.
                value = module.get_submodule(options["metric_attribute"]) if zero is None else zero.to(module.device)
                super().log(fx, name, value, **{**options, "batch_size": 1})
            result = self[key]
            if result.is_tensor:
                total = sums[key, "value"] if extremes[0] is None else result.meta.reduce_fx(torch.stack(extremes))
                result.value = torch.as_tensor(total, dtype=result.value.dtype).to(module.device)
                if result.meta.is_mean_reduction:
                    result.cumulated_batch_size = torch.tensor(round(sums[key, "rows"]), device=module.device)
            result.compute()  # Here, so that torchmetrics' collectives come in one order on every process.

    def _zero(self, key: str) -> torch.Tensor | None:
        """Return a zero of the value's dtype, or None for a torchmetric."""
        result = self[key]
        return torch.zeros((), dtype=result.value.dtype, device="cpu") if result.is_tensor else None

    def _extreme(self, key: str) -> torch.Tensor | None:
        """Return this process's value if it is reduced by a maximum or a minimum, and otherwise None."""
        result = self[key]
        is_extreme = result.is_tensor and (result.meta.is_max_reduction or result.meta.is_min_reduction)
        return result.value.cpu() if is_extreme else None

    def _summands(self, key: str) -> dict[str, float]:
        result = self[key]
        if not result.is_tensor or self._extreme(key) is not None:
            return {}
        return {"value": float(result.value), "rows": int(getattr(result, "cumulated_batch_size", 0))}
