import cvxpy as cp
import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from lightning_vrlm import prox
from tests.support.equations import simplex

CASES = [
    (prox.L1(0.4), lambda u: (0.4 * cp.norm1(u), [])),
    (prox.SquaredL2(3), lambda u: (1.5 * cp.sum_squares(u), [])),
    (prox.ElasticNet(0.4, 3), lambda u: (0.4 * cp.norm1(u) + 1.5 * cp.sum_squares(u), [])),
    (prox.GroupL1(1.5), lambda u: (1.5 * cp.norm(u), [])),
    (prox.GroupL1(1.5, 3), lambda u: (1.5 * (cp.norm(u[:3]) + cp.norm(u[3:])), [])),
    (prox.GroupL1(1.5, [1, 5]), lambda u: (1.5 * (cp.norm(u[:1]) + cp.norm(u[1:])), [])),
    (prox.Box(-0.2, 0.5), lambda u: (0, [u >= -0.2, u <= 0.5])),
    (prox.Box(upper=torch.arange(6.0) / 8), lambda u: (0, [u <= np.arange(6) / 8])),
    (prox.NonNegative(), lambda u: (0, [u >= 0])),
    (prox.L2Ball(1.2), lambda u: (0, [cp.norm(u) <= 1.2])),
    (prox.L1Ball(1.2), lambda u: (0, [cp.norm1(u) <= 1.2])),
    (prox.L1Ball(0), lambda u: (0, [u == 0])),
    (prox.Simplex(), lambda u: (0, [u >= 0, cp.sum(u) == 1])),
    (prox.Simplex(cap=0.3), lambda u: (0, [u >= 0, u <= 0.3, cp.sum(u) == 1])),
    (prox.Simplex(cap=1 / 6), lambda u: (0, [u == 1 / 6])),
]


@pytest.mark.parametrize(("operator", "model"), CASES, ids=[str(case[0]) for case in CASES])
def test_equals_cvxpy(operator, model):
    rows = torch.randn(4, 6, dtype=torch.float64) * torch.tensor([[0.0], [0.1], [1], [5]])
    kept = rows.clone()
    result = operator(rows, 0.7)
    assert torch.equal(rows, kept)
    for row, image, value in zip(rows.numpy(), result.numpy(), operator.value(result), strict=True):
        u = cp.Variable(6)
        term, constraints = model(u)
        problem = cp.Problem(cp.Minimize(term + cp.sum_squares(u - row) / 1.4), constraints)
        best = problem.solve("SCS", eps=1e-11)
        np.testing.assert_allclose(image, u.value, atol=1e-7)
        assert value + ((image - row) ** 2).sum() / 1.4 == pytest.approx(best, abs=1e-7)


@pytest.mark.parametrize("operator", [case[0] for case in CASES], ids=str)
def test_nan_comes_through_and_does_not_hang(operator):
    rows = torch.tensor([[0.1, torch.nan, 0.3, 0.0, 1.0, 2.0], [torch.inf, 0, 0, -torch.inf, 1, 2], [0.2] * 6])
    result = operator(rows, 0.1)
    assert result[0].isnan().any()
    torch.testing.assert_close(result[2], operator(rows[2:], 0.1)[0])


def test_constraints_are_infinite_outside():
    outside = torch.tensor([[2.0, -1.5]])
    for operator in (prox.Simplex(), prox.NonNegative(), prox.Box(0, 1), prox.L1Ball(1), prox.L2Ball(1)):
        assert operator.value(outside) == torch.inf


@pytest.mark.parametrize("noise", [1e-7, 1e-5, 1e-3, 1.0])
@pytest.mark.parametrize("shift", [0.0, -0.3, 1000.0])
@pytest.mark.parametrize("cap", [None, 1e-3])
def test_simplex_is_exact_at_60000_entries_in_float32(noise, shift, cap):
    rows = 1 / 60_000 + shift + noise * torch.randn(2, 60_000)
    result = prox.Simplex(cap)(rows, 1.0).double()
    assert result.min() >= 0
    assert (result.sum(1) - 1).abs().max() < 1e-6
    if cap is None:
        expected = simplex(rows.double().numpy())
        assert np.abs(result.numpy() - expected).max() <= 1e-6 * max(expected.max(), rows.std())
    else:
        assert result.max() <= cap * (1 + 1e-6)


@settings(max_examples=150, derandomize=True, deadline=None, database=None)
@given(st.lists(st.floats(-1e6, 1e6) | st.sampled_from([0.0, 1.0]), min_size=1, max_size=12), st.floats(1, 4))
def test_capped_simplex_meets_its_optimality_conditions(values, room):
    rows, cap = torch.tensor([values], dtype=torch.float64), room / len(values)
    result = prox.Simplex(cap)(rows, 1.0)
    assert float(result.sum()) == pytest.approx(1, abs=1e-8)
    # No entry that could give up weight is pulled less than one that could take more.
    pull = rows - result
    givers, takers = pull[result > 1e-8], pull[result < cap - 1e-8]
    assert not len(takers) or givers.min() >= takers.max() - 1e-8


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: prox.L1(-1), "weight must be"),
        (lambda: prox.L2Ball(float("nan")), "radius must be"),
        (lambda: prox.Box(1, 0), "is empty"),
        (lambda: prox.Simplex(0), "cap must be positive"),
        (lambda: prox.Simplex(0.1)(torch.ones(1, 4), 1), "at least 1/4"),
        (lambda: prox.GroupL1(1, 3)(torch.ones(1, 4), 1), "do not tile"),
    ],
)
def test_bad_arguments(make, message):
    with pytest.raises(ValueError, match=message):
        make()
