"""The code that only an accelerator takes, checked on the CPU, and on tensors whose values cannot be read."""

from pathlib import Path

import numpy as np
import pytest
import torch

from lightning_vrlm import AdaptiveVRLM, Topology, prox
from lightning_vrlm.consortium.sites.plan import Consortium
from lightning_vrlm.experiments.runs import launch
from lightning_vrlm.gossip.routes import Submatrix
from lightning_vrlm.optim import Gossip, Pair, adaptive_duals
from lightning_vrlm.optim.dual_steps import step_for
from lightning_vrlm.privacy import accounting
from tests.support.quadratic import directed


@pytest.mark.parametrize("scale", [1e-4, 1, 1e4])
@pytest.mark.parametrize("size", [4, 5000])
def test_the_projections_equal_the_cpu_s(size, scale):
    rows = scale * torch.randn(6, size, dtype=torch.float64).round(decimals=2)
    torch.testing.assert_close(prox._onto_simplex_by_sorting(rows, 1), prox.Simplex()(rows, 1), atol=1e-11, rtol=0)
    for cap in (1 / size, 1.7 / size, 0.5):
        found = prox._onto_capped_simplex_by_halving(rows, cap)
        torch.testing.assert_close(found, prox.Simplex(cap)(rows, 1), atol=1e-10, rtol=0)


@pytest.mark.parametrize("matrix", [Topology.named("star", 12).matrix, torch.tensor(directed())[:3, 1:]])
def test_row_sums_are_the_product(matrix):
    rows, out = torch.randn(matrix.shape[1], 7).double(), torch.ones(len(matrix), 7).double()
    Submatrix(matrix).add_row_sums(rows, out)
    torch.testing.assert_close(out, 1 + matrix @ rows)


class Unread:
    def large_gradient(self, at, *_):
        return Pair(at.x.clone(), at.y.clone())

    gradient = difference = large_gradient


@pytest.mark.parametrize("operator", [prox.Simplex(), prox.Simplex(0.3), prox.NonNegative(), None])
def test_an_update_never_waits_for_a_value(operator, monkeypatch):
    """Reading a meta tensor raises, where reading a GPU's would stall the host."""

    def chosen_on_the_cpu(group, like):  # Choosing the dual's rule does read values, before the first step.
        rule = step_for(group, torch.zeros(like.shape))
        rule.reach = rule.reach.to("meta")
        return rule

    x, y = (torch.ones(shape, device="meta", requires_grad=True) for shape in (9, (5, 1)))
    with monkeypatch.context() as patch:
        patch.setattr(adaptive_duals, "step_for", lambda group, like: step_for(group, torch.zeros(like.shape)))
        method = AdaptiveVRLM([x], [y], primal_prox=prox.L1(0.1), dual_prox=operator)
    monkeypatch.setattr(adaptive_duals, "step_for", chosen_on_the_cpu)
    state = method.start(Unread(), Gossip(Topology.named("ring", 20)))
    method.step(), method.step()
    assert state.step == 2 and state.y.is_meta


def test_a_site_reads_its_plan_without_touching_cuda_and_settles_the_precision_itself(monkeypatch):
    """A fork cannot use CUDA once its parent has."""
    asked = []
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 1)
    monkeypatch.setattr(torch.cuda, "is_bf16_supported", lambda including_emulation: asked.append(True) or True)
    trainer = Consortium({"north": None, "south": None}, 2, ["+experiment=cifar_fair"], 30).settings(Path())["trainer"]
    assert not asked and trainer["precision"] == "quickest"
    launch.fit_machine(trainer, 1)
    assert (trainer["accelerator"], trainer["precision"]) == ("cuda", "bf16-mixed")


def test_a_very_small_delta_has_a_bound_where_longdouble_is_float64(monkeypatch):
    history, epsilon = ((4.0, 0.01, 100_000),), accounting.epsilon.__wrapped__
    tight = epsilon(history, 1e-10)
    monkeypatch.setattr(np, "longdouble", np.float64)
    assert tight <= epsilon(history, 1e-10) < 1.1 * tight
