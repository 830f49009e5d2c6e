import copy

import pytest
import torch
from torch import nn

from lightning_vrlm import DPOSG, GTDA, SPIDER, STORM, VRLM, AdaptiveVRLM, prox
from lightning_vrlm.optim import State
from tests.support.quadratic import Quadratic, loaders
from tests.support.training import distance, trainer

x, w, y, z = (nn.Parameter(torch.ones(2)) for _ in range(4))


def vrlm(primal=(x,), dual=(y,), **options):
    return VRLM(primal, dual, **{"lr_primal": 0.1, "lr_dual": 0.2, "estimator": STORM(0.1), **options})


def test_groups_list_the_primal_first_with_their_own_settings():
    own = prox.Box(0, 1)
    method = vrlm([{"params": [x, x], "lr": 0.5}, {"params": w, "prox": own}], y, primal_prox=prox.L1(1))
    assert isinstance(method, torch.optim.Optimizer)
    assert [(g["role"], g["lr"], g["prox"], len(g["params"])) for g in method.param_groups] == [
        ("primal", 0.5, prox.L1(1), 1),
        ("primal", 0.1, own, 1),
        ("dual", 0.2, None, 1),
    ]
    assert copy.deepcopy(method).estimator == STORM(0.1)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: vrlm(lr_primal=-0.1), "`lr_primal` must be"),
        (lambda: vrlm(dual=[{"params": [y], "lr": float("nan")}]), "`lr_dual` must be"),
        (lambda: vrlm(lr_lagrange=-1), "`lr_lagrange` must be"),
        (lambda: vrlm(smoothness=2), "Pass `lr_lagrange` too"),
        (lambda: vrlm([x, y]), "in both `primal` and `dual`"),
        (lambda: vrlm(dual=iter([])), "no parameters"),
        (lambda: vrlm(lr_dual=None), "`lr_dual` must be"),
        (lambda: vrlm(momentum=1), "`momentum` must be"),
        (lambda: vrlm([{"params": x, "shared": "no"}]), "True or False"),
        (lambda: AdaptiveVRLM([x], [y], betas=(0.9, 1)), "`betas`"),
        (lambda: AdaptiveVRLM([x], [y], eps=0), "`eps` must be"),
        (lambda: AdaptiveVRLM([{"params": x, "weight_decay": -1}], [y]), "`weight_decay` must be"),
        (lambda: AdaptiveVRLM([x], [{"params": y, "weight_decay": 1}]), "has no effect"),
        (lambda: GTDA([x], [y], lr_primal=1, lr_dual=1, ascent_steps=0), "whole number"),
        (lambda: vrlm(dual=[{"params": y}, {"params": z}], dual_prox=prox.Simplex()), "couples its entries"),
        (lambda: vrlm(dual_prox=prox.Simplex), "such as `prox.Simplex\\(\\)`"),
        (lambda: vrlm([{"params": x, "weight_decay": 0.1}]), "has no effect"),
        (lambda: vrlm([nn.Parameter(torch.ones(2).half())]), "bf16-mixed"),
        (lambda: vrlm(dual=[nn.Parameter(torch.ones(2).bfloat16())]), "bf16-mixed"),
        (lambda: vrlm(estimator="storm"), "`estimator` must be"),
        (lambda: vrlm().step(), "MinimaxModule"),
        (lambda: vrlm().add_param_group({"params": [w]}), "lr=0"),
        (lambda: STORM(1.5), "between 0 and 1"),
        (lambda: SPIDER(0), "whole number"),
        (lambda: SPIDER(5, 2.5), "whole number"),
    ],
)
def test_bad_arguments(make, message):
    with pytest.raises((ValueError, TypeError, RuntimeError), match=message):
        make()


def test_any_callable_is_a_prox():
    def fitted(dual_prox):
        module = Quadratic(lambda x, y, **_: DPOSG(x, y, lr_primal=0.03, lr_dual=0.1, dual_prox=dual_prox))
        trainer(3, max_steps=10).fit(module, loaders())
        return module.state_dict()

    assert distance(fitted(lambda rows, step: rows / (1 + 2 * step)), fitted(prox.SquaredL2(2))) < 1e-15
    with pytest.raises(ValueError, match="input's shape"):
        fitted(lambda rows, step: rows[0])


def test_state_copies_what_is_assigned():
    state = State(torch.zeros(2, 3), torch.zeros(2, 1))
    state.previous = state.x
    state.x += 1
    assert state.previous.sum() == 0
    with pytest.raises(TypeError, match="one row per local agent"):
        state.counter = 3
