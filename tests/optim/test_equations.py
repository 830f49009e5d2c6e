"""Every method against its equations in NumPy, for every agent at every step, on every layout."""

from functools import partial

import numpy as np
import pytest
import torch

import lightning_vrlm
from lightning_vrlm import DSGDA, SPIDER, STORM, PerAgent, Topology
from lightning_vrlm.optim import LooplessSPIDER
from tests.support.equations import equations, one_agent
from tests.support.processes import on_processes
from tests.support.quadratic import Quadratic, directed, loaders, samples
from tests.support.training import Trace, trainer

STEPS, EX, EY, DUAL_SHARE = 40, 0.03, 0.05, 0.05
CASES = {
    "VRLM-STORM": ("VRLM", {"beta": 0.3, "large": 3, "el": 0.4}),
    "VRLM-STORM, L given": ("VRLM", {"beta": 0.3, "el": 0.4, "L": 1.7, "decay": 0.97}),
    "VRLM-SPIDER": ("VRLM", {"period": 7, "large": None, "el": 0.4}),
    "VRLM-STORM, mix_dual": ("VRLM", {"beta": 0.3, "large": None, "mix": True, "el": 0.4}),
    "VRLM-SPIDER, mix_dual": ("VRLM", {"period": 7, "large": 2, "mix": True, "el": 0.4}),
    "VRLM-STORM, default ηΛ, scheduled": ("VRLM", {"beta": 1.0, "mix": True, "decay": 0.97}),
    "DPOSG": ("DPOSG", {}),
    "DM-HSGD": ("DMHSGD", {"beta": 0.3, "large": 3}),
    "GT-SRVR": ("GTSRVR", {"period": 7, "large": None}),
    "VRLM, momentum": ("VRLM", {"beta": 0.3, "mix": True, "el": 0.4, "b1": 0.8}),
    "DM-HSGD, momentum and scaling": ("DMHSGD", {"beta": 0.3, "b1": 0.8, "b2": 0.95}),
    "GT-SRVR, momentum": ("GTSRVR", {"period": 7, "large": 2, "b1": 0.8}),
    "adaptive": ("AdaptiveVRLM", {"beta": 0.3, "b1": 0.9, "b2": 0.99, "automatic": True, "decay": 0.97}),
    "adaptive, all given": ("AdaptiveVRLM", {"period": 7, "b1": 0.5, "b2": 0.9, "eps": 0.01, "wd": 0.3}),
    "GT-DA": ("GTDA", {"K": 2}),
    "D-GDMax": ("DGDMax", {"K": 2, "decay": 0.97}),
    "D-GDMax, ηΛ given": ("DGDMax", {"K": 2, "el": 0.4}),
    "DREAM": ("DREAM", {"large": 2}),
    "PRECISION": ("PRECISION", {"period": 7, "large": None, "nu": 0.4}),
    "DSGDA": ("DSGDA", {"beta": 0.1, "nu": 0.9, "K": 5}),  # its defaults, on these shards
}
LOOPLESS = LooplessSPIDER(0.2, 2)
ARGUMENTS = {"el": "lr_lagrange", "L": "smoothness", "mix": "mix_dual", "K": "ascent_steps", "nu": "relaxation"}
ARGUMENTS |= {"b1": "momentum", "b2": "scaling", "eps": "eps", "wd": "weight_decay"}


def iterates(case, devices, matrix, rounds=1):
    name, options = CASES[case]
    arguments, large = {"lr_primal": EX, "lr_dual": EY}, options.get("large", 1)
    arguments |= {ARGUMENTS[key]: value for key, value in options.items() if key in ARGUMENTS}
    if "beta" in options or "period" in options:
        arguments["estimator"] = (
            STORM(options["beta"], large) if "beta" in options else SPIDER(options["period"], large)
        )
    if name == "DSGDA":
        arguments = {"lr_primal": EX, "lr_dual": EY}
    if name == "DREAM":
        arguments.update(estimator=LOOPLESS, rounds=2)
    if name == "AdaptiveVRLM":
        arguments["betas"] = arguments.pop("momentum"), arguments.pop("scaling")
        arguments["lr_dual"] = None if "automatic" in options else EY
    module, trace = Quadratic(partial(getattr(lightning_vrlm, name), **arguments), options.get("decay", 1)), Trace()
    trainer(None, devices, matrix, {"gossip_rounds": rounds}, max_steps=STEPS, callbacks=[trace]).fit(module, loaders())
    return np.array([torch.cat([step["x"], step["y"]], 1).numpy() for step in trace.steps])


def expected(case, matrix, **changes):
    name, options = CASES[case][0], dict(CASES[case][1])
    if period := options.pop("period", None):
        options["refresh"] = lambda step: step % period == 0
    if name == "DREAM":
        options.update(refresh=LOOPLESS.refreshes, F=matrix @ matrix)
    return equations(name, matrix, STEPS, EX, DUAL_SHARE if "automatic" in options else EY, **options | changes)


def all_iterates(devices):
    return {case: iterates(case, devices, directed()) for case in CASES}


@pytest.fixture(scope="module", params=[1, *(pytest.param(count, marks=pytest.mark.long) for count in (2, 3))])
def results(request):
    return on_processes(request.param, all_iterates, request.param)


@pytest.mark.parametrize("case", CASES)
def test_every_agent_follows_the_equations(results, case):
    reference = expected(case, directed())
    assert np.ptp(reference[5], axis=0).min() > 1e-6, "the agents should differ"
    for result in results:
        assert np.abs(result[case] - reference).max() < 1e-10


@pytest.mark.parametrize("fault", ["stale", "transpose"])
@pytest.mark.parametrize("case", [case for case in CASES if "VRLM" in case and "default" not in case])
def test_the_comparison_can_tell_a_stale_iterate_and_a_missing_transpose(results, case, fault):
    assert np.abs(results[0][case] - expected(case, directed(), fault=fault)).max() > 1e-5


@pytest.mark.parametrize("case", [case for case in CASES if case != "DREAM"])
def test_several_rounds_replace_w_everywhere(case):
    ring = Topology.named("ring", 5)
    W, rho = ring.matrix.numpy(), ring.rho
    shift = 1 / (2 / rho**2 - 1)
    polynomial = ((2 * W @ W / rho**2 - np.eye(5)) * shift + shift * np.eye(5)) / (1 + shift)
    assert np.abs(iterates(case, 1, ring, rounds=2) - expected(case, polynomial)).max() < 1e-10


@pytest.mark.parametrize(
    ("name", "options"), [("AccMDA", {}), ("SREDA", {"period": 3}), ("SAPDPlus", {"inner_steps": 7})]
)
def test_the_methods_for_one_agent_follow_their_equations_and_refuse_more(name, options):
    make, trace = partial(getattr(lightning_vrlm, name), lr_primal=EX, lr_dual=EY, **options), Trace()
    trainer(1, max_steps=STEPS, callbacks=[trace]).fit(Quadratic(make), loaders())
    found = np.array([torch.cat([step["x"], step["y"]], 1).numpy() for step in trace.steps])
    assert np.abs(found - one_agent(name, STEPS, EX, EY)).max() < 1e-10
    with pytest.raises(ValueError, match=r"one agent.*agents=1"):
        trainer(2, max_steps=1).fit(Quadratic(make), loaders())


@pytest.mark.parametrize(
    ("components", "data", "message"),
    [
        (
            None,
            PerAgent(lambda agent: [tuple(map(torch.tensor, samples(agent)))]),
            "fixed mini-batches.*stream.*plain `DataLoader",
        ),
        (10, loaders(), "9 samples cannot have 10 components"),
        (10**8, loaders(), "over 4 GiB"),
    ],
)
def test_dsgda_refuses_components_that_it_cannot_have(components, data, message):
    with pytest.raises(ValueError, match=message):
        trainer(2, max_steps=1).fit(Quadratic(partial(DSGDA, lr_primal=EX, lr_dual=EY, components=components)), data)


def test_dream_accelerates_its_own_rounds():
    ring = Topology.named("ring", 5)
    W, shift = ring.matrix.numpy(), 1 / (2 / ring.rho**2 - 1)
    polynomial = 2 * W @ W / ring.rho**2 * shift / (1 + shift)
    assert np.abs(iterates("DREAM", 1, ring) - expected("DREAM", W, F=polynomial)).max() < 1e-10


def test_loopless_spider_refreshes_as_often_as_asked_and_by_its_seed():
    first, second = ([LooplessSPIDER(0.2, seed=seed).refreshes(step) for step in range(2000)] for seed in (0, 1))
    assert first != second and abs(np.mean(first) - 0.2) < 0.03
