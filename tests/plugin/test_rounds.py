"""Rounds of local steps, for the adaptive method and for ordinary modules."""

import runpy
from pathlib import Path

import lightning as L
import numpy as np
import pytest
import torch

from lightning_vrlm import AdaptiveVRLM, MinimaxModule, PerAgent, Topology, problems, prox
from tests.optim.test_convergence import saddle
from tests.optim.test_sharing import OFFSETS, Line, site
from tests.plugin.test_resume import every_step, fit
from tests.support.processes import ROOT, on_processes, rank, wait_for
from tests.support.quadratic import Quadratic, directed, loaders
from tests.support.training import Fair, Ordinary, Trace, distance, loader, trainer


@pytest.mark.parametrize(
    ("topology", "compression"),
    [
        ("ring", None),
        *(pytest.param(*each, marks=pytest.mark.long) for each in ((directed(4), "int4"), ("one_peer", None))),
    ],
    ids=["ring", "directed", "one_peer"],
)
def test_unlike_agents_reach_the_saddle_point(topology, compression):
    class Unscheduled(Quadratic):
        def configure_optimizers(self):
            return super().configure_optimizers()[0]

    run = trainer(4, 1, topology, {"gossip_every_n_steps": 6, "compression": compression}, max_steps=1500)
    run.fit(Unscheduled(AdaptiveVRLM), loaders(full=True))
    found = run.strategy.gather_parameters()
    assert np.abs(torch.cat([found["x"], found["y"]], 1).numpy() - saddle(4)).max() < 5e-3
    assert run.strategy.counters()["messages"] == 250 * {"ring": 8, "one_peer": 4}.get(str(topology), 7)


def test_a_multiplier_settles_on_unlike_shards():
    class Bounded(Quadratic):
        def objective(self, batch):
            return (batch[0] @ self.x - batch[2]).square().mean() + self.y[0] * (self.x @ self.x - 1)

        def configure_optimizers(self):
            return AdaptiveVRLM([self.x], [self.y], dual_prox=prox.NonNegative())

    module = Bounded(None)
    trainer(max_steps=800, gossip={"gossip_every_n_steps": 10}).fit(module, loaders())
    assert (module.x @ module.x).item() == pytest.approx(1, abs=0.03)


@pytest.mark.long
def test_a_fairness_constraint_costs_no_more_than_with_an_exchange_in_each_step():
    groups = torch.randint(2, (2000,))
    inputs = torch.cat([torch.randn(2000, 4) + 0.7 * groups[:, None], groups[:, None]], 1).double()
    labels = (inputs.sum(1) + torch.randn(2000) > 2).long()
    rows, accuracies = torch.utils.data.TensorDataset(inputs, labels, groups), []
    for every in (1, 10):
        problem = problems.FairnessConstrained(
            torch.nn.Linear(5, 2), num_groups=2, constraint="demographic_parity", bound=0.05
        )
        run = trainer(max_steps=800, gossip={"gossip_every_n_steps": every})  # It takes over 50 rounds.
        run.fit(problem, torch.utils.data.DataLoader(rows, 64, shuffle=True))
        decisions = problem.model(inputs).argmax(1).double()
        assert (decisions[groups == 1].mean() - decisions[groups == 0].mean()).abs() <= 0.05
        accuracies.append((decisions == labels).double().mean())
    assert accuracies[1] > accuracies[0] - 0.02 > 0.6


def test_private_groups_stay_private():
    run = trainer(max_steps=900, gossip={"gossip_every_n_steps": 3})
    run.fit(Line(lambda primal, dual, **_: AdaptiveVRLM(primal, dual)), PerAgent(site))
    assert run.strategy.counters()["bytes"] == 300 * 8 * 2 * 8
    found = run.strategy.gather_parameters()
    assert (found["offset"][:, 0] - OFFSETS).abs().max() < 0.02 and (found["slope"] - 3).abs().max() < 0.02


class Wishes(L.LightningModule):
    """Agent i wants x = i / 10, with the curvature 1 + i."""

    def __init__(self):
        super().__init__()
        self.x, self.spare = torch.nn.Parameter(torch.ones(1)), torch.nn.Parameter(torch.ones(1))

    def training_step(self, batch):
        return (1 + rank()) * (self.x - rank() / 10).square().sum() / 2

    def configure_optimizers(self):
        return torch.optim.SGD(self.parameters(), 0.1)


def follow_the_equations(steps, every=6, m=0.6):
    w, curvature, wish = Topology.named("path", 3).matrix.numpy(), np.arange(1, 4), np.arange(3) / 10
    x, anchor, share, correction, recent, path = np.ones(3), np.ones(3), np.ones(3), np.zeros(3), [], []
    for step in range(1, steps + 1):
        recent.append(v := curvature * (x - wish) + correction)
        x = x - 0.1 * (1 - m) * share * v
        if step % every == 0:
            z, mean, squares = x + m * (x - anchor), np.mean(recent, 0), np.square(recent).mean(0)
            shift, change, anchor, recent = w @ z - x, w @ mean - mean, x, []
            unlike = np.maximum(correction**2 / squares - 0.5 / every, 0.12)
            share = np.maximum((0.12 / unlike) ** 1.5, (mean**2 / squares) ** 4).clip(
                max(3 / (3 + step // every), 0.5 / every)
            )
        if step > every and step % every == every // 3:
            x, correction = x + shift, correction + change
        path.append(x)
    return np.array(path)


class Ahead(L.Callback):
    """The second process holds its message back until the first has taken the step after the exchange."""

    def on_train_batch_start(self, trainer, *_):
        if (rank(), trainer.global_step) == (1, 5):
            wait_for(Path("ahead").exists, 30)

    def on_train_batch_end(self, trainer, *_):
        if (rank(), trainer.global_step) == (0, 7):
            Path("ahead").touch()


def zero_the_spare(trainer, module, *_):
    if trainer.global_step == 9:
        module.spare.data.zero_()


def on_three_processes():
    gossip, trace = {"gossip_every_n_steps": 6}, Trace()
    trainer(3, 3, "path", gossip, max_steps=40, callbacks=[trace]).fit(Wishes(), PerAgent(site))
    trainer(3, 3, "path", gossip, max_steps=8, callbacks=[Ahead()]).fit(Wishes(), PerAgent(site))
    pruned, edit = Wishes(), L.pytorch.callbacks.LambdaCallback(on_train_batch_end=zero_the_spare)
    trainer(3, 3, "path", gossip, max_steps=30, callbacks=[edit]).fit(pruned, PerAgent(site))
    gaps = [round(pruned.spare.item(), 12)]
    for name, make, agents in (("minimax", lambda: Fair("adaptive", "step"), 5), ("ordinary", Ordinary, 3)):
        options = {"agents": agents, "devices": 3, "max_steps": 15, "gossip": gossip | {"compression": "int4"}}
        whole = fit(make(), None, [every_step(name)], **options).state
        gaps += [distance(fit(make(), f"{name}/step={k}.ckpt", **options).state, whole) for k in (6, 7, 8, 11)]
        gaps.append(distance(fit(make(), **options).state, whole))  # A save takes a message in early.
    return [each["x"][:, 0].tolist() for each in trace.steps], gaps


@pytest.mark.long
def test_the_equations_sending_meanwhile_and_a_resume_within_a_round():
    path, gaps = on_processes(3, on_three_processes)[0]
    np.testing.assert_allclose(path, follow_the_equations(40), atol=1e-12)
    assert gaps == [0] * 11


def test_a_checkpoint_of_every_step_goes_on_in_rounds():
    class Given(Fair):
        def configure_optimizers(self):
            return AdaptiveVRLM(self.net.parameters(), [self.y], lr_primal=0.03, dual_prox=prox.Simplex())

    first = trainer(max_steps=40, gossip={"pool_batch_norm": False})
    first.fit(Given(), loader(), loader())
    first.save_checkpoint("first.ckpt")
    second = trainer(max_steps=80, gossip={"gossip_every_n_steps": 6})
    with pytest.warns(UserWarning, match="`gossip_every_n_steps` was 1"):
        second.fit(Given(), loader(), loader(), ckpt_path="first.ckpt")
    assert second.callback_metrics["val_loss"] <= first.callback_metrics["val_loss"]


class Pulled(MinimaxModule):
    """Agent i wants x = i − 1.4, with the curvature 1 + i / 4."""

    def __init__(self):
        super().__init__()
        self.x = torch.nn.Parameter(torch.zeros(1))

    def objective(self, batch):
        return (1 + self.agent / 4) * (self.x - self.agent + 1.4).square().sum() / 2

    def configure_optimizers(self):
        return AdaptiveVRLM([self.x], (), lr_primal=0.004, decay=False, betas=(0.9, 0.99), eps=0.01)


def accumulate_by_the_equations(steps, every=4):
    w, curvature, wish = Topology.named("path", 4).matrix.numpy(), 1 + np.arange(4) / 4, np.arange(4) - 1.4
    lowest, _, second, _ = np.linalg.eigvalsh(w)
    alpha, path = min(2 / (2 - lowest - second), 1.5), []
    x, correction, shift, change, mean, square = np.zeros((6, 4))
    for step in range(1, steps + 1):
        if step > every and step % every == 1:
            sent, rounds = curvature * (x - wish) + correction, step // every
            change, shift = alpha * (w @ sent - sent) + change / 2, alpha * (w @ x - x) + shift / 2
            correction, v = correction + change, sent + change
            mean, square = 0.9 * mean + 0.1 * v, 0.99**every * square + (1 - 0.99**every) * v**2
            direction = mean / (1 - 0.9**rounds) / (np.sqrt(square / (1 - 0.99 ** (every * rounds))) + 0.01)
            x = x + shift - 0.004 * np.sqrt(every) * direction
        path.append(x)
    return np.array(path)


def test_very_unlike_agents_take_one_step_a_round_and_resume_within_one():
    options, trace = {"topology": "path", "gossip": {"gossip_every_n_steps": 4}, "max_steps": 200}, Trace()
    saving = L.pytorch.callbacks.ModelCheckpoint(".", "{step}", every_n_train_steps=92, save_top_k=-1)
    trainer(callbacks=[trace, saving], **options).fit(whole := Pulled(), PerAgent(site))
    np.testing.assert_allclose([each["x"][:, 0] for each in trace.steps], accumulate_by_the_equations(200), atol=1e-12)
    trainer(**options).fit(resumed := Pulled(), PerAgent(site), ckpt_path="step=184.ckpt")  # A message is under way.
    assert resumed.x == whole.x


def test_a_gan_on_unlike_agents_is_refused_before_its_first_step_with_a_way_out():
    gan = runpy.run_path(str(ROOT / "recipes/examples/gan.py"))
    run = trainer(gossip={"gossip_every_n_steps": 25}, max_steps=2000, precision="32-true")
    with pytest.raises(ValueError, match="`gossip_every_n_steps=1`, or `max_steps=50000`"):
        run.fit(gan["GAN"](), PerAgent(gan["own_points"]))
    assert run.global_step == 0
    alike = trainer(gossip={"gossip_every_n_steps": 25}, max_steps=25, precision="32-true")
    pooled = torch.utils.data.ConcatDataset([gan["own_points"](agent).dataset for agent in range(4)])
    alike.fit(gan["GAN"](), torch.utils.data.DataLoader(pooled, 64, shuffle=True))
    assert alike.global_step == 25
