"""Every agent reaches the saddle point that cvxpy finds."""

import warnings
from functools import cache, partial

import cvxpy as cp
import numpy as np
import pytest
import torch

from lightning_vrlm import (
    DMHSGD,
    DREAM,
    DSGDA,
    GTDA,
    GTSRVR,
    PRECISION,
    SPIDER,
    SREDA,
    STORM,
    VRLM,
    AccMDA,
    AdaptiveVRLM,
    DGDMax,
    SAPDPlus,
    Topology,
)
from lightning_vrlm.gossip.mixing import Gossip
from lightning_vrlm.gossip.options import GossipOptions
from lightning_vrlm.optim import Pair
from lightning_vrlm.optim.damping import pull_gain, stable_gain
from tests.support.quadratic import MU, WEIGHT, Quadratic, directed, loaders, samples
from tests.support.training import Trace, trainer


@cache
def saddle(agents):
    x, level = cp.Variable(6), cp.Variable()
    data = [samples(agent) for agent in range(agents)]
    pull = sum(b.T @ a / len(a) for a, b, _ in data) / agents @ x
    # The maximum over the simplex, through its Lagrange dual.
    worst = level + cp.sum_squares(cp.pos(pull - level)) / (2 * MU)
    fit = sum(cp.sum_squares(a @ x - c) / (2 * len(a)) for a, _, c in data) / agents
    cp.Problem(cp.Minimize(fit + worst + WEIGHT * cp.norm1(x))).solve("SCS", eps=1e-11)
    return np.r_[x.value, np.maximum(pull.value - level.value, 0) / MU]


class Exact:
    """The oracle of `Quadratic` on whole shards, in closed form."""

    def __init__(self, agents):
        data = [[torch.tensor(each) for each in samples(agent)] for agent in range(agents)]
        moments = [(a.T @ a / len(a), a.T @ b / len(a), a.T @ c / len(a)) for a, b, c in data]
        self.aa, self.ab, self.ac = map(torch.stack, zip(*moments, strict=True))

    def gradient(self, at, batches=None):
        x, y = (rows[..., None] for rows in at)
        return Pair((self.aa @ x + self.ab @ y)[..., 0] - self.ac, (self.ab.mT @ x - MU * y)[..., 0])

    large_gradient = gradient

    def difference(self, at, previous, weight):
        return Pair(*(now - weight * before for now, before in zip(*map(self.gradient, (at, previous)), strict=True)))


def error(module, agents, topology, steps, full):
    fit = trainer(agents, topology=topology, max_steps=steps)
    fit.fit(module, loaders(full))
    found = fit.strategy.gather_parameters()
    return np.abs(torch.cat([found["x"], found["y"]], 1).numpy() - saddle(agents)).max()


@pytest.mark.parametrize(
    ("method", "full"),
    [
        (partial(VRLM, estimator=SPIDER(4), lr_lagrange=2.0), False),
        (partial(VRLM, estimator=SPIDER(4), mix_dual=True), False),
        (partial(VRLM, estimator=STORM(0.5), lr_lagrange=2.0), True),
        (partial(VRLM, estimator=STORM(0.5), mix_dual=True), True),
        (partial(DMHSGD, estimator=STORM(0.5)), True),
        (partial(GTSRVR, estimator=SPIDER(4)), False),
        (partial(VRLM, estimator=STORM(1), mix_dual=True, momentum=0.5), True),
        (DREAM, True),
        (partial(PRECISION, relaxation=0.9), True),
        (partial(DGDMax, ascent_steps=2), True),
        (partial(DSGDA, relaxation=1), False),
    ],
)
def test_unlike_agents_reach_the_saddle_point(method, full):
    module = Quadratic(partial(method, lr_primal=0.04, lr_dual=0.1))
    if not full:  # These need the shards' mini-batches.
        assert error(module, 4, directed(4), 550, full) < 1e-6
        return
    (made,), _ = module.configure_optimizers()
    state = made.start(Exact(4), Gossip(Topology(directed(4))))
    for _ in range(550):
        made.step()
    assert np.abs(torch.cat(state.point, 1).numpy() - saddle(4)).max() < 1e-6


@pytest.mark.parametrize(
    ("method", "full"), [(AccMDA, True), (partial(SREDA, ascent_steps=1, period=2), False), (SAPDPlus, True)]
)
@pytest.mark.long
def test_the_methods_for_one_agent_reach_the_saddle_point(method, full):
    assert error(Quadratic(partial(method, lr_primal=0.2, lr_dual=0.3)), 1, "ring", 1500, full) < 1e-5


def test_gt_da_reaches_the_optimum_with_a_dual_for_each_agent():
    x, levels, terms = cp.Variable(6), cp.Variable(4), []
    for (a, b, c), level in zip(map(samples, range(4)), levels, strict=True):
        worst = level + cp.sum_squares(cp.pos(b.T @ a / len(a) @ x - level)) / (2 * MU)
        terms.append(cp.sum_squares(a @ x - c) / (2 * len(a)) + worst)
    cp.Problem(cp.Minimize(sum(terms) / 4 + WEIGHT * cp.norm1(x))).solve("SCS", eps=1e-11)
    fit = trainer(4, topology=directed(4), max_steps=550)
    with warnings.catch_warnings(action="error", category=RuntimeWarning):  # Its duals are meant to differ.
        fit.fit(Quadratic(partial(GTDA, lr_primal=0.04, lr_dual=0.3, ascent_steps=1)), loaders(True))
    assert np.abs(fit.strategy.gather_parameters()["x"].numpy() - x.value).max() < 1e-6
    assert np.abs(x.value - saddle(4)[:6]).max() > 1e-3


@pytest.mark.parametrize("topology", ["ring", directed(4)], ids=["ring", "directed"])
def test_the_adaptive_defaults_reach_the_saddle_point_with_a_decaying_step(topology):
    class Annealed(Quadratic):
        def configure_optimizers(self):
            (method,), _ = super().configure_optimizers()
            cosine = torch.optim.lr_scheduler.CosineAnnealingLR(method, 600)
            return [method], [{"scheduler": cosine, "interval": "step"}]

    assert error(Annealed(AdaptiveVRLM), 4, topology, 600, True) < 1e-3


def test_default_multiplier_step_survives_zero_and_warm_restarts():
    class Restarting(Quadratic):
        def configure_optimizers(self):
            (method,), _ = super().configure_optimizers()
            dual = [1, 1, 1e-3, 1e-12, 1e-30, 0, 0]
            factors = [lambda step: 1, lambda step: dual[step % 7] if step < 70 else 1]
            return [method], [{"scheduler": torch.optim.lr_scheduler.LambdaLR(method, factors), "interval": "step"}]

    method = partial(VRLM, lr_primal=0.04, lr_dual=0.1, estimator=STORM(1), mix_dual=True)
    assert error(Restarting(method), 4, "ring", 550, True) < 1e-6


@pytest.mark.parametrize("side", ["x", "y"])
def test_a_step_size_of_zero_freezes_its_side_exactly(side):
    steps = {"lr_primal": 0.03 * (side != "x"), "lr_dual": 0.03 * (side != "y")}
    module, trace = Quadratic(partial(VRLM, estimator=STORM(0.5), mix_dual=True, **steps)), Trace()
    start = {name: value.detach().clone() for name, value in module.named_parameters()}
    trainer(3, max_steps=20, callbacks=[trace]).fit(module, loaders())
    assert {name for name, rows in trace.steps[-1].items() if (rows == start[name]).all()} == {side}


class Separate:
    """The oracle of f_i = (x − i)²/2 − μ (y − i)²/2."""

    def __init__(self, agents, mu):
        self.targets, self.mu = torch.arange(agents, dtype=torch.float64)[:, None], mu

    def gradient(self, at):
        return self.large_gradient(at, 1)

    def large_gradient(self, at, batches):
        return Pair(at.x - self.targets, self.mu * (self.targets - at.y))

    def difference(self, at, previous, weight):
        assert weight == 0
        return self.large_gradient(at, 1)


def solve(gossip, steps, lr_primal, mu):
    x, y = (torch.zeros(1, dtype=torch.float64, requires_grad=True) for _ in "xy")
    method = VRLM([x], [y], lr_primal=lr_primal, lr_dual=0.1, estimator=STORM(1), mix_dual=True)
    state = method.start(Separate(gossip.agents, mu), gossip)
    for _ in range(steps):
        method.step()
    return state


def test_default_multiplier_step_is_lowered_on_a_directed_ring():
    matrix = 0.2 * torch.eye(8, dtype=torch.float64) + 0.8 * torch.eye(8, dtype=torch.float64).roll(1, 1)
    shuffled = matrix[[3, 1, 7, 0, 2, 5, 4, 6]][:, [3, 1, 7, 0, 2, 5, 4, 6]]
    assert stable_gain(matrix) == stable_gain(shuffled) < 0.25 == stable_gain(Topology.named("ring", 8).matrix)
    assert solve(Gossip(Topology(matrix)), 2000, 0.001, 1e-3).y.std() < 1e-6


def test_the_adaptive_dual_settles_on_a_directed_ring():
    matrix = 0.2 * torch.eye(8, dtype=torch.float64) + 0.8 * torch.eye(8, dtype=torch.float64).roll(1, 1)
    shuffled = matrix[[3, 1, 7, 0, 2, 5, 4, 6]][:, [3, 1, 7, 0, 2, 5, 4, 6]]
    assert pull_gain(matrix) == pull_gain(shuffled) < 0.25
    x, y = (torch.zeros(1, dtype=torch.float64, requires_grad=True) for _ in "xy")
    method = AdaptiveVRLM([x], [y], lr_primal=0.01)
    state = method.start(Separate(8, 1e-3), Gossip(Topology(matrix)))
    for step in range(2000):
        method.anneal(step / 2000)
        method.step()
    # So poor a graph leaves the agents circling, by a few dozen of the last steps.
    assert abs(state.y.mean() - 3.5) < 0.035 and state.y.std() < 0.1


def test_chebyshev_rounds_speed_up_convergence_on_a_large_ring():
    ring = Topology.named("ring", 64)
    errors = [
        float((solve(Gossip(ring, options=GossipOptions(rounds=k)), 300, 0.1, 1).x - 31.5).abs().max())
        for k in (1, 2, 16)
    ]
    assert errors[0] > errors[1] > 1e6 * errors[2]
