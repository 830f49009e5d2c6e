"""The probe that measures the default primal step, and the decay of any primal step."""

import math
from functools import partial

import lightning as L
import pytest
import torch
import torch.nn.functional as F
from torch import nn
from torch.optim import lr_scheduler
from torch.utils.data import DataLoader, IterableDataset, TensorDataset

from lightning_vrlm import AdaptiveVRLM, MinimaxModule, PerAgent, Privacy, prox
from tests.plugin.test_resume import every_step
from tests.support.processes import on_processes
from tests.support.training import blobs, distance, loader, network, trainer


class Classifier(MinimaxModule):
    def __init__(self, net=None, schedule=None, **options):
        super().__init__()
        self.net, self.y = net or network(), nn.Parameter(torch.full((3,), 1 / 3))
        self.schedule, self.options, self.calls = schedule, options, []

    def objective(self, batch):
        self.calls.append(self.agent)
        return 3 * (self.y[batch[1]] * F.cross_entropy(self.net(batch[0]), batch[1], reduction="none")).mean()

    def configure_optimizers(self):
        method = AdaptiveVRLM(self.net.parameters(), [self.y], dual_prox=prox.Simplex(), **self.options)
        return ([method], [{"scheduler": self.schedule(method), "interval": "step"}]) if self.schedule else method


class StepSizes(L.Callback):
    def __init__(self):
        self.taken = []

    def on_before_optimizer_step(self, trainer, module, optimizer):
        self.taken.append(optimizer.param_groups[0]["lr"])


def measurement(module):
    return module.trainer.optimizers[0].step_size.measurement


def fit(module, data=None, agents=3, steps=24, callbacks=(), path=None, **options):
    """The step size of each step."""
    seen = StepSizes()
    run = trainer(agents, max_steps=steps, callbacks=[seen, *callbacks], **options)
    run.fit(module, loader() if data is None else data, ckpt_path=path)
    return seen.taken


class Rescaled(nn.Module):
    """One function, whose weights are all `unit` times as large."""

    def __init__(self, unit):
        super().__init__()
        torch.manual_seed(0)
        self.unit, self.inner = unit, nn.Sequential(nn.Linear(5, 60), nn.Tanh(), nn.Linear(60, 60), nn.Linear(60, 3))
        for parameter in self.parameters():
            parameter.data *= unit

    def forward(self, inputs):
        weights = {name: weight / self.unit for name, weight in self.inner.named_parameters()}
        return torch.func.functional_call(self.inner, weights, inputs)


@pytest.mark.parametrize("gossip", [{}, {"gossip_every_n_steps": 4, "compression": "int8"}], ids=["plain", "rounds"])
@pytest.mark.parametrize("unit", [0.01, 30])
def test_the_step_follows_the_weights_unit_where_their_number_cannot_tell(unit, gossip):
    inputs, labels = blobs().tensors

    def loss(module):
        fit(module, loader(batch_size=16), agents=2, steps=40, gossip=gossip)
        return F.cross_entropy(module.net(inputs.double()), labels).item()

    by_size = 1.35 / math.sqrt(sum(parameter.numel() for parameter in Rescaled(1).parameters()))
    measured, guessed = loss(Classifier(Rescaled(unit))), loss(Classifier(Rescaled(unit), lr_primal=by_size))
    assert measured < 1.3 * loss(Classifier(Rescaled(1), lr_primal=by_size)) and guessed > 1.3 * measured


class Once(IterableDataset):
    """Rows that can never be read again."""

    def __init__(self):
        self.rows = iter(blobs(400))

    def __iter__(self):
        return self.rows


class InPlace(Classifier):
    def on_after_batch_transfer(self, batch, dataloader_idx):
        batch[0].mul_(2).add_(0.1 * torch.randn_like(batch[0]))
        return batch


@pytest.mark.parametrize(
    "data",
    [loader, partial(loader, 30), lambda: PerAgent(lambda agent: DataLoader(Once(), 4))],
    ids=["shards", "short epochs", "stream"],
)
@pytest.mark.filterwarnings("ignore:The training data is a stream")
def test_the_run_is_the_one_that_its_measured_step_gives(data):
    """So the probe has left alone the batches, the dropout, BatchNorm's statistics and the counters."""
    fit(probed := InPlace(), data())
    fit(given := InPlace(lr_primal=measurement(probed)["lr_primal"]), data())
    assert distance(probed.state_dict(), given.state_dict()) < 1e-12 and measurement(given) is None
    assert probed.trainer.strategy.counters() == given.trainer.strategy.counters()
    assert len(probed.calls) - len(given.calls) == 3 * measurement(probed)["steps"] == 300
    assert measurement(probed)["samples"] == 1200


def test_the_user_is_told_the_step_and_its_cost(caplog):
    with caplog.at_level("INFO"):
        first, *_ = fit(Classifier())
    assert f"lr_primal={first:.2g}" in caplog.text and "100 trial steps" in caplog.text


def test_a_resumed_run_keeps_the_step_and_does_not_probe_again():
    steps = fit(whole := Classifier(Rescaled(0.01)), callbacks=[every_step(".")])
    assert fit(resumed := Classifier(Rescaled(0.01)), path="step=2.ckpt") == steps[2:]
    assert distance(whole.state_dict(), resumed.state_dict()) == 0 and len(resumed.calls) == 3 * 22
    assert measurement(resumed) == measurement(whole)


def test_a_run_that_was_too_short_to_probe_does_so_once_it_is_made_longer():
    fit(short := Classifier(Rescaled(0.01)), steps=3, callbacks=[every_step(".")])
    steps = fit(longer := Classifier(Rescaled(0.01)), steps=60, path="step=3.ckpt")
    assert measurement(short) is None and len(short.calls) == 9
    assert steps[0] == pytest.approx(measurement(longer)["lr_primal"], rel=0.01)


def test_agents_split_by_label_measure_what_one_agent_does_on_their_batches():
    rows = blobs(24).tensors
    own = PerAgent(lambda agent: DataLoader(TensorDataset(*(column[agent::3] for column in rows)), 8))
    fit(alone := Classifier(Rescaled(0.01)), DataLoader(TensorDataset(*rows), 24), agents=1)
    fit(split := Classifier(Rescaled(0.01)), own, topology="path")
    assert measurement(split)["lr_primal"] == measurement(alone)["lr_primal"] < 0.01  # The guess is 0.021.


def on_a_layout(devices):
    found = []
    for gossip in ({}, {"gossip_every_n_steps": 4}):
        fit(module := Classifier(), agents=4, devices=devices, gossip=gossip)
        found.append((measurement(module), module.state_dict()))
    return found


@pytest.mark.long
def test_every_process_of_any_layout_measures_the_same():
    for results in on_processes(3, on_a_layout, 3):
        for (found, weights), (wanted, wanted_weights) in zip(results, on_a_layout(1), strict=True):
            assert found == wanted and distance(weights, wanted_weights) < 1e-9


def warm_up_then_halve(method):
    parts = lr_scheduler.LambdaLR(method, lambda step: step / 4), lr_scheduler.ExponentialLR(method, 0.5)
    return lr_scheduler.SequentialLR(method, list(parts), [4])


def test_a_scheduler_starts_from_the_measured_step():
    steps = fit(module := Classifier(Rescaled(0.01), warm_up_then_halve))
    found = measurement(module)["lr_primal"]
    assert found < 0.003 and steps[:7] == pytest.approx([found * each for each in (0, 0.25, 0.5, 0.75, 1, 0.5, 0.25)])


def test_a_step_that_a_scheduler_or_a_hook_names_is_not_measured():
    def set_it(trainer, *_):
        trainer.optimizers[0].param_groups[0]["lr"] = 0.004

    cycled = Classifier(schedule=partial(lr_scheduler.OneCycleLR, max_lr=0.1, total_steps=24, cycle_momentum=False))
    assert fit(cycled)[0] == pytest.approx(0.004) and measurement(cycled) is None
    hook = L.pytorch.callbacks.LambdaCallback(on_train_batch_start=set_it)
    assert set(fit(hooked := Classifier(), callbacks=[hook])) == {0.004} and measurement(hooked) is None


def test_a_trial_that_leaves_the_objective_s_domain_does_not_end_the_run():
    class Picky(Classifier):
        def objective(self, batch):
            if self.net.inner[0].weight.abs().max() > 0.03:
                raise ValueError("out of range")
            return super().objective(batch)

    assert len(fit(module := Picky(Rescaled(0.01)))) == 24 and measurement(module)["conclusive"]


def test_unfreezing_a_backbone_measures_again():
    def unfreeze(trainer, module, *_):
        module.net.requires_grad_(module.net.inner[0].weight.requires_grad or trainer.global_step == 9)
        module.net.inner[3].requires_grad_(True)

    module = Classifier(Rescaled(0.01))
    module.net.inner[:3].requires_grad_(False)
    fit(module, steps=40, callbacks=[L.pytorch.callbacks.LambdaCallback(on_train_batch_start=unfreeze)])
    assert measurement(module)["entries"] == 4203 and len(module.calls) == 3 * (40 + 2 * 100)


def test_a_private_run_takes_no_trial():
    module = Classifier(nn.Linear(5, 3))
    fit(module, loader(300, 20), gossip={"privacy": Privacy(epsilon=50, delta=1e-3, noise_multiplier=2.0)})
    assert measurement(module) is None and module.trainer.strategy.privacy_spent()["epsilon"] > 0


def test_a_generator_is_not_judged_against_a_critic_that_stands_still():
    class GAN(MinimaxModule):
        def __init__(self):
            super().__init__()
            self.generator, self.critic = nn.Linear(5, 2), nn.Linear(2, 1)

        def objective(self, batch):
            return -F.softplus(self.critic(self.generator(batch[0]))).mean()

        def configure_optimizers(self):
            return AdaptiveVRLM(self.generator.parameters(), self.critic.parameters())

    assert fit(gan := GAN())[0] == 0.03 and not measurement(gan)["conclusive"]


@pytest.mark.parametrize("decay", [True, False])
def test_a_given_step_decays_unless_told_not_to(decay):
    cosine = [0.01 + 0.99 * (1 + math.cos(math.pi * step / 10)) / 2 if decay else 1 for step in range(10)]
    assert fit(Classifier(lr_primal=0.003, decay=decay), steps=10) == pytest.approx([0.003 * each for each in cosine])
