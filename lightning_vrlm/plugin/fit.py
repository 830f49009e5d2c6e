"""One call of `fit`, from the first checks to the final average."""

import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable
from contextlib import AbstractContextManager, ExitStack, nullcontext
from functools import cached_property
from typing import Any

import torch
from lightning.pytorch import Trainer
from lightning.pytorch.utilities import move_data_to_device
from lightning.pytorch.utilities.model_helpers import is_overridden
from torch.optim import Optimizer

from lightning_vrlm.agents.base import Agents
from lightning_vrlm.agents.batch_norm import review_due
from lightning_vrlm.agents.batch_statistics import BatchStatistics
from lightning_vrlm.agents.in_turns import InTurns
from lightning_vrlm.agents.private import unshared
from lightning_vrlm.checkpoints import layout
from lightning_vrlm.data.draws import Draws, leaves
from lightning_vrlm.data.steps import TrainingLoader
from lightning_vrlm.data.training import TrainingData
from lightning_vrlm.gossip.mixing import Gossip
from lightning_vrlm.graphs.default_graph import describe_graph
from lightning_vrlm.plugin import callbacks, resuming, settings
from lightning_vrlm.plugin.compat import fitting
from lightning_vrlm.plugin.events import Events
from lightning_vrlm.plugin.options import StepOptions
from lightning_vrlm.plugin.privacy import PrivateRun, Spending, require_as_saved
from lightning_vrlm.plugin.starting import start_alike
from lightning_vrlm.transport.team import Team

_MOST_POOLED = 32  # agents. A process holds all its agents' activations at once, and has a thread for each.
_BATCH_HOOKS = "on_before_batch_transfer", "transfer_batch_to_device", "on_after_batch_transfer"


class Fit(ABC):
    """Ties the agents to their data and their checkpoints. A subclass fills in what depends on the kind of module.

    It outlives the fit, so that a checkpoint saved afterwards can still be resumed.

    Attributes:
        loaders: The agents' steps, for each of the user's training loaders.
        first_step: The Trainer's step at which the agents started.
        broken_constraint: What to tell the user about one, once the callbacks have saved the result.
    """

    agents_type: Callable[..., Agents]
    broken_constraint: str | None = None
    strict = False  # Whether it is an error to resume a checkpoint of weights alone.
    as_ddp = False  # Whether a loader that cannot be cut into shards is treated as DDP would.

    def __init__(
        self,
        trainer: Trainer,
        team: Team,
        gossip: Gossip,
        options: StepOptions,
        seed: int,
        every: int,
        spending: Spending | None = None,
    ) -> None:
        self.trainer, self.team, self.gossip, self.options, self.seed = trainer, team, gossip, options, seed
        self.module, gossip.seed = trainer.lightning_module, seed
        self.agents = self.agents_type(self.module, team, gossip)
        self.agents.health.every, self.events = every, Events(trainer, team, every)
        self.finished = self.closed = self._running = self._stepping = False
        self._first_columns: list[str] | None = None
        self.loaders: list[TrainingLoader] = []
        self.first_step = self._sizes_compared = 0
        self.cleanup = ExitStack()
        self.privacy = PrivateRun(trainer, team, spending, self.cleanup) if spending else None
        self._positions: list[int] = []
        self._resized: list[Any] = []  # sources that stand in for the user's at the next load
        self._resumed: dict[str, Any] | None = None  # a checkpoint's, until its loaders have been set up
        self._saved: dict[str, Any] | None = None

    @property
    def data(self) -> list[TrainingData]:
        return [loader.data for loader in self.loaders]

    @cached_property
    def batch_hooks(self) -> list[str]:
        """Those that the module or the data module overrides."""
        owners = [self.module, *filter(None, [getattr(self.trainer, "datamodule", None)])]
        return [hook for hook in _BATCH_HOOKS if any(is_overridden(hook, owner) for owner in owners)]

    # What the two kinds of module do differently

    @property
    @abstractmethod
    def label(self) -> str:
        """The training method, which a resumed run must share with its checkpoint."""

    @property
    def columns(self) -> list[str] | None:
        """The parameters whose order the agents' state depends on."""
        return None

    def shared_settings(self) -> settings.Settings:
        """What all processes must have in common, and what a resumed run should keep."""
        return {}

    @abstractmethod
    def check_optimizers(self) -> Any:
        """Raise if the optimizers cannot work. Return what all processes must have in common."""

    @abstractmethod
    def packer(self, data: TrainingData) -> Callable[[list[Draws]], Any]:
        """Turns a step's mini-batches into what Lightning gets as a training batch."""

    @abstractmethod
    def start_agents(self) -> None: ...

    @abstractmethod
    def present_agent(self) -> int:
        """The one whose batch the module is working on."""

    @abstractmethod
    def needs_pooling(self) -> bool:
        """Whether BatchNorm is to take all agents' batches together, if the links allow that."""

    @property
    def taking_turns(self) -> bool:
        """Whether the user's code is being run for one of several local agents, which rules out a collective."""
        return False

    def transfer(self, batch: Any) -> Any:
        """The batch on its device, or None to leave that to Lightning."""
        return None

    def stepping(self) -> AbstractContextManager[None]:
        """Around one batch of the Trainer, with its hooks."""
        return nullcontext()

    def step_agents(self, run: Callable[[dict[str, Any]], Any], arguments: dict[str, Any]) -> Any:
        """`run` is Lightning's `training_step` with its backward pass and optimizer step."""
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
        return (self.privacy and self.privacy.describe_gradients()) or "one agent at a time"

    def save_agents(self, checkpoint: dict[str, Any]) -> list[dict[str, Any]]:
        return self.agents.save()

    def load_agents(self, states: list[dict[str, Any]]) -> None:
        self.agents.load(states)

    def load_changed(self, states: list[dict[str, Any]], saved: dict[str, Any], changes: resuming.Changes) -> None:
        """In place of `load_agents` for a run that differs from its checkpoint: keep what is still right, or raise."""
        self.load_agents(states)
        self.agents.load_compression(states, saved)

    def trained_samples(self) -> int:
        return self.agents.samples

    def before_average(self) -> None:
        """The last step has been taken."""
        return None

    # The course of a fit, in order

    def resume_from(self, checkpoint: dict[str, Any]) -> None:
        """Hold this process's part of a checkpoint until the agents exist."""
        self._saved = checkpoint.pop(layout.KEY, None)
        if self._running:  # A tuner goes back to where its trials began.
            self._start_over()
            self.loaders, self._positions = [], []
            fitting.forget_training_data(self.trainer)
        elif self.strict and not self._saved:
            raise ValueError(
                f"The checkpoint holds weights but no agents' state, so it cannot be resumed. {layout.START_AFRESH}"
            )
        if self._saved:
            require_as_saved(self._saved, self.privacy.privacy if self.privacy else None)
            if self.privacy:
                self.privacy.resume(self._saved)
            self.unload()  # A `setup` hook may have asked for the data before its seed and position were known.
            fitting.forget_training_data(self.trainer)
            self.seed, self._positions = self._saved["seed"], self._saved["positions"]
            self.gossip.seed, self._resumed = self.seed, self._saved

    def set_up_optimizers(self, set_up: Callable[[], None]) -> None:
        """Refuse, on every process, whatever would later hang or silently go wrong."""
        with self.team.together():
            set_up()
        with self.team.together():
            if self.privacy:
                self.privacy.refuse_unsound(self.options.accumulation)
            shapes = self.check_optimizers()
        self._agree(shapes)
        self._first_columns = self.columns
        if self._saved and self._saved["method"] != self.label:
            raise layout.other_method(self._saved["method"], self.label)
        if self._saved and not self._saved.get("columns_changed"):
            self._require_saved_columns(self._saved["columns"])
        callbacks.adapt(getattr(self.trainer, "callbacks", []), self.agents, self.seed, self.cleanup)
        self._running, self._batch_statistics = True, BatchStatistics(self.module, self.team, self.present_agent)

    def _agree(self, shapes: Any) -> None:
        settings.require_same(
            self.team, {"the method or its parameters": (self.label, shapes), **self.shared_settings()}
        )
        self._compare_groups(self.team.gather(settings.of_groups(self.trainer.optimizers)))

    def _compare_groups(self, reports: list[settings.Settings]) -> None:
        """Unequal step sizes weight the agents unequally, and so move the solution."""
        if message := settings.disagreement(reports):
            hint = " Log a scheduler's metric with `sync_dist=True`." * bool(self.trainer.lr_scheduler_configs)
            raise ValueError(message + hint)

    def _require_saved_columns(self, saved: list[str] | None) -> None:
        if saved != self.columns:
            raise ValueError(
                f"The checkpoint trained the parameters {saved}, but this run trains {self.columns}. "
                f"Resume with the same ones, in the same order. {layout.START_AFRESH}"
            )

    def unload(self) -> None:
        """Let go of the training loaders. Their successors carry on from the same positions."""
        if self.loaders:
            self._positions = [loader.position for loader in self.loaders]
        self._close_data()
        self.loaders = []

    def data_resized(self) -> bool:
        """At the start of an epoch, whether the loaders must be set up again, since a data set has changed its size.

        Only its own process sees an agent's own data change. So that short epochs stay free of collectives, the others
        are told at most once in `sync_every_n_steps`.
        """
        resized, done = any(data.resized() for data in self.data), fitting.batches_done(self.trainer)
        if not self.team.alone and not all(data.shared for data in self.data):
            if done and done - self._sizes_compared < self.agents.health.every:
                return False
            resized, self._sizes_compared = any(self.team.poll(resized)), done
        self._resized = [data.source for data in self.data] if resized else []
        return resized

    def load(self, source: Any) -> TrainingLoader:
        """Turn one of the user's training loaders into the agents'."""
        trainer, done = self.trainer, fitting.batches_done(self.trainer)
        index, source = len(self.loaders), self._resized.pop(0) if self._resized else source
        # A second `fit` goes on with new batches.
        position = self._positions[index] if index < len(self._positions) else done
        accounts = self.privacy.open_for(source, index) if self.privacy else None
        data = TrainingData(source, self.team, self.seed, position, self.as_ddp, accounts)
        self.agents.sizes = (self.data or [data])[0].sizes
        pack = self.packer(data)
        limited = isinstance(trainer.limit_train_batches, int)
        count_epochs = trainer.max_epochs != -1 and not limited
        if data.length is None and not (count_epochs or limited) and self.team.leader:
            warnings.warn(
                "The training data is a stream of unknown length, so the whole run is one epoch, and whatever waits "
                "for an epoch's end will not run before then. To get epochs, set `limit_train_batches` to a number.",
                stacklevel=2,
            )
        self.loaders.append(loader := TrainingLoader(data, pack, self.options.batches_per_step, count_epochs))
        if self._resumed and index < len(self._resumed["positions"]):
            own = {agent: state.get("marks", {}).get(index) for agent, state in self._resumed["agents"].items()}
            loader.return_to(self._resumed.get("places", {}).get(index, {}), own)
        return loader

    def enter(self) -> None:
        """The fit loop begins. A resumed run gets its agents back now, since it may have no step left to take."""
        if self.finished:  # A tuner runs the loop several times.
            self._start_over()
        saved, self._saved = self._saved, None
        if saved is None:
            return
        for name, parameter in self.module.named_parameters() if saved.get("columns_changed") else ():
            parameter.requires_grad_(name in saved["columns"])
        fitting.load_training_data(self.trainer)
        self.first_step = saved.get("first_step", 0)
        self.start_agents()
        self._require_saved_columns(saved["columns"])
        states = [saved["agents"][agent] for agent in self.team.placement.local]
        counters = saved["counters"]
        self.agents.samples = counters["samples"] if self.team.leader else 0
        self.gossip.messages, self.gossip.bytes = counters["messages"], counters["bytes"]
        self.agents.batch_norms.load(saved)
        if saved.get("regrouped"):  # Other agents are present than at the save.
            return self.agents.regroup(states)
        changes = resuming.find_changes(saved, self._run_settings(), self.data, self.team)
        if not any(changes):
            self.load_agents(states)
            return self.agents.load_compression(states, saved)
        self.load_changed(states, saved, changes)
        if self.team.leader:
            found = "; ".join(changes.settings + changes.data)
            warnings.warn(
                f"This run is not the checkpoint's: {found}. It goes on from the saved weights.", stacklevel=2
            )

    def _start_over(self) -> None:
        self._close_data()
        self.agents.forget()
        self.finished = False

    def _run_settings(self) -> settings.Settings:
        accumulation = {"`accumulate_grad_batches`": str(self.options.accumulation)}
        graph = {"the graph": self.gossip.topology.fingerprint}
        return graph | self.gossip.options.settings() | accumulation | self.shared_settings()

    def start(self) -> None:
        """Unless resumed, all agents start from the leader's module, as the `on_train_start` hooks have left it."""
        if not self.agents.started:
            start_alike(self.module, self.team, unshared(self.trainer.optimizers))
            self.first_step = self.trainer.global_step
            self.start_agents()
        if self.privacy:
            self.privacy.plan()

    def rewind(self) -> None:
        for loader in self.loaders:
            loader.rewind()

    def before_step(self) -> None:
        self._stepping, self._resumed = True, None

    def note_trained(self) -> None:
        """The step's batch has been trained on or skipped, so a checkpoint must no longer go back to it."""
        if self._stepping and not fitting.batch_begun(self.trainer):
            self._stepping = False
            for loader in self.loaders:
                loader.trained()

    def optimize(self, run: Callable[[dict[str, Any]], Any], arguments: dict[str, Any]) -> Any:
        """`step_agents`, with BatchNorm pooled if it can be, and else frozen once the agents have turned out unlike."""
        norms = self.agents.batch_norms
        if norms.pooled is not False and not (norms.layers and self._may_pool() and self.needs_pooling()):
            norms.pooled = False
        if norms.layers and not (norms.frozen or norms.pooled) and review_due(fitting.batches_done(self.trainer)):
            norms.review(self.agents.rows(), self.agents.sizes, self.data[0].batch_sizes)
        step, watch = fitting.batches_done(self.trainer), self._batch_statistics
        self.agents.one_at_a_time = watched = watch.watches(step)
        with (
            norms.applied(),
            watch.watching(step, self.agents.sizes, self.data[0].batch_sizes) if watched else nullcontext(),
        ):
            return self.step_agents(run, arguments)

    def _may_pool(self) -> bool:
        slow = self.gossip.options.saves_messages or self.gossip.options.link_loss > 0
        compiled = fitting.compiler(self.module) is not None or fitting.has_compiled_layers(self.module)
        few = self.team.placement.agents <= _MOST_POOLED
        return self.options.pool_batch_norm and few and not (slow or compiled or self.agents.batch_norms.frozen)

    def after_step(self) -> None:
        health, events = self.agents.health, self.events
        if fitting.batches_done(self.trainer) % health.every == 0:
            reports = self.team.poll((health.report(), events.report(), settings.of_groups(self.trainer.optimizers)))
            of_health, of_events, of_groups = map(list, zip(*reports, strict=True))
            health.review(self.trainer.global_step, of_health)
            events.agree(of_events)
            self._compare_groups(of_groups)
        elif self.team.alone:
            events.agree([events.report()])

    def between_steps(self) -> None:
        self.events.act()

    def after_last_step(self) -> None:
        self.agents.health.require_finite(self.trainer.global_step)
        self.events.agree(self.team.poll(self.events.report()))  # A late signal must still stop the script.
        self.events.act()
        self.before_average()
        self.finish()

    def finish(self) -> None:
        self.gossip.settle()
        self.agents.finish()
        self.finished = True
        if self.privacy:
            self.privacy.spent()  # The strategy keeps it.

    def abandon(self) -> None:
        """An exception may have come in the middle of a step. The weights are worth keeping, but not the state."""
        if self.team.alone:
            self.agents.drop_edits()
            self.agents.finish()
        self.agents.started = False

    def close(self) -> None:
        self.closed = True
        self._close_data()
        self.cleanup.close()
        self.gossip.pool.clear()

    def _close_data(self) -> None:
        for data in self.data:
            data.close()

    def add_state(self, checkpoint: dict[str, Any]) -> None:
        """Put the local agents' state into `checkpoint`, unless some agent's is not finite. A collective."""
        if not self.agents.started:
            return
        self.gossip.settle()
        local, step = self.team.placement.local, self.trainer.global_step
        if "optimizer_states" not in checkpoint or (self.finished and not self._module_is_average()):
            return self.agents.health.require_finite(step)
        copies, origins = self.agents.save_compression()
        own = [state | more for state, more in zip(self.save_agents(checkpoint), copies, strict=True)]
        states = dict(zip(local, move_data_to_device(own, "cpu"), strict=True))
        self.agents.health.require_finite(step, [agent for agent, state in states.items() if _not_finite(state)])
        self.note_trained()
        marks = dict(enumerate(loader.marks() for loader in self.loaders))
        for agent, state in states.items():
            state["data"] = [data.describe(agent) for data in self.data]
            state["marks"] = {index: each[agent] for index, each in marks.items() if agent in each}
        checkpoint[layout.KEY] = {
            "version": layout.SINGLE_FILE,
            "method": self.label,
            "columns": self.columns,
            "columns_changed": self.columns != self._first_columns,
            "settings": self._run_settings(),
            "num_agents": self.team.placement.agents,
            "seed": self.seed,
            "first_step": self.first_step,
            "positions": [loader.position for loader in self.loaders],
            "places": dict(enumerate(loader.place() for loader in self.loaders)),
            "shard_sizes": [data.sizes for data in self.data],
            "counters": self.agents.counters(sum(self.team.poll(self.trained_samples()))),
            "graph": describe_graph(self.gossip.topology),
            **origins,
            **self.agents.batch_norms.save(),
            "agents": states,
        }
        if self.privacy:
            self.privacy.save(checkpoint[layout.KEY])

    def _module_is_average(self) -> bool:
        """After the fit, other weights may have been loaded, and the agents' state would not belong to them."""
        average = self.agents.average()
        parameters = self.module.named_parameters()
        return all(self.team.gather(all(torch.equal(p, average[n].to(p)) for n, p in parameters if n in average)))


def _not_finite(state: dict[str, Any]) -> bool:
    """A buffer or a scheduler may hold an infinity on purpose. A method's state may not, and no tensor may be NaN."""

    def extremes(part: Any) -> torch.Tensor:  # They are NaN if any entry is, and take no memory to find.
        dense = (leaf for leaf in leaves(part) if isinstance(leaf, torch.Tensor) and leaf.layout == torch.strided)
        real = (torch.view_as_real(each) if each.is_complex() else each for each in dense if each.numel())
        return torch.tensor([float(end) for each in real for end in each.aminmax()], dtype=torch.float64, device="cpu")

    return bool(extremes(state).isnan().any() or extremes(state.get("state", {})).isinf().any())
