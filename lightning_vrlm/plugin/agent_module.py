"""The base class of `MinimaxModule`, with the hooks and attributes that a fit uses.

It stands apart from `module.py`, which imports the fit, so that the imports form no circle.
"""

import inspect
from collections.abc import Callable, Mapping
from typing import Any

from lightning.pytorch import LightningModule, Trainer
from torch import Tensor
from typing_extensions import override

from lightning_vrlm.agents.noisy import RowObjective
from lightning_vrlm.data.draws import Draw
from lightning_vrlm.plugin.compat.fitting import ManyAgentModule
from lightning_vrlm.rules import Facts

_LOG_ARGUMENTS = list(inspect.signature(LightningModule.log).parameters)[4:]  # those after `prog_bar`


class AgentModule(ManyAgentModule):
    """What a fit calls and sets on a `MinimaxModule`, whose docstring describes the public attributes.

    Attributes:
        batch_is_private: Whether the present evaluation batch comes from one agent's `PerAgent` loader.
        checks_own_constraints: Whether the module replaces the usual check of the constraints at the end of a fit.
        broken_constraint: The message of the `ConstraintError` that such a module wants raised after
            `finish_objective`, or None.
        known_shard_sizes: Every agent's number of examples, once the training data is loaded. An entry is None where
            that number is unknown.
    """

    num_agents: int = 1
    batch_is_private: bool = False
    checks_own_constraints: bool = False
    broken_constraint: str | None = None
    known_shard_sizes: list[int | None] | None = None

    def __init__(self) -> None:
        super().__init__()
        self.automatic_optimization = False
        self.agent: int = 0
        self.sample_indices: Tensor | None = None
        self.sample_weights: Tensor | None = None
        self._logged: dict[str, tuple[Any, dict[str, Any]]] | None = None

    def objective(self, batch: Any) -> Tensor | Mapping[str, Any]:
        """Return an unbiased estimate of f_i on one mini-batch, where i is `self.agent`. You define this method.

        Leave out g and h, which the method gets as proximal operators. The objective runs several times a step, at
        different iterates, so it must have no side effects. Both gradients of a variance-reduced step see the same
        batch and the same random draws.

        Agents count equally. To weight them by size, multiply by `m * n[self.agent] / sum(n)`, where `m` is
        `self.num_agents` and `n` is `self.shard_sizes`.

        Args:
            batch: One agent's mini-batch, on the module's device.

        Returns:
            A scalar, or a dict with the key `"objective"`. The dict's other scalars are logged as `train/<key>`, from
                the current iterate and averaged over the agents.
        """
        raise NotImplementedError(f"{type(self).__name__} must define `objective(self, batch)`.")

    def prepare_objective(self) -> None:
        """Override this hook to set up what the objective needs, such as the number of examples in each class.

        It runs on every process before the first step. `shard_sizes` and `local_batches` are available from then on.
        """

    def refresh_objective(self) -> None:
        """Override this hook to recompute what depends on the training data.

        It runs on every process, before the next step, whenever the data has been reloaded or has changed its size.
        """

    def finish_objective(self) -> None:
        """Override this hook to act once training is over.

        It runs on every process after the last step, also of a run that stops early, and before the module gets the
        agents' final average.
        """

    def shared_settings(self) -> dict[str, Any]:
        """Override this hook to name the numbers or strings that define your problem, such as `{"mu": self.mu}`.

        Processes that differ in one of them raise an error before the first step. A resumed run that differs from its
        checkpoint warns, and goes on from the saved weights.
        """
        return {}

    def facts_for_rules(self) -> Facts:
        """Return the facts about a ready problem that decide which options it is refused with. Internal."""
        return {}

    def row_objective(self) -> RowObjective | None:
        """Return what differential privacy clips for each example, or None for `objective` as a whole. Internal.

        It is called in each step of a run with a privacy budget.
        """
        return None

    def evaluate_objective(
        self, objective: Callable, agent: Any, draw: Draw
    ) -> tuple[Any, dict[str, tuple[Any, dict[str, Any]]]]:
        """Call `objective` on one agent's batch. Internal.

        Returns its result, and the value and options of each name that it has passed to `self.log`.
        """
        logged: dict[str, tuple[Any, dict[str, Any]]] = {}
        self.set_batch(agent, draw.indices, draw.weights, logged)
        try:
            return objective(draw.batch), logged
        finally:
            self.set_batch(agent, draw.indices, draw.weights)

    def set_batch(
        self, agent: Any, indices: Tensor | None = None, weights: Tensor | None = None, logged: Any = None
    ) -> None:
        """Set the attributes that describe the present batch. Internal.

        This bypasses `nn.Module.__setattr__`, which is too slow to call for every gradient.
        """
        vars(self).update(agent=agent, sample_indices=indices, sample_weights=weights, _logged=logged)

    @override
    def log(self, name: str, value: Any, prog_bar: bool = False, *args: Any, **options: Any) -> None:
        """Log a value, with the arguments of `LightningModule.log`.

        Within `objective`, the value counts once a step, at the current iterate, and is reduced over the agents that
        logged it. `reduce_fx` and `batch_size` then apply across agents as well as steps, and `sync_dist` is implied.
        """
        if self._logged is None:
            return super().log(name, value, prog_bar, *args, **options)
        self._logged[name] = value, {**dict(zip(_LOG_ARGUMENTS, args, strict=False)), **options, "prog_bar": prog_bar}


def attached_trainer(module: LightningModule | None) -> Trainer | None:
    """Return the module's Trainer, or None where `module.trainer` would raise."""
    try:
        return None if module is None else module.trainer
    except RuntimeError:
        return None
