"""Hooks reach the user's loaders through the Trainer, as they do under DDP."""

import copy
import pickle

import lightning as L
import pytest
import torch
from torch import nn
from torch.optim.swa_utils import update_bn
from torch.utils.data import DataLoader

from lightning_vrlm import PerAgent
from tests.support.training import Fair, Ordinary, blobs, distance, loader, trainer


class Reading(L.Callback):
    def on_train_epoch_start(self, trainer, module):
        train, val = trainer.train_dataloader, trainer.val_dataloaders
        self.found = isinstance(train, DataLoader), train.batch_size, len(train.dataset), len(train), val.batch_size
        self.norm = nn.BatchNorm1d(5)
        update_bn(train, self.norm)


@pytest.mark.parametrize("make", [Fair, Ordinary])
def test_it_is_the_user_s_loader_with_an_epoch_s_length_and_reading_it_disturbs_nothing(make):
    reading = Reading()
    fits = [trainer(3, max_epochs=2, callbacks=callbacks) for callbacks in ([reading], [])]
    for fit in fits:
        fit.fit(make(), loader(48), loader(10, 5, False))
    assert reading.found == (True, 4, 48, 4, 5)
    torch.testing.assert_close(reading.norm.running_mean, blobs(48).tensors[0].mean(0))
    assert distance(*(fit.strategy.gather_parameters() for fit in fits)) == 0


def test_with_a_loader_for_each_agent_it_gives_all_their_rows():
    fit = trainer(3, max_steps=1, callbacks=[reading := Reading()])
    fit.fit(Ordinary(), PerAgent(lambda agent: DataLoader(blobs(8, agent), 4)), loader(10, 5, False))
    rows = torch.cat([blobs(8, agent).tensors[0] for agent in range(3)])
    torch.testing.assert_close(reading.norm.running_mean, rows.mean(0))


class Levelled(torch.utils.data.TensorDataset):
    level = epoch = 0

    def set_epoch(self, epoch):
        self.epoch = epoch


def test_a_hook_s_change_of_the_data_set_reaches_every_agent_s_and_a_copy_is_the_plain_loader():
    class Raising(L.Callback):
        def on_train_epoch_start(self, trainer, module):
            trainer.train_dataloader.dataset.level += 2
            trainer.train_dataloader.dataset.set_epoch(trainer.current_epoch)

    datasets, fit = [Levelled(*blobs(8).tensors) for _ in range(3)], trainer(3, max_epochs=2, callbacks=[Raising()])
    fit.fit(Ordinary(), PerAgent(lambda agent: DataLoader(datasets[agent], 4)))
    assert [(each.level, each.epoch) for each in datasets] == [(4, 1)] * 3
    assert (
        type(copy.deepcopy(fit.train_dataloader))
        is type(pickle.loads(pickle.dumps(fit.train_dataloader)))
        is DataLoader
    )
