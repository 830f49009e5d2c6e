"""The fit loop: where a step begins and ends, and where a resumed run picks up."""

import math
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from typing import Any, cast

from lightning.pytorch import LightningModule, Trainer
from lightning.pytorch.loops import _FitLoop, _TrainingEpochLoop
from lightning.pytorch.strategies.launchers import _MultiProcessingLauncher
from lightning.pytorch.trainer.connectors.checkpoint_connector import _CheckpointConnector
from torch.utils._pytree import tree_unflatten

from lightning_vrlm.agents.constraints import ConstraintError
from lightning_vrlm.data.batches import Batches
from lightning_vrlm.plugin.compat import stepping
from lightning_vrlm.plugin.compat.metrics import MergedResults
from lightning_vrlm.plugin.loader_views import view_of


def adapt(trainer: Trainer) -> None:
    trainer._checkpoint_connector.__class__ = _LeaderCheckpoints
    trainer.fit_loop.__class__ = _AgentFitLoop
    trainer.fit_loop.epoch_loop.__class__ = _AgentEpochLoop
    stepping.adapt(trainer)
    trainer.fit_loop.epoch_loop._results.__class__ = MergedResults
    minimax = isinstance(trainer.lightning_module, ManyAgentModule)
    trainer.fit_loop.epoch_loop.minimax = minimax
    if minimax:  # Lightning warns that the state is saved after the step, which is just what a resume needs.
        warnings.filterwarnings("ignore", "Using ModelCheckpoint with manual optimization and every_n_train_steps")


class ManyAgentModule(LightningModule):
    """A module whose training batch is `Batches`. The batch hooks apply to its agents' batches one by one."""

    def _on_before_batch_transfer(self, batch: Any, dataloader_idx: int = 0) -> Any:
        return batch if isinstance(batch, Batches) else super()._on_before_batch_transfer(batch, dataloader_idx)


def before_transfer(module: LightningModule, batch: Any) -> Any:
    """Call the module's or the data module's `on_before_batch_transfer`, whichever Lightning would call."""
    return module._on_before_batch_transfer(batch)


def show_given_loaders(loop: Any) -> None:
    """Make `trainer.train_dataloader` and the like return views of the user's loaders.

    Those properties read a `CombinedLoader`'s `iterables`, while the loops go on reading its `flattened` loaders.
    """
    if (combined := loop._combined_loader) is not None:
        combined._iterables = tree_unflatten(list(map(view_of, combined.flattened)), combined._spec)


class _LeaderCheckpoints(_CheckpointConnector):
    """Resumes every process from the path that the leader has found."""

    def resume_start(self, checkpoint_path: Any = None, weights_only: bool | None = None) -> None:
        # Each process has resolved "last" on its own disk, and only the leader's holds the file.
        super().resume_start(self.trainer.strategy.team.broadcast(checkpoint_path), weights_only)


class _AgentFitLoop(_FitLoop):
    """The loop over epochs, with calls of the strategy's `current_fit` and an exact resume.

    Attributes:
        loading: Whether the training data is being set up.
    """

    loading = False

    def run(self) -> None:
        self.trainer.strategy.current_fit.enter()
        if self.epoch_loop.saved:
            self._return_to_checkpoint(self.epoch_loop)
        super().run()

    def _return_to_checkpoint(self, loop: Any) -> None:
        """Set the loops' progress from the checkpoint's own record of where it was saved.

        Lightning's guesses about a restart can add a batch or skip a validation.
        """
        saved, loop.saved = loop.saved, None
        for each in (self, loop, loop.val_loop):
            each.on_iteration_done()
        self.trainer._logger_connector._callback_metrics.update(saved["metrics"])
        batches, epochs = loop.batch_progress, self.epoch_progress
        batches.is_last_batch &= batches.current.ready == batches.current.processed
        for tracker in (batches.total, batches.current):
            tracker.ready = tracker.started = tracker.completed = tracker.processed
        cut_short = batches.current.processed > 0 and not saved["epoch_done"]
        closing = epochs.total.processed > epochs.total.completed
        loop.reopened = cut_short or epochs.total.started > epochs.total.processed
        loop.phase = saved["phase"]
        for tracker in (epochs.total, epochs.current):
            tracker.ready = tracker.started
            tracker.processed = tracker.completed = tracker.started - loop.reopened
        if closing and not loop.reopened:  # It was saved at an epoch's end, before the plateau schedulers' step.
            epochs.current.processed -= 1
            loop.update_lr_schedulers("epoch", update_plateau_schedulers=True)
            epochs.current.processed += 1

    def setup_data(self) -> None:
        if self.trainer.strategy.current_fit and (self._combined_loader is None or self._should_reload_train_dl):
            self.trainer.strategy.current_fit.data.unload()
        self.loading = True
        try:
            super().setup_data()
        finally:
            self.loading = False
        show_given_loaders(self)

    def on_advance_start(self) -> None:
        if not self.epoch_loop.reopened:
            self.trainer.strategy.current_fit.before_epoch()
            with self.trainer.strategy.current_fit.around_epoch_hooks():
                super().on_advance_start()
            if self.trainer.strategy.current_fit.data.resized():  # The hooks above may have resized a data set.
                self._combined_loader = None
                self.setup_data()

    def on_advance_end(self) -> None:
        results = cast("MergedResults", self.epoch_loop._results)
        if self.trainer.strategy.current_fit.logs_by_epoch:
            results.merge(self.trainer.strategy.gate.team_for_metrics(), self.trainer.lightning_module)
        results.calls = {}
        with self.trainer.strategy.current_fit.around_epoch_hooks():
            super().on_advance_end()

    def on_run_end(self) -> None:
        self.trainer.strategy.current_fit.after_last_step()
        super().on_run_end()
        strategy = self.trainer.strategy
        # A spawned or forked process hands its weights to the parent first, which then raises the error.
        if strategy.current_fit.broken_constraint and not isinstance(strategy.launcher, _MultiProcessingLauncher):
            raise ConstraintError(strategy.current_fit.broken_constraint)


class _AgentEpochLoop(_TrainingEpochLoop):
    """The loop over an epoch's batches. It records where it stands, so that a resume goes on exactly there.

    Attributes:
        saved: The record from a checkpoint, until the fit loop has applied it.
        reopened: Whether a resumed run goes on within the epoch in which it was saved.
        phase: "between" two batches, "stepping" during a batch, or "validated" once that batch's validation has run.
        minimax: Whether the module is a `MinimaxModule`.
    """

    saved: dict[str, Any] | None = None
    reopened = False
    phase = "between"
    minimax = False

    @property
    def global_step(self) -> int:
        return self.manual_optimization.optim_step_progress.total.completed if self.minimax else super().global_step

    def _broadcast_sigterm_tensor(self) -> None:
        """Skip Lightning's broadcast before every batch, which would make all agents wait for each other."""

    def reset(self) -> None:
        if not self.reopened:
            super().reset()

    def on_run_start(self, data_fetcher: Any) -> None:
        super().on_run_start(data_fetcher)
        self.trainer.strategy.current_fit.data.rewind()
        if data_fetcher.length is None:  # The fetcher of a stream reads ahead, so it must begin again after the rewind.
            iter(data_fetcher)
            data_fetcher.fetched += self.batch_progress.current.ready
        reopened, self.reopened = self.reopened, False
        if reopened and self.phase != "between":
            self._skip_next_val = self.phase == "validated"
            self.on_advance_end(data_fetcher)

    def advance(self, data_fetcher: Any) -> None:
        self.trainer.strategy.current_fit.before_step()
        self.phase = "stepping"
        try:
            with self.trainer.strategy.current_fit.around_batch():
                super().advance(data_fetcher)
        except StopIteration:
            self.phase = "between"
            raise
        finally:
            self.trainer.strategy.current_fit.data.note_trained()

    def on_advance_end(self, data_fetcher: Any) -> None:
        self.trainer.strategy.current_fit.after_step()
        super().on_advance_end(data_fetcher)
        self.phase = "between"
        self.trainer.strategy.current_fit.events.act()

    def _should_check_val_fx(self, data_fetcher: Any) -> bool:
        if self.trainer._val_check_time_interval is None or self.trainer.should_stop:
            return super()._should_check_val_fx(data_fetcher)
        return self._should_check_val_epoch() and self.trainer.strategy.current_fit.events.validation_due

    def _update_learning_rates(self, interval: str, update_plateau_schedulers: bool) -> None:
        with automatic_schedulers(self.trainer) if self.minimax else nullcontext():
            super()._update_learning_rates(interval, update_plateau_schedulers)

    def on_save_checkpoint(self) -> dict[str, Any]:
        batches = self.batch_progress.current
        begun = batches.ready > batches.processed
        record = {
            "phase": "between" if begun else self.phase,
            "epoch_done": self._num_ready_batches_reached() and not begun,
            "metrics": dict(self.trainer._logger_connector._callback_metrics),
        }
        return {**super().on_save_checkpoint(), "gossip": self.saved or record}

    def on_load_checkpoint(self, state_dict: dict[str, Any]) -> None:
        super().on_load_checkpoint(state_dict)
        self.saved = state_dict.get("gossip")


@contextmanager
def automatic_schedulers(trainer: Trainer) -> Iterator[None]:
    """Let Lightning read and step schedulers as it does in automatic optimization."""
    trainer.lightning_module.automatic_optimization = True
    try:
        yield
    finally:
        trainer.lightning_module.automatic_optimization = False


def schedulers(trainer: Trainer) -> list[Any]:
    """Return the Trainer's schedulers, and those that they chain."""
    return [part for config in trainer.lr_scheduler_configs for part in parts_of(config.scheduler)]


def parts_of(scheduler: Any) -> list[Any]:
    """Return a scheduler, and those that it chains."""
    return [scheduler, *(part for inner in getattr(scheduler, "_schedulers", ()) for part in parts_of(inner))]


def batches_done(trainer: Trainer) -> int:
    """Return the number of training batches that have been processed, over all epochs."""
    return trainer.fit_loop.epoch_loop.batch_progress.total.processed


def last_step(trainer: Trainer) -> float:
    """Return the `global_step` at which the run will end, at one step a batch and the data's present length."""
    epochs = math.inf if trainer.max_epochs in (None, -1) else (trainer.max_epochs or 0) - trainer.current_epoch
    left = epochs * trainer.num_training_batches - trainer.fit_loop.epoch_loop.batch_progress.current.processed
    return min(trainer.global_step + left, math.inf if trainer.max_steps == -1 else trainer.max_steps)


@contextmanager
def ending_at(trainer: Trainer, step: int) -> Iterator[None]:
    """Within this block, `max_steps` is `step`."""
    loop = trainer.fit_loop.epoch_loop
    asked, loop.max_steps = loop.max_steps, step
    try:
        yield
    finally:
        loop.max_steps = asked


def forget_evaluation(checkpoint: dict[str, Any]) -> None:
    """Take the metrics and the counts of evaluation batches out of a checkpoint's record of the loops."""

    def cleared(value: Any) -> Any:
        return {key: cleared(each) for key, each in value.items()} if isinstance(value, dict) else type(value)()

    loops = checkpoint.get("loops", {})
    for name, loop in loops.items():
        for key in (key for key in loop if key.endswith("progress") and (name != "fit_loop" or "val_loop" in key)):
            loop[key] = cleared(loop[key])
    if record := loops.get("fit_loop", {}).get("epoch_loop.state_dict", {}).get("gossip"):
        record["metrics"] = {}


def batch_begun(trainer: Trainer) -> bool:
    """Whether a batch has been fetched but not yet trained on."""
    return trainer.fit_loop.epoch_loop.batch_progress.total.ready > batches_done(trainer)


def only_forward(trainer: Trainer) -> bool:
    """Whether this is the epoch that stochastic weight averaging adds for BatchNorm."""
    return trainer.fit_loop._skip_backward


def compiler(module: LightningModule) -> Callable | None:
    """Return what `torch.compile(module)` has applied to the module's steps, or None."""
    return module._compiler_ctx["dynamo_ctx"] if module._compiler_ctx else None


def has_compiled_layers(module: LightningModule) -> bool:
    return any(hasattr(layer, "_orig_mod") or layer._compiled_call_impl for layer in module.modules())


def accumulating(trainer: Trainer) -> bool:
    return trainer.fit_loop._should_accumulate()


def loading_training_data(trainer: Trainer) -> bool:
    """Whether the training data is being set up.

    `trainer.training` does not tell, since a tuner loads the validation data under it too.
    """
    return trainer.fit_loop.loading


def load_training_data(trainer: Trainer) -> None:
    trainer.fit_loop.setup_data()


def forget_training_data(trainer: Trainer) -> None:
    trainer.fit_loop._combined_loader = None
