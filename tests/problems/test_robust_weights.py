"""`GroupDRO(weights="robust")` against cvxpy."""

import cvxpy as cp
import numpy as np
import pytest
import torch
from scipy.optimize import minimize
from torch.utils.data import DataLoader, TensorDataset

from lightning_vrlm import PerAgent, problems
from lightning_vrlm.problems.shares import NearShares
from tests.support.training import trainer


def best_weights(gains, shares, mu, point=None, step=None):
    y, present = cp.Variable(len(shares)), shares > 0
    value = gains @ y - mu / 2 * cp.sum(cp.square(y - shares)[present] / shares[present])
    value -= 0 if point is None else cp.sum_squares(y - point) / (2 * step)
    found = cp.Problem(cp.Maximize(value), [y >= 0, cp.sum(y) == 1, y <= present]).solve(solver="CLARABEL")
    return y.value, found


@pytest.mark.parametrize("step", [1e-3, 0.3, 50])
def test_the_prox_and_the_best_response(step):
    near, point = NearShares(0.5, 5), np.array([0.9, -0.6, 2.0, 0.3, 0.2])
    near.shares = torch.tensor([0.6, 0.3, 0.0, 0.099, 0.001]).double()
    expected = best_weights(0 * point, near.shares.numpy(), 0.5, point, step)[0]
    np.testing.assert_allclose(near(torch.tensor(point)[None], step)[0], expected, atol=1e-5)
    expected = best_weights(point * step, near.shares.numpy(), 0.5)[0]
    np.testing.assert_allclose(near.best_response(torch.tensor(point * step)), expected, atol=1e-4)


def test_a_regression_reaches_the_saddle_point():
    sizes, slopes = np.array([120, 60, 20]), np.array([1.0, 1.3, -0.2])
    inputs = [torch.linspace(-1, 1, size).double()[:, None] for size in sizes]
    squares = np.array([float(each.square().mean()) for each in inputs])

    def loader(agent):
        return DataLoader(TensorDataset(inputs[agent], inputs[agent] * slopes[agent]), 120, shuffle=True)

    model, loss = torch.nn.Linear(1, 1, bias=False), torch.nn.MSELoss(reduction="none")
    problem = problems.GroupDRO(model, num_groups=3, group="agent", loss=loss, weights="robust")
    trainer(3, max_steps=600).fit(problem, PerAgent(loader))

    def response(slope):
        return best_weights(((slope - slopes) ** 2 - slopes**2) * squares, sizes / 200, 0.5)

    slope = minimize(lambda x: response(x[0])[1], [0.8], method="Nelder-Mead", tol=1e-4).x[0]
    assert float(model.weight.detach()) == pytest.approx(slope, abs=0.005) and abs(slope - sizes @ slopes / 200) > 0.05
    np.testing.assert_allclose(problem.y.detach(), response(slope)[0], atol=0.005)
