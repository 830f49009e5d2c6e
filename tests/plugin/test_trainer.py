"""The Trainer's options and callbacks, with a MinimaxModule."""

import csv
import sys
import time
from datetime import timedelta
from functools import partial
from pathlib import Path

import lightning as L
import pytest
import torch
from lightning.pytorch.callbacks import EarlyStopping, LearningRateMonitor, ModelCheckpoint
from lightning.pytorch.cli import LightningCLI
from lightning.pytorch.loggers import CSVLogger
from torch import nn

from lightning_vrlm import STORM, VRLM, GossipStrategy, MinimaxModule, PerAgent
from tests.support.processes import on_processes, rank
from tests.support.quadratic import X0, Quadratic, loaders
from tests.support.training import Fair, Trace, distance, loader, trainer

VALIDATION = partial(loader, 13, 5, False)
PLAIN = partial(VRLM, lr_primal=0.03, lr_dual=0.05, estimator=STORM(0.3), mix_dual=True)


@pytest.mark.parametrize(
    ("options", "steps"),
    [
        ({"max_steps": 10}, 10),
        ({"max_epochs": 2}, 14),
        ({"fast_dev_run": True}, 1),
        ({"max_epochs": 2, "limit_train_batches": 3}, 6),
        ({"max_epochs": 2, "limit_train_batches": 0.6}, 8),
        ({"max_epochs": 2, "accumulate_grad_batches": 2}, 8),
        ({"max_epochs": 1, "precision": "bf16-mixed", "num_sanity_val_steps": 2, "enable_progress_bar": True}, 7),
    ],
)
def test_a_step_is_one_iteration_of_every_agent(options, steps):
    fit, module = trainer(**options), Fair()
    fit.fit(module, loader(), VALIDATION())
    assert fit.global_step == module.net[1].num_batches_tracked == steps
    assert fit.strategy.counters()["messages"] == 8 * steps
    assert fit.accumulate_grad_batches == options.get("accumulate_grad_batches", 1)


def test_a_plain_trainer_is_the_one_agent_method():
    alone, gossiping = Fair(), Fair()
    trainer(strategy="auto", max_steps=9).fit(alone, PerAgent(lambda agent: loader()), VALIDATION())
    trainer(1, max_steps=9).fit(gossiping, loader())
    assert distance(alone.state_dict(), gossiping.state_dict()) == 0 < distance(alone.state_dict(), Fair().state_dict())


def test_after_a_fit_the_module_is_the_average_and_the_next_fit_starts_there():
    module, first = Fair(lr=0.1), trainer(max_steps=5)
    first.fit(module, loader())
    rows = first.strategy.gather_parameters()
    average = {name: value.detach().clone() for name, value in module.named_parameters()}
    assert distance(average, {name: value.mean(0) for name, value in rows.items()}) < 1e-15 < rows["y"].std(0).min()

    class Start(L.Callback):
        def on_train_batch_start(self, trainer, *args):
            self.rows = getattr(self, "rows", None) or trainer.strategy.gather_parameters()

    start = Start()
    trainer(3, max_steps=2, callbacks=[start]).fit(module, loader())
    assert distance(start.rows, average) == 0
    first.fit_loop.epoch_loop.max_steps = 8
    first.fit(module, loader())
    assert first.global_step == 8


@pytest.mark.parametrize(("kind", "factor"), [("step", 0.9**21), ("epoch", 0.9**3), ("plateau", 0.5**2)])
def test_schedulers_are_stepped(kind, factor):
    fit = trainer(max_epochs=3)
    fit.fit(Fair(scheduler=kind), loader(), VALIDATION())
    assert [group["lr"] for group in fit.optimizers[0].param_groups] == pytest.approx([0.05 * factor, 0.02 * factor])


class Reporting(Fair):
    def objective(self, batch):
        self.log("logged", float(self.agent), on_step=True, on_epoch=True)
        if self.agent == 4:
            self.log("alone", 7.0)
        return {**super().objective(batch), "agent": self.agent, "y0": self.y[0]}


def logged_rows(devices):
    trace, logger = Trace(), CSVLogger(".", name=f"on{devices}", version=0)
    callbacks = [trace, LearningRateMonitor("step")]
    fit = trainer(5, devices, max_steps=6, logger=logger, log_every_n_steps=3, callbacks=callbacks)
    fit.fit(Reporting(scheduler="step"), loader())
    rows = {}
    for row in csv.DictReader(Path(logger.log_dir, "metrics.csv").read_text().splitlines()) if rank() == 0 else []:
        rows.setdefault(int(row["step"]), {}).update({key: float(value) for key, value in row.items() if value})
    return rows, trace.steps


@pytest.mark.parametrize("devices", [1, 2])
def test_logs_come_from_the_current_iterate_averaged_over_agents(devices):
    rows, steps = on_processes(devices, logged_rows, devices)[0]
    assert rows.keys() == {2, 5}
    assert rows[2]["train/y0"] == pytest.approx(float(steps[1]["y"][:, 0].mean()))
    assert rows[2]["train/agent"] == rows[2]["logged_step"] == rows[5]["logged_epoch"] == 2
    assert rows[2]["alone"] == 7
    assert rows[2]["lr-VRLM/pg1"] == pytest.approx(0.05 * 0.9**2)
    x, y = 5 * 8 + 8 + 16 + 8 * 3 + 3, 3
    counts = [rows[5][f"count/{name}"] for name in ("samples", "messages", "bytes")]
    assert counts == [5 * 4 * (6 + 2), 6 * 10, 6 * 10 * 2 * (x + y) * 8]


def callbacks_on(devices):
    stop, best = (
        EarlyStopping("val_loss", min_delta=10, patience=2),
        ModelCheckpoint(f"on{devices}", monitor="val_loss"),
    )
    fit = trainer(4, devices, max_epochs=9, val_check_interval=3, callbacks=[stop, best])
    fit.fit(Fair(), loader(), VALIDATION())
    again = fit.validate(dataloaders=VALIDATION(), ckpt_path="best", verbose=False)[0]["val_loss"]
    watching = trainer(4, devices, max_epochs=9, callbacks=[EarlyStopping("train/loss", min_delta=10, patience=1)])
    watching.fit(Fair(), loader())
    return fit.global_step, watching.global_step, float(best.best_model_score), again


def test_early_stopping_and_the_best_checkpoint():
    for result in on_processes(1, callbacks_on, 1) + on_processes(2, callbacks_on, 2):
        assert result[:2] == (10, 14)
        assert result[2] == pytest.approx(result[3], rel=1e-6)


class UnevenClock(L.Callback):
    def __init__(self):
        self.validations = []

    def on_train_batch_end(self, *args):
        time.sleep(0.01 + 0.01 * rank())

    def on_validation_end(self, trainer, module):
        self.validations.append(trainer.global_step)


def timed_events():
    interval, clock = timedelta(seconds=0.15), UnevenClock()
    callbacks = [clock, ModelCheckpoint("timed", "{step}", train_time_interval=interval, save_top_k=-1)]
    options = {"val_check_interval": interval, "callbacks": callbacks, "gossip": {"sync_every_n_steps": 4}}
    trainer(4, 2, max_steps=40, **options).fit(Fair(), loader(), VALIDATION())
    return clock.validations, [int(path.stem[5:]) for path in Path("timed").iterdir()]


def test_timed_validation_and_checkpoints_fall_on_agreed_steps():
    (validations, saved), (others, _) = on_processes(2, timed_events)
    assert validations == others
    assert len(validations) >= 2 and len(saved) >= 2 and all(step % 4 == 0 for step in validations + saved)


@pytest.mark.parametrize("algorithm", ["norm", "value"])
def test_clipping_bounds_the_primal_direction(algorithm):
    def first_move(**options):
        trace = Trace()
        module = Quadratic(lambda x, y, **_: PLAIN(x, y))
        trainer(3, max_steps=1, callbacks=[trace], **options).fit(module, loaders())
        return (trace.steps[0]["x"] - torch.tensor(X0)) / 0.03

    free, clipped = first_move(), first_move(gradient_clip_val=0.2, gradient_clip_algorithm=algorithm)
    expected = free.clamp(-0.2, 0.2) if algorithm == "value" else 0.2 * free / free.norm(dim=1, keepdim=True)
    torch.testing.assert_close(clipped, expected)


def test_accumulation_equals_a_larger_batch():
    class NoNorm(Fair):
        def __init__(self):
            super().__init__("dposg")
            self.net = nn.Linear(5, 3)

    accumulated, large = NoNorm(), NoNorm()
    trainer(max_steps=12, accumulate_grad_batches=3).fit(accumulated, loader(batch_size=2))
    trainer(max_steps=12).fit(large, loader(batch_size=6))
    assert distance(accumulated.state_dict(), large.state_dict()) < 1e-14


class Awkward(MinimaxModule):
    def __init__(self):
        super().__init__()
        self.first, self.tied, self.frozen, self.unused = (nn.Linear(5, 5) for _ in range(4))
        self.tied.weight = self.first.weight
        self.frozen.requires_grad_(False)
        self.table, self.y = nn.Embedding(3, 5, sparse=True), nn.Parameter(torch.tensor(0.0))

    def objective(self, batch):
        outputs = self.tied(self.frozen(self.first(batch[0]))) - self.table(batch[1])
        return outputs.square().mean() + self.y * outputs.mean() - self.y**2

    def configure_optimizers(self):
        return PLAIN([p for layer in self.children() for p in layer.parameters()], self.y)


def test_frozen_unused_tied_sparse_and_scalar_parameters():
    module, twin = Awkward().double(), Awkward().double()
    twin.load_state_dict(module.state_dict())
    batch = [tensor[:8] for tensor in loader().dataset.tensors]
    trainer(3, max_steps=5).fit(module, PerAgent(lambda agent: [batch]))
    for _ in range(5):
        twin.zero_grad()
        twin.objective([batch[0].double(), batch[1]]).backward()
        for parameter in twin.parameters():
            if parameter.grad is not None:
                parameter.data += (0.05 if parameter is twin.y else -0.03) * parameter.grad
    assert module.tied.weight is module.first.weight
    assert distance(module.state_dict(), twin.state_dict()) < 1e-14


def test_autocast_covers_the_objective_and_nothing_else():
    seen = set()

    class Probing(Fair):
        def objective(self, batch):
            seen.add(("objective", self.net(batch[0]).dtype))
            return super().objective(batch)

        def configure_optimizers(self):
            def spy(rows, step):
                seen.add(("update", (rows @ rows.T).dtype))
                return rows

            return PLAIN(self.net.parameters(), self.y, dual_prox=spy)

    trainer(max_steps=3, precision="bf16-mixed").fit(Probing(), loader())
    assert seen == {("objective", torch.bfloat16), ("update", torch.float32)}


def test_both_gradients_share_the_batch_and_the_dropout_mask():
    calls = []

    class Probing(Fair):
        def objective(self, batch):
            calls.append(
                (self.agent, float(batch[0].sum()), float(torch.rand(())), float(self.net[0].weight.data.sum()))
            )
            return super().objective(batch)

    trainer(2, max_steps=3).fit(Probing("vrlm_spider"), loader(16))
    pairs = list(zip(calls[4::2], calls[5::2], strict=True))  # after the refresh
    assert all(earlier[:3] == current[:3] and earlier[3] != current[3] for earlier, current in pairs)
    assert len({current[2] for _, current in pairs}) == 4
    assert pairs[2][0][3] == pairs[0][1][3]


def test_a_hook_that_sets_a_buffer_reaches_every_agent():
    seen = set()

    class Tempered(Fair):
        def __init__(self):
            super().__init__()
            self.register_buffer("temperature", torch.tensor(0.0))

        def on_train_epoch_start(self):
            self.temperature.fill_(self.current_epoch + 1)

        def objective(self, batch):
            seen.add((self.current_epoch, float(self.temperature)))
            return super().objective(batch)

    trainer(max_epochs=2).fit(Tempered(), loader())
    assert seen == {(0, 1), (1, 2)}


class Data(L.LightningDataModule):
    def train_dataloader(self):
        return loader()

    def val_dataloader(self):
        return VALIDATION()


def test_lightning_cli(monkeypatch):
    monkeypatch.setattr(sys, "argv", ["cli"])
    Path("config.yaml").write_text("""
trainer:
  max_steps: 4
  accelerator: cpu
  devices: 1
  strategy:
    class_path: lightning_vrlm.GossipStrategy
    init_args: {topology: star, agents: 5, gossip_timeout: 30}
""")
    cli = LightningCLI(Fair, Data, args=["fit", "--config", "config.yaml"])
    assert (cli.trainer.global_step, cli.trainer.strategy.topology.name, cli.model.num_agents) == (4, "star", 5)
    assert "star" in next(Path("lightning_logs").glob("*/config.yaml")).read_text()
    assert isinstance(L.Trainer(strategy="gossip", accelerator="cpu").strategy, GossipStrategy)


def test_the_schedule_can_ask_for_the_number_of_steps_and_the_shard_sizes():
    class Asking(Fair):
        def configure_optimizers(self):
            self.asked = self.trainer.estimated_stepping_batches, self.shard_sizes
            return super().configure_optimizers()

    module = Asking()
    trainer(max_epochs=2).fit(module, datamodule=Data())
    assert module.asked == (14, [28, 28, 27, 27])
