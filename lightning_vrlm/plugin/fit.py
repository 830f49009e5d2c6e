"""One call of `Trainer.fit`, from the first checks to the final average.

A training step makes no collective over all processes unless an option needs one. Those come at set-up, on logged
steps, around validation and checkpoints, after a long epoch, and every `sync_every_n_steps` in `Fit.after_step`.
"""

import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable
from contextlib import AbstractContextManager, ExitStack, nullcontext
from enum import Enum, auto
from functools import cached_property
from typing import Any

import torch
from lightning.pytorch import Trainer
from lightning.pytorch.utilities.model_helpers import is_overridden
from torch.optim import Optimizer

from lightning_vrlm.agents.base import Agents
from lightning_vrlm.agents.in_turns import InTurns
from lightning_vrlm.agents.private import unshared
from lightning_vrlm.checkpoints import layout, parts
from lightning_vrlm.checkpoints.parts import Part, Saved
from lightning_vrlm.data.draws import Draws, leaves
from lightning_vrlm.data.training import TrainingData
from lightning_vrlm.gossip.mixing import Gossip
from lightning_vrlm.plugin import callbacks, facts, resuming, settings
from lightning_vrlm.plugin.compat import fitting
from lightning_vrlm.plugin.events import Events
from lightning_vrlm.plugin.fit_data import FitData
from lightning_vrlm.plugin.normalization import Normalization
from lightning_vrlm.plugin.options import StepOptions
from lightning_vrlm.plugin.privacy import ExactRun, PrivateRun, Spending
from lightning_vrlm.plugin.run_record import Counters, RunRecord
from lightning_vrlm.plugin.starting import broadcast_module
from lightning_vrlm.privacy.gate import Gate
from lightning_vrlm.rules import Fact, Facts, refuse
from lightning_vrlm.transport.placement import Seating
from lightning_vrlm.transport.team import Team

_BATCH_HOOKS = "on_before_batch_transfer", "transfer_batch_to_device", "on_after_batch_transfer"


class Stage(Enum):
    """How far a fit has come."""

    SETTING_UP = auto()
    TRAINING = auto()
    FINISHED = auto()  # The module holds the final average. A tuner may still train it again.


class Fit(ABC):
    """Ties the agents to their data and their checkpoints. A subclass fills in what depends on the kind of module.

    The object outlives the call of `fit`, so that a checkpoint saved afterwards can still be resumed.

    Args:
        members: All agents. Under partial participation, `team` has only as many as take part in a round.
        every: The strategy's `sync_every_n_steps`.

    Attributes:
        seating: Under partial participation, the placement of all agents. The state and `team` then have one row for
            each seat: a node of the graph, which another agent takes in each round.
        rows: How training may read the examples: exactly, or through the accounts of a privacy budget.
        broken_constraint: The message of a `ConstraintError`, to be raised once the callbacks have saved the result.
        cleanup: Undoes at the end of the fit whatever it has replaced or opened.
    """

    agents_type: Callable[..., Agents]
    broken_constraint: str | None = None
    needs_saved_agents = False  # Whether it is an error to resume a checkpoint of weights alone.
    as_ddp = False  # Whether a loader that cannot be cut into shards is treated as DDP would.

    def __init__(
        self,
        trainer: Trainer,
        team: Team,
        members: Team,
        gate: Gate,
        gossip: Gossip,
        options: StepOptions,
        seed: int,
        every: int,
        spending: Spending | None = None,
    ) -> None:
        self.trainer, self.team, self.gate, self.gossip, self.options = trainer, team, gate, gossip, options
        self.module = trainer.lightning_module
        gossip.seed = seed
        self.stage = Stage.SETTING_UP
        self.cleanup = ExitStack()
        self.seating = members.placement if isinstance(members.placement, Seating) else None
        self.agents = self.agents_type(self.module, team, gossip)
        self.agents.health.every = every
        self.events = Events(trainer, team, every)
        self.rows = PrivateRun(trainer, team, gate, spending, self.cleanup) if spending else ExactRun()
        self.record = RunRecord(gossip, options)
        self.data = FitData(trainer, self.agents, members, options, self.rows, self.as_ddp, self.packer)
        self._saved: Saved | None = None  # this process's part of a checkpoint, until the agents exist

    @property
    def seed(self) -> int:
        return self.gossip.seed

    @cached_property
    def batch_hooks(self) -> list[str]:
        """The names of the batch transfer hooks that the module or the data module overrides."""
        owners = [self.module, *filter(None, [getattr(self.trainer, "datamodule", None)])]
        return [hook for hook in _BATCH_HOOKS if any(is_overridden(hook, owner) for owner in owners)]

    # What the two kinds of module do differently

    @abstractmethod
    def check_optimizers(self) -> Any:
        """Raise if the optimizers do not suit this kind of module, and fill in the `record`.

        Returns a description of their parameters, which must be the same on all processes.
        """

    @abstractmethod
    def facts(self) -> Facts:
        """Return the facts about the module and its optimizers, for the table of refused combinations."""

    @abstractmethod
    def packer(self, data: TrainingData) -> Callable[[list[Draws]], Any]:
        """Return the function that turns a step's mini-batches into what Lightning gets as a training batch."""

    @abstractmethod
    def start_agents(self) -> None:
        """Create the local agents' state from the module's present values."""

    @abstractmethod
    def present_agent(self) -> int:
        """Return the agent whose batch the module is working on."""

    def transfer(self, batch: Any) -> Any:
        """Return the batch on its device, or None to leave the transfer to Lightning."""
        return None

    def around_batch(self) -> AbstractContextManager[None]:
        """Return a context for one training batch of the Trainer, with its hooks."""
        return nullcontext()

    def around_epoch_hooks(self) -> AbstractContextManager[None]:
        """Return a context for the hooks at the start of an epoch, or for those at its end."""
        return nullcontext()

    @property
    def in_agents_code(self) -> bool:
        """Whether the user's code is running for agents that share a process. Its collectives then cover agents."""
        return False

    def step_agents(self, run: Callable[[dict[str, Any]], Any], arguments: dict[str, Any]) -> Any:
        """Take one step for all local agents. `run` is Lightning's `training_step`, backward pass and update."""
        return run(arguments)

    def training_step(self, usual: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
        return usual(*args, **kwargs)

    def before_backward(self) -> None:
        return None

    def optimizer_step(self, usual: Callable[[Callable], Any], optimizer: Optimizer, closure: Callable) -> Any:
        return usual(closure)

    def before_epoch(self) -> None:
        return None

    @property
    def logs_by_epoch(self) -> bool:
        """Whether the epoch's end needs a collective for what was logged. All processes agree on that."""
        return False

    def describe_gradients(self) -> str:
        if self.agents.batch_norms.pooled:
            return InTurns.describe()
        return self.rows.describe_gradients() or "one agent at a time"

    def load_changed(self, saved: Saved, changes: resuming.Changes) -> None:
        """Load the agents of a run that differs from its checkpoint: keep what is still valid, or raise."""
        parts.load(self.agent_parts(), saved)

    def bytes_of_a_seat(self) -> int:
        """Return the bytes that an agent sends to the agent that takes its seat in the next round."""
        optimizers = self.trainer.optimizers
        parameters = (
            p for each in optimizers for group in each.param_groups for p in group["params"] if p.requires_grad
        )
        state = leaves([list(each.state.values()) for each in optimizers])
        return sum(tensor.nbytes for tensor in (*parameters, *state) if isinstance(tensor, torch.Tensor))

    def trained_samples(self) -> int:
        """Return the number of examples that the local agents have trained on, without a batch that has only begun."""
        return self.agents.samples

    def before_average(self) -> None:
        """Act after the last step, before the module gets the final average."""
        return None

    # The parts of a checkpoint, in the order in which they are loaded

    def _run_parts(self) -> list[Part]:
        """Return the parts that must be loaded before the training data is set up."""
        return [self.record, self.rows, self.data]

    def _progress_parts(self) -> list[Part]:
        """Return the parts that stay valid even if the run differs from its checkpoint."""
        return [Counters(self.agents, self.trained_samples), self.agents.batch_norms]

    def agent_parts(self) -> list[Part]:
        """Return the parts with the agents' own state."""
        return [self.agents, *filter(None, [self.gossip.compression])]

    # The course of a fit, in order

    def resume_from(self, checkpoint: dict[str, Any]) -> None:
        """Take the agents' entry out of a checkpoint, and load what the data depends on. `enter` loads the rest."""
        self._saved = checkpoint.pop(layout.KEY, None)
        if self.stage is not Stage.SETTING_UP:  # A tuner goes back to where its trials began.
            self._start_over()
            self.data.forget()
        elif self.needs_saved_agents and not self._saved:
            raise ValueError(
                f"The checkpoint holds weights but no agents' state, so it cannot be resumed. {layout.START_AFRESH}"
            )
        if self._saved:
            self.rows.require_as_saved(self._saved)
            parts.load(self._run_parts(), self._saved)

    def set_up_optimizers(self, set_up: Callable[[], None]) -> None:
        """Create the optimizers, and refuse on every process whatever would later hang or silently go wrong."""
        with self.team.together():
            set_up()
        self.agree(self.check())
        self.record.first_columns = self.record.columns
        if self._saved:
            self.record.require_method(self._saved)
            if not self._saved["columns_changed"]:
                self.record.require_columns(self._saved)
        callbacks.adapt(getattr(self.trainer, "callbacks", []), self.agents, self.seed, self.cleanup)
        self._normalization = Normalization(self.trainer, self.agents, self.data, self.options, self.present_agent)
        self.stage = Stage.TRAINING

    def check(self) -> Any:
        """Raise on every process if the rules refuse this run. Returns the result of `check_optimizers`."""
        with self.team.together():
            shapes = self.check_optimizers()
            own = {**self.rows.facts(), Fact.HOOK_BEFORE_TRANSFER: _BATCH_HOOKS[0] in self.batch_hooks}
            if self.seating:
                own |= facts.of_seating(self.seating, self.trainer)
            refuse({**facts.of_run(self.trainer, self.agents, self.options), **own, **self.facts()})
        return shapes

    def agree(self, shapes: Any) -> None:
        """Raise unless all processes train the same parameters in the same way."""
        own = {"the method or its parameters": (self.record.method, shapes), **self.record.shared_settings()}
        settings.require_same(self.team, own | self.rows.shared_settings(), self.gate)
        self._compare_groups(self.team.gather(self._sealed_groups()))

    def _sealed_groups(self) -> Any:
        return self.gate.seal(settings.of_groups(self.trainer.optimizers))

    def _compare_groups(self, sealed: list[Any]) -> None:
        """Raise if the processes' step sizes differ. That would weight the agents unequally, and move the solution."""
        hint = " Log a scheduler's metric with `sync_dist=True`." if self.trainer.lr_scheduler_configs else ""
        settings.refuse_difference(self.gate.find_difference(sealed), hint)

    def enter(self) -> None:
        """Begin the fit loop. A resumed run gets its agents back now, since it may have no step left to take."""
        if self.stage is Stage.FINISHED:  # A tuner runs the loop several times.
            self._start_over()
        saved, self._saved = self._saved, None
        if saved is None:
            return
        if saved["columns_changed"]:
            for name, parameter in self.module.named_parameters():
                parameter.requires_grad_(name in saved["columns"])
        fitting.load_training_data(self.trainer)
        self.start_agents()
        self.record.require_columns(saved)
        parts.load(self._progress_parts(), saved)
        if saved.get("regrouped"):  # Other agents are present than at the save.
            return self.agents.regroup(self.agents.own_states(saved))
        changes = resuming.find_changes(saved, self.record.settings(), self.data.each, self.team)
        if not any(changes):
            return parts.load(self.agent_parts(), saved)
        self.load_changed(saved, changes)
        if self.team.leader:
            found = "; ".join(changes.settings + changes.data)
            warnings.warn(
                f"This run is not the checkpoint's: {found}. It goes on from the saved weights.", stacklevel=2
            )

    def _start_over(self) -> None:
        self.data.close()
        self.agents.forget()
        self.stage = Stage.TRAINING

    def start(self) -> None:
        """Start all agents from the leader's module, as `on_train_start` has left it, unless they were resumed."""
        if not self.agents.started:
            broadcast_module(self.module, self.team, unshared(self.trainer.optimizers))
            self.record.first_step = self.trainer.global_step
            self.start_agents()
        self.rows.start()

    def before_step(self) -> None:
        self.data.before_step()

    def optimize(self, run: Callable[[dict[str, Any]], Any], arguments: dict[str, Any]) -> Any:
        with self._normalization.around_step():
            return self.step_agents(run, arguments)

    def after_step(self) -> None:
        """Every `sync_every_n_steps`, agree on non-finite values, signals, timed events and step sizes."""
        health, events = self.agents.health, self.events
        if self.seating and fitting.batches_done(self.trainer) % self.data.round_length == 0:
            # Each seat is shared by a block of agents. An agent that is alone in its block hands nothing over.
            handed_over = min(self.seating.seats, self.seating.agents - self.seating.seats)
            self.gossip.messages += handed_over
            self.gossip.bytes += handed_over * self.bytes_of_a_seat()
        if fitting.batches_done(self.trainer) % health.every == 0:
            reports = self.team.poll((health.report(), events.report(), self._sealed_groups()))
            of_health, of_events, of_groups = map(list, zip(*reports, strict=True))
            health.review(self.trainer.global_step, of_health)
            events.agree(of_events)
            self._compare_groups(of_groups)
        elif self.team.alone:
            events.agree([events.report()])

    def after_last_step(self) -> None:
        self.agents.health.require_finite(self.trainer.global_step)
        self.events.agree(self.team.poll(self.events.report()))  # A late signal must still stop the script.
        self.events.act()
        self.before_average()
        self.finish()

    def finish(self) -> None:
        """Complete the exchanges that are under way, and leave the agents' average in the module."""
        self.gossip.settle()
        self.agents.finish()
        self.stage = Stage.FINISHED
        self.rows.finish()

    def abandon(self) -> None:
        """End after an exception, which may have come in mid-step. The weights are kept, but not the agents' state."""
        if self.team.alone:
            self.agents.drop_edits()
            self.agents.finish()
        self.agents.started = False

    def close(self) -> None:
        self.data.close()
        self.cleanup.close()
        self.gossip.pool.clear()

    def add_state(self, checkpoint: dict[str, Any]) -> None:
        """Put the local agents' state into `checkpoint`, unless some agent's is not finite. A collective."""
        if not self.agents.started:
            return
        self.gossip.settle()
        health, step = self.agents.health, self.trainer.global_step
        if "optimizer_states" not in checkpoint or (self.stage is Stage.FINISHED and not self._module_is_average()):
            return health.require_finite(step)
        saved = parts.save([*self._run_parts(), *self._progress_parts(), *self.agent_parts()])
        health.require_finite(step, parts.not_finite(saved))
        checkpoint[layout.KEY] = saved

    def adopt_module(self) -> None:
        """If a callback has left other weights than the average, let the agents go on from those. A collective."""
        if self.agents.started and not self._module_is_average():
            self.agents.adopt_module()

    def _module_is_average(self) -> bool:
        """Whether the module holds the agents' average on every process. A collective.

        After the fit, other weights may have been loaded, and the agents' state would not belong to them.
        """
        average = self.agents.average()
        parameters = self.module.named_parameters()
        return all(self.team.gather(all(torch.equal(p, average[n].to(p)) for n, p in parameters if n in average)))
