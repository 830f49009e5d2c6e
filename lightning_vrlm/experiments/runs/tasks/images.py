"""The task on the paper's images, or on a folder of them."""

from functools import lru_cache
from typing import Self

from torch import Tensor
from typing_extensions import override

from lightning_vrlm.experiments import datasets
from lightning_vrlm.experiments.runs.config import Settings
from lightning_vrlm.experiments.runs.tasks.problem import ProblemTask, data_options
from lightning_vrlm.rules import Fact, refusal

_load = lru_cache(maxsize=1)(datasets.load)  # The jobs of a sweep share one copy.


class ImageTask(ProblemTask[datasets.Splits]):
    """A classifier of images, whose groups are the classes."""

    @classmethod
    def load(cls, settings: Settings) -> Self:
        return cls(settings, _load(settings["data"]["name"], **data_options(settings)))

    @override
    def complete(self, options: Settings) -> int:
        if options["_target_"].endswith(".GroupDRO"):
            options.setdefault("group", "label")
        return len(self.splits.classes)

    @override
    def shards(self, agents: int) -> list[Tensor]:
        if self.settings["partition"]["name"] == "by_site":
            raise refusal(Fact.IMAGES, Fact.BY_SITE)
        return super().shards(agents)
