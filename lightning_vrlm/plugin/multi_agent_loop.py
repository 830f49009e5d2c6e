"""Repeating Lightning's training step of an ordinary module for each of several agents in one process.

The agents take turns, and train as they would with a process each. Each has its own random streams, and a deep copy of
the attributes of the module, its optimizers and its schedulers (see `agents/copies.py`). What lies outside the module
belongs to the process. Of what the agents assign to the Trainer, the data module or a data set, the first agent's value
lasts.

Lightning calls each hook once per process, so the module's hooks are replaced for a while by ones that reach every
agent:

- `training_step`, the batch transfer hooks, `on_train_batch_start` and `on_train_batch_end` run for each agent.
- `on_train_epoch_start` and `on_train_epoch_end` run for each agent if the agents' attributes differ, or if the hook
  changes a parameter. Otherwise they run once for all, as they do if they use `averaged()` or `gather_parameters()`.
- Callbacks and validation run once, on the first agent, and what they assign is for all.

In this file a `row` is an agent's position among the agents of its process.
"""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any

from lightning.pytorch import Trainer
from lightning.pytorch.utilities.model_helpers import is_overridden

from lightning_vrlm.agents.ordinary import OrdinaryAgents
from lightning_vrlm.plugin.compat import fitting, stepping
from lightning_vrlm.plugin.multi_agent_logs import MultiAgentLogs
from lightning_vrlm.replacing import replaced

_BATCH_HOOKS = "on_train_batch_start", "on_train_batch_end"
_EPOCH_HOOKS = "on_train_epoch_start", "on_train_epoch_end"


class _ForEachAgent:
    """Replaces a hook of the module. A module that is copied or pickled meanwhile gets the original hook."""

    def __init__(self, run: Callable[..., Any], hook: Callable[..., Any]) -> None:
        self._run, self._hook = run, hook

    def __call__(self, *arguments: Any) -> Any:
        return self._run(self._hook, *arguments)

    def __reduce__(self) -> Any:
        return self._hook.__reduce__()


class MultiAgentLoop:
    """Lightning's own loop drives the first local agent, and this class repeats each of its calls for the others.

    Args:
        batch_of: Given a local agent's position, returns its batch as it comes from the loaders.
        reseed: Starts a local agent's random stream for this step or, if the second argument is true, for this epoch.

    Attributes:
        active: Whether the user's code is running on behalf of the agents.
        transfer_due: Whether the present batch has yet to pass the batch transfer hooks.
    """

    def __init__(
        self,
        trainer: Trainer,
        agents: OrdinaryAgents,
        batch_of: Callable[[int], Any],
        reseed: Callable[[int, bool], None],
    ) -> None:
        self._trainer, self._module, self._agents = trainer, trainer.lightning_module, agents
        self._batch_of, self._reseed = batch_of, reseed
        self._batches: dict[int, Any] = {}
        self._outputs: dict[int, Any] = {}
        self.active = self.transfer_due = False
        self.logs = MultiAgentLogs(trainer, agents.turns)

    @contextmanager
    def around_batch(self, transfers: bool) -> Iterator[None]:
        """Make Lightning's calls for one batch reach every agent. `transfers` says if there are transfer hooks."""
        if transfers:
            self._agents.spread_edits()
        self.transfer_due = transfers
        try:
            with self._replacing_hooks(_BATCH_HOOKS, self._batch_hook):
                yield
        finally:
            self._batches, self._outputs, self.transfer_due = {}, {}, False

    @contextmanager
    def around_epoch_hooks(self) -> Iterator[None]:
        self._agents.watch()
        with self._replacing_hooks(_EPOCH_HOOKS, self._epoch_hook):
            yield

    @contextmanager
    def _replacing_hooks(self, names: tuple[str, ...], for_each: Callable[..., Any]) -> Iterator[None]:
        with ExitStack() as stack:
            for name in names:
                if is_overridden(name, self._module):
                    hook = _ForEachAgent(partial(for_each, name), getattr(self._module, name))
                    stack.enter_context(replaced(self._module, name, hook))
            yield

    def transfer(self, batch: Any) -> Any:
        """Finish preparing the first agent's batch, and prepare the others'."""
        self.transfer_due = False
        return self._in_turns(partial(self._trainer.strategy.batch_to_device, batch), self._batch, begun=True)

    def optimize(self, run: Callable[[dict[str, Any]], Any], arguments: dict[str, Any]) -> Any:
        """Take every agent's step. `run` takes the arguments of `training_step`, of which the first is the batch."""

        def other(row: int) -> None:
            self._outputs[row] = run(arguments | {next(iter(arguments)): self._batch(row)})

        self._batches[0] = next(iter(arguments.values()))
        return self._in_turns(partial(run, arguments), other)

    def _batch_hook(self, name: str, hook: Callable[..., Any], *arguments: Any) -> Any:
        def other(row: int) -> None:
            outputs = [self._outputs.get(row)] if name == "on_train_batch_end" else []
            hook(*outputs, self._batch(row), arguments[-1])

        self._batches[0] = arguments[-2]
        return self._in_turns(partial(hook, *arguments), other)

    def _epoch_hook(self, name: str, hook: Callable[[], Any]) -> None:
        """Run an epoch hook once, unless the agents need a run each, since it may print, save or change the data."""

        def other(row: int) -> None:
            if name == "on_train_epoch_start":
                self._reseed(row, True)
            hook()

        with self._agents_code():
            self._agents.once_or_for_each(hook, other)

    def _batch(self, row: int) -> Any:
        """Return an agent's batch on the device. The transfer hooks run on the first request."""
        if row not in self._batches:
            self._reseed(row, False)
            batch = self._trainer.precision_plugin.convert_input(self._batch_of(row))
            self._batches[row] = self._trainer.strategy.batch_to_device(fitting.before_transfer(self._module, batch))
        return self._batches[row]

    def _in_turns(self, first: Callable[[], Any], other: Callable[[int], Any], begun: bool = False) -> Any:
        with self._agents_code():
            return self._agents.in_turns(first, other, begun)

    @contextmanager
    def _agents_code(self) -> Iterator[None]:
        with self.logs.collecting(self._batches), stepping.isolated_assignments(self._trainer, self._agents.turns):
            self.active = True
            try:
                yield
            finally:
                self.active = False


def has_code_between_steps(trainer: Trainer) -> bool:
    """Whether a user's callback or `lr_scheduler_step` runs between two steps, outside the agents' turns.

    Such code may change any attribute of the module, so all attributes must then be compared in every step.
    """
    ours = "lightning.", "lightning_vrlm."
    hooks = (getattr(callback, name) for callback in getattr(trainer, "callbacks", []) for name in _BATCH_HOOKS)
    in_callbacks = any(not str(getattr(hook, "__module__", "")).startswith(ours) for hook in hooks)
    return in_callbacks or is_overridden("lr_scheduler_step", trainer.lightning_module)
