"""Lightning's training step of an ordinary module, for each of several agents in one process."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any

from lightning.pytorch import Trainer
from lightning.pytorch.utilities.model_helpers import is_overridden

from lightning_vrlm.agents.ordinary import OrdinaryAgents
from lightning_vrlm.plugin.compat import fitting, stepping
from lightning_vrlm.plugin.crowd_logs import CrowdLogs
from lightning_vrlm.replacing import replaced

_BATCH_HOOKS = "on_train_batch_start", "on_train_batch_end"
_EPOCH_HOOKS = "on_train_epoch_start", "on_train_epoch_end"


class _ForEachAgent:
    """Stands in for a hook. A module that is copied or pickled meanwhile gets the hook itself."""

    def __init__(self, run: Callable[..., Any], hook: Callable[..., Any]) -> None:
        self._run, self._hook = run, hook

    def __call__(self, *arguments: Any) -> Any:
        return self._run(self._hook, *arguments)

    def __reduce__(self) -> Any:
        return self._hook.__reduce__()


class Crowd:
    """Lightning drives the first agent, as it does the first process. The others do what theirs would do.

    Args:
        batch_of: Gives a row's batch, as it comes from the loaders.
        reseed: Starts a row's random stream for this step, or for this epoch.

    Attributes:
        active: Whether the agents' own code is running.
        transfer_due: Whether the present batch has yet to pass the hooks that prepare it.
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
        self.logs = CrowdLogs(trainer, agents.turns)

    @contextmanager
    def around_batch(self, transfers: bool) -> Iterator[None]:
        """Within it, Lightning's calls for one batch reach every agent. `transfers` says if hooks prepare the batch."""
        if transfers:
            self._agents.spread_edits()
        self.transfer_due = transfers
        try:
            with self._standing_in(_BATCH_HOOKS, self._batch_hook):
                yield
        finally:
            self._batches, self._outputs, self.transfer_due = {}, {}, False

    @contextmanager
    def around_epoch_hooks(self) -> Iterator[None]:
        self._agents.watch()
        with self._standing_in(_EPOCH_HOOKS, self._epoch_hook):
            yield

    @contextmanager
    def _standing_in(self, names: tuple[str, ...], for_each: Callable[..., Any]) -> Iterator[None]:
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
        """`run` takes the step's arguments, of which the first is the batch."""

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
        """It may print, save or change the data, so it runs once unless the agents need a run each."""

        def other(row: int) -> None:
            if name == "on_train_epoch_start":
                self._reseed(row, True)
            hook()

        with self._agents_code():
            self._agents.once_or_for_each(hook, other)

    def _batch(self, row: int) -> Any:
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
        with self.logs.collecting(self._batches), stepping.assignments_apart(self._trainer, self._agents.turns):
            self.active = True
            try:
                yield
            finally:
                self.active = False


def has_code_between_steps(trainer: Trainer) -> bool:
    """Whether code of the user's runs there, and outside the agents' turns."""
    ours = "lightning.", "lightning_vrlm."
    hooks = (getattr(callback, name) for callback in getattr(trainer, "callbacks", []) for name in _BATCH_HOOKS)
    in_callbacks = any(not str(getattr(hook, "__module__", "")).startswith(ours) for hook in hooks)
    return in_callbacks or is_overridden("lr_scheduler_step", trainer.lightning_module)
