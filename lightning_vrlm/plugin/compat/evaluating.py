"""The loops of validation, test and prediction, on processes that take different numbers of batches."""

import copy
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any, cast

from lightning.pytorch import Trainer
from lightning.pytorch.loops import _EvaluationLoop, _PredictionLoop
from lightning.pytorch.trainer.states import TrainerFn

from lightning_vrlm.data.draws import length
from lightning_vrlm.data.evaluation import DealtBatches, Owned, PerAgentBatches, SharedLoader
from lightning_vrlm.plugin.compat.fitting import show_given_loaders
from lightning_vrlm.plugin.compat.metrics import MergedResults, deferred
from lightning_vrlm.plugin.metric_states import pad_list_states
from lightning_vrlm.rules import Fact, refusal


def adapt(trainer: Trainer) -> None:
    trainer.predict_loop.__class__ = _AgentPredictionLoop
    for loop in (trainer.fit_loop.epoch_loop.val_loop, trainer.validate_loop, trainer.test_loop):
        loop.__class__, loop._results.__class__ = _AgentEvaluationLoop, MergedResults


def as_given(loader: Any) -> Any:
    """Return a loader without the wrapper that `predict` puts around its batch sampler."""
    if (inner := getattr(getattr(loader, "batch_sampler", None), "_batch_sampler", None)) is not None:
        loader = copy.copy(loader)
        vars(loader)["batch_sampler"] = inner
    return loader


def _share_limits(loop: Any) -> None:
    """Tell the strategy's loaders the loop's limits on batches, and the mode in which they are combined.

    The members of a `CombinedLoader` that run side by side must deal the same batch to the same process.
    """
    loaders, mode = loop._combined_loader.flattened, loop._combined_loader._mode
    placement = loop.trainer.strategy.members.placement
    if mode != "sequential" and placement.agents > placement.processes and PerAgentBatches in map(type, loaders):
        raise refusal(Fact.AGENTS_SHARE_A_PROCESS, Fact.COMBINED_PER_AGENT)
    longest = max(loop.max_batches, default=0)
    for loader, limit in zip(loaders, loop.max_batches, strict=True):
        if isinstance(loader, SharedLoader):
            loader.limit = longest if mode.startswith("max_size") else limit
        if isinstance(loader, PerAgentBatches):
            loader.marked = mode == "sequential"
        if isinstance(loader, DealtBatches) and mode == "max_size_cycle":
            loader.cycle_to = max(length(each) or placement.processes for each in loaders)


@contextmanager
def _unwrapped(loop: Any, item: Any) -> Iterator[Any]:
    """Yield the plain batch, with the module set up for the agent that the batch belongs to, if any."""
    strategy, agent = loop.trainer.strategy, None
    if isinstance(item, Owned):
        agent, item = item
    elif any(isinstance(each, PerAgentBatches) and not each.marked for each in loop._combined_loader.flattened):
        agent = strategy.team.placement.rank
    with strategy.evaluating_for(agent):
        yield item


class _AgentPredictionLoop(_PredictionLoop):
    """Predicts on this process's share of the batches, each with its own agent's personal parameters."""

    def setup_data(self) -> None:
        super().setup_data()
        show_given_loaders(self)

    def reset(self) -> None:
        _share_limits(self)
        super().reset()

    def _get_batch_indices(self, dataloader: object) -> list[list[int]]:
        return dataloader.indices if isinstance(dataloader, DealtBatches) else super()._get_batch_indices(dataloader)

    def _predict_step(self, batch: Any, *args: Any) -> None:
        with _unwrapped(self, batch) as plain:
            super()._predict_step(plain, *args)


class _AgentEvaluationLoop(_EvaluationLoop):
    """Evaluates the agents' average, and reduces what was logged once, at the end."""

    def run(self) -> Any:
        with self.trainer.strategy.evaluating():
            return super().run()

    def setup_data(self) -> None:
        super().setup_data()
        show_given_loaders(self)

    def reset(self) -> None:
        _share_limits(self)
        super().reset()

    def _evaluation_step(self, batch: Any, *args: Any) -> None:
        with deferred(self.trainer), _unwrapped(self, batch) as plain:
            super()._evaluation_step(plain, *args)

    def _store_dataloader_outputs(self) -> None:
        """Store nothing yet. The processes change loaders at different times, so all results wait for the end."""
        self.trainer._logger_connector.epoch_end_reached()

    def on_run_end(self) -> Any:
        results = cast("MergedResults", self._results)
        pad_list_states(self.trainer.lightning_module, self.trainer.strategy.gate.team_for_metrics())
        results.merge(self.trainer.strategy.gate.team_for_metrics(), self.trainer.lightning_module)
        several = self._is_sequential and self.num_dataloaders > 1
        indices: Iterable[int | None] = range(self.num_dataloaders) if several else [None]
        for index in indices:
            results.dataloader_idx = index
            super()._store_dataloader_outputs()
        self._has_run |= not self.trainer.sanity_checking
        if self._trainer_fn == TrainerFn.FITTING and not self.trainer.sanity_checking:
            self.trainer.fit_loop.epoch_loop.phase = "validated"
        self.trainer.strategy.after_evaluation_steps()
        return super().on_run_end()
