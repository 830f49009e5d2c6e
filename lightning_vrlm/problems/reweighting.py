"""The weighted problems' quick gradients and the paper's diagnostics."""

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
        """The paper's measures of the agents' average on the training data. A collective, during or after `fit`."""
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
