"""Shared noise: how much there is, against the Gaussian mechanism's own formula, and what it is added to."""

import json
from pathlib import Path
from unittest import mock

import numpy as np
import pytest
import torch
from scipy.stats import norm
from torch import nn
from torch.nn.utils import parameters_to_vector as vector
from torch.utils.data import DataLoader, TensorDataset

from lightning_vrlm import GossipStrategy, PerAgent, Privacy, problems
from lightning_vrlm.privacy.account import Account
from tests.privacy.test_mechanism import Plain
from tests.support.privacy import Still, fixed_secrets
from tests.support.processes import on_processes
from tests.support.training import blobs, distance, trainer

SIZES = 40, 60, 100, 100, 200


def fit(module, colluders, data, devices=1, steps=4):
    privacy = Privacy(2, 1e-5, 0.5, public_sizes=True, colluders=colluders)
    run = trainer(len(SIZES), devices, "complete", {"privacy": privacy}, max_steps=steps)
    run.fit(module, PerAgent(data))
    return run


def delta_of(epsilon, shift):
    """Of one Gaussian release whose mean a row moves by so many deviations. See Balle and Wang (2018)."""
    return norm.cdf(shift / 2 - epsilon / shift) - np.exp(epsilon) * norm.cdf(-shift / 2 - epsilon / shift)


@pytest.mark.parametrize("colluders", [1, 3])
def test_what_any_colluders_leave_of_the_noise_keeps_the_budget_and_no_more_is_added(colluders):
    """The rows have no gradient, and each is in every batch. So 4 steps are one release with twice the shift."""
    shares, usual = [], Account.mean

    def silent(agent):
        return DataLoader(
            TensorDataset(torch.zeros(SIZES[agent], 5000).double(), torch.zeros(SIZES[agent]).long()), 200
        )

    with fixed_secrets(), mock.patch.object(Account, "mean", lambda *given: shares.append(usual(*given)) or shares[-1]):
        run = fit(module := Still(nn.Linear(5000, 2, bias=False)), colluders, silent)
    shares = torch.stack(shares).view(4, len(SIZES), -1)
    torch.testing.assert_close(torch.stack(module.method.gradients), shares.mean(1, keepdim=True).expand_as(shares))
    for known in (range(1, 1 + colluders), range(5 - colluders, 5)):
        left = shares[:, [agent for agent in range(5) if agent not in known]].sum(1).std().item()
        shift = 2 * 0.5 / SIZES[0] / left  # A row of the smallest agent weighs the most.
        assert delta_of(2, 0.985 * shift) < 1e-5 < delta_of(2, 1.03 * shift)
    assert run.strategy.privacy_spent()["epsilon"] == pytest.approx(2, abs=0.01)
    (plan,) = (e for e in map(json.loads, next(Path().rglob("agent-0.jsonl")).open()) if e["kind"] == "plan")
    assert plan["colluders"] == colluders and "shared" in plan["budget"]


def without_noise(kind, colluders, devices=1):
    torch.manual_seed(0)
    net = nn.Linear(5, 3)
    module = {
        "ordinary": lambda: Plain(net),
        "classes": lambda: problems.FairClassification(net, num_groups=3),
        "agents": lambda: problems.GroupDRO(net, num_groups=len(SIZES), group="agent"),
    }[kind]()
    with fixed_secrets(noise=False):
        fit(module, colluders, lambda agent: DataLoader(blobs(SIZES[agent], agent), 200), devices)
    return {name: value for name, value in module.state_dict().items() if isinstance(value, torch.Tensor)}


@pytest.mark.parametrize("kind", ["ordinary", "classes", "agents"])
def test_apart_from_the_noise_the_steps_are_those_of_the_complete_graph(kind):
    with mock.patch.object(Privacy, "sharers", lambda *_: 1):  # Less noise would lengthen the default step.
        assert distance(without_noise(kind, 1), without_noise(kind, None)) < 1e-6


def test_and_those_of_one_process():
    assert distance(on_processes(2, without_noise, "ordinary", 1, 2)[0], without_noise("ordinary", 1)) < 1e-9


def test_what_would_void_the_promise_is_refused():
    for colluders in (0, 1.5, True):
        with pytest.raises(ValueError, match="whole number"):
            Privacy(1, 1e-5, colluders=colluders)
    for options in ({"gossip_every_n_steps": 2}, {"compression": "int8"}, {"topology": "ring"}):
        with pytest.raises(ValueError, match="Leave out"):
            GossipStrategy(agents=5, privacy=Privacy(1, 1e-5, colluders=1), **options)
    start = vector((module := Plain(nn.Linear(5, 3))).parameters()).clone()
    with pytest.raises(ValueError, match="6 in all, and there may be only 5"):
        fit(module, 4, lambda agent: DataLoader(blobs(), 20))
    assert not list(Path().rglob("*.jsonl")) and vector(module.parameters()).float().equal(start)
