"""What sets itself in AdaptiveVRLM, and how it meets torch's own optimizers and schedulers."""

from functools import partial

import pytest
import torch
from torch import nn
from torch.optim.lr_scheduler import OneCycleLR

from lightning_vrlm import STORM, VRLM, AdaptiveVRLM, Topology, prox
from lightning_vrlm.optim import Gossip, Pair, adaptive_steps
from lightning_vrlm.optim.dual_steps import MultiplierStep, NetworkStep, SimplexStep, step_for
from tests.support.quadratic import Quadratic, loaders
from tests.support.training import distance, trainer


class Exact:
    """The oracle of a function from the rows of x and y to their gradients."""

    def __init__(self, gradients):
        self.gradients = gradients

    def gradient(self, at, batches=None):
        return Pair(*self.gradients(*at))

    large_gradient = gradient

    def difference(self, at, previous, weight):
        now, before = self.gradients(*at), self.gradients(*previous)
        return Pair(now[0] - weight * before[0], now[1] - weight * before[1])


def variable(size, value=0.0):
    return torch.full((size,), value, dtype=torch.float64, requires_grad=True)


def solve(method, gradients, agents=4, steps=1200):
    state = method.start(Exact(gradients), Gossip(Topology.named("ring", agents)))
    scheduler = torch.optim.lr_scheduler.LambdaLR(
        method, [lambda step, g=group: 0.994**step if g["role"] == "primal" else 1 for group in method.param_groups]
    )
    for _ in range(steps):
        method.step()
        scheduler.step()
    return state


# Agent i minimises or maximises ±a_i ‖u − t_i‖² / 2, whose mean has the curvature 1.
CURVATURES = torch.tensor([[0.1], [0.4], [1.0], [2.5]], dtype=torch.float64)
TARGETS = torch.randn(4, 6, generator=torch.Generator().manual_seed(0), dtype=torch.float64) * torch.arange(1, 7) / 4
CENTRE = (CURVATURES * TARGETS).mean(0, keepdim=True)
PROXES = [
    *(prox.L1(0.3), prox.SquaredL2(0.5), prox.ElasticNet(0.3, 0.5), prox.GroupL1(0.4, 2), prox.Box(-0.2, 0.3)),
    *(prox.NonNegative(), prox.L2Ball(0.5), prox.L1Ball(0.5), prox.Simplex(), prox.Simplex(0.3)),
    lambda rows, step: nn.functional.softshrink(rows, 0.3 * step),
    None,
]


@pytest.mark.parametrize("operator", PROXES, ids=lambda operator: type(operator).__name__)
def test_both_sides_reach_the_optimum_under_every_prox(operator):
    method = AdaptiveVRLM([variable(6)], [variable(6)], primal_prox=operator, dual_prox=operator)
    state = solve(method, lambda x, y: (CURVATURES * (x - TARGETS), CURVATURES * (TARGETS - y)))
    optimum = operator(CENTRE, 1.0) if operator else CENTRE
    assert (state.x - optimum).abs().max() < 1e-3 and (state.y - optimum).abs().max() < 1e-3


def test_a_subclass_with_its_own_map_still_gets_a_number():
    class Halved(prox.L1):
        def apply_(self, rows, step_size):
            return super().apply_(rows, float(step_size) / 2)

    method = AdaptiveVRLM([variable(6)], (), primal_prox=Halved(0.6))
    state = solve(method, lambda x, y: (CURVATURES * (x - TARGETS), y.clone()))
    assert (state.x - prox.L1(0.3)(CENTRE, 1.0)).abs().max() < 1e-3


def test_a_free_dual_finds_an_optimum_that_is_far_away():
    method = AdaptiveVRLM([variable(1)], [variable(6)])
    state = solve(method, lambda x, y: (0 * x, CURVATURES * (1000 * TARGETS - y)))
    assert (state.y / 1000 - CENTRE).abs().max() < 1e-3 and not state.x.any()


def test_one_agent_with_no_dual_is_adamw_under_a_scheduler_that_cycles_nothing_away():
    ours, theirs = [variable(3, 1.0), variable(3, 1.0)], [variable(3, 1.0), variable(3, 1.0)]
    options = {"betas": (0.8, 0.95), "eps": 1e-3, "weight_decay": 0.2}
    groups = [[{"params": [one]}, {"params": [other], "weight_decay": 0.0}] for one, other in (ours, theirs)]
    method = AdaptiveVRLM(groups[0], (), lr_primal=0.1, estimator=STORM(1), **options)
    adamw = torch.optim.AdamW(groups[1], lr=0.1, **options)
    schedulers = [OneCycleLR(each, 0.1, 40, base_momentum=0.7, max_momentum=0.7) for each in (method, adamw)]
    state = method.start(Exact(lambda x, y: (x**3 - TARGETS[:1], y.clone())), Gossip(Topology([[1.0]])))
    for _ in range(30):
        for parameter, target in zip(theirs, TARGETS[0].chunk(2), strict=True):
            parameter.grad = parameter.detach() ** 3 - target
        for each in (method, adamw, *schedulers):
            each.step()
    assert (state.x[0] - torch.cat(theirs)).abs().max() < 1e-12


def test_the_default_step_shrinks_with_the_trainable_entries_and_leaves_given_ones_alone():
    frozen = torch.zeros(10**6)
    groups = [{"params": [variable(8100), frozen]}, {"params": [variable(1900)], "lr": 0.5}]
    method = AdaptiveVRLM(groups, variable(2), dual_prox=prox.Simplex())
    assert [group["lr"] for group in method.param_groups] == pytest.approx([0.0135, 0.5, 0.05])
    assert AdaptiveVRLM([variable(1)], ()).param_groups[0]["lr"] == 0.03


def own_simplex(rows, step):
    return prox.Simplex()(rows, step)


@pytest.mark.parametrize(
    ("shape", "operator", "kind", "storm", "momentum"),
    [
        ((3,), prox.Simplex(), SimplexStep, 1, 0.9),
        ((60_000,), prox.Simplex(0.001), SimplexStep, 0.1, 0.9),
        ((60_000,), own_simplex, SimplexStep, 0.1, 0.9),
        ((3,), None, MultiplierStep, 1, 0.5),
        ((3, 3), prox.NonNegative(), MultiplierStep, 1, 0.5),
        ((3, 3), lambda rows, step: rows.clamp(min=0), MultiplierStep, 1, 0.5),
        ((4,), lambda rows, step: rows - rows.mean(1, keepdim=True), MultiplierStep, 1, 0.5),
        ((3, 3), None, NetworkStep, 1, 0.5),
        ((3, 3), prox.Box(-0.01, 0.01), NetworkStep, 1, 0.5),
    ],
)
def test_the_parameters_and_the_prox_tell_the_kind_of_dual(shape, operator, kind, storm, momentum):
    method = AdaptiveVRLM(
        torch.zeros(3000, requires_grad=True), torch.zeros(shape, requires_grad=True), dual_prox=operator
    )
    rule = step_for(method.param_groups[1], method.dual.flatten()[None])
    assert type(rule) is kind and rule.reach.min() > 0
    assert (method.estimator, method.param_groups[0]["betas"]) == (STORM(storm), (momentum, 0.99))


def test_given_betas_stay_against_any_dual():
    groups = [{"params": variable(1), "betas": (0.9, 0.99)}, {"params": variable(1)}]
    assert [group["betas"][0] for group in AdaptiveVRLM(groups, variable(1)).param_groups[:2]] == [0.9, 0.5]
    assert AdaptiveVRLM(variable(1), variable(1), betas=(0.9, 0.99)).param_groups[0]["betas"] == (0.9, 0.99)


@pytest.mark.parametrize("lr_dual", [None, 0.01])
def test_a_dual_group_s_lr_is_a_factor_however_it_is_set(lr_dual):
    def first_step(factor=None, later=None, **group):
        method = AdaptiveVRLM(variable(1), {"params": variable(6), **group}, lr_dual=lr_dual, dual_factor=factor)
        method.param_groups[1]["lr"] = later or method.param_groups[1]["lr"]
        return solve(method, lambda x, y: (x + 1, TARGETS - y), steps=1).y

    for found in (first_step(lr=0.2), first_step(later=0.2), 2 * first_step(0.1)):
        torch.testing.assert_close(found, first_step(0.2))
    torch.testing.assert_close(first_step(), first_step(0.05 if lr_dual is None else 1))
    if lr_dual:
        torch.testing.assert_close(first_step().mean(0), lr_dual * TARGETS.mean(0))


def test_a_dual_that_alone_drives_x_reaches_its_optimum():
    """f = y·(x − t) − ‖y‖² / 2 + ‖x‖² / 2000 has next to no primal gradient at the start."""
    method = AdaptiveVRLM(variable(6, 0.1), variable(6), primal_prox=prox.Box(-0.2, 0.2))
    state = solve(method, lambda x, y: (y + x / 1000, x - 10 * TARGETS - y))
    x = (10 * TARGETS.mean(0) / 1.001).clamp(-0.2, 0.2)
    assert (state.x - x).abs().max() < 1e-2 and (state.y - x + 10 * TARGETS.mean(0)).abs().max() < 1e-2


def test_unlike_agents_on_a_ring_agree_sooner_for_catching_up(monkeypatch):
    """With so long a step, each agent is held at its own optimum until its tracker has been corrected."""
    targets = torch.cos(torch.arange(8)[:, None] * torch.pi / 4).double()

    def apart():
        method = AdaptiveVRLM(variable(1), (), lr_primal=1.0, betas=(0.5, 0.99), eps=1.0)
        return float(solve(method, lambda x, y: (x - targets, y.clone()), agents=8, steps=60).x.std())

    helped = apart()
    monkeypatch.setattr(adaptive_steps, "catch_up_gain", lambda gossip: 0.0)
    assert helped < apart() / 30


class Scaled(Quadratic):
    calls = 0

    def __init__(self, make, scale=1.0):
        super().__init__(lambda x, y, primal_prox, dual_prox: make(x, y, dual_prox=dual_prox))
        self.scale = scale

    def objective(self, batch):
        self.calls += 1
        return self.scale * super().objective(batch)


def fitted(module, **options):
    trainer(3, max_steps=40, **options).fit(module, loaders())
    return module.state_dict()


@pytest.mark.parametrize("scale", [1e-3, 1e3])
def test_the_objective_s_units_do_not_matter(scale):
    assert distance(fitted(Scaled(AdaptiveVRLM, scale)), fitted(Scaled(AdaptiveVRLM))) < 1e-9


def test_the_tracker_is_clipped_before_it_enters_the_means():
    free, clipped = Scaled(AdaptiveVRLM, 1e3), Scaled(AdaptiveVRLM, 1e3)
    fitted(free), fitted(clipped, gradient_clip_val=0.5)
    assert free.trainer.optimizers[0].iterates.squares.sum(1).min() > 100
    assert clipped.trainer.optimizers[0].iterates.squares.sum(1).tolist() == pytest.approx([0.25] * 3)


@pytest.mark.parametrize(("beta", "gradients"), [(1, 40), (0.5, 79)])
def test_storm_takes_one_gradient_at_beta_1(beta, gradients):
    module = Scaled(partial(VRLM, lr_primal=0.01, lr_dual=0.01, estimator=STORM(beta), mix_dual=True))
    fitted(module)
    assert module.calls == 3 * gradients


@pytest.mark.parametrize(("lr", "warned"), [(None, False), (3.0, True)])
def test_agents_that_stay_apart_are_reported_with_the_step_size(lr, warned, recwarn):
    class Unscheduled(Quadratic):
        def configure_optimizers(self):
            return AdaptiveVRLM([self.x], [self.y], lr_primal=lr, decay=lr is None, dual_prox=prox.Simplex())

    trainer(8, max_steps=400).fit(Unscheduled(None), loaders())
    messages = [str(each.message) for each in recwarn if "models do not agree" in str(each.message)]
    assert ["`lr_primal`, which is now 3," in message for message in messages] == [True] * warned
