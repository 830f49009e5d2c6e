"""An ordinary module on shards split by label. The reference is its own optimizer on the pooled rows, as under DDP."""

from typing import Any

import lightning as L
import torch
import torch.nn.functional as F
from torch import Tensor

from benchmarks.defaults import central, data
from benchmarks.defaults.games import network
from benchmarks.defaults.robust import ACCURACY
from benchmarks.defaults.workload import Rows, Scores, Workload, percent


class Classifier(L.LightningModule):
    def __init__(self) -> None:
        super().__init__()
        self.net = network(64, 32, 10)

    def training_step(self, batch: Rows) -> Tensor:
        return F.cross_entropy(self.net(batch[0].flatten(1)), batch[1])

    def adamw(self) -> torch.optim.AdamW:
        return torch.optim.AdamW(self.parameters(), 1e-2)

    def configure_optimizers(self) -> Any:
        cosine = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer := self.adamw(), self.trainer.max_steps)
        return [optimizer], [{"scheduler": cosine, "interval": "step"}]


class AdamW(Workload):
    name, chosen_on, steps, metrics = "ordinary_adamw", False, 400, (ACCURACY,)

    def prepare(self) -> None:
        self.rows, self.held_out = data.digits(self.tuning)
        self.order = self.rows[1]

    def module(self) -> Classifier:
        return Classifier()

    def train(self, agents: int, devices: int = 1) -> Scores:
        return super().train(agents, devices=agents)

    def score(self, module: Classifier) -> Scores:
        return {ACCURACY.name: percent(module.net(self.held_out[0].flatten(1)).argmax(1) == self.held_out[1])}

    def reference(self, *settings: float) -> Scores:
        module = self.fresh()
        central.train(self, lambda batch, _: module.training_step(batch), [module.adamw()])
        return self.score(module)
