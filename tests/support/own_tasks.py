"""Tasks as a user would write them. Agent i's rows lie on the line with the slope i + 1."""

import os
from pathlib import Path

import lightning as L
import torch
import torchmetrics
from sklearn.datasets import load_digits
from torch import nn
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
        self.log_dict(
            {"train/error": (loss := self.error(batch)), "train/target": (batch["y"] / batch["x"]).square().mean()}
        )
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


class Stopping(Slopes):
    def callbacks(self):
        def stop(trainer, *_):
            trainer.should_stop = trainer.global_step >= 7

        return [L.pytorch.callbacks.LambdaCallback(on_train_batch_end=stop), L.pytorch.callbacks.EMAWeightAveraging()]


class Ready(Task):
    def module(self):
        return problems.GroupDRO(torch.nn.Linear(2, 2), self.algorithm, num_groups=self.num_sites, group="agent")

    def loaders(self, site):
        inputs = torch.randn(60, 2)
        rows = TensorDataset(inputs, (inputs[:, 0] > 0).long())
        return {"train": DataLoader(rows, 16, shuffle=True), "test": DataLoader(rows, 60)}


class Digits(Task):
    """A CNN for the worst class. Each site has many of a few digits, and few of the others."""

    def module(self):
        layers = nn.Conv2d(1, 8, 3), nn.GroupNorm(2, 8), nn.Tanh(), nn.Flatten(), nn.Linear(288, 10)
        return problems.GroupDRO(nn.Sequential(*layers), self.algorithm, num_groups=10, group="label")

    def loaders(self, site):
        pixels, labels = map(torch.tensor, load_digits(return_X_y=True))
        places = torch.arange(len(labels))
        own = torch.where(places % 3 == 0, places // 3, labels) % site.count == site.index
        images = pixels.float().view(-1, 1, 8, 8) / 16
        train, test = (
            TensorDataset(images[rows], labels[rows]) for rows in (own & (places % 5 > 0), own & (places % 5 == 0))
        )
        return {"train": DataLoader(train, 32, shuffle=True), "test": DataLoader(test, 256)}


class Adapted(Task):
    """A small GPT-2 with LoRA, as an ordinary module. Each site's text counts up in steps of its own."""

    def module(self):
        return LanguageModel()

    def loaders(self, site):
        tokens = (torch.arange(16)[:, None] + (1 + site.index) * torch.arange(8)) % 16
        return {"train": DataLoader(tokens, 8, shuffle=True), "test": DataLoader(tokens, 16)}


class LanguageModel(L.LightningModule):
    def __init__(self):
        import peft
        import transformers

        super().__init__()
        config = transformers.GPT2Config(
            vocab_size=16, n_positions=8, n_embd=16, n_layer=1, n_head=2, initializer_range=0.3
        )
        adapters = peft.LoraConfig(r=4, target_modules="all-linear", fan_in_fan_out=True)
        self.model = peft.get_peft_model(transformers.GPT2LMHeadModel(config), adapters)

    def training_step(self, tokens):
        return self.model(input_ids=tokens, labels=tokens).loss

    def test_step(self, tokens):
        self.log("test/loss", self.training_step(tokens))

    def configure_optimizers(self):
        return torch.optim.Adam([each for each in self.parameters() if each.requires_grad], 0.02)
