"""A batched objective gives what the loop gives, and one that cannot be batched says why."""

import random

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from torch import nn
from torch.utils.checkpoint import checkpoint
from torch.utils.data import DataLoader, TensorDataset

from lightning_vrlm import SPIDER, STORM, VRLM, PerAgent
from tests.support.agents import started, train
from tests.support.training import blobs, distance

KEPT = []


class Model(nn.Module):
    def __init__(self, middle=nn.Identity, width=6):
        super().__init__()
        torch.manual_seed(0)
        self.net = nn.Sequential(nn.Linear(5, width), middle(), nn.Tanh(), nn.Linear(width, 3))
        self.y = nn.Parameter(torch.linspace(0.5, 1, 8))
        self.listed, self.calls = list(self.net.parameters()), 0


def plain(model, agent, batch):
    loss = F.cross_entropy(model.net(batch[0]), batch[1])
    return {"objective": model.y[agent] * loss - model.y.square().sum(), "loss": loss.detach(), "one": 1}


def plus(term):
    return lambda model, agent, batch: plain(model, agent, batch)["objective"] + term(model, agent, batch)


def decay(model):
    return sum(parameter.square().sum() for parameter in model.net.parameters() if parameter.requires_grad)


def counting(model, agent, batch):
    model.calls += 1
    return decay(model) / model.calls


def drifting(model, agent, batch):
    model.net[1].level = 0.5 * model.net[1].level + batch[0].mean()
    return model.net[1].level * decay(model)


def with_level():
    layer = nn.Identity()
    layer.register_buffer("level", torch.zeros(()))
    return layer


def hooked():
    layer = nn.Linear(6, 6)
    layer.weight.register_hook(torch.tril)
    return layer


def twice():
    layer = nn.Linear(6, 6)
    return nn.Sequential(layer, nn.Tanh(), layer)


def with_levels():
    layer = nn.Identity()
    layer.register_buffer("levels", torch.zeros(8))
    return layer


def double(agent=0, samples=67):
    inputs, labels = blobs(samples, agent).tensors
    return TensorDataset(inputs.double(), labels)


def outcome(objective, batched, loader=None, estimator=STORM(0.3, 2), agents=8, **options):  # noqa: B008
    model = Model(**options).double()
    method = VRLM(model.net.parameters(), model.y, lr_primal=0.05, lr_dual=0.05, estimator=estimator, mix_dual=True)
    made = started(model, method, objective, agents, batched)
    report = train(made, loader or DataLoader(double(), 4, shuffle=True), 4)[-1]
    return {**made.rows(), **report.values, "samples": torch.tensor(made.samples)}, made.gradients.describe()


CASES = {
    "the agent indexes y": (plain, {}, "batched"),
    "a full pass": (plain, {"estimator": SPIDER(3)}, "batched"),
    "private loaders": (plain, {"loader": PerAgent(lambda i: DataLoader(double(i, 9 + i), 4))}, "batched"),
    "LayerNorm": (plain, {"middle": lambda: nn.LayerNorm(6)}, "batched"),
    "BatchNorm": (plain, {"middle": lambda: nn.BatchNorm1d(6)}, "batched"),
    "an assigned buffer": (plus(drifting), {"middle": with_level}, "gives another result"),
    "weight decay": (plus(lambda m, i, b: decay(m)), {}, "batched"),
    "the agent in a comparison": (plus(lambda m, i, b: (b[1] == i).sum() * m.y[0]), {}, "batched"),
    "dropout": (plain, {"middle": nn.Dropout}, "draws random numbers"),
    "NumPy's noise": (plus(lambda m, i, b: np.random.rand() * m.y[0]), {}, "draws random numbers"),
    "Python's noise": (plus(lambda m, i, b: random.random() * m.y[0]), {}, "draws random numbers"),
    "a branch on the data": (plus(lambda m, i, b: decay(m) if b[0].sum() > 9 else 0), {}, "value in Python"),
    "a mask": (plus(lambda m, i, b: m.net(b[0][b[1] > 0]).sum()), {}, "torch.vmap failed"),
    "the agent as a key": (plus(lambda m, i, b: {3: 2.0}.get(i, 0) * m.y[0]), {}, "as a Python number"),
    "the agent in a name": (lambda m, i, b: {**plain(m, i, b), f"site{i}": 1}, {}, "as a Python number"),
    "a list of parameters": (plus(lambda m, i, b: 1e-9 * m.listed[0].square().sum()), {}, "reaches a parameter"),
    "a detached list": (plus(lambda m, i, b: decay(m) / m.listed[0].detach().norm()), {}, "gives another result"),
    "a layer used twice": (plain, {"middle": twice}, "batched"),
    "a write by agent": (plus(lambda m, i, b: 0 * m.net[1].levels[i].add_(1)), {"middle": with_levels}, "writes into"),
    "a counter": (plus(counting), {}, "changes the attribute `calls`"),
    "a kept batch": (plus(lambda m, i, b: KEPT.append(b[0]) or 0), {}, "keeps a tensor"),
    "a gradient hook": (plain, {"middle": hooked}, "gives another result"),
    "checkpointing": (plus(lambda m, i, b: checkpoint(m.net, b[0], use_reentrant=False).sum()), {}, "looped"),
    "text": (plain, {"loader": DataLoader([(*sample, "note") for sample in double()], 4)}, "not tensors"),
    "few agents": (plain, {"agents": 7}, "fewer than 8 agents"),
    "a large model": (plain, {"width": 8000}, "more than 65,536 trainable entries"),
}


@pytest.mark.parametrize("name", CASES)
def test_the_result_is_the_loop_s_and_the_choice_is_explained(name):
    objective, options, explanation = CASES[name]
    (found, described), (expected, _) = (outcome(objective, batched, **options) for batched in (None, False))
    assert explanation in described and distance(found, expected) < 1e-12


def test_the_option_overrides_the_sizes_and_warns_if_it_cannot_be_met():
    assert outcome(plain, True, agents=3, width=8000)[1] == "batched"
    with pytest.warns(UserWarning, match="looped, because the objective draws random numbers"):
        outcome(plain, True, middle=nn.Dropout)


def test_an_objective_that_starts_to_draw_later_is_handed_to_the_loop():
    def results(batched):
        model, late = Model().double(), []
        method = VRLM(model.net.parameters(), model.y, lr_primal=0.1, lr_dual=0.1, estimator=STORM(1), mix_dual=True)
        made = started(model, method, plus(lambda m, i, b: random.random() * m.y[0] if late else 0), 8, batched)
        train(made, DataLoader(double(), 4), 2)
        early = made.gradients.describe()
        late.append(True)
        train(made, DataLoader(double(), 4), 2)
        return made.rows(), early, made.gradients.describe()

    found, early, later = results(None)
    assert early == "batched" and "random" in later and distance(found, results(False)[0]) < 1e-12
