"""`self.log` with any of its arguments, and torchmetrics, however the agents and batches fall on the processes."""

import pytest
import torch
import torchmetrics
from lightning.pytorch.callbacks import EarlyStopping
from torch.utils.data import DataLoader, TensorDataset
from torchmetrics.classification import BinaryAUROC, BinaryAveragePrecision
from torchmetrics.functional.classification import binary_auroc, binary_average_precision

from tests.support.processes import on_processes
from tests.support.training import Fair, loader, trainer


class Logging(Fair):
    def objective(self, batch):
        value = 10.0 * self.agent + self.global_step
        self.log(f"own{self.agent}", value, on_step=False, on_epoch=True)
        self.log(f"both{self.agent}", value, False, True, True, True)
        for how in ("max", torch.min, "sum"):
            self.log(getattr(how, "__name__", how), value, on_epoch=True, reduce_fx=how, sync_dist=True)
        self.log("weighted", value, on_epoch=True, batch_size=self.agent + 1)
        if self.agent == 2:
            self.log("watched", -value)
        return super().objective(batch)


def logged(devices):
    fit = trainer(3, devices, max_epochs=2, limit_train_batches=4, callbacks=[EarlyStopping("watched", patience=9)])
    fit.fit(Logging(), loader())
    return {key: float(value) for key, value in fit.callback_metrics.items() if not key.startswith("train/")}


@pytest.mark.parametrize("devices", [1, 2, 3])
def test_every_argument_means_the_same_on_any_layout(devices):
    epoch = {"max": 27, "min": 4, "sum": 12 * 15.5, "weighted": 80 / 6 + 5.5}
    step = {"max": 27, "min": 7, "sum": 51, "weighted": 80 / 6 + 7}
    for agent in range(3):
        epoch[f"both{agent}"], step[f"both{agent}"] = 10 * agent + 5.5, 10 * agent + 7
    expected = {f"own{agent}": 10 * agent + 5.5 for agent in range(3)} | epoch | {"watched": -27}
    expected |= {f"{key}_epoch": value for key, value in epoch.items()}
    expected |= {f"{key}_step": value for key, value in step.items()}
    assert on_processes(devices, logged, devices) == [pytest.approx(expected)] * devices


SCORES, LABELS = torch.linspace(0, 40, 24).sin().abs(), torch.arange(24) % 2


class Ranking(Fair):
    def __init__(self):
        super().__init__()
        self.auroc, self.retrieval = BinaryAUROC(), torchmetrics.retrieval.RetrievalMAP()
        self.both = torchmetrics.MetricCollection({"a": BinaryAUROC(), "p": BinaryAveragePrecision()})

    def validation_step(self, batch):
        self.retrieval.update(*batch, torch.zeros_like(batch[1]))
        self.auroc.update(*batch), self.both.update(*batch)
        self.log_dict({"auroc": self.auroc, "retrieval": self.retrieval})

    def on_validation_epoch_end(self):
        self.log_dict(self.both.compute(), sync_dist=True)
        self.both.reset()


def ranked():
    found = []
    for batch_size in (24, 6):  # Two processes idle, and then batches that do not divide evenly.
        fit = trainer(3, 3, max_epochs=2, limit_train_batches=1, num_sanity_val_steps=2)
        fit.fit(Ranking(), loader(), DataLoader(TensorDataset(SCORES, LABELS), batch_size))
        found.append([float(fit.callback_metrics[key]) for key in ("auroc", "a", "p", "retrieval")])
    return found


def test_list_metrics_work_when_a_process_has_fewer_batches_or_none():
    auroc, precision = float(binary_auroc(SCORES, LABELS)), float(binary_average_precision(SCORES, LABELS))
    retrieval = float(torchmetrics.functional.retrieval.retrieval_average_precision(SCORES, LABELS))
    assert on_processes(3, ranked) == [[pytest.approx([auroc, auroc, precision, retrieval])] * 2] * 3
