"""A fit's training loaders, and their positions through reloads, changes of size and checkpoints."""

import warnings
from collections.abc import Callable
from typing import Any

from lightning.pytorch import Trainer

from lightning_vrlm.agents.base import Agents
from lightning_vrlm.checkpoints.parts import Saved
from lightning_vrlm.data.draws import Draws
from lightning_vrlm.data.participation import SeatedData
from lightning_vrlm.data.steps import TrainingLoader
from lightning_vrlm.data.training import TrainingData
from lightning_vrlm.plugin.compat import fitting
from lightning_vrlm.plugin.options import StepOptions
from lightning_vrlm.plugin.privacy import ExactRun
from lightning_vrlm.transport.placement import Seating
from lightning_vrlm.transport.team import Team


class FitData:
    """Holds a `TrainingLoader`, which gives the agents' batches step by step, for each of the user's training loaders.

    Args:
        members: The agents that have data. Under partial participation, they are more than the state has rows.
        rows: How the examples may be read. Under differential privacy it opens the agents' accounts.
        as_ddp: Treat a loader that cannot be cut into shards as DDP would.
        packer: Given a loader's data, returns the function that turns a step's mini-batches into Lightning's batch.
    """

    def __init__(
        self,
        trainer: Trainer,
        agents: Agents,
        members: Team,
        options: StepOptions,
        rows: ExactRun,
        as_ddp: bool,
        packer: Callable[[TrainingData], Callable[[list[Draws]], Any]],
    ) -> None:
        self._trainer, self._agents, self._team, self._options = trainer, agents, agents.team, options
        self._members, self._rows, self._as_ddp, self._packer = members, rows, as_ddp, packer
        self.loaders: list[TrainingLoader] = []
        self._positions: list[int] = []  # the positions in the data from which the next loaders go on
        self._steps: list[int] = []  # the number of steps that were taken before those positions
        self._resized: list[Any] = []  # the sources that the next load takes in place of those that Lightning passes
        self._resumed: Saved | None = None  # the state from a checkpoint, kept until the first step
        self._sizes_compared = 0  # the batch at which the processes last told each other of changed sizes
        self._in_step = False

    @property
    def each(self) -> list[TrainingData]:
        return [loader.data for loader in self.loaders]

    @property
    def first(self) -> TrainingData:
        return self.loaders[0].data

    @property
    def round_length(self) -> int:
        """The number of the Trainer's batches from one exchange to the next."""
        return self._agents.gossip.options.every * self._options.accumulation // self._options.batches_per_step

    def load(self, source: Any) -> TrainingLoader:
        """Turn one of the user's training loaders into a loader of all local agents' batches."""
        trainer, index = self._trainer, len(self.loaders)
        source = self._resized.pop(0) if self._resized else source
        # A second `fit` goes on with new batches.
        position = self._positions[index] if index < len(self._positions) else fitting.batches_done(trainer)
        accounts = self._rows.open_for(source, index)
        gossip = self._agents.gossip
        if isinstance(self._members.placement, Seating):
            data: TrainingData = SeatedData(source, self._members, gossip.seed, position, self.round_length)
        else:
            data = TrainingData(source, self._team, gossip.seed, position, self._as_ddp, accounts)
        if not self.loaders:
            self._agents.sizes = data.sizes_by_row
        pack = self._packer(data)
        limited = isinstance(trainer.limit_train_batches, int)
        count_epochs = trainer.max_epochs != -1 and not limited
        if data.length is None and not (count_epochs or limited) and self._team.leader:
            warnings.warn(
                "The training data is a stream of unknown length, so the whole run is one epoch, and whatever waits "
                "for an epoch's end will not run before then. To get epochs, set `limit_train_batches` to a number.",
                stacklevel=2,
            )
        steps = self._steps[index] if index < len(self._steps) else fitting.batches_done(trainer)
        loader = TrainingLoader(data, pack, self._options.batches_per_step, count_epochs, steps)
        self.loaders.append(loader)
        if self._resumed and index < len(self._resumed["positions"]):
            marks = {agent: state["marks"].get(index) for agent, state in self._resumed["agents"].items()}
            loader.return_to(self._resumed["places"].get(index, {}), marks)
        return loader

    def unload(self) -> None:
        """Close the loaders. Those that are loaded next carry on from the same positions."""
        if self.loaders:
            self._positions = [loader.position for loader in self.loaders]
            self._steps = [loader.steps_before for loader in self.loaders]
        self.close()
        self.loaders = []

    def forget(self) -> None:
        """Drop the loaders and their positions, so that Lightning sets them up anew."""
        self.loaders, self._positions, self._steps = [], [], []
        fitting.forget_training_data(self._trainer)

    def resized(self) -> bool:
        """Whether a data set has changed its size, so that the loaders must be set up again for this epoch.

        With `PerAgent`, only the agent's own process sees the change. So that short epochs stay free of collectives,
        the other processes are told at most once in `sync_every_n_steps`.
        """
        resized, done = any(data.resized() for data in self.each), fitting.batches_done(self._trainer)
        if not self._team.alone and not all(data.shared for data in self.each):
            if done and done - self._sizes_compared < self._agents.health.every:
                return False
            resized, self._sizes_compared = any(self._team.poll(resized)), done
        self._resized = [data.source for data in self.each] if resized else []
        return resized

    def rewind(self) -> None:
        for loader in self.loaders:
            loader.rewind()

    def before_step(self) -> None:
        self._in_step, self._resumed = True, None

    def note_trained(self) -> None:
        """Mark the step's batch as trained on or skipped, so that a checkpoint no longer goes back to it."""
        if self._in_step and not fitting.batch_begun(self._trainer):
            self._in_step = False
            for loader in self.loaders:
                loader.trained()

    def close(self) -> None:
        for data in self.each:
            data.close()

    def state_dict(self) -> Saved:
        self.note_trained()
        marks = dict(enumerate(loader.marks() for loader in self.loaders))
        return {
            "positions": [loader.position for loader in self.loaders],
            "places": dict(enumerate(loader.place() for loader in self.loaders)),
            "shard_sizes": [data.sizes for data in self.each],
            "agents": {
                agent: {
                    "data": [data.describe(agent) for data in self.each],
                    "marks": {index: each[agent] for index, each in marks.items() if agent in each},
                }
                for agent in self._team.placement.local
            },
        }

    def load_state_dict(self, saved: Saved) -> None:
        self.close()  # A `setup` hook may have asked for the data before its seed and position were known.
        self.forget()
        self._positions, self._resumed = saved["positions"], saved
