"""The base of the problems that weight groups or examples, which adds the paper's diagnostics to their objective."""

from typing import cast

from typing_extensions import override

from lightning_vrlm.plugin.agent_strategy import AgentStrategy, gate_of
from lightning_vrlm.privacy.releases import Release
from lightning_vrlm.problems import diagnostics
from lightning_vrlm.problems.weighted import WeightedLoss


class Reweighting(WeightedLoss):
    """A `WeightedLoss` that reports the paper's measures.

    Attributes:
        diagnose: Whether each validation also logs `diagnostics()`, which reads all training data twice.
    """

    diagnose = True

    @property
    def diagnoses(self) -> bool:
        """Whether the diagnostics are wanted, and may be computed."""
        return self.diagnose and gate_of(self).allows(Release.TRAINING_LOSS)

    def diagnostics(self) -> dict[str, float]:
        """Compute the paper's measures on the training data. Call it on every process, during or after `fit`.

        It takes two passes over the data, a mini-batch at a time. Below, x̄ is the agents' average, `y*` is the best
        response to it, and X⊥ and Y⊥ are the agents' deviations from their mean. The result has these keys:

        - `train/loss`: the mean loss at x̄.
        - `train/primal_objective`: `f(x̄, y*) + g(x̄)`.
        - `stationarity`: `‖x̄ − prox_g(x̄ − ∇x f(x̄, y*))‖² + ‖X⊥‖² + ‖Y⊥‖²`.
        - `consensus/primal` and `consensus/dual`: ‖X⊥‖² and ‖Y⊥‖², as squared Frobenius norms.
        - `nonzero_fraction`: the share of non-zero entries in the agents' own primal iterates.
        - `dual/class_weight/<c>` and `dual/group_weight/<g>`: the part of the average y that falls on each class or
          group.
        """
        with cast("AgentStrategy", self.trainer.strategy).averaged():
            return diagnostics.measure(self, self.names)

    @override
    def on_validation_epoch_end(self) -> None:
        super().on_validation_epoch_end()
        if (
            self.diagnoses
            and getattr(self.trainer.strategy, "agents_started", False)
            and not self.trainer.sanity_checking
        ):
            try:
                self._log_agreed(self.diagnostics())
            except (RuntimeError, AssertionError) as error:
                error.add_note("If the model has no gradients in evaluation mode, set `problem.diagnose = False`.")
                raise
