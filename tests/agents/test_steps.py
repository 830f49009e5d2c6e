"""A step of the agents, from batches to report."""

import pytest
import torch
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

from lightning_vrlm import PerAgent
from lightning_vrlm.optim import LikeX, LikeY, Method, State
from lightning_vrlm.pool import Pool
from tests.support.agents import started, train


class Kept(State):
    first: LikeX
    whole: LikeX
    untouched: LikeY


class Asking(Method):
    state_type = Kept

    def update(self, state, oracle, gossip):
        first, whole = oracle.gradient(state.point), oracle.large_gradient(state.point, None)
        state.first, state.whole, state.extra = first.x, whole.x, state.x


def test_results_outlast_later_calls_and_the_report_holds_the_last_values_and_the_first_samples():
    module = nn.ParameterDict({"x": torch.ones(40_000), "y": torch.zeros(2)})

    def objective(module, agent, batch):
        return {"objective": module["x"].sum() * batch[0].mean(), **({"odd": 1.0} if agent % 2 else {})}

    agents = started(module, Asking([module["x"]], [module["y"]], lr_primal=0, lr_dual=0), objective, 2)
    (report,) = train(agents, PerAgent(lambda i: DataLoader(TensorDataset(torch.arange(5.0 + 3 * i)), 3)), 1)
    state = agents.state
    assert state.first[:, 0].tolist() == [1, 1] and state.whole[:, 0].tolist() == [2, 3.5]
    assert state.untouched.tolist() == [[0, 0]] * 2 and state.extra.data_ptr() != state.x.data_ptr()
    assert report.values["train/objective"].tolist() == pytest.approx([80_000, 140_000])
    assert report.samples == 6 and report.reporters["train/odd"] == {1}


def test_the_pool_takes_memory_back_only_once_no_view_is_left():
    pool, like = Pool(), torch.empty(4, 10_000)
    view = pool.like(like)[0]
    address = view.data_ptr()
    assert pool.like(like).data_ptr() != address
    del view
    assert pool.like(like).data_ptr() == address
