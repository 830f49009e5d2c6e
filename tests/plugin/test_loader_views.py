"""Hooks reach the user's loaders through the Trainer, as they do under DDP."""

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
