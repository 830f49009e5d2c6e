"""Tasks as a user would write them. Agent i's rows lie on the line with the slope i + 1."""

import os
from pathlib import Path

import lightning as L
import torch
import torchmetrics
from torch.utils.data import DataLoader, TensorDataset

from lightning_vrlm import AdaptiveVRLM, MinimaxModule, Task, problems

INPUTS = torch.linspace(-1, 1, 32)[:, None]


def error_of(slope, agents):
    """The mean squared error of a line through 0, over those agents' rows."""
    return float(torch.stack([((slope - 1 - agent) * INPUTS).square().mean() for agent in agents]).mean())


class Scored(L.LightningModule):
    def setup_layers(self):
        self.net, self.squares = torch.nn.Linear(1, 1), torchmetrics.MeanSquaredError()

    def error(self, batch):
        return (self.net(batch["x"]) - batch["y"]).square().mean()

    def validation_step(self, batch):
        self.log("val/error", self.error(batch))

    def test_step(self, batch):
        self.squares.update(self.net(batch["x"]), batch["y"])
        self.log_dict({"test/error": self.error(batch), "test/metric": self.squares, "status": 7.0})


class Line(Scored, MinimaxModule):
    def __init__(self, algorithm):
        super().__init__()
        self.algorithm = algorithm
        self.setup_layers()

    def objective(self, batch):
        return self.error(batch)

    def configure_optimizers(self):
        return self.algorithm(self.net.parameters(), ())


class Saving(Line):
    def __init__(self, algorithm):
        super().__init__(algorithm)
        self.save_hyperparameters()


class Plain(Scored):
    def __init__(self, logs_in_hook):
        super().__init__()
        self.logs_in_hook = logs_in_hook
        self.setup_layers()

    def on_validation_epoch_end(self):
        if self.logs_in_hook:
            self.log("val/own", float(self.global_rank))

    def training_step(self, batch):
        self.log_dict({"train/error": (loss := self.error(batch)), "train/rank": float(self.global_rank)})
        return loss

    def configure_optimizers(self):
        optimizer = torch.optim.Adam(self.parameters(), 0.05)
        cosine = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, self.trainer.estimated_stepping_batches)
        return [optimizer], [{"scheduler": cosine, "interval": "step"}]


class Slopes(Task):
    def __init__(self, kind="minimax", fault=None):
        self.kind, self.fault = kind, fault

    def module(self):
        if self.fault == "hyperparameter":
            return Saving(self.algorithm)
        return (
            Plain(self.fault == "hook")
            if self.kind == "plain"
            else Line(self.algorithm if self.kind == "minimax" else AdaptiveVRLM)
        )

    def loaders(self, site):
        Path(f"read-{site.name}-{site.index}-of-{site.count}-{site.data and site.data.name}-{os.getpid()}").touch()
        if self.fault in ("key", "value") and site.index == 1:
            return {"training": []} if self.fault == "key" else int("no number")
        rows = [{"x": x, "y": x * (1 + site.index)} for x in INPUTS]
        own = {"val": DataLoader(rows, 8)} if site.index == 0 else {}
        return {"train": DataLoader(rows, 16, shuffle=True), "test": DataLoader(rows, 8), **own}


class Ready(Task):
    def module(self):
        return problems.GroupDRO(torch.nn.Linear(2, 2), self.algorithm, num_groups=self.num_sites, group="agent")

    def loaders(self, site):
        inputs = torch.randn(60, 2)
        rows = TensorDataset(inputs, (inputs[:, 0] > 0).long())
        return {"train": DataLoader(rows, 16, shuffle=True), "test": DataLoader(rows, 60)}
