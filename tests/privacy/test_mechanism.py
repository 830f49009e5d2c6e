"""The noisy gradient, against Opacus and against what an attacker could tell from it."""

import copy
import math
import warnings

import lightning as L
import numpy as np
import pytest
import torch
import torch.nn.functional as F
from scipy import stats
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

from lightning_vrlm import PerAgent, Privacy, problems
from lightning_vrlm.privacy import accounting, secret
from tests.support.privacy import Noting, Still, fixed_secrets, small_cnn
from tests.support.training import blobs, trainer


def private(privacy, agents=1, **options):
    return trainer(agents, gossip={"privacy": privacy}, **options)


def images(count=20):
    return TensorDataset(torch.randn(count, 1, 5, 5).double(), torch.arange(count) % 3)


def opacus_gradient(net, rows, clip):
    from opacus import GradSampleModule
    from opacus.optimizers import DPOptimizer

    model = GradSampleModule(copy.deepcopy(net))
    sgd = torch.optim.SGD(model.parameters(), 0)
    optimizer = DPOptimizer(sgd, noise_multiplier=0, max_grad_norm=clip, expected_batch_size=len(rows))
    with warnings.catch_warnings(action="ignore"):
        F.cross_entropy(model(rows.tensors[0]), rows.tensors[1]).backward()
    optimizer.step()
    return torch.cat([parameter.grad.flatten() for parameter in model.parameters()])


class Counting(Still):
    def objective(self, batch):
        self.calls = getattr(self, "calls", 0) + 1
        return super().objective(batch)


class Plain(L.LightningModule):
    def __init__(self, net):
        super().__init__()
        self.net = net

    def training_step(self, batch, batch_idx):
        self.log("loss", loss := F.cross_entropy(self.net(batch[0]), batch[1]))
        return {"loss": loss}

    def configure_optimizers(self):
        return torch.optim.SGD(self.parameters(), 1.0)


@pytest.mark.parametrize("kind", [Still, Counting, Plain])
def test_the_clipped_mean_is_opacuss(kind):
    rows, module = images(), kind(small_cnn())
    expected, start = opacus_gradient(module.net, rows, 3.5), nn.utils.parameters_to_vector(module.parameters())
    assert not torch.allclose(expected, opacus_gradient(module.net, rows, 1e9), atol=1e-3)
    run = private(Privacy(1, 1e-5, clip=3.5, public_sizes=True), max_steps=1)
    with fixed_secrets(noise=False):
        run.fit(module, DataLoader(list(rows) if kind is Plain else rows, 20))
    moved = start - nn.utils.parameters_to_vector(module.parameters())
    assert torch.allclose(moved if kind is Plain else module.method.gradients[0][0], expected, atol=1e-6)
    assert ("changes the attribute" if kind is Counting else "under vmap") in run.strategy.describe_gradients()
    assert not run.callback_metrics


def test_a_weight_that_is_also_used_outside_its_layer_gets_its_whole_gradient():
    net, rows = nn.Linear(5, 3).double(), TensorDataset(blobs(12).tensors[0].double(), torch.arange(12) % 3)
    module = Still(net, lambda outputs, labels: F.cross_entropy(outputs, labels) + net.weight.square().sum())
    expected = torch.autograd.grad(module.objective(rows.tensors), net.weight)[0]
    with fixed_secrets(noise=False):
        private(Privacy(1, 1e-5, clip=1e6, public_sizes=True), max_steps=1).fit(module, DataLoader(rows, 12))
    assert torch.allclose(module.method.gradients[0][0, :15], expected.flatten())


def test_the_noise_has_the_size_that_opacus_gives_and_no_seed_repeats_it():
    from opacus.accountants.utils import get_noise_multiplier

    def gradients():
        L.seed_everything(0, verbose=False)
        module = Still(nn.Linear(5, 1000), lambda outputs, _: 0 * outputs.mean())
        run = private(Privacy(2, 1e-5, clip=0.5, public_sizes=True), agents=2, max_steps=10)
        run.fit(module, DataLoader(blobs(200), 25))
        return torch.stack(module.method.gradients), run.strategy.privacy_spent()

    (one, spent), (other, _) = gradients(), gradients()
    theirs = get_noise_multiplier(target_epsilon=2, target_delta=1e-5, sample_rate=0.25, steps=10, accountant="prv")
    assert spent["noise_multiplier"] == pytest.approx(theirs, rel=0.01) and 1.98 < spent["epsilon"] <= 2
    assert stats.kstest(one.flatten() * 25 / 0.5 / spent["noise_multiplier"], "norm").pvalue > 1e-6
    series = [one[:-1, 0], one[1:, 0], one[1:, 1], other[1:, 0]]  # Another step, another agent, and another run.
    assert (torch.stack(series).flatten(1).corrcoef() - torch.eye(4)).abs().max() < 0.03


def test_samples_are_poisson_and_counts_are_laplace():
    with fixed_secrets():
        taken = torch.zeros(1500, 2100)
        for row in taken:
            row[secret.poisson_sample(2100, 0.6)] += 1
        empty = np.mean([not len(secret.poisson_sample(5, 0.1)) for _ in range(2000)])
        counts = [secret.discrete_laplace(3) for _ in range(5000)]
    assert taken.max() == 1 and (taken.mean(0) - 0.6).abs().max() < 0.06
    assert float(taken.sum(1).var()) == pytest.approx(2100 * 0.6 * 0.4, rel=0.12)
    assert empty == pytest.approx(0.9**5, abs=0.04)
    assert np.bincount(np.abs(counts))[:3] / 5000 == pytest.approx(
        stats.dlaplace(1 / 3).pmf([0, 1, 2]) * [1, 2, 2], abs=0.02
    )


def shown_epsilon(noise):
    """Each of 500 agents is one run of two steps, and every other one has the planted row. 95% sure of the result."""
    others = torch.zeros(40, 1).double()
    planted = torch.cat([others, torch.full((1, 1), 1e6)])
    module = Still(nn.Linear(1, 1, bias=False), lambda outputs, _: outputs.mean())
    sets = [TensorDataset(rows, rows) for rows in (others, planted)]
    with fixed_secrets(noise=noise), pytest.MonkeyPatch.context() as patch:
        patch.setattr("os.fsync", lambda _: None)
        run = private(Privacy(2, 1e-3), agents=500, max_steps=2)
        run.fit(module, PerAgent(lambda agent: DataLoader(sets[agent % 2], 1000)))
    sums = (sum(module.method.gradients)[:, 0] * torch.tensor(module.shard_sizes)).view(-1, 2)
    found = 0.0
    for threshold in (1, 2, 4, 6):
        false, true = (stats.binomtest(int(hits), 250).proportion_ci() for hits in (sums > threshold).sum(0))
        found = max(found, math.log(max(true.low - 1e-3, 1e-9) / false.high))
    return found


@pytest.mark.long
def test_an_attack_on_a_planted_row_shows_less_than_epsilon_unless_the_noise_is_taken_out():
    assert 0.1 < shown_epsilon(noise=True) < 2 < shown_epsilon(noise=False)


@pytest.mark.parametrize("planted", [1e6, -1e6, 1e300])
def test_one_row_moves_a_group_problems_release_by_at_most_the_bound(planted):
    inputs, labels = blobs(300).tensors
    released = []
    for rows in (inputs.double(), torch.cat([inputs, torch.full((1, 5), planted, dtype=torch.float64)])):
        torch.manual_seed(0)
        problem = problems.FairClassification(
            nn.Linear(5, 3), lambda *sides, **_: Noting(*sides, lr_primal=1, lr_dual=1), num_groups=3
        )
        problem.y.data = torch.tensor([0.7, 0.2, 0.1])
        data = TensorDataset(rows, torch.cat([labels, labels[:1]])[: len(rows)])
        with fixed_secrets(), pytest.MonkeyPatch.context() as patch, warnings.catch_warnings(action="ignore"):
            patch.setattr(
                "lightning_vrlm.privacy.account.Account.mean",
                lambda _, total, weights: released.append(total.clone()) or total,
            )
            patch.setattr("lightning_vrlm.privacy.account.Account.sums", lambda *_: (torch.full((3,), 100.0), 1))
            private(Privacy(1, 1e-5, clip=0.7), max_steps=1).fit(problem, DataLoader(data, 1000))
    assert len(released[0]) == 18 + 3 and (released[1] - released[0]).norm() <= 0.7 * (1 + 1e-9)
    assert planted != 1e6 or released[0].norm() > 10


def test_without_noise_or_clipping_a_group_problem_has_its_own_gradient():
    rows, found = TensorDataset(*blobs(300)[torch.arange(300)[torch.arange(300) % 9 != 0]]), []
    for privacy in (None, Privacy(100, 1e-5, clip=1e3, loss_bound=50, public_sizes=True)):
        torch.manual_seed(0)
        problem = problems.FairClassification(
            nn.Linear(5, 3), lambda *sides, **_: Noting(*sides, lr_primal=1, lr_dual=1), num_groups=3
        )
        problem.y.data, run = torch.tensor([0.5, 0.3, 0.2]), private(privacy, agents=2, max_steps=1)
        with fixed_secrets(noise=False):
            run.fit(problem, DataLoader(rows, 133))
        found.append(run.optimizers[0].gradients[0].mean(0))
    assert torch.allclose(*found, atol=1e-6)


@pytest.mark.parametrize(("budget", "rate", "steps"), [(0.047, 1.0, 50), (1, 0.16, 200), (900, 0.5, 10)])
def test_the_noise_is_the_least_that_fits(budget, rate, steps):
    noise = accounting.noise_multiplier((), rate, steps, budget, 1e-4)
    spent = [accounting.epsilon(((factor * noise, rate, steps),), 1e-4) for factor in (1, 0.98)]
    assert spent[0] <= budget < spent[1]
    assert accounting.most_steps((), rate, noise, math.inf, budget, 1e-4) == steps
