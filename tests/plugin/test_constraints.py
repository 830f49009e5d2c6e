"""A run with multipliers meets its constraints, or ends with an error."""

import math

import pytest
import torch
import torch.nn.functional as F
from lightning.pytorch.callbacks import ModelCheckpoint
from scipy.optimize import minimize
from sklearn.datasets import load_digits
from torch import nn
from torch.utils.data import DataLoader, IterableDataset, TensorDataset

from lightning_vrlm import AdaptiveVRLM, ConstraintError, MinimaxModule, PerAgent, prox
from tests.support.processes import ROOT, run
from tests.support.training import distance, trainer

PIXELS, DIGITS = map(torch.tensor, load_digits(return_X_y=True))
ROWS = TensorDataset(PIXELS / 16, (DIGITS % 2).double())


def both_losses(weights, inputs, odd):
    scores = inputs @ weights[:-1] + weights[-1]
    missed = 2 * (F.softplus(-scores) * odd).mean() + 1e-3 * weights[:-1].square().sum()
    return missed, 2 * (F.softplus(scores) * (1 - odd)).mean()


class NeymanPearson(MinimaxModule):
    def __init__(self, bound=0.1, damping=0.0, **options):
        super().__init__()
        self.x, self.y = nn.Parameter(torch.zeros(65)), nn.Parameter(torch.zeros(2))
        self.bound, self.damping, self.options = bound, damping, options

    def objective(self, batch):
        missed, alarms = both_losses(self.x, *batch)
        return missed + self.y[0] * (alarms - 50) + self.y[1] * (alarms - self.bound) - self.damping * self.y @ self.y

    def configure_optimizers(self):
        return AdaptiveVRLM([self.x], [self.y], dual_prox=prox.NonNegative(), **self.options)


@pytest.fixture(scope="module")
def optimum():
    def lagrangian(weights, price):
        weights = torch.tensor(weights, requires_grad=True)
        missed, alarms = both_losses(weights, *ROWS.tensors)
        (value := missed + price * alarms).backward()
        return value.item(), weights.grad.numpy()

    low, high = 0.5, 10.0
    for _ in range(12):
        price = math.sqrt(low * high)
        found = minimize(lagrangian, [0.0] * 65, (price,), "L-BFGS-B", jac=True).x
        missed, alarms = both_losses(torch.tensor(found), *ROWS.tensors)
        low, high = (price, high) if alarms > 0.1 else (low, price)
    return float(missed)


@pytest.mark.parametrize(("agents", "steps", "slack"), [(1, 200, 1.15), (4, 500, 1.08)])
def test_a_convex_problem_ends_at_its_bound_and_near_its_optimum(optimum, agents, steps, slack):
    trainer(agents, max_steps=steps).fit(module := NeymanPearson(), DataLoader(ROWS, 128 // agents, shuffle=True))
    missed, alarms = both_losses(module.x, *ROWS.tensors)
    assert alarms < 0.11 and missed < slack * optimum and module.y[0] == 0


class Stream(IterableDataset):
    def __iter__(self):
        return (ROWS[row] for row in torch.randint(len(ROWS), (10**4,)))


@pytest.mark.filterwarnings("ignore:The training data is a stream")
@pytest.mark.parametrize("data", [DataLoader(ROWS, 64), PerAgent(lambda agent: DataLoader(Stream(), 64))])
def test_a_bound_that_no_model_meets_is_an_error_that_loses_nothing(data):
    module, saving = NeymanPearson(-0.2, lr_primal=0.1), ModelCheckpoint(".", "end", every_n_train_steps=80)
    with pytest.raises(ConstraintError, match=r"entry 1 of `y` is exceeded by 0\.[23].*`constraint_tolerance`"):
        trainer(2, max_steps=80, callbacks=[saving]).fit(module, data)
    assert module.x.any() and distance(torch.load("end.ckpt")["state_dict"], module.state_dict()) == 0


@pytest.mark.parametrize("options", [{"constraint_tolerance": 2}, {"constraint_tolerance": math.inf}, {"damping": 1}])
def test_a_tolerance_or_a_dual_that_is_no_multiplier_lets_the_run_end(options):
    trainer(2, max_steps=40).fit(module := NeymanPearson(-0.2, lr_primal=0.1, **options), DataLoader(ROWS, 64))
    assert module.y[1] > 0


FORKED = """
from tests.plugin.test_constraints import *
module = NeymanPearson(-0.2, lr_primal=0.1)
try:
    trainer(2, 2, gossip={"start_method": "fork"}, max_steps=30).fit(module, DataLoader(ROWS, 64))
except ConstraintError:
    print("raised, and trained:", bool(module.x.any()))
"""


@pytest.mark.long
def test_the_parent_of_forked_processes_gets_the_model_and_then_the_error():
    assert "raised, and trained: True" in run("-c", f"import sys; sys.path.append({str(ROOT)!r})\n{FORKED}", fresh=True)


def test_a_constraint_that_holds_at_the_start_is_met_in_a_short_run():
    class InABall(NeymanPearson):
        def objective(self, batch):
            return (self.x[:4] - 2).square().sum() + self.y[0] * (self.x.square().sum() - 4) - self.y[1]

    trainer(1, max_steps=200).fit(module := InABall(), DataLoader(ROWS, 8))
    torch.testing.assert_close(module.x.data[:4], torch.ones(4).double(), atol=0.02, rtol=0)


def test_a_multiplier_that_can_never_rest_stays_finite():
    module = NeymanPearson(-1, lr_primal=0.1, constraint_tolerance=math.inf)
    trainer(
        1,
        max_steps=600,
    ).fit(module, DataLoader(ROWS, 64))
    assert 10 < module.y[1] < 1e8  # At the first steps' rate it would be 10³⁶.


class Weighted(MinimaxModule):
    """A weight for each of 40 residuals, which no line brings to 0. With `damping`, each has a best value."""

    def __init__(self, damping):
        super().__init__()
        self.x, self.y, self.damping = nn.Parameter(torch.zeros(())), nn.Parameter(torch.ones(40)), damping

    def objective(self, batch):
        return (self.y * (self.x - batch[0]).square() - self.damping * (self.y - 1).square()).mean()

    def configure_optimizers(self):
        return AdaptiveVRLM([self.x], [self.y], dual_prox=prox.NonNegative())


def test_weights_for_points_grow_gently_and_most_where_the_residual_is_largest():
    targets = torch.linspace(-1, 1, 40).double()
    trainer(1, max_steps=300).fit(module := Weighted(0), DataLoader(TensorDataset(targets), 40))
    assert 1.1 < module.y.max() < 2 and torch.equal(module.y[20:].argsort(), torch.arange(20))


def test_damped_weights_reach_their_best_values():
    targets = torch.linspace(-1, 1, 40).double()
    trainer(1, max_steps=400).fit(module := Weighted(0.1), DataLoader(TensorDataset(targets), 40))
    torch.testing.assert_close(module.y.data, 1 + targets.square() / 0.2, atol=0.05, rtol=0)
