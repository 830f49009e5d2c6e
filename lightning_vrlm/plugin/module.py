"""The module that users subclass."""

from collections.abc import Iterator
from typing import Any

import torch
from lightning.pytorch import LightningModule, Trainer
from lightning.pytorch.strategies import SingleDeviceStrategy
from lightning.pytorch.trainer.states import TrainerFn
from torch import Tensor
from typing_extensions import override

from lightning_vrlm.plugin import compat
from lightning_vrlm.plugin.agent_module import AgentModule, attached_trainer
from lightning_vrlm.plugin.agent_strategy import NO_AGENTS, AgentStrategy, SoloStrategy
from lightning_vrlm.plugin.compat.fitting import load_training_data
from lightning_vrlm.plugin.minimax_fit import MinimaxFit
from lightning_vrlm.privacy.releases import Release
from lightning_vrlm.rules import Fact, refusal
from lightning_vrlm.transport.placement import name_agents


class MinimaxModule(AgentModule):
    """A LightningModule for min over x, max over y of (1/m) Σ f_i(x, y) + g(x) − h(y).

    Define `objective`, and return a method such as `VRLM` from `configure_optimizers`, alone or with schedulers.
    Validation, test and prediction are written as usual, and see the agents' average.

    Attributes:
        agent: The agent i whose batch is at hand: in `objective`, the batch hooks, and evaluation on `PerAgent` data.
        num_agents: m.
        sample_indices: In `objective`, the batch's positions among all agents' samples, from 0 to N − 1. It is None
            for streams and custom samplers, whose batches can carry their own through `problems.Indexed`.
        sample_weights: In `objective`, behind a sampler that draws with known chances such as `WeightedRandomSampler`,
            the factors that undo them. The weighted batch mean times n_i then estimates the sum over all samples.
    """

    @property
    def shard_sizes(self) -> list[int]:
        """Every agent's number of training samples, n_i. Under privacy, it has noise."""
        trainer = attached_trainer(self)
        if self.known_shard_sizes is None and trainer is not None and trainer.training:
            load_training_data(trainer)
        if self.known_shard_sizes is None:
            raise RuntimeError("`shard_sizes` is known once `fit` has the training data.")
        if unknown := [agent for agent, size in enumerate(self.known_shard_sizes) if size is None]:
            raise ValueError(
                f"The number of samples of {name_agents(unknown)} is unknown. Give their data sets a `__len__`, "
                "give ready-made batches an integer `batch_size`, or write an objective that does without "
                "`shard_sizes`."
            )
        return self.known_shard_sizes  # type: ignore[return-value]

    def local_batches(self) -> Iterator[Any]:
        """One pass over the training data of this process's agents, with `agent` and `sample_indices` set.

        Where training has `sample_weights`, it gives each sample once.
        """
        if not (fit := self._require_fit()).gate.allows(Release.GRADIENTS):
            raise refusal(Fact.PRIVACY, Fact.LOCAL_BATCHES)
        return fit.local_batches()

    def consensus(self) -> dict[str, float]:
        """`consensus/primal` and `consensus/dual`, the squared Frobenius norms of the agents' deviations from their
        mean, and the `nonzero_fraction` of their primal iterates. A collective."""
        return self._require_fit().agents.consensus()

    @override
    @torch.compiler.disable  # Of a compiled module, the objective is compiled instead.
    def training_step(self, batch: Any, batch_idx: int) -> dict[str, Tensor]:
        return self._require_fit().step(batch)

    def _require_fit(self) -> MinimaxFit:
        fit = getattr(self.trainer.strategy, "current_fit", None)
        if fit is None or fit.module is not self:
            raise RuntimeError(NO_AGENTS)
        return fit

    @LightningModule.trainer.setter  # type: ignore[attr-defined]
    def trainer(self, trainer: Trainer | None) -> None:
        # Here and not in a hook, which a subclass could override without calling this class's.
        LightningModule.trainer.fset(self, trainer)  # type: ignore[attr-defined]
        if not isinstance(trainer, Trainer) or trainer.lightning_module is not self:
            return
        plain = trainer.strategy
        if type(plain) is SingleDeviceStrategy:
            solo = SoloStrategy(plain.root_device, plain.accelerator, plain.checkpoint_io, plain.precision_plugin)
            compat.replace_strategy(trainer, solo)
            solo.connect(self)
        elif not isinstance(plain, AgentStrategy) and trainer.state.fn == TrainerFn.FITTING:
            raise refusal(Fact.MINIMAX, Fact.OTHER_STRATEGY, name=type(plain).__name__)
