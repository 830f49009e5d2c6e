"""Deciding, step by step, whether BatchNorm is pooled over the agents, left to each agent, or frozen.

Pooled layers normalise by all agents' batches together (`agents/pooling.py`). Pooling is needed

- for a `MinimaxModule` under `AdaptiveVRLM` with no whole passes, if the data is `PerAgent` or a batch has under 32
  examples;
- for an ordinary module, if the data is `PerAgent`.

It takes two collectives for each layer in each step. So it is off with compression, local steps or lost links, which
stand for a slow network, and with `pool_batch_norm=False`. It is also off on over 32 agents and for a compiled module.
Otherwise the first step shows whether all agents run the same layers in the same order, as pooling needs.

Without pooling, the agents compare their running statistics at steps 20 and 50 and at every hundredth. If those show
heterogeneous data, they are merged and frozen (`agents/batch_norm.py`). A layer without running statistics can be
neither pooled nor frozen, so there heterogeneous data is refused (`agents/batch_statistics.py`).
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext

from lightning.pytorch import Trainer

from lightning_vrlm.agents.base import Agents
from lightning_vrlm.agents.batch_norm import review_due
from lightning_vrlm.agents.batch_statistics import BatchStatistics
from lightning_vrlm.data.per_agent import PerAgent
from lightning_vrlm.optim import AdaptiveVRLM, Method
from lightning_vrlm.plugin.compat import fitting
from lightning_vrlm.plugin.fit_data import FitData
from lightning_vrlm.plugin.options import StepOptions

_MOST_POOLED = 32  # agents. A process holds all its agents' activations at once, and has a thread for each.
_ENOUGH_TO_NORMALISE = 32  # examples in a batch. The statistics of a smaller one are too noisy.


class Normalization:
    """Pools BatchNorm if that is needed and possible, and otherwise freezes it once the data proves heterogeneous."""

    def __init__(
        self, trainer: Trainer, agents: Agents, data: FitData, options: StepOptions, present_agent: Callable[[], int]
    ) -> None:
        self._trainer, self._agents, self._data, self._options = trainer, agents, data, options
        self._untracked = BatchStatistics(agents.module, agents.team, present_agent)

    @contextmanager
    def around_step(self) -> Iterator[None]:
        agents, norms = self._agents, self._agents.batch_norms
        step, batch_sizes = fitting.batches_done(self._trainer), self._data.first.batch_sizes
        # `pooled` is None until a step has decided it, and False is final.
        if norms.pooled is not False and not (norms.layers and self._may_pool() and self._needs_pooling()):
            norms.pooled = False
        if norms.layers and not (norms.frozen or norms.pooled) and review_due(step):
            norms.review(agents.rows(), agents.sizes, batch_sizes)
        watched = self._untracked.watches(step)
        agents.one_at_a_time = watched
        with norms.applied(), self._untracked.watching(step, agents.sizes, batch_sizes) if watched else nullcontext():
            yield

    def _needs_pooling(self) -> bool:
        data = self._data.first
        optimizer = self._trainer.optimizers[0] if self._trainer.optimizers else None
        if not isinstance(optimizer, Method):  # On random shards, an ordinary module normalises as under DDP.
            return isinstance(data.source, PerAgent)
        # The paper's methods stay as printed, and in a whole pass the agents have unequal numbers of batches.
        if not isinstance(optimizer, AdaptiveVRLM) or not getattr(optimizer.estimator, "initial_batches", None):
            return False
        return not data.shared or min(data.batch_sizes) < _ENOUGH_TO_NORMALISE

    def _may_pool(self) -> bool:
        agents, module, links = self._agents, self._trainer.lightning_module, self._agents.gossip.options
        slow = links.saves_messages or links.link_loss > 0
        compiled = fitting.compiler(module) is not None or fitting.has_compiled_layers(module)
        few = agents.team.placement.agents <= _MOST_POOLED
        return self._options.pool_batch_norm and few and not (slow or compiled or agents.batch_norms.frozen)
