"""One call of `fit`, from the first checks to the final average."""

import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable
from contextlib import ExitStack
from typing import Any

import torch
from lightning.pytorch import Trainer
from lightning.pytorch.utilities import move_data_to_device
from torch.optim import Optimizer

from lightning_vrlm.agents.base import Agents, named_tensors
from lightning_vrlm.data.draws import Draws, leaves
from lightning_vrlm.data.training import TrainingData, TrainingLoader
from lightning_vrlm.network.gossip import Gossip
from lightning_vrlm.network.team import Team
from lightning_vrlm.plugin import checkpoints
from lightning_vrlm.plugin.compat import fitting
from lightning_vrlm.plugin.events import Events
from lightning_vrlm.plugin.options import StepOptions


class Fit(ABC):
    """Ties the agents to their data and their checkpoints. A subclass fills in what depends on the kind of module.

    It outlives the fit, so that a checkpoint saved afterwards can still be resumed.

    Attributes:
        data: The agents' data, for each of the user's training loaders.
    """

    agents_type: Callable[..., Agents]

    def __init__(self, trainer: Trainer, team: Team, gossip: Gossip, options: StepOptions, seed: int) -> None:
        self.trainer, self.team, self.gossip, self.options, self.seed = trainer, team, gossip, options, seed
        self.module = trainer.lightning_module
        self.agents = self.agents_type(self.module, team, gossip)
        self.events = Events(trainer, team)
        self.finished = False
        self.data: list[TrainingData] = []
        self.cleanup = ExitStack()
        self._positions: list[int] = []
        self._samples = 0
        self._saved: dict[str, Any] | None = None

    # What the two kinds of module do differently

    @property
    @abstractmethod
    def label(self) -> str:
        """The training method, which a resumed run must share with its checkpoint."""

    @property
    def columns(self) -> list[str] | None:
        """The parameters whose order the agents' state depends on."""
        return None

    @abstractmethod
    def check_optimizers(self) -> Any:
        """Raise if the optimizers cannot work. Return what all processes must have in common."""

    @abstractmethod
    def packer(self, data: TrainingData) -> Callable[[list[Draws]], Any]:
        """Turns a step's mini-batches into what Lightning gets as a training batch."""

    @abstractmethod
    def start_agents(self) -> None: ...

    def transfer(self, batch: Any) -> Any:
        """The batch on its device, or None to leave that to Lightning."""
        return None

    def training_step(self, usual: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
        return usual(*args, **kwargs)

    def after_optimizer_step(self, optimizer: Optimizer) -> None:
        return None

    def before_epoch(self) -> None:
        return None

    def describe_gradients(self) -> str:
        return "one agent at a time"

    def save_agents(self, checkpoint: dict[str, Any]) -> list[dict[str, Any]]:
        return self.agents.save()

    def load_agents(self, states: list[dict[str, Any]]) -> None:
        self.agents.load(states)

    # The course of a fit, in order

    def resume_from(self, checkpoint: dict[str, Any]) -> None:
        """Hold this process's part of a checkpoint until the agents exist."""
        self._saved = checkpoint.pop(checkpoints.KEY, None)
        if self._saved:
            self.unload()  # A `setup` hook may have asked for the data before its seed and position were known.
            fitting.forget_training_data(self.trainer)
            self.seed, self._positions = self._saved["seed"], self._saved["positions"]

    def set_up_optimizers(self, set_up: Callable[[], None]) -> None:
        """Refuse, on every process, whatever would later hang or silently go wrong."""
        with self.team.together():
            set_up()
        with self.team.together():
            layout = self.check_optimizers()
        reports = self.team.gather((self.label, layout))
        for rank, report in enumerate(reports):
            if report != reports[0]:
                raise ValueError(
                    f"The processes disagree on the method or its parameters: process 0 has {reports[0]}, and process "
                    f"{rank} has {report}. Return the same from `configure_optimizers` on all of them."
                )
        if self._saved and self._saved["method"] != self.label:
            raise checkpoints.other_method(self._saved["method"], self.label)
        if self._saved and self._saved["columns"] != self.columns:
            raise ValueError(
                f"The checkpoint trained the parameters {self._saved['columns']}, but this run trains "
                f"{self.columns}. Resume with the same ones, in the same order. {checkpoints.START_AFRESH}"
            )

    def unload(self) -> None:
        """Let go of the training loaders. Their successors carry on from the same positions."""
        if self.data:
            self._positions = [data.position for data in self.data]
        self._close_data()
        self.data = []

    def load(self, source: Any) -> TrainingLoader:
        """Turn one of the user's training loaders into the agents'."""
        trainer, done = self.trainer, fitting.batches_done(self.trainer)
        index = len(self.data)
        # A second `fit` goes on with new batches.
        position = self._positions[index] if index < len(self._positions) else done
        data = TrainingData(source, self.team, self.seed, position)
        self.data.append(data)
        pack = self.packer(data)
        limited = isinstance(trainer.limit_train_batches, int)
        count_epochs = trainer.max_epochs != -1 and not limited
        if data.length is None and not (count_epochs or limited) and self.team.leader:
            warnings.warn(
                "The training data is a stream of unknown length, so the whole run is one epoch, and whatever waits "
                "for an epoch's end will not run before then. To get epochs, set `limit_train_batches` to a number.",
                stacklevel=2,
            )
        return TrainingLoader(data, pack, self.options.batches_per_step, count_epochs)

    def enter(self) -> None:
        """The fit loop begins. A resumed run gets its agents back now, since it may have no step left to take."""
        saved, self._saved = self._saved, None
        if saved is None:
            return
        fitting.load_training_data(self.trainer)
        self.start_agents()
        self.load_agents([saved["agents"][agent] for agent in self.team.placement.local])
        counters = saved["counters"]
        self.agents.samples = counters["samples"] if self.team.leader else 0
        self.gossip.messages, self.gossip.bytes = counters["messages"], counters["bytes"]
        if self.team.leader and not all(data.replayable for data in self.data):
            warnings.warn(
                "A stream or a custom sampler cannot be replayed, so it starts from its beginning. The agents resume "
                "exactly, but their batches will differ from those of an uninterrupted run.",
                stacklevel=2,
            )
        if self.team.leader and saved["shard_sizes"] != [data.sizes for data in self.data]:
            warnings.warn("The shards' sizes differ from the checkpoint's, so the data has changed.", stacklevel=2)

    def start(self) -> None:
        """Unless resumed, all agents start from the leader's module, as the `on_train_start` hooks have left it."""
        if not self.agents.started:
            self.team.broadcast_(list(named_tensors(self.module).values()))
            self.start_agents()

    def before_step(self) -> None:
        self._positions, self._samples = [data.position for data in self.data], self.agents.samples

    def after_step(self) -> None:
        health, events = self.agents.health, self.events
        if fitting.batches_done(self.trainer) % health.every == 0:
            reports = self.team.poll((health.report(), events.report()))
            health.review(self.trainer.global_step, [report for report, _ in reports])
            events.agree([report for _, report in reports])
        elif self.team.alone:
            events.agree([events.report()])

    def between_steps(self) -> None:
        self.events.act()

    def after_last_step(self) -> None:
        self.agents.health.require_finite(self.trainer.global_step)
        self.events.agree(self.team.poll(self.events.report()))  # A late signal must still stop the script.
        self.events.act()
        self.finish()

    def finish(self) -> None:
        self.agents.keep_average()
        self.finished = True

    def abandon(self) -> None:
        """An exception may have come in the middle of a step. The weights are worth keeping, but not the state."""
        if self.team.alone:
            self.agents.keep_average()
        self.agents.started = False

    def close(self) -> None:
        self._close_data()
        self.cleanup.close()
        self.gossip.pool.clear()

    def _close_data(self) -> None:
        for data in self.data:
            data.close()

    def add_state(self, checkpoint: dict[str, Any]) -> None:
        """Put all agents' state into the leader's `checkpoint`, unless some of it is not finite. A collective."""
        if not self.agents.started:
            return
        local, step = self.team.placement.local, self.trainer.global_step
        if "optimizer_states" not in checkpoint or (self.finished and not self._module_is_average()):
            return self.agents.health.require_finite(step)
        states = dict(zip(local, move_data_to_device(self.save_agents(checkpoint), "cpu"), strict=True))
        self.agents.health.require_finite(step, [agent for agent, state in states.items() if _spoiled(state)])
        positions, counters = [data.position for data in self.data], self.agents.counters()
        if fitting.batch_begun(self.trainer):  # The resumed run will fetch that batch again.
            positions, counters["samples"] = self._positions, sum(self.team.gather(self._samples))
        checkpoint[checkpoints.KEY] = {
            "version": checkpoints.VERSION,
            "method": self.label,
            "columns": self.columns,
            "num_agents": self.team.placement.agents,
            "seed": self.seed,
            "positions": positions,
            "shard_sizes": [data.sizes for data in self.data],
            "counters": counters,
            "agents": {agent: state for part in self.team.collect(states) for agent, state in part.items()},
        }

    def _module_is_average(self) -> bool:
        """After the fit, other weights may have been loaded, and the agents' state would not belong to them."""
        average = self.agents.average()
        parameters = self.module.named_parameters()
        return all(self.team.gather(all(torch.equal(p.cpu(), average[n].cpu()) for n, p in parameters if n in average)))


def _spoiled(state: dict[str, Any]) -> bool:
    """A buffer or a scheduler may hold an infinity on purpose. A method's state may not, and no tensor may be NaN."""
    tensors = [leaf for leaf in leaves(state) if isinstance(leaf, torch.Tensor) and not leaf.is_sparse]
    return any(t.isnan().any() for t in tensors) or any(t.isinf().any() for t in state.get("state", {}).values())
