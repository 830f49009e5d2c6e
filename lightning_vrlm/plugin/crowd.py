"""Lightning's training step of an ordinary module, for each of several agents in one process."""

from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any, NamedTuple

import torch
from lightning.pytorch import Trainer
from lightning.pytorch.utilities.data import extract_batch_size
from lightning.pytorch.utilities.model_helpers import is_overridden
from torchmetrics import Metric

from lightning_vrlm.agents.ordinary import OrdinaryAgents
from lightning_vrlm.devices import upload
from lightning_vrlm.plugin.compat import fitting, stepping
from lightning_vrlm.replacing import replaced

_HOOKS = "on_train_batch_start", "on_train_batch_end"


class _Call(NamedTuple):
    """One agent's `self.log` with `sync_dist`."""

    value: Any
    options: dict[str, Any]
    hook: str | None
    batch: Any


class Crowd:
    """Lightning drives the first agent, as it does the first process. The others do what theirs would do.

    Args:
        batch_of: Gives a row's batch, as it comes from the loaders.
        reseed: Starts a row's random stream for this step.
    """

    def __init__(
        self, trainer: Trainer, agents: OrdinaryAgents, batch_of: Callable[[int], Any], reseed: Callable[[int], None]
    ) -> None:
        self._trainer, self._module, self._agents = trainer, trainer.lightning_module, agents
        self._batch_of, self._reseed = batch_of, reseed
        self._batches: dict[int, Any] = {}
        self._outputs: dict[int, Any] = {}
        self._synced: dict[str, list[_Call]] = defaultdict(list)
        self.logged: list[dict[str, Any]] = [{} for _ in range(agents.turns.agents)]  # the latest values of a step

    @contextmanager
    def stepping(self) -> Iterator[None]:
        """Around one batch of the Trainer."""
        with ExitStack() as stack:
            for name in (name for name in _HOOKS if is_overridden(name, self._module)):
                stack.enter_context(
                    replaced(self._module, name, partial(self._hook, name, getattr(self._module, name)))
                )
            try:
                yield
            finally:
                self._batches, self._outputs = {}, {}

    def optimize(self, run: Callable[[dict[str, Any]], Any], arguments: dict[str, Any]) -> Any:
        """`run` takes the step's arguments, of which the first is the batch."""

        def other(row: int) -> None:
            stepping.count_apart(self._trainer, count)
            self._outputs[row] = run(arguments | {next(iter(arguments)): self._batch(row)})

        count, self._batches[0] = stepping.step_count(self._trainer), next(iter(arguments.values()))
        return self._in_turns(partial(run, arguments), other)

    def _hook(self, name: str, hook: Callable[..., Any], *arguments: Any) -> Any:
        def other(row: int) -> None:
            outputs = [self._outputs.get(row)] if name == "on_train_batch_end" else []
            hook(*outputs, self._batch(row), arguments[-1])

        self._batches[0] = arguments[-2]
        return self._in_turns(partial(hook, *arguments), other)

    def _batch(self, row: int) -> Any:
        if row not in self._batches:
            self._reseed(row)
            batch = self._trainer.precision_plugin.convert_input(self._batch_of(row))
            self._batches[row] = self._trainer.strategy.batch_to_device(fitting.before_transfer(self._module, batch))
        return self._batches[row]

    def _in_turns(self, first: Callable[[], Any], other: Callable[[int], Any]) -> Any:
        log, self._synced = self._module.log, defaultdict(list)
        with replaced(self._module, "log", partial(self._log, log)):
            result = self._agents.in_turns(first, other)
        for name, calls in self._synced.items():
            with stepping.within_hook(self._module, calls[0].hook):
                self._log_for_all(log, name, calls)
        return result

    def _log_for_all(self, log: Callable[..., None], name: str, calls: list[_Call]) -> None:
        """An epoch's mean weights the agents by their batches, and a step's weights them alike, on any layout."""
        values = torch.stack([self._on_device(call.value) for call in calls])
        values, options = values.to(torch.promote_types(values.dtype, torch.float32)), calls[0].options
        given = options.get("reduce_fx", "mean")
        if (how := getattr(given, "__name__", str(given)).lower()) not in ("mean", "avg"):
            log(name, getattr(values, how)(), **options)
            return
        sizes = [1] * len(calls)
        if options.get("on_epoch"):
            sizes = [call.options.get("batch_size") or extract_batch_size(call.batch) for call in calls]
        log(
            name,
            values @ upload(torch.tensor(sizes, device="cpu"), values, values.dtype) / sum(sizes),
            **options | {"batch_size": sum(sizes)},
        )
        if options.get("on_step") is not False:
            own = torch.stack([values.sum(), values.new_full((), len(values))])
            total, count = self._trainer.strategy.reduce(own, options.get("sync_dist_group"), "sum")
            stepping.correct_step_value(self._trainer, calls[0].hook, name, total / count)

    def _on_device(self, value: Any) -> torch.Tensor:
        """Where NCCL wants it."""
        return upload(torch.as_tensor(value).detach().reshape(()), torch.empty(0, device=self._module.device))

    def _log(self, log: Callable[..., None], name: str, value: Any, *more: Any, **options: Any) -> None:
        """As under DDP, a value is the first agent's unless it is to be synced."""
        named = options | dict(zip(("prog_bar", "logger", "on_step", "on_epoch", "reduce_fx"), more, strict=False))
        row, plain = self._agents.turns.row, not isinstance(value, Metric)
        if plain and options.get("sync_dist") and not options.get("rank_zero_only"):
            self._synced[name].append(_Call(value, named, stepping.present_hook(self._module), self._batches[row]))
        elif not row:
            log(name, value, *more, **options)
        elif plain and named.get("on_step") is not False:
            self.logged[row] |= dict.fromkeys((name, f"{name}_step"), torch.as_tensor(value).detach())
