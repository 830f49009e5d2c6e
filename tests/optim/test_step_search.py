"""The choice among trials, on made-up losses."""

import math

import pytest
import torch

from lightning_vrlm.optim.step_search import Outcome, best_factor

NOISE = torch.tensor([0.002, -0.002, 0.001, -0.001, 0.0])


def choose(change, steps=40, game=False, curved=True, smoothing=1.0):
    tried = []

    def trial(factor):
        tried.append(factor)
        return Outcome(change(factor) + NOISE, curved)

    found = best_factor(trial, 2.0, steps, smoothing, game)
    assert len(tried) == len(set(tried)) <= 5
    return found


def valley(best):
    """The gain grows with the step, and is gone at five times the best one, as when a transformer collapses."""
    return lambda factor: -min(factor / best, max(1 - math.log(factor / best, 5), 0))


@pytest.mark.parametrize("best", [0.005, 0.01, 0.03, 0.1, 0.3, 1, 3, 10, 30])
def test_five_trials_come_within_a_factor_of_three_of_the_best(best):
    assert best / 3 <= choose(valley(best)) <= 2 * best


def test_a_longer_run_and_a_smoother_estimate_get_a_shorter_step():
    assert choose(valley(1 / 9), steps=640) == pytest.approx(choose(valley(1 / 9)) / 2)
    assert choose(valley(1 / 9), smoothing=0.3) == pytest.approx(0.3 * choose(valley(1 / 9)))


def test_a_long_run_keeps_a_guess_whose_trial_has_half_of_the_gain():
    from_scratch = {1: -0.344, 1 / 3: -0.429, 1 / 9: -0.352, 1 / 27: -0.2, 1 / 81: -0.105}

    def change(factor, at_guess=from_scratch[1]):
        return at_guess if factor == 1 else from_scratch[min(from_scratch, key=lambda known: abs(known - factor))]

    assert choose(change, steps=1500) == 1
    assert choose(change, steps=100) < 1 / 3
    assert choose(lambda factor: change(factor, at_guess=-0.1), steps=1500) < 1 / 3


def test_trials_that_fail_are_passed_over():
    assert choose(lambda factor: -factor if factor < 0.05 else math.inf) == pytest.approx(1 / 27)
    assert choose(lambda factor: math.inf) is None


def test_an_objective_that_is_linear_in_x_tells_nothing_in_a_game():
    assert choose(lambda factor: -factor, game=True, curved=False) is None
    assert choose(lambda factor: -factor, game=False, curved=False) == pytest.approx(27)


def test_a_start_at_the_optimum_gets_the_longest_step_that_does_no_harm():
    assert choose(lambda factor: 0.01 * factor**2) == 1
    assert choose(lambda factor: factor**2) == pytest.approx(1 / 9)
