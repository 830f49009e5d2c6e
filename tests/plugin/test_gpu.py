"""The same equations and the same exact resume on CUDA and NCCL."""

from functools import partial

import numpy as np
import pytest
import torch

from lightning_vrlm import STORM, VRLM
from tests.plugin.test_resume import every_step, fit
from tests.support.equations import equations
from tests.support.processes import on_processes
from tests.support.quadratic import Quadratic, directed, loaders
from tests.support.training import Fair, Ordinary, Trace, distance, trainer

GPUS = [
    pytest.param(count, marks=pytest.mark.skipif(torch.cuda.device_count() < count, reason=f"needs {count} GPU(s)"))
    for count in (1, 2)
]


def iterates(devices):
    module, trace = (
        Quadratic(partial(VRLM, lr_primal=0.03, lr_dual=0.05, estimator=STORM(0.3), lr_lagrange=0.4)),
        Trace(),
    )
    run = trainer(None, devices, directed(), accelerator="cuda", max_steps=40, callbacks=[trace])
    run.fit(module, loaders())
    assert all(rows.is_cuda for rows in run.optimizers[0].iterates.tensors().values())
    return np.array([torch.cat([step["x"], step["y"]], 1).cpu().numpy() for step in trace.steps])


@pytest.mark.parametrize("devices", GPUS)
def test_equations(devices):
    expected = equations("VRLM", directed(), 40, 0.03, 0.05, beta=0.3, el=0.4)
    for result in on_processes(devices, iterates, devices):
        assert np.abs(result - expected).max() < 1e-10


def resume(make, devices):
    options = {"agents": 4 if make is Fair else devices, "devices": devices, "accelerator": "cuda", "max_steps": 18}
    states = fit(make(), None, [every_step(".")], **options).state, fit(make(), "step=9.ckpt", **options).state
    return distance(*({name: value.cpu() for name, value in state.items()} for state in states))


@pytest.mark.parametrize("make", [Fair, Ordinary])
@pytest.mark.parametrize("devices", GPUS)
def test_resume(make, devices):
    assert max(on_processes(devices, resume, make, devices)) < 1e-12
