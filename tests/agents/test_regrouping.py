"""The agents' state when others are present than at the save."""

import pytest
import torch
from torch import nn

from lightning_vrlm import STORM, AdaptiveVRLM
from tests.support.agents import started, train
from tests.support.training import loader


def agents(count, y, lr_dual):
    module = nn.ParameterDict({"x": torch.zeros(5), "y": torch.tensor([y])})
    method = AdaptiveVRLM([module.x], [module.y], lr_dual=lr_dual, estimator=STORM(0.0, None))
    objective = lambda m, agent, batch: (m.x - agent).square().sum() / 2 - (m.y - agent).square().sum() / 2  # noqa: E731
    return started(module, method, objective, count, batched=False)


@pytest.mark.parametrize("lr_dual", [None, 0.0])
def test_the_trackers_start_again_among_those_present(lr_dual):
    before, after = agents(5, 1.0, lr_dual), agents(4, 2.0, lr_dual)
    train(before, loader(), 5)
    after.method.load_state_dict(before.method.state_dict())
    after.regroup(before.save()[1:])
    assert torch.equal(after.state.x, before.state.x[1:]) and torch.equal(after.state.squares, before.state.squares[1:])
    assert after.state.y.tolist() == (before.state.y[1:].tolist() if lr_dual is None else [[2.0]] * 4)
    train(after, loader(), 3)
    state = after.state
    torch.testing.assert_close(state.estimate_x, state.previous_x - torch.arange(4)[:, None])
    for correction in (state.correction_x, state.correction_y):
        assert correction.abs().max() > 0.1 and correction.sum(0).abs().max() < 1e-5
    assert state.step == 8
