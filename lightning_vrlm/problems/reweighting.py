"""The weighted problems' quick gradients and the paper's diagnostics."""

from typing import cast

from typing_extensions import override

from lightning_vrlm.plugin.agent_strategy import AgentStrategy
from lightning_vrlm.problems import diagnostics
from lightning_vrlm.problems.supervised import private_run
from lightning_vrlm.problems.weighted import WeightedLoss


class Reweighting(WeightedLoss):
    """A `WeightedLoss` that reports the paper's measures.

    Attributes:
        diagnose: Whether each validation also logs `diagnostics()`, which reads all training data twice.
        measures_stationarity: Whether they include `stationarity`, for which each process shares its full gradient.
    """

    diagnose = measures_stationarity = True

    def diagnostics(self) -> dict[str, float]:
        """The paper's measures of the agents' average on the training data. A collective, during or after `fit`."""
        with cast("AgentStrategy", self.trainer.strategy).averaged():
            return diagnostics.measure(self, self.names, self.measures_stationarity)

    @override
    def on_validation_epoch_end(self) -> None:
        super().on_validation_epoch_end()
        if (
            self.diagnose
            and not private_run(self)
            and getattr(self.trainer.strategy, "agents_started", False)
            and not self.trainer.sanity_checking
        ):
            try:
                self._log_agreed(self.diagnostics())
            except (RuntimeError, AssertionError) as error:
                error.add_note("If the model has no gradients in evaluation mode, set `problem.diagnose = False`.")
                raise
