"""Masked sums, between sites that are threads."""

import math

import numpy as np
import pytest
import torch
from scipy import stats

from lightning_vrlm.transport.masks import Masks, SumOverflowError
from tests.support.threads import on_teams


def summed(parts, precise, **options):
    def add(team):
        return Masks(team.placement.rank, team.gather).total(parts[team.placement.rank], team.transport, precise)

    return on_teams(len(parts), add, **options)


@pytest.mark.parametrize("sites", [2, 5, 9])
@pytest.mark.parametrize(("scale", "precise", "error"), [(1, False, 2**-37), (1e9, False, 1e-6), (1e-3, True, 1e-17)])
def test_the_total_is_the_sum_up_to_the_fixed_point_s_rounding(sites, scale, precise, error):
    parts = scale * torch.randn(sites, 3, 700, dtype=torch.float64)
    first, *others = summed(parts, precise)
    assert all(each.equal(first) for each in others)
    torch.testing.assert_close(first, parts.sum(0), rtol=0, atol=sites * error)


@pytest.mark.parametrize("precise", [False, True])
def test_what_is_not_finite_spreads_as_in_any_sum_and_an_overflow_is_an_error_everywhere(precise):
    parts = torch.tensor([[math.inf, math.inf, math.nan, 1, 0], [1, -math.inf, 1, 2, -math.inf], [0, 0, 0, 3, 0]])
    torch.testing.assert_close(summed(parts, precise)[0], parts.double().sum(0), equal_nan=True)
    for large in (2.0**60, -1e30):
        errors = summed(torch.tensor([[1.0, large], [2, 0], [3, 0]]), precise, raising=False)
        assert all(isinstance(error, SumOverflowError) for error in errors)
    assert summed(torch.full((4, 1), 2.0**60 - 2**10, dtype=torch.float64), precise)[0].item() == 2.0**62 - 2**12


def test_no_mask_is_used_twice():
    sent = []

    def add_zeros(team):
        masks = Masks(team.placement.rank, team.gather)
        return [masks.total(torch.zeros(2**16), team.transport, precise=False) for _ in range(3)]

    on_teams(3, add_zeros, lambda rank, data: sent.append(bytes(data)) if rank == 1 and len(data) > 9999 else None)
    words = np.frombuffer(b"".join(sent), np.uint64)
    assert len(np.unique(words)) == len(words) == 3 * (2**16 + 1)
    assert stats.kstest(words / 2.0**64, "uniform").pvalue > 1e-6
