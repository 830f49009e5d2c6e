"""Every use of a private Lightning name.

Lightning's loops assume that all processes hold one model and take equally many batches. The subclasses here lift
that, and call the strategy's `run` where gossip has work to do. `adapt` puts them on one Trainer's own objects, so
nothing is patched globally. tests/plugin/test_compat.py pins each name.
"""

import atexit
import math
import signal
import subprocess
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext, suppress
from functools import partial
from types import SimpleNamespace
from typing import Any, NamedTuple

import torch
from lightning.pytorch import LightningModule, Trainer
from lightning.pytorch.callbacks import ModelCheckpoint
from lightning.pytorch.loops import _EvaluationLoop, _FitLoop, _PredictionLoop, _TrainingEpochLoop
from lightning.pytorch.overrides.distributed import _IndexBatchSamplerWrapper
from lightning.pytorch.strategies import DDPStrategy, Strategy
from lightning.pytorch.strategies.launchers import _MultiProcessingLauncher, _SubprocessScriptLauncher
from lightning.pytorch.trainer.connectors.checkpoint_connector import _CheckpointConnector
from lightning.pytorch.trainer.connectors.logger_connector.result import _ResultCollection
from lightning.pytorch.trainer.connectors.signal_connector import _SignalConnector
from lightning.pytorch.trainer.states import TrainerFn
from lightning.pytorch.utilities.exceptions import SIGTERMException
from lightning.pytorch.utilities.model_helpers import is_overridden


def adapt(trainer: Trainer) -> None:
    """Make a Trainer fit for agents that differ."""
    trainer._accelerator_connector.use_distributed_sampler = False
    trainer._checkpoint_connector.__class__ = _LeaderCheckpoints
    trainer._signal_connector.__class__ = _DeferredSignals
    trainer.fit_loop.__class__ = _AgentFitLoop
    trainer.fit_loop.epoch_loop.__class__ = _AgentEpochLoop
    trainer.predict_loop.__class__ = _AgentPredictionLoop
    for loop in (trainer.fit_loop.epoch_loop.val_loop, trainer.validate_loop, trainer.test_loop):
        loop.__class__, loop._results.__class__ = _AgentEvaluationLoop, _MergedResults


def _strategy(owner: Any) -> Any:
    return owner.trainer.strategy


# Training


class _AgentFitLoop(_FitLoop):
    def run(self) -> None:
        _strategy(self).run.enter()
        if self.epoch_loop.saved:
            self._return_to_checkpoint(self.epoch_loop)
        super().run()

    def _return_to_checkpoint(self, loop: Any) -> None:
        """Replace Lightning's guesses about a restart, which can add a batch or skip a validation, with the record."""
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
        if closing and not loop.reopened:
            epochs.current.processed -= 1
            loop.update_lr_schedulers("epoch", update_plateau_schedulers=True)
            epochs.current.processed += 1

    def setup_data(self) -> None:
        if _strategy(self).run and (self._combined_loader is None or self._should_reload_train_dl):
            _strategy(self).run.unload()
        super().setup_data()

    def on_advance_start(self) -> None:
        if not self.epoch_loop.reopened:
            _strategy(self).run.before_epoch()
            super().on_advance_start()

    def on_run_end(self) -> None:
        _strategy(self).run.after_last_step()
        super().on_run_end()


class _AgentEpochLoop(_TrainingEpochLoop):
    saved: dict[str, Any] | None = None
    reopened = False
    phase = "between"  # then "stepping" during a batch, and "validated" once its validation has run
    minimax = False

    @property
    def global_step(self) -> int:
        return self.manual_optimization.optim_step_progress.total.completed if self.minimax else super().global_step

    def _broadcast_sigterm_tensor(self) -> None:
        """A broadcast before every batch would tie all agents together."""

    def reset(self) -> None:
        if not self.reopened:
            super().reset()

    def on_run_start(self, data_fetcher: Any) -> None:
        super().on_run_start(data_fetcher)
        reopened, self.reopened = self.reopened, False
        if reopened and self.phase != "between":
            self._skip_next_val = self.phase == "validated"
            self.on_advance_end(data_fetcher)

    def advance(self, data_fetcher: Any) -> None:
        _strategy(self).run.before_step()
        self.phase = "stepping"
        try:
            super().advance(data_fetcher)
        except StopIteration:
            self.phase = "between"
            raise

    def on_advance_end(self, data_fetcher: Any) -> None:
        _strategy(self).run.after_step()
        super().on_advance_end(data_fetcher)
        self.phase = "between"
        _strategy(self).run.between_steps()

    def _should_check_val_fx(self, data_fetcher: Any) -> bool:
        if self.trainer._val_check_time_interval is None or self.trainer.should_stop:
            return super()._should_check_val_fx(data_fetcher)
        return self._should_check_val_epoch() and _strategy(self).run.watchdog.validation_due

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


def mark_minimax(trainer: Trainer, minimax: bool) -> None:
    """Have the loop step a `MinimaxModule`'s schedulers, which manual optimization leaves to the module."""
    trainer.fit_loop.epoch_loop.minimax = minimax
    if minimax:
        # Saving the state after the step is just what a resume needs.
        warnings.filterwarnings("ignore", "Using ModelCheckpoint with manual optimization and every_n_train_steps")


@contextmanager
def automatic_schedulers(trainer: Trainer) -> Iterator[None]:
    """Let Lightning read and step schedulers as it does in automatic optimization."""
    trainer.lightning_module.automatic_optimization = True
    try:
        yield
    finally:
        trainer.lightning_module.automatic_optimization = False


def batches_done(trainer: Trainer) -> int:
    return trainer.fit_loop.epoch_loop.batch_progress.total.processed


def batch_begun(trainer: Trainer) -> bool:
    """Whether a batch has been fetched but not yet trained on."""
    return trainer.fit_loop.epoch_loop.batch_progress.total.ready > batches_done(trainer)


def accumulating(trainer: Trainer) -> bool:
    return trainer.fit_loop._should_accumulate()


def logger_step(trainer: Trainer) -> int:
    return trainer.fit_loop.epoch_loop._batches_that_stepped


def load_training_data(trainer: Trainer) -> None:
    trainer.fit_loop.setup_data()


def forget_training_data(trainer: Trainer) -> None:
    trainer.fit_loop._combined_loader = None


# Events that follow a clock or a signal


def validation_overdue(trainer: Trainer) -> bool:
    interval = trainer._val_check_time_interval
    return interval is not None and time.monotonic() - trainer._last_val_time >= interval


def overdue_checkpoints(trainer: Trainer) -> list[int]:
    """The `ModelCheckpoint(train_time_interval=...)` callbacks that are due. Manual optimization never runs them."""
    return [
        index
        for index, callback in enumerate(trainer.callbacks)
        if isinstance(callback, ModelCheckpoint)
        and not trainer.lightning_module.automatic_optimization
        and callback._train_time_interval is not None
        and time.monotonic() - (callback._last_time_checked or 0) >= callback._train_time_interval.total_seconds()
    ]


def save_overdue_checkpoint(trainer: Trainer, index: int) -> None:
    callback: Any = trainer.callbacks[index]
    callback._last_time_checked = time.monotonic()
    candidates = callback._monitor_candidates(trainer)
    if not callback._should_skip_saving_checkpoint(trainer) and callback.monitor in (None, *candidates):
        callback._save_topk_checkpoint(trainer, candidates)
        callback._save_last_checkpoint(trainer, candidates)


class _DeferredSignals(_SignalConnector):
    """Lightning's handlers run collectives wherever the signal lands. These only leave a note."""

    def _sigterm_notifier_fn(self, signum: Any, _: Any) -> None:
        if self.trainer.state.fn == TrainerFn.FITTING:
            _strategy(self).run.watchdog.signals.add("terminate")
        else:
            self.received_sigterm = True

    def _slurm_sigusr_handler_fn(self, signum: Any, _: Any) -> None:
        if self.trainer.state.fn == TrainerFn.FITTING:
            _strategy(self).run.watchdog.signals.add("requeue")


def requeue(trainer: Trainer) -> None:
    """Save and ask SLURM to queue the job again, as Lightning's own handler does."""
    _SignalConnector._slurm_sigusr_handler_fn(trainer._signal_connector, signal.SIGUSR1, None)  # type: ignore[arg-type]


class _LeaderCheckpoints(_CheckpointConnector):
    def resume_start(self, checkpoint_path: Any = None, weights_only: bool | None = None) -> None:
        # Each process has resolved "last" on its own disk, and only the leader's holds the file.
        super().resume_start(_strategy(self).team.broadcast(checkpoint_path), weights_only)


# Evaluation


class Owned(NamedTuple):
    """An evaluation batch from one agent's private loader."""

    agent: int
    batch: Any


class SharedLoader:
    """An evaluation loader whose length and `limit` count all processes' batches, and that yields only its own.

    So Lightning takes the same decisions on every process, even on one that gets no batch.
    """

    limit: float = math.inf

    def record_indices(self, batches: list[list[int]]) -> None:
        """Tell `BasePredictionWriter` which samples are in each of this process's batches."""
        self.batch_sampler = _IndexBatchSamplerWrapper(SimpleNamespace())
        self.batch_sampler.seen_batch_indices = batches


def batch_sampler(loader: Any) -> Any:
    """A loader's batch sampler, without the wrapper that `predict` adds."""
    found = loader.batch_sampler
    return found._batch_sampler if isinstance(found, _IndexBatchSamplerWrapper) else found


def _share_limits(loop: Any) -> None:
    for loader, limit in zip(loop._combined_loader.flattened, loop.max_batches, strict=True):
        if isinstance(loader, SharedLoader):
            loader.limit = limit


@contextmanager
def _unwrapped(loop: Any, item: Any) -> Iterator[Any]:
    with _strategy(loop).evaluating_for(item.agent if isinstance(item, Owned) else None):
        yield item.batch if isinstance(item, Owned) else item


class _AgentPredictionLoop(_PredictionLoop):
    def reset(self) -> None:
        _share_limits(self)
        super().reset()

    def _predict_step(self, batch: Any, *args: Any) -> None:
        with _unwrapped(self, batch) as plain:
            super()._predict_step(plain, *args)


class _AgentEvaluationLoop(_EvaluationLoop):
    def run(self) -> Any:
        with _strategy(self).evaluating():
            return super().run()

    def reset(self) -> None:
        _share_limits(self)
        super().reset()

    def _evaluation_step(self, batch: Any, *args: Any) -> None:
        results: Any = self._results
        results.in_batch = True
        try:
            with _unwrapped(self, batch) as plain:
                super()._evaluation_step(plain, *args)
        finally:
            results.in_batch = False

    def _store_dataloader_outputs(self) -> None:
        """Processes pass from one loader to the next at different times, so all results wait for the end."""
        self.trainer._logger_connector.epoch_end_reached()

    def on_run_end(self) -> Any:
        results: Any = self._results
        results.merge(_strategy(self).team, self.trainer.lightning_module)
        several = self._is_sequential and self.num_dataloaders > 1
        for results.dataloader_idx in range(self.num_dataloaders) if several else [None]:
            super()._store_dataloader_outputs()
        self._has_run |= not self.trainer.sanity_checking
        if self._trainer_fn == TrainerFn.FITTING and not self.trainer.sanity_checking:
            self.trainer.fit_loop.epoch_loop.phase = "validated"
        return super().on_run_end()


class _MergedResults(_ResultCollection):
    """Reduces what evaluation batches log once, at the end, so that the processes need not take equally many."""

    in_batch = False

    def log(self, fx: str, name: str, value: Any, **options: Any) -> None:
        if self.in_batch:
            options.update(sync_dist=False)
            options.pop("sync_dist_fn", None), options.pop("sync_dist_group", None)
            suffix = (
                f".{self.dataloader_idx}" if options["add_dataloader_idx"] and self.dataloader_idx is not None else ""
            )
            if options["on_epoch"]:
                call = fx, name, options, self.dataloader_idx
                vars(self).setdefault("calls", {})[f"{fx}.{name}{suffix}"] = call
        super().log(fx, name, value, **options)

    def merge(self, team: Any, module: LightningModule) -> None:
        calls = vars(self).pop("calls", {})
        parts: dict[str, tuple[Any, list[Any]]] = {}
        for report in team.gather({key: (call, self._sums(key)) for key, call in calls.items()}):
            for key, (call, sums) in report.items():
                parts.setdefault(key, (call, []))[1].append(sums)
        for key, ((fx, name, options, self.dataloader_idx), sums) in parts.items():
            if key not in calls:
                attribute = options["metric_attribute"]
                value = module.get_submodule(attribute) if sums[0] is None else sums[0][0].to(module.device)
                super().log(fx, name, value, **{**options, "batch_size": 1})
            result = self[key]
            if result.is_tensor:
                values, meta = torch.stack([value for value, _ in sums]), result.meta
                combine = meta.reduce_fx if meta.is_max_reduction or meta.is_min_reduction else torch.sum
                result.value = combine(values).to(module.device)
                if meta.is_mean_reduction:
                    result.cumulated_batch_size = torch.tensor(sum(count for _, count in sums), device=module.device)
            result.compute()  # Here, so that torchmetrics' collectives come in one order on every process.

    def _sums(self, key: str) -> tuple[torch.Tensor, int] | None:
        result = self[key]
        return (result.value.cpu(), int(getattr(result, "cumulated_batch_size", 0))) if result.is_tensor else None


# Modules


class OpaqueBatch:
    """A training batch that holds several agents' batches, to which the batch hooks apply one by one."""


class ModuleBase(LightningModule):
    def _on_before_batch_transfer(self, batch: Any, dataloader_idx: int = 0) -> Any:
        return batch if isinstance(batch, OpaqueBatch) else super()._on_before_batch_transfer(batch, dataloader_idx)


def has_batch_hooks(trainer: Trainer) -> bool:
    owners = [trainer.lightning_module, *filter(None, [trainer.datamodule])]
    hooks = "on_before_batch_transfer", "transfer_batch_to_device", "on_after_batch_transfer"
    return any(is_overridden(hook, owner) for owner in owners for hook in hooks)


def transfer(trainer: Trainer, batch: Any) -> Any:
    """What the fit loop does to a batch between the loader and the step."""
    module = trainer.lightning_module
    batch = module._on_before_batch_transfer(trainer.precision_plugin.convert_input(batch))
    return module._apply_batch_transfer_handler(batch, device=trainer.strategy.root_device)


def attached_trainer(module: LightningModule) -> Trainer | None:
    return module._trainer


def has_hooks(layer: torch.nn.Module) -> bool:
    return bool(layer._forward_hooks or layer._forward_pre_hooks or layer._backward_hooks or layer._backward_pre_hooks)


def edit_count(tensor: torch.Tensor) -> int:
    return tensor._version


# Strategies and launchers


def replace_strategy(trainer: Trainer, strategy: Strategy) -> None:
    trainer._accelerator_connector.strategy = strategy


def wants_sync_batchnorm(strategy: Strategy) -> bool:
    return getattr(strategy, "_layer_sync", None) is not None


class LaunchingStrategy(DDPStrategy):
    def _configure_launcher(self) -> None:
        super()._configure_launcher()
        if self.world_size == 1:
            self._launcher = None  # A launcher would leave variables in the environment that mislead later Trainers.
        elif isinstance(self._launcher, _MultiProcessingLauncher):
            self._launcher.__class__ = _RelayingLauncher

    def _setup_model(self, model: Any) -> Any:
        return model

    def end_children_at_exit(self) -> None:
        """After an error, give the children time to report theirs, but leave none that hangs behind."""
        if isinstance(self._launcher, _SubprocessScriptLauncher):
            atexit.register(_end, self._launcher.procs, grace=5)


def _end(children: list[subprocess.Popen], grace: float) -> None:
    deadline = time.monotonic() + grace
    for child in children:
        with suppress(subprocess.TimeoutExpired):
            child.wait(max(0, deadline - time.monotonic()))
        child.kill()


class _RelayingLauncher(_MultiProcessingLauncher):
    """Passes a SIGTERM from the parent to the workers, and their clean stop back to the parent."""

    def launch(self, function: Callable, *args: Any, trainer: Trainer | None = None, **kwargs: Any) -> Any:
        previous = signal.getsignal(signal.SIGTERM)
        _SignalConnector._register_signal(signal.SIGTERM, lambda number, _: self.kill(number))
        try:
            result = super().launch(partial(_until_terminated, function), *args, trainer=trainer, **kwargs)
        finally:
            _SignalConnector._register_signal(signal.SIGTERM, previous or signal.SIG_DFL)
        if result is SIGTERMException:
            raise SIGTERMException
        return result


def _until_terminated(function: Callable, *args: Any, **kwargs: Any) -> Any:
    signal.signal(signal.SIGTERM, signal.SIG_DFL)  # A forked worker inherits the parent's handler.
    try:
        return function(*args, **kwargs)
    except SIGTERMException:
        return SIGTERMException
