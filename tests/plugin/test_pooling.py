"""BatchNorm over all agents' batches, against one machine that holds them all."""

import lightning as L
import pytest
import torch
import torch.nn.functional as F
from torch import nn
from torch.utils.checkpoint import checkpoint
from torch.utils.data import DataLoader, TensorDataset

from lightning_vrlm import AdaptiveVRLM, MinimaxModule, PerAgent
from tests.support.processes import on_processes
from tests.support.training import distance, trainer

STEPS, ADAM = 6, {"betas": (0.9, 0.99), "eps": 1e-3}
IMAGES = torch.randn(3, 4, 2, 3, 3, generator=torch.Generator().manual_seed(0)).double()
IMAGES += torch.arange(3).view(3, 1, 1, 1, 1)
LABELS = torch.arange(3)[:, None].expand(3, 4)  # Each agent has one class, and one batch.


class Activated(nn.BatchNorm2d):
    def forward(self, inputs):
        return super().forward(inputs).tanh()


class Recomputed(nn.Sequential):
    def forward(self, inputs):
        return checkpoint(super().forward, inputs, use_reentrant=False)


def network():
    torch.manual_seed(0)
    head = Recomputed(nn.Linear(12, 5), nn.BatchNorm1d(5, affine=False, momentum=None), nn.Linear(5, 3))
    return nn.Sequential(nn.Conv2d(2, 3, 2), Activated(3, momentum=None), nn.Flatten(), head).double()


def shards():
    return PerAgent(lambda agent: DataLoader(TensorDataset(IMAGES[agent], LABELS[agent]), 4))


class Minimax(MinimaxModule):
    def __init__(self):
        super().__init__()
        self.net = network()

    def objective(self, batch):
        outputs = self.net(batch[0])
        return F.cross_entropy(outputs, LABELS[self.agent])  # `agent` must still be its own after the layers.

    def configure_optimizers(self):
        return AdaptiveVRLM(self.net.parameters(), (), lr_primal=0.05, decay=False, **ADAM)


class Ordinary(L.LightningModule):
    def __init__(self):
        super().__init__()
        self.net = network()

    def training_step(self, batch):
        return F.cross_entropy(self.net(batch[0]), batch[1])

    def configure_optimizers(self):
        return torch.optim.SGD(self.parameters(), 0.3)


def trained(module, devices=1, **gossip):
    trainer(3, devices, "complete", gossip, max_steps=STEPS).fit(module, shards())
    return module


def on_one_machine(optimizer, first_step_apart=False):
    net = network()
    optimizer = optimizer(net.parameters())
    for step in range(STEPS):
        parts = IMAGES if first_step_apart and not step else [IMAGES.flatten(0, 1)]
        optimizer.zero_grad()
        F.cross_entropy(torch.cat([net(part) for part in parts]), LABELS.flatten()).backward()
        optimizer.step()
    return net


def gaps(devices):
    minimax = on_one_machine(lambda parameters: torch.optim.Adam(parameters, 0.05, **ADAM))
    ordinary = on_one_machine(lambda parameters: torch.optim.SGD(parameters, 0.3), first_step_apart=True)
    return [
        distance(trained(Minimax(), devices).net.state_dict(), minimax.state_dict()),
        distance(dict(trained(Ordinary(), devices).net.named_parameters()), dict(ordinary.named_parameters())),
    ]


@pytest.mark.parametrize("devices", [1, *(pytest.param(count, marks=pytest.mark.long) for count in (2, 3))])
def test_agents_with_one_class_each_train_as_one_machine_does(devices):
    for found in on_processes(devices, gaps, devices):
        assert max(found) < 1e-10


@pytest.mark.parametrize("gossip", [{"pool_batch_norm": False}, {"gossip_every_n_steps": 2}, {"compression": "int8"}])
def test_slow_links_get_no_collective_in_a_layer(gossip):
    assert "BatchNorm" in trained(Minimax()).trainer.strategy.describe_gradients()
    assert "BatchNorm" not in trained(Minimax(), **gossip).trainer.strategy.describe_gradients()


class Collecting(Minimax):
    def __init__(self):
        super().__init__()
        self.features = []
        self.net[0].register_forward_hook(lambda layer, inputs, outputs: self.features.append(outputs))

    def objective(self, batch):
        self.features.clear()
        return super().objective(batch) + self.features[0].square().mean()


class Skipping(Minimax):
    def objective(self, batch):
        hidden = self.net[0](batch[0])
        return F.cross_entropy(self.net[2:](self.net[1](hidden) if self.agent else hidden), batch[1])


class Dropping(Minimax):
    def objective(self, batch):
        return super().objective(batch) if torch.rand([]) > 0.1 else Skipping.objective(self, batch)


@pytest.mark.parametrize("kind", [Collecting, Skipping, Dropping])
def test_an_objective_that_cannot_take_turns_keeps_its_own_statistics(kind):
    assert distance(trained(kind()).state_dict(), trained(kind(), pool_batch_norm=False).state_dict()) == 0


def part_ways(devices):
    class Parting(Minimax):
        def objective(self, batch):
            return Skipping.objective(self, batch) if self.global_step > 2 else super().objective(batch)

    with pytest.raises(RuntimeError) as caught:
        trained(Parting(), devices)
    return str(caught.value)


@pytest.mark.parametrize("devices", [1, pytest.param(3, marks=pytest.mark.long)])
def test_agents_that_part_ways_later_are_all_told_the_way_out(devices):
    assert all("pool_batch_norm=False" in message for message in on_processes(devices, part_ways, devices))


@pytest.mark.parametrize("kind", [Minimax, Ordinary])
def test_layers_that_thaw_later_are_pooled_from_then_on(kind):
    module, seen = kind().eval(), []

    def thaw(trainer, *_):
        seen.append("BatchNorm" in trainer.strategy.describe_gradients())
        module.train(trainer.global_step >= 2)

    hook = L.pytorch.callbacks.LambdaCallback(on_train_batch_end=thaw)
    trainer(3, max_steps=4, callbacks=[hook]).fit(module, shards())
    assert seen == [False, False, True, True]
