"""The module that users subclass."""

from collections.abc import Iterator, Mapping
from typing import Any

from lightning.pytorch import LightningModule, Trainer
from lightning.pytorch.strategies import SingleDeviceStrategy
from lightning.pytorch.trainer.states import TrainerFn
from torch import Tensor
from typing_extensions import override

from lightning_vrlm.network.placement import name_agents
from lightning_vrlm.plugin import compat
from lightning_vrlm.plugin.agents.minimax import MinimaxAgents
from lightning_vrlm.plugin.agents.oracle import StackedGradient
from lightning_vrlm.plugin.data.batches import Draw
from lightning_vrlm.plugin.hosting import HostedModule, HostingStrategy, SoloStrategy


class MinimaxModule(HostedModule):
    """A LightningModule for min over x, max over y of (1/m) Σ f_i(x, y) + g(x) − h(y).

    Define `objective`, and return a method such as `VRLM` from `configure_optimizers`, alone or with schedulers.
    Validation, test and prediction are written as usual, and see the agents' average.

    Attributes:
        agent: The agent i whose batch is at hand: in `objective`, the batch hooks, and evaluation on `PerAgent` data.
        num_agents: m.
        sample_indices: In `objective`, the batch's positions among all agents' samples, from 0 to N − 1. It is None
            for streams and custom samplers, whose batches can carry their own through `problems.Indexed`.
    """

    def __init__(self) -> None:
        super().__init__()
        self.automatic_optimization = False
        self.sample_indices: Tensor | None = None
        self.log_options: dict[str, dict[str, Any]] = {}
        self._logged: dict[str, Any] | None = None

    def objective(self, batch: Any) -> Tensor | Mapping[str, Any]:
        """Agent `self.agent`'s unbiased estimate of f_i on one mini-batch, without g and h.

        Return a scalar, or a dict with the key `"objective"` and further scalars, which are logged as `train/<key>`.
        It runs several times a step, at different iterates, so it must have no side effects.
        """
        raise NotImplementedError(f"{type(self).__name__} must define `objective(self, batch)`.")

    def prepare_objective(self) -> None:
        """A hook on every process before the first step, when `shard_sizes` and `local_batches` are available."""

    @property
    def shard_sizes(self) -> list[int]:
        """Every agent's number of training samples, n_i."""
        trainer = compat.attached_trainer(self)
        if self.known_shard_sizes is None and trainer is not None and trainer.training:
            compat.load_training_data(trainer)
        if self.known_shard_sizes is None:
            raise RuntimeError("`shard_sizes` is known once `fit` has the training data.")
        if unknown := [agent for agent, size in enumerate(self.known_shard_sizes) if size is None]:
            raise ValueError(
                f"The number of samples of {name_agents(unknown)} is unknown. Give their data sets a `__len__`, "
                "or write an objective that does without `shard_sizes`."
            )
        return self.known_shard_sizes  # type: ignore[return-value]

    def local_batches(self) -> Iterator[Any]:
        """One pass over the training data of this process's agents, with `agent` and `sample_indices` set."""
        agents = self.hosted_agents
        for agent in agents.team.placement.local:
            for draw in agents.isolated_sweep(agent):
                self.agent, self.sample_indices = agent, draw.indices
                yield draw.batch

    def consensus(self) -> dict[str, float]:
        """`consensus/primal` and `consensus/dual`, the squared Frobenius norms of the agents' deviations from their
        mean, and the `nonzero_fraction` of their primal iterates. A collective."""
        return self.hosted_agents.consensus()

    # What follows connects the module to its strategy, and is not part of the API.

    def find_agents(self) -> MinimaxAgents | None:
        run = getattr(self.trainer.strategy, "run", None)
        return run.agents if run and run.agents.module is self else None

    @property
    def hosted_agents(self) -> MinimaxAgents:
        if (agents := self.find_agents()) is None:
            raise RuntimeError("The agents exist only in the processes that train, from the start of `fit`.")
        return agents

    def stacked_gradient(self) -> StackedGradient | None:
        return None

    def evaluate_objective(self, agent: int, draw: Draw) -> tuple[Any, dict[str, Any]]:
        """What `objective` returns, and what it passes to `self.log`."""
        logged: dict[str, Any] = {}
        # Past `nn.Module.__setattr__`, which is slow for a path that runs twice per agent and step.
        vars(self).update(agent=agent, sample_indices=draw.indices, _logged=logged)
        try:
            return self.objective(draw.batch), logged
        finally:
            vars(self)["_logged"] = None

    @override
    def log(self, name: str, value: Any, prog_bar: bool = False, *args: Any, **options: Any) -> None:
        """As in Lightning. Within `objective` it counts once a step, at the current iterate, averaged over agents."""
        if self._logged is None:
            return super().log(name, value, prog_bar, *args, **options)
        self._logged[name], self.log_options[name] = value, {**options, "prog_bar": prog_bar}

    @override
    def training_step(self, batch: Any, batch_idx: int) -> dict[str, Tensor]:
        optimizer: Any = self.optimizers()
        return self.hosted_agents.train(batch, optimizer.step)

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
        elif not isinstance(plain, HostingStrategy) and trainer.state.fn == TrainerFn.FITTING:
            raise ValueError(
                f"A MinimaxModule cannot train under {type(plain).__name__}, since its agents keep different "
                "iterates. Pass `strategy=GossipStrategy(...)` to the Trainer, or use one device."
            )
