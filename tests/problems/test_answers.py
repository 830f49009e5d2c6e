"""Scores under their names, baselines, fixed weights, and the plain network."""

from functools import partial

import cvxpy as cp
import numpy as np
import pytest
import torch
import torch.distributed as dist
from sklearn.metrics import mean_absolute_error, r2_score, roc_auc_score, root_mean_squared_error
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

from lightning_vrlm import SPIDER, VRLM, load_network
from lightning_vrlm.privacy.gate import Gate
from lightning_vrlm.problems import FairClassification, GroupDRO, ranking
from lightning_vrlm.transport.placement import Placement
from lightning_vrlm.transport.team import Team
from tests.support.processes import on_processes, rank
from tests.support.training import distance, loader, network, trainer

MSE = nn.MSELoss(reduction="none")
INPUTS = torch.randn(40, 2, generator=torch.Generator().manual_seed(0)).double().round(decimals=0)  # with ties
GROUPS = (torch.arange(40) >= 30).long()


def scored(devices, targets, **options):
    problem = GroupDRO(nn.Linear(2, 1, bias=False), group_names=["a", "b/c"], **options)
    problem.model.weight.data = torch.tensor([[1.0, 0.0]])
    return trainer(2, devices).test(problem, DataLoader(TensorDataset(INPUTS, targets, GROUPS), 7), verbose=False)[0]


@pytest.mark.parametrize("devices", [1, 2])
def test_one_logit_gets_accuracy_and_auroc_by_name(devices):
    labels = (INPUTS.sum(1) > 0).double()
    found = on_processes(devices, partial(scored, class_names=["no", "yes"]), devices, labels[:, None])[0]
    right = ((INPUTS[:, 0] > 0) == labels.bool()).double()
    expected = {
        "test/accuracy": right.mean().item(),
        "test/class_accuracy/yes": right[labels == 1].mean().item(),
        "test/auroc": roc_auc_score(labels, INPUTS[:, 0]),
        "test/group_auroc/b/c": roc_auc_score(labels[30:], INPUTS[30:, 0]),
    }
    assert {key: found[key] for key in expected} == pytest.approx(expected)


def test_a_regression_gets_its_errors_in_the_target_s_units():
    targets = INPUTS.sum(1)
    found, pair = scored(1, targets, loss=MSE, target_scale=10), (10 * targets, 10 * INPUTS[:, 0])
    expected = [root_mean_squared_error(*pair), mean_absolute_error(*pair), r2_score(*pair)]
    assert [found[f"test/{key}"] for key in ("rmse", "mae", "r2")] == pytest.approx(expected)
    assert found["test/worst_group_rmse"] == max(found["test/group_rmse/a"], found["test/group_rmse/b/c"])


@pytest.mark.parametrize("options", [{"baseline": [0.0, 0.6]}, {"weights": "equal"}, {"weights": "size", "l2": 0.3}])
def test_the_optimum_of_each_weighting(options):
    targets = torch.where(GROUPS == 0, INPUTS[:, 0], INPUTS[:, 1])
    method = partial(VRLM, lr_primal=0.1, lr_dual=0.1, estimator=SPIDER(2), mix_dual=True)
    problem = GroupDRO(nn.Linear(2, 1, bias=False), method, num_groups=2, loss=MSE, mu=1, **options)
    trainer(2, max_steps=250).fit(problem, DataLoader(TensorDataset(INPUTS, targets, GROUPS), 10))
    w, level = cp.Variable(2), cp.Variable()
    errors = [cp.mean(cp.square(INPUTS[g == GROUPS].numpy() @ w - targets[g == GROUPS].numpy())) for g in (0, 1)]
    objective = {
        None: level + (cp.square(cp.pos(errors[0] - level)) + cp.square(cp.pos(errors[1] - 0.6 - level))) / 2,
        "equal": (errors[0] + errors[1]) / 2 - 0.25,
        "size": 0.75 * errors[0] + 0.25 * errors[1] + 0.15 * cp.sum_squares(w) - (0.75**2 + 0.25**2) / 2,
    }[options.get("weights")]
    optimum = cp.Problem(cp.Minimize(objective)).solve("SCS", eps=1e-10)
    assert problem.model.weight[0].tolist() == pytest.approx(w.value, abs=1e-5)
    assert problem.diagnostics()["train/primal_objective"] == pytest.approx(optimum, abs=1e-6)


def test_one_call_gives_the_plain_network():
    problem, fit = FairClassification(network(), num_groups=3), trainer(max_steps=3, precision="32-true")
    fit.fit(problem, loader())
    fit.save_checkpoint("run.ckpt")
    loaded = load_network("run.ckpt", network())
    assert distance(loaded.state_dict(), problem.model.state_dict()) == 0 and not loaded.training
    with pytest.raises(ValueError, match="as it was trained"):
        load_network("run.ckpt", nn.Linear(5, 4))


def private_auroc(samples):
    dist.init_process_group("gloo", rank=rank(), world_size=2)
    return ranking.private_aurocs(samples[rank()], Gate(Team(Placement(2, 2, rank()), torch.device("cpu"))))[0]


def test_private_samples_get_an_exact_auroc_within_a_process_and_a_close_one_across():
    random = np.random.default_rng(0)
    labels, groups = random.integers(2, size=600), np.arange(600) // 200
    samples = np.c_[7 + 1e-3 * (labels + groups + random.normal(size=600)), labels, groups]
    found, again = on_processes(2, private_auroc, (samples[:300], samples[300:]))
    for key, tolerance in ((0, 1e-12), (2, 1e-12), (1, 1e-2), (None, 2e-3)):
        rows = samples if key is None else samples[groups == key]
        assert found[key] == again[key] == pytest.approx(roc_auc_score(rows[:, 1], rows[:, 0]), abs=tolerance)
