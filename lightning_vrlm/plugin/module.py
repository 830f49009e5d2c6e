"""`MinimaxModule`, the module that users subclass."""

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
    """A `LightningModule` for a minimax problem whose data is divided among m agents.

    ```text
    min over x, max over y of  (1/m) Σ f_i(x, y) + g(x) − h(y)
    ```

    Only agent i holds the data of f_i. A subclass defines two methods:

    - `objective(batch)` estimates f_i on one mini-batch. It takes the place of `training_step`.
    - `configure_optimizers()` returns one method, such as `AdaptiveVRLM(primal, dual)`, alone or with schedulers. Every
      trainable parameter belongs to exactly one of `primal` (x) and `dual` (y). The method gets g and h as proximal
      operators.

    Train it with a `GossipStrategy`, or as one agent with a plain Trainer on one device. Validation, test and
    prediction are written as usual, and see the agents' average. After `fit` the module holds that average.

    Attributes:
        agent (int): The number i of the agent whose batch is at hand, from 0. It is set in `objective`, in the batch
            transfer hooks, and in evaluation on `PerAgent` data.
        num_agents (int): The number m of agents, over all processes.
        sample_indices (Tensor | None): In `objective`, the positions of the batch's examples among all agents' N
            examples, from 0 to N − 1, on the module's device. It is None behind a stream or a custom sampler, whose
            batches can carry their own indices through `problems.Indexed`.
        sample_weights (Tensor | None): In `objective`, behind a sampler that draws with known probabilities such as
            `WeightedRandomSampler`, a factor for each example that undoes them. The batch mean of the weighted losses,
            times n_i, then estimates their sum over the agent's examples. Otherwise it is None.
    """

    @property
    def shard_sizes(self) -> list[int]:
        """Every agent's number of training examples, n_i. Under differential privacy the numbers have noise.

        It is known once `fit` has the training data. Reading it raises a `ValueError` if some agent's data has no known
        length.
        """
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
        """Iterate once over the training data of this process's agents, for instance to count classes.

        It is available from `prepare_objective` on, and is refused under differential privacy. `agent` and
        `sample_indices` are set for each batch. Behind a sampler with known probabilities, it gives each example once.
        To add up a result over the processes, use `self.trainer.strategy.team.total`.
        """
        fit = self._require_fit()
        if not fit.gate.allows(Release.GRADIENTS):
            raise refusal(Fact.PRIVACY, Fact.LOCAL_BATCHES)
        return fit.local_batches()

    def consensus(self) -> dict[str, float]:
        """Measure how far the agents are from agreeing. Call it on every process.

        Returns:
            A dict with three keys. `consensus/primal` and `consensus/dual` are the squared Frobenius norms of the
                agents' deviations from their mean. `nonzero_fraction` is the share of non-zero entries in their primal
                iterates.
        """
        return self._require_fit().agents.consensus()

    @override
    @torch.compiler.disable  # Of a compiled module, the objective is compiled instead.
    def training_step(self, batch: Any, batch_idx: int) -> dict[str, Tensor]:
        """Take one step of the method for all of this process's agents. Define `objective` instead of this method."""
        return self._require_fit().step(batch)

    def _require_fit(self) -> MinimaxFit:
        fit = getattr(self.trainer.strategy, "current_fit", None)
        if fit is None or fit.module is not self:
            raise RuntimeError(NO_AGENTS)
        return fit

    @LightningModule.trainer.setter  # type: ignore[attr-defined]
    def trainer(self, trainer: Trainer | None) -> None:
        # A plain Trainer's strategy is replaced here, since a subclass could override a hook without calling `super()`.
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
