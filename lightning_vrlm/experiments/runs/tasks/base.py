"""What a job asks of a task, beyond its module, loaders and callbacks."""

from collections.abc import Mapping
from typing import Any

from lightning.pytorch import LightningModule

from lightning_vrlm.task import Loaders, Task


class RecipeTask(Task):
    """A task as a job sees it. The built-in ones know their data, and so can describe, check and analyse it."""

    def list_sites(self) -> list[str] | None:
        """The agents' names, if the data fixes them."""
        return None

    def list_classes(self) -> list[str]:
        return []

    def pool_evaluation(self) -> Loaders:
        """Validation and test loaders that belong to no agent, and that the processes share out."""
        return {}

    def describe_data(self) -> list[str]:
        """Lines that tell the user what was read."""
        return []

    def fingerprint_data(self) -> dict[str, Any] | None:
        """What a resume compares with its checkpoint's, to notice other data."""
        return None

    def export_files(self) -> dict[str, str]:
        """The names and texts of further files for the run folder."""
        return {}

    def refine(self, module: LightningModule) -> bool:
        """After the last step, improve the module's average, and say whether it has changed. A collective."""
        return False

    def analyse(self, module: LightningModule) -> tuple[dict[str, float], dict[str, str]]:
        """Further metrics of the final model, and further files' names and texts. A collective."""
        return {}, {}

    def list_references(self) -> dict[str, float]:
        """Scores that need no training, for the summary."""
        return {}

    def describe_result(self, summary: Mapping[str, Any]) -> list[str]:
        """Lines with which the closing table begins."""
        return []

    def name_group(self, group: str) -> str:
        """The name that the closing table shows for a group of the metrics' keys."""
        return group

    def find_blow_up(self, summary: Mapping[str, Any]) -> str | None:
        """An error message, if the final metrics show that a run with finite values has diverged."""
        return None
