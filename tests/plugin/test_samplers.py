"""Data that is not fixed or not uniform."""

import lightning as L
import numpy as np
import pytest
import torch
from torch import nn
from torch.utils.data import DataLoader, DistributedSampler, Subset, SubsetRandomSampler, WeightedRandomSampler

from lightning_vrlm import SPIDER, PerAgent
from tests.plugin.test_data import Recording, Stream, numbers
from tests.support.processes import on_processes, rank
from tests.support.training import trainer


class Seeing(L.LightningModule):
    def __init__(self, between_epochs=lambda: None):
        super().__init__()
        self.x, self.seen, self.between_epochs = nn.Parameter(torch.zeros(())), [], between_epochs

    def training_step(self, batch):
        self.seen += batch[0].tolist()
        return self.x**2

    def validation_step(self, batch):
        self.log("sum", batch[0].double().sum(), reduce_fx="sum")

    def on_train_epoch_end(self):
        self.between_epochs()

    def configure_optimizers(self):
        return torch.optim.SGD(self.parameters(), 0.1)


def with_samplers():
    data, seen = numbers(13), {}
    samplers = {
        "weighted": WeightedRandomSampler([1] * 4 + [0] * 9, 12),
        "subset": SubsetRandomSampler(range(8)),
        "own subset": SubsetRandomSampler(range(4 * rank(), 4 * rank() + 4)),
        "distributed": DistributedSampler(data, 2, rank()),
    }
    loaders = {name: DataLoader(data, 2, sampler=sampler) for name, sampler in samplers.items()}
    for name, loader in {**loaders, "stream": DataLoader(Stream(4), 2)}.items():
        module, fit = Seeing(), trainer(2, 2, max_epochs=2)
        fit.fit(module, loader, loader)
        seen[name] = module.seen, float(fit.callback_metrics["sum"])
    ddp = Seeing()
    trainer(devices=2, strategy="ddp", max_epochs=2).fit(ddp, loaders["distributed"])
    return seen, ddp.seen


def test_an_ordinary_module_takes_the_samplers_that_ddp_takes():
    (first, ddp), (second, _) = on_processes(2, with_samplers)
    assert first["distributed"] == (ddp, sum(range(13)))  # Its padding is not evaluated.
    assert len(first["weighted"][0]) == 12 and {*first["weighted"][0], *second["weighted"][0]} == {0, 1, 2, 3}
    assert first["weighted"][0] != second["weighted"][0]
    for name in ("subset", "own subset"):
        epochs = np.reshape([first[name][0], second[name][0]], (2, 2, 4)).transpose(1, 0, 2).reshape(2, 8)
        assert np.sort(epochs).tolist() == [list(range(8))] * 2 and first[name][1] == sum(range(8))
    assert first["stream"][0] == [0, 1, 2, 3] * 2


class Staged(torch.utils.data.Dataset):
    stage, size = 0, 4

    def __len__(self):
        return self.size

    def __getitem__(self, index):
        return (self.stage,)


@pytest.mark.parametrize(("persistent", "stages"), [(False, [0, 1, 2]), (True, [0, 0, 0])])
def test_workers_see_a_changed_data_set_as_they_do_in_lightning(persistent, stages):
    data = Staged()
    module = Seeing(lambda: setattr(data, "stage", data.stage + 1))
    trainer(1, max_epochs=3).fit(module, DataLoader(data, 2, num_workers=1, persistent_workers=persistent))
    assert module.seen == np.repeat(stages, 4).tolist()


def test_a_changed_subset_is_followed():
    subset = Subset(numbers(9), [0, 1])
    module = Seeing(lambda: subset.indices.__setitem__(slice(None), [7, 8, 6]))
    trainer(1, max_epochs=2).fit(module, DataLoader(subset, 2))
    assert module.seen[:2] == [0, 1] and set(module.seen[2:]) == {6, 7, 8}


def graphs(samples):
    nodes = torch.cat([torch.ones(1 + 8 * int(value)) for value in samples])
    return {"nodes": nodes, "value": torch.tensor(samples)}


@pytest.mark.parametrize("ready_made", [False, True])
def test_a_batch_counts_by_its_samples_and_not_by_its_first_array(ready_made):
    data = DataLoader([0.0, 0.0, 0.0, 1.0], batch_sampler=[[0, 1, 2], [3]], collate_fn=graphs)
    data = [{**batch, "batch_size": len(batch["value"])} for batch in data] if ready_made else data
    module, fit = Recording(SPIDER(1)), trainer(2, max_steps=1)
    fit.fit(module, PerAgent(lambda agent: data))
    assert float(module.x.data) == -0.25 and fit.strategy.counters()["samples"] == 8


def test_a_ready_made_batch_of_uncertain_size_is_refused_where_its_size_counts():
    data, module = PerAgent(lambda agent: [graphs([1.0, 1.0])]), Recording()
    trainer(1, max_steps=1).fit(module, data)
    with pytest.raises(ValueError, match="integer `batch_size`"):
        module.shard_sizes  # noqa: B018
    with pytest.raises(ValueError, match="integer `batch_size`"):
        trainer(1, max_steps=1).fit(Recording(SPIDER(1)), data)
