"""What hooks do to a module between steps reaches every agent, and nothing else does."""

import pytest
import torch
import torch.nn.functional as F
from torch import nn
from torch.utils.data import BatchSampler, DataLoader, SequentialSampler

from lightning_vrlm import STORM, VRLM, MinimaxModule
from tests.support.processes import on_processes
from tests.support.training import blobs, distance, trainer


class Plain(MinimaxModule):
    def __init__(self):
        super().__init__()
        torch.manual_seed(0)
        self.net, self.y = nn.Sequential(nn.BatchNorm1d(5), nn.Linear(5, 3)), nn.Parameter(torch.ones(1))
        self.register_buffer("state", torch.tensor([1.0, torch.nan]))

    def objective(self, batch):
        return self.y.sum() * F.cross_entropy(self.net(batch[0]), batch[1]) - self.y.square().sum()

    def validation_step(self, batch):
        pass

    def configure_optimizers(self):
        return VRLM(self.net.parameters(), self.y, lr_primal=0.1, lr_dual=0.05, estimator=STORM(0.3), mix_dual=True)


def fitted(kind, validate=False, data=None, **options):
    module, fit = kind(), trainer(**{"agents": 8, "max_steps": 6} | options)
    fit.fit(module, data or DataLoader(blobs(96), 4), DataLoader(blobs(8), 4) if validate else None)
    return module, fit


def test_a_reset_counts_once_when_batched():
    class Resetting(Plain):
        def on_train_epoch_start(self):
            self.net[0].reset_running_stats()

    (batched, fit), (looped, _) = (fitted(Resetting, gossip={"batch_agents": choice}) for choice in (True, False))
    assert fit.strategy.describe_gradients() == "batched"
    assert distance(batched.net.state_dict(), looped.net.state_dict()) < 1e-12


def test_an_edit_through_data_reaches_every_agent():
    class Setting(Plain):
        def on_train_epoch_start(self):
            self.state.data[0] = 2.0 + self.current_epoch

    assert fitted(Setting)[0].state[0] == 3


def test_validation_leaves_a_buffer_with_nan_alone():
    class Remembering(Plain):
        def objective(self, batch):
            value = super().objective(batch) * self.state[0].clone()
            self.state[0] = batch[0][0, 0].cos()
            return value

    assert distance(*(fitted(Remembering, validate)[0].net.state_dict() for validate in (True, False))) == 0


def test_the_average_may_be_read_in_inference_mode():
    class Looking(Plain):
        @torch.inference_mode()
        def on_train_epoch_end(self):
            with self.trainer.strategy.averaged():
                pass

    assert distance(*(fitted(kind)[0].net.state_dict() for kind in (Looking, Plain))) == 0


def test_a_sampler_inside_a_batch_sampler_hears_of_each_epoch():
    epochs = []

    class Listening(SequentialSampler):
        def set_epoch(self, epoch):
            epochs.append(epoch)

    data = blobs(8)
    fitted(Plain, data=DataLoader(data, batch_sampler=BatchSampler(Listening(data), 4, False)), agents=1)
    assert set(epochs) == {0, 1, 2}


def test_a_value_that_only_some_mini_batches_log_is_their_mean():
    class Sometimes(Plain):
        def objective(self, batch):
            if batch[1][0] == 0:
                self.log("one", 1.0)
            return super().objective(batch)

    assert fitted(Sometimes, accumulate_grad_batches=3)[1].callback_metrics["one"] == pytest.approx(1)


class Late(Plain):
    def objective(self, batch):
        if self.current_epoch:
            self.log("who", float(self.agent), on_step=False, on_epoch=True)
        return super().objective(batch)

    def on_train_epoch_end(self):
        self.seen = [*getattr(self, "seen", []), float(self.trainer.callback_metrics.get("who", -1))]


def late_values():
    options = {"agents": 2, "devices": 2, "max_steps": -1, "max_epochs": 3, "log_every_n_steps": 6}
    return [fitted(Late, data=DataLoader(blobs(8 * steps), 4), **options)[0].seen for steps in (4, 20)]


def test_an_epoch_value_that_begins_late_is_never_one_process_s_alone():
    assert on_processes(2, late_values) == [[[-1, -1, 0.5], [-1, 0.5, 0.5]]] * 2


class Clipping(Plain):
    def clip(self):
        for parameter in self.net.parameters():
            parameter.data.clamp_(-0.05, 0.05)


def clipped_by(hook, devices):
    kind = type("Hooked", (Clipping,), {hook: lambda self, *_: self.clip()})
    largest = []

    def objective(self, batch):
        largest.append(max(float(parameter.abs().max()) for parameter in self.net.parameters()))
        return Clipping.objective(self, batch)

    kind.objective = objective
    fitted(kind, agents=devices, devices=devices)
    return largest[-1]  # at the last step's own iterate


def test_with_one_agent_in_each_process_every_hook_s_edit_counts():
    for hook in ("on_train_batch_start", "on_train_batch_end", "on_before_optimizer_step"):
        assert clipped_by(hook, 1) == 0.05
    assert on_processes(2, clipped_by, "on_train_batch_end", 2) == [0.05] * 2


@pytest.mark.parametrize("edit", [lambda p: p.data.clamp_(-0.05, 0.05), lambda p: setattr(p, "data", p.data / 2)])
def test_an_edit_that_would_reach_one_of_several_agents_is_refused(edit):
    class Editing(Plain):
        def on_train_batch_end(self, *_):
            edit(self.net[1].weight)

    with pytest.raises(ValueError, match=r"changed `net.1.weight`.*averaged\(\).*prox.Box"):
        fitted(Editing)


@pytest.mark.parametrize("validating", [False, True])
def test_an_edit_of_the_average_reaches_every_agent(validating):
    class Editing(Plain):
        def on_validation_end(self):
            self.net[1].weight.data.fill_(0.25)

        def on_train_epoch_end(self):
            if not validating:
                with self.trainer.strategy.averaged():
                    self.on_validation_end()
            agents = self.trainer.strategy.gather_parameters()
            self.seen = agents["net.1.weight"].unique().tolist(), len(agents["net.1.bias"][:, 0].unique())

    assert fitted(Editing, validating)[0].seen == ([0.25], 8)
