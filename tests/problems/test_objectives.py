"""Each ready problem's mini-batch gradients average to those of its global objective, on any shards."""

from functools import partial

import cvxpy as cp
import numpy as np
import pytest
import torch
import torch.nn.functional as F
from torch import nn
from torch.nn.utils import parameters_to_vector
from torch.utils.data import DataLoader, Subset, SubsetRandomSampler, TensorDataset

from lightning_vrlm import SPIDER, STORM, VRLM, PerAgent
from lightning_vrlm.optim import Method
from lightning_vrlm.problems import CVaR, FairClassification, GroupDRO, Indexed, SparseDRO
from tests.support.processes import on_processes
from tests.support.training import blobs, distance, trainer

N, MU, L1 = 24, 0.7, 0.01
INPUTS, LABELS = blobs(N).tensors
INPUTS, SITES = INPUTS.double(), torch.arange(N) // 5 % 2
DATA = TensorDataset(INPUTS, LABELS, SITES)
SHARDS = {
    "unequal": [list(range(4)), list(range(4, 12)), list(range(12, 24))],
    "one class each": [list(range(label, N, 3)) for label in range(3)],
}
PROBLEMS = {
    "dro": (partial(SparseDRO, num_samples=N), lambda owner: torch.arange(N)),
    "cvar": (partial(CVaR, num_samples=N, alpha=0.3), lambda owner: torch.arange(N)),
    "fair": (partial(FairClassification, num_groups=3), lambda owner: LABELS),
    "site": (partial(GroupDRO, num_groups=2), lambda owner: SITES),
    "agent": (partial(GroupDRO, num_groups=3, group="agent"), lambda owner: owner),
}
LEARN = partial(VRLM, lr_primal=0.1, lr_dual=0.003, estimator=STORM(0.3), mix_dual=True)


def model():
    torch.manual_seed(0)
    return nn.Sequential(nn.Flatten(), nn.Linear(5, 4), nn.Tanh(), nn.Linear(4, 3, bias=False)).double()


def private(shards):
    return PerAgent(lambda agent: DataLoader(Subset(Indexed(DATA), shards[agent]), 4, shuffle=True))


def slots(name, shards):
    owner = torch.zeros(N, dtype=torch.int64)
    for agent, shard in enumerate(shards):
        owner[shard] = agent
    return PROBLEMS[name][1](owner)


def slot_means(net, slots):
    losses = F.cross_entropy(net(INPUTS), LABELS, reduction="none")
    return torch.stack([losses[slots == slot].mean() for slot in range(slots.max() + 1)])


class Averaging(Method):
    """Stands still, and sums the mini-batch gradients."""

    def initialize(self, state):
        state.total = torch.zeros_like(torch.cat(state.point, 1))

    def update(self, state, oracle, gossip):
        state.total += torch.cat(oracle.gradient(state.point), 1)


@pytest.mark.parametrize("shards", SHARDS.values(), ids=SHARDS)
@pytest.mark.parametrize("name", PROBLEMS)
def test_gradients_are_unbiased(name, shards):
    problem = PROBLEMS[name][0](model(), partial(Averaging, lr_primal=0, lr_dual=0), mu=MU).double()
    problem.y.data = torch.rand_like(problem.y).softmax(0)
    fit = trainer(3, max_steps=6)  # a whole number of passes over every shard
    fit.fit(problem, private(shards))
    centre = 1 / N if name in ("dro", "cvar") else 0
    value = problem.y @ slot_means(problem.model, slots(name, shards)) - MU / 2 * (problem.y - centre).square().sum()
    expected = parameters_to_vector(torch.autograd.grad(value, [*problem.model.parameters(), problem.y]))
    torch.testing.assert_close(fit.optimizers[0].iterates.total.mean(0) / 6, expected, atol=1e-12, rtol=0)


def diagnose(name, devices):
    problem = PROBLEMS[name][0](model(), LEARN, mu=MU, l1=L1)
    fit = trainer(3, devices, "path", max_steps=15)
    fit.fit(problem, private(SHARDS["unequal"]))
    return fit.validate(problem, DataLoader(DATA, 7), verbose=False)[0], fit.strategy.gather_parameters(), problem.model


@pytest.mark.parametrize(("name", "devices"), [*((name, 1) for name in PROBLEMS), ("dro", 2), ("site", 3)])
def test_diagnostics_equal_their_definitions(name, devices):
    logged, agents, net = on_processes(devices, diagnose, name, devices)[-1]
    means, per_sample = slot_means(net, slots(name, SHARDS["unequal"])), name in ("dro", "cvar")
    y = cp.Variable(len(means))
    inner = y @ means.detach().numpy() - MU / 2 * cp.sum_squares(y - per_sample / N)
    cap = 1 / (0.3 * N) if name == "cvar" else 1
    best = cp.Problem(cp.Maximize(inner), [y >= 0, y <= cap, cp.sum(y) == 1]).solve("SCS", eps=1e-11)
    x = parameters_to_vector(net.parameters()).detach()
    gradient = parameters_to_vector(torch.autograd.grad(torch.tensor(y.value) @ means, net.parameters()))
    X, Y = torch.cat([rows.flatten(1) for key, rows in agents.items() if key != "y"], 1), agents["y"]
    spreads = [float((rows - rows.mean(0)).square().sum()) for rows in (X, Y)]
    right = (net(INPUTS).argmax(1) == LABELS).double()
    expected = {
        "train/loss": F.cross_entropy(net(INPUTS), LABELS).item(),
        "train/primal_objective": best + L1 * float(x.abs().sum()),
        "stationarity": float((x - F.softshrink(x - gradient, L1)).square().sum()) + sum(spreads),
        "consensus/primal": spreads[0],
        "consensus/dual": spreads[1],
        "nonzero_fraction": float((X != 0).double().mean()),
        "val/accuracy": float(right.mean()),
        "val/class_accuracy/1": float(right[LABELS == 1].mean()),
        "val/worst_class_accuracy": min(float(right[label == LABELS].mean()) for label in range(3)),
    }
    if name == "site":
        expected |= {"val/worst_group_loss": means.max().item(), "val/group_loss/0": means[0].item()}
        expected |= {"dual/group_weight/1": float(Y[:, 1].mean())}
    if name == "dro":
        expected["dual/class_weight/2"] = float(Y.mean(0)[LABELS == 2].sum())
    if name == "cvar":
        ordered = means.detach().sort(descending=True).values
        expected["val/cvar"] = float(ordered[:7].sum() + 0.2 * ordered[7]) / 7.2
    assert {key: logged[key] for key in expected} == pytest.approx(expected, rel=2e-6)


@pytest.mark.parametrize("plain", [True, False])
def test_sample_indices_are_worked_out_without_indexed(plain):
    def fitted(wrap):
        parts = [TensorDataset(INPUTS[shard], LABELS[shard]) for shard in SHARDS["unequal"]]
        own = PerAgent(lambda agent: DataLoader(wrap(parts[agent], [0, 4, 12][agent]), 4, shuffle=True))
        problem = SparseDRO(model(), LEARN, num_samples=N)
        trainer(3, max_steps=9).fit(problem, DataLoader(wrap(DATA, 0), 4, shuffle=True) if plain else own)
        return problem.state_dict()

    assert distance(fitted(Indexed), fitted(lambda data, offset: data)) == 0


def test_group_dro_regression_reaches_the_minimax_fit():
    inputs, sites = torch.randn(40, 2, dtype=torch.float64), (torch.arange(40) >= 32).long()
    targets = torch.where(sites == 0, inputs[:, 0], inputs[:, 1])
    method = partial(VRLM, lr_primal=0.1, lr_dual=0.1, estimator=SPIDER(2), mix_dual=True)
    problem = GroupDRO(
        nn.Linear(2, 1, bias=False), method, num_groups=2, group="site", loss=nn.MSELoss(reduction="none"), mu=1
    )
    data = [{"inputs": x, "targets": t, "site": s} for x, t, s in zip(inputs, targets, sites, strict=True)]
    fit = trainer(2, max_steps=250)
    fit.fit(problem, DataLoader(data, 10))
    w, level = cp.Variable(2), cp.Variable()
    errors = [cp.mean(cp.square(inputs[sites == s].numpy() @ w - targets[sites == s].numpy())) for s in (0, 1)]
    cp.Problem(cp.Minimize(level + sum(cp.square(cp.pos(error - level)) for error in errors) / 2)).solve(
        "SCS", eps=1e-10
    )
    np.testing.assert_allclose(problem.model.weight.data[0], w.value, atol=1e-5)
    (tested,) = fit.test(problem, DataLoader(data, 7), verbose=False)
    assert tested["test/worst_group_loss"] == pytest.approx(max(error.value for error in errors), rel=1e-4)


def sampled(dataset):
    return PerAgent(
        lambda agent: DataLoader(dataset, 4, sampler=SubsetRandomSampler(range(12 * agent, 12 * agent + 12)))
    )


@pytest.mark.parametrize(
    ("make", "data", "message"),
    [
        (lambda: SparseDRO(model(), LEARN, num_samples=25), DataLoader(DATA, 4), "num_samples=24"),
        (lambda: SparseDRO(model(), LEARN, num_samples=N), sampled(DATA), r"Indexed\(dataset, offset\)"),
        (lambda: FairClassification(model(), LEARN, num_groups=2), DataLoader(DATA, 4), "`num_groups` is 2"),
        (lambda: GroupDRO(model(), LEARN, num_groups=2), DataLoader(blobs(), 4), "`group=2` finds nothing"),
        (lambda: GroupDRO(model(), LEARN, num_groups=2, loss=F.cross_entropy), DataLoader(DATA, 4), "reduction='none'"),
        (lambda: CVaR(model(), LEARN, num_samples=N, alpha=5), None, "`alpha` is the share"),
        (lambda: SparseDRO(model(), LEARN, num_samples=N, mu=0), None, "strongly concave"),
    ],
)
def test_mistakes_are_named(make, data, message):
    with pytest.raises(ValueError, match=message):
        trainer(2, max_steps=1).fit(make(), data)


def test_indexed_data_works_behind_a_custom_sampler():
    problem = SparseDRO(model(), partial(LEARN, lr_dual=1e-4), num_samples=N)
    trainer(2, max_steps=3).fit(problem, sampled(Indexed(DATA)))
    assert len(problem.y.unique()) == N


def test_a_loss_that_reads_the_parameters_gets_their_gradient():
    def fitted(decay):
        net = model()

        def decayed(outputs, targets):
            return F.cross_entropy(outputs, targets, reduction="none") + decay * net[1].weight.square().sum()

        trainer(2, max_steps=5).fit(FairClassification(net, LEARN, num_groups=3, loss=decayed), DataLoader(DATA, 4))
        return net[1].weight.norm()

    assert fitted(1) < 0.5 * fitted(0)


def test_a_trainer_validates_another_problem_after_a_fit():
    fit, loader = trainer(2, max_steps=2), DataLoader(DATA, 4)
    fit.fit(FairClassification(model(), LEARN, num_groups=3), loader)
    (found,) = fit.validate(FairClassification(model(), LEARN, num_groups=3), loader, verbose=False)
    assert found["val/loss"] == pytest.approx(F.cross_entropy(model()(INPUTS), LABELS).item())
    assert "stationarity" not in found
