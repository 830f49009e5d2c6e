"""The part of `MinimaxModule` that the strategy calls."""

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

_LOG_ARGUMENTS = list(inspect.signature(LightningModule.log).parameters)[4:]


class AgentModule(ManyAgentModule):
    """`MinimaxModule` documents the attributes."""

    num_agents: int = 1
    batch_is_private: bool = False
    checks_own_constraints: bool = False
    broken_constraint: str | None = None  # what such a module has to tell the user after `finish_objective`
    known_shard_sizes: list[int | None] | None = None

    def __init__(self) -> None:
        super().__init__()
        self.automatic_optimization = False
        self.agent: int = 0
        self.sample_indices: Tensor | None = None
        self.sample_weights: Tensor | None = None
        self._logged: dict[str, tuple[Any, dict[str, Any]]] | None = None

    def objective(self, batch: Any) -> Tensor | Mapping[str, Any]:
        """Agent `self.agent`'s unbiased estimate of f_i on one mini-batch, without g and h.

        Return a scalar, or a dict with the key `"objective"` and further scalars, which are logged as `train/<key>`.
        It runs several times a step, at different iterates, so it must have no side effects.
        """
        raise NotImplementedError(f"{type(self).__name__} must define `objective(self, batch)`.")

    def prepare_objective(self) -> None:
        """A hook on every process before the first step, when `shard_sizes` and `local_batches` are available."""

    def refresh_objective(self) -> None:
        """A hook on every process once the training data has been reloaded or resized, to redo what depends on it."""

    def finish_objective(self) -> None:
        """A hook on every process after the last step, however the run came to stop, and before the final average."""

    def shared_settings(self) -> dict[str, Any]:
        """Named numbers or strings that all processes must have in common, and that a resume should keep."""
        return {}

    def facts_for_rules(self) -> Facts:
        """A hook for a ready problem, which knows what it does not go together with."""
        return {}

    def row_objective(self) -> RowObjective | None:
        """A hook in each private step, for a module that knows better than to clip `objective` as a whole."""
        return None

    def evaluate_objective(
        self, objective: Callable, agent: Any, draw: Draw
    ) -> tuple[Any, dict[str, tuple[Any, dict[str, Any]]]]:
        """What `objective` returns, and each name that it passes to `self.log` with its value and options."""
        logged: dict[str, tuple[Any, dict[str, Any]]] = {}
        self.set_batch(agent, draw.indices, draw.weights, logged)
        try:
            return objective(draw.batch), logged
        finally:
            self.set_batch(agent, draw.indices, draw.weights)

    def set_batch(
        self, agent: Any, indices: Tensor | None = None, weights: Tensor | None = None, logged: Any = None
    ) -> None:
        """Say whose batch is at hand. It bypasses `nn.Module.__setattr__`, which is too slow for every gradient."""
        vars(self).update(agent=agent, sample_indices=indices, sample_weights=weights, _logged=logged)

    @override
    def log(self, name: str, value: Any, prog_bar: bool = False, *args: Any, **options: Any) -> None:
        """As in Lightning. Within `objective` it counts once a step, at the current iterate, reduced over agents."""
        if self._logged is None:
            return super().log(name, value, prog_bar, *args, **options)
        self._logged[name] = value, {**dict(zip(_LOG_ARGUMENTS, args, strict=False)), **options, "prog_bar": prog_bar}


def attached_trainer(module: LightningModule | None) -> Trainer | None:
    try:
        return None if module is None else module.trainer
    except RuntimeError:
        return None
