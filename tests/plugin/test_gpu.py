"""`make test-gpu`: a GPU gives what the CPU gives. With `DEVICE=cpu` it rehearses the same steps without one."""

import os
from functools import partial

import pytest
import torch
from torch import nn

from lightning_vrlm import Topology, problems
from lightning_vrlm.gossip.mixing import Gossip
from tests.plugin.test_resume import every_step, fit
from tests.support.processes import on_processes
from tests.support.training import METHODS, Fair, Ordinary, distance, loader, trainer

DEVICE = os.environ.get("VRLM_DEVICE")
pytestmark = pytest.mark.skipif(DEVICE is None, reason="`make test-gpu` runs these")
TWO = pytest.param(2, marks=pytest.mark.skipif(DEVICE == "cuda" and torch.cuda.device_count() < 2, reason="one GPU"))

PROBLEMS = {
    "dro": partial(problems.SparseDRO, num_samples=110),
    "cvar": partial(problems.CVaR, num_samples=110, alpha=0.3),
    "fair": partial(problems.FairClassification, num_groups=3),
    "agent": partial(problems.GroupDRO, num_groups=9, group="agent"),
}


def without_dropout(module):
    module.net[3] = nn.Identity()  # Each device has a generator of its own.
    return module


def problem(name, middle):
    torch.manual_seed(0)
    return PROBLEMS[name](nn.Sequential(nn.Linear(5, 8), middle(), nn.Linear(8, 3)))


CASES = {
    **{name: (lambda name=name: without_dropout(Fair(name))) for name in METHODS},
    **{f"{name} on a perceptron": partial(problem, name, nn.Tanh) for name in PROBLEMS},
    **{f"{name} with LayerNorm": partial(problem, name, partial(nn.LayerNorm, 8)) for name in PROBLEMS},
}


def outcome(name, accelerator, devices=1, precision="64-true", batched=None):
    options = {"accelerator": accelerator, "precision": precision, "gossip": {"batch_agents": batched}}
    fitting = trainer(9, devices, max_steps=8, **options)
    fitting.fit(CASES[name](), loader(), loader(13, 5, False))
    assert fitting.optimizers[0].iterates.x.device.type == accelerator
    found = fitting.strategy.gather_parameters() | fitting.callback_metrics
    return {key: value.cpu() for key, value in found.items()}


@pytest.mark.parametrize("name", CASES)
def test_every_method_and_problem_equals_the_cpu_s_loop(name):
    expected = outcome(name, "cpu", batched=False)
    assert max(distance(outcome(name, DEVICE, batched=batched), expected) for batched in (None, False)) < 1e-7


@pytest.mark.parametrize("devices", [TWO])
def test_several_devices_equal_one(devices):
    for found in on_processes(devices, outcome, "dro on a perceptron", DEVICE, devices):
        assert distance(found, outcome("dro on a perceptron", "cpu")) < 1e-7


@pytest.mark.parametrize("precision", ["highest", "high"])
@pytest.mark.parametrize("agents", [4, 24])
def test_mixing_above_two_million_parameters(agents, precision):
    gossip, rows = Gossip(Topology.named("ring", agents)), torch.randn(agents, 2_100_000)
    expected = (rows + rows.roll(1, 0) + rows.roll(-1, 0)) / 3
    torch.set_float32_matmul_precision(precision)
    try:
        assert (gossip.exchange(x=rows.to(DEVICE)).x.cpu() - expected).abs().max() < 1e-5
    finally:
        torch.set_float32_matmul_precision("highest")


def test_both_gradients_share_a_dropout_mask_that_no_other_agent_or_step_has():
    masks = []

    class Probing(Fair):
        def objective(self, batch):
            masks.append(tuple(nn.functional.dropout(torch.ones(64, device=self.device)).tolist()))
            return super().objective(batch)

    trainer(2, max_steps=3, accelerator=DEVICE).fit(Probing("momentum"), loader())
    assert masks[2::2] == masks[3::2] and len(set(masks)) == 6


def test_bf16_stays_near_float32():
    found, expected = (outcome("vrlm_storm", DEVICE, precision=each) for each in ("bf16-mixed", "32-true"))
    assert 0 < distance(found, expected) < 0.05


def resume(make, devices):
    options = {"agents": 4 if make is Fair else devices, "devices": devices, "accelerator": DEVICE, "max_steps": 18}
    states = fit(make(), None, [every_step(".")], **options).state, fit(make(), "step=9.ckpt", **options).state
    return distance(*({name: value.cpu() for name, value in state.items()} for state in states))


@pytest.mark.parametrize("make", [Fair, Ordinary])
@pytest.mark.parametrize("devices", [1, TWO])
def test_resume(make, devices):
    assert max(on_processes(devices, resume, make, devices)) < 1e-12
