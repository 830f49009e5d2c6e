"""What `self.log` does while several agents of an ordinary module take turns."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from typing import Any, NamedTuple

import torch
from lightning.pytorch import Trainer
from lightning.pytorch.utilities.data import extract_batch_size
from torch import Tensor

from lightning_vrlm.agents.turns import Turns
from lightning_vrlm.devices import upload
from lightning_vrlm.plugin.compat import metrics


class _Call(NamedTuple):
    """One agent's `self.log` with `sync_dist`."""

    value: Tensor
    options: dict[str, Any]
    batch: Any

    @property
    def size(self) -> int:
        return self.options["batch_size"] or (1 if self.batch is None else extract_batch_size(self.batch))


class MultiAgentLogs:
    """Logs as DDP would with a process per agent: the first agent's value, or with `sync_dist` that of all agents.

    Attributes:
        latest: For each local agent, the values that it logged in its last step. The first agent's entry stays empty,
            since the Trainer has its values.
    """

    def __init__(self, trainer: Trainer, turns: Turns) -> None:
        self._trainer, self._turns = trainer, turns
        self.latest: list[dict[str, Tensor]] = [{} for _ in range(turns.agents)]

    @contextmanager
    def collecting(self, batches: Mapping[int, Any]) -> Iterator[None]:
        """Intercept `self.log` while the agents take turns. Values with `sync_dist` are reduced at the end."""
        synced: dict[tuple[str, str], list[_Call]] = defaultdict(list)

        def note(log: Callable[..., None], hook: str, name: str, value: Any, **options: Any) -> None:
            row, plain = self._turns.row, isinstance(value, Tensor)
            if plain and options["sync_dist"] and not options["rank_zero_only"]:
                synced[hook, name].append(_Call(value, options, batches.get(row)))
            elif row == 0:
                log(hook, name, value, **options)
            elif plain and options["on_step"]:
                self.latest[row] |= dict.fromkeys((name, f"{name}_step"), value.detach())

        with metrics.diverted(self._trainer, note) as log:
            yield
        for (hook, name), calls in synced.items():
            if len(calls) == 1 and hook.startswith("on_train_epoch"):  # The hook ran once for all local agents.
                calls = calls * self._turns.agents
            self._log_for_all(partial(log, hook, name), hook, name, calls)

    def _log_for_all(self, log: Callable[..., None], hook: str, name: str, calls: list[_Call]) -> None:
        """Log the reduction of the local agents' values, so that the result does not depend on the layout.

        An epoch's mean weights the agents by their batch sizes, and a step's mean weights them equally.
        """
        on_device = torch.empty(0, device=self._trainer.lightning_module.device)  # where NCCL wants them
        values = torch.stack([upload(call.value.detach(), on_device) for call in calls])
        values = values.to(torch.promote_types(values.dtype, torch.float32))
        options = calls[0].options
        how = getattr(options["reduce_fx"], "__name__", str(options["reduce_fx"])).lower()
        if how not in ("mean", "avg"):
            log(getattr(values, how)(), **options)
            return
        sizes = [1] * len(calls)
        if options["on_epoch"]:
            sizes = [call.size for call in calls]
        weights = upload(torch.tensor(sizes, device="cpu"), values, values.dtype)
        log(values @ weights / sum(sizes), **options | {"batch_size": sum(sizes)})
        if options["on_step"]:
            own = torch.stack([values.sum(), values.new_full((), len(values))])
            total, count = self._trainer.strategy.reduce(own, options["sync_dist_group"], "sum")
            metrics.correct_step_value(self._trainer, hook, name, total / count)
