"""The task on the sites' tables."""

from functools import lru_cache
from typing import Self

import torch
from torch import Tensor
from typing_extensions import override

from lightning_vrlm.runs.config import Settings
from lightning_vrlm.runs.folder import ENCODING
from lightning_vrlm.runs.tasks.problem import ProblemTask, data_options
from lightning_vrlm.tables.splits import TableSplits, load

_load = lru_cache(maxsize=1)(load)  # The jobs of a sweep share one copy.


class TableTask(ProblemTask[TableSplits]):
    evaluation_batch = 10_000

    @classmethod
    def load(cls, settings: Settings) -> Self:
        return cls(settings, _load(**data_options(settings)))

    @override
    def complete(self, options: Settings) -> int:
        classes, encoding = self.splits.classes, self.splits.encoding
        options["class_names"] = classes
        if options["_target_"].endswith(".FairClassification"):
            if not classes:
                raise ValueError("The target has no classes to be fair to. Choose another `problem`.")
            return len(classes)
        options.update(group=2, group_names=encoding.groups)
        if not classes:
            options.update(loss=torch.nn.MSELoss(reduction="none"), target_scale=encoding.target.deviation)
        return len(encoding.groups)

    @override
    def shards(self, agents: int) -> list[Tensor]:
        if self.list_sites():
            return list(self.splits.rows("train").values())
        if self.settings["partition"]["name"] != "iid" and not self.splits.classes:
            raise ValueError("A regression has no labels to split by. Choose `partition=by_site` or `iid`.")
        return super().shards(agents)

    @override
    def list_sites(self) -> list[str] | None:
        return list(self.splits.sizes["train"]) if self.settings["partition"]["name"] == "by_site" else None

    @override
    def export_files(self) -> dict[str, str]:
        return {ENCODING: self.splits.encoding.to_json()}
