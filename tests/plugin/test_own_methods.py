"""A user's own method or prox: its random draws, its messages and its logs."""

from functools import partial

import pytest
import torch

from lightning_vrlm import AdaptiveVRLM, Topology
from lightning_vrlm.gossip.options import GossipOptions
from lightning_vrlm.optim import Gossip, Method, Pair
from tests.support.processes import on_processes
from tests.support.quadratic import Quadratic, loaders
from tests.support.training import Trace, trainer


class Noisy(Method):
    def update(self, state, oracle, gossip):
        before = torch.randn_like(state.x[:, :1])
        oracle.gradient(Pair(state.x + 1, state.y))
        after = torch.randn(len(state.x), 2), torch.rand(len(state.x), 1), state.x.new_empty(len(state.x), 1).normal_()
        state.x = torch.cat([before, *after, torch.rand(()).expand(len(state.x), 1)], 1)
        self.log("noise", before), self.log("two", 2.0)


def noisy_prox(x, y, **_):
    return AdaptiveVRLM(x, y, primal_prox=lambda rows, step: torch.randn_like(rows))


def draws(devices):
    found = []
    for make in (partial(Noisy, lr_primal=1, lr_dual=1), noisy_prox):
        trace = Trace()
        fit = trainer(4, devices, max_steps=3, callbacks=[trace])
        fit.fit(Quadratic(make), loaders())
        found.append((torch.stack([step["x"] for step in trace.steps]), dict(fit.callback_metrics)))
    return found


def test_draws_differ_by_step_and_agent_but_not_by_layout():
    (method, logged), (prox, _) = draws(1)
    assert len(method[..., :5].unique()) == 3 * 4 * 5 and len(prox.unique()) == prox.numel()
    assert method[..., 5].std(1).max() == 0 and len(method[..., 5].unique()) == 3  # a coin that all agents share
    assert float(logged["method/noise"]) == pytest.approx(float(method[-1, :, 0].mean())) and logged["method/two"] == 2
    for (other, _), (other_prox, _) in on_processes(3, draws, 3):
        assert torch.equal(other, method) and torch.equal(other_prox, prox)


@pytest.mark.parametrize("rounds", [1, 2])
@pytest.mark.parametrize("dtype", [torch.int8, torch.bool, torch.bfloat16])
def test_narrow_types_are_mixed_with_the_true_weights(dtype, rounds):
    gossip, rows = (
        Gossip(Topology.named("ring", 4), options=GossipOptions(rounds=rounds)),
        torch.tensor([96, 0, 0, 0]).to(dtype),
    )
    mixed = gossip.exchange(x=rows).x
    assert mixed.tolist() == pytest.approx((gossip.matrix @ rows.double()).tolist(), rel=1e-6 if rounds == 1 else 2e-2)
    assert rounds > 1 or gossip.bytes == 8 * rows.element_size()


def test_a_tensor_without_a_row_per_agent_is_refused():
    with pytest.raises(ValueError, match="`x` must be a tensor with one row per local agent, 4 here"):
        Gossip(Topology.named("ring", 4)).exchange(x=torch.zeros(6))
