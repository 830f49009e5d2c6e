import math
import os
from functools import partial
from pathlib import Path

import numpy as np
import pytest
import torch

from lightning_vrlm import STORM, VRLM, AdaptiveVRLM, DivergenceError, find_step_sizes
from lightning_vrlm.finder import search_step_size
from tests.optim.test_convergence import saddle
from tests.support.quadratic import Quadratic, loaders
from tests.support.training import distance, trainer


class Measured(Quadratic):
    scale = 1.0

    def objective(self, batch):
        return self.scale * super().objective(batch)

    def validation_step(self, batch):
        self.log("error", (torch.cat([self.x, self.y]) - torch.tensor(saddle(3))).norm())


def module(scale=1.0, **steps):
    def method(x, y, primal_prox, dual_prox):
        primal_prox.weight *= scale
        options = {"lr_primal": 123.0, "lr_dual": 0.0, "estimator": STORM(1), "mix_dual": True, **steps}
        return VRLM(x, y, primal_prox=primal_prox, dual_prox=dual_prox, **options)

    made = Measured(method, decay=0.9999)
    made.scale = scale
    return made


find = partial(find_step_sizes, agents=3, steps=30, mode="min", precision="64-true", accelerator="cpu")


@pytest.mark.parametrize("scale", [0.1, 100])
def test_the_suggestion_converges_whatever_the_scale_and_the_module_is_untouched(scale):
    given = module(scale)
    before, generator = {key: value.clone() for key, value in given.state_dict().items()}, torch.get_rng_state()
    found = find(given, loaders(True), loaders(True), monitor="error")
    assert distance(given.state_dict(), before) == 0 and torch.equal(generator, torch.get_rng_state())
    diverged = [trial.lr_primal for trial in found.trials if trial.score is None and trial.lr_dual == 0]
    assert found.lr_primal <= min(diverged, default=math.inf) / 4 * 1.01  # It is rounded to three digits.
    tuned = module(scale, lr_primal=found.lr_primal, lr_dual=found.lr_dual)
    trainer(3, max_steps=600).fit(tuned, loaders(True))
    assert np.abs(torch.cat([tuned.x, tuned.y]).detach().numpy() - saddle(3)).max() < 0.02


def test_a_trial_of_the_adaptive_method_equals_a_run_with_its_step_sizes():
    trial = find(Measured(AdaptiveVRLM), loaders(True), loaders(True), monitor="error", steps=5).trials[-1]
    fit = trainer(3, max_steps=5)
    steps = {"lr_primal": trial.lr_primal, "lr_dual": trial.lr_dual}
    fit.fit(Measured(partial(AdaptiveVRLM, **steps)), loaders(True), loaders(True))
    assert trial.lr_dual > 0 and trial.score == pytest.approx(float(fit.callback_metrics["error"]))


def test_the_search_keeps_its_margin_below_the_last_stable_step():
    def merit(lr):
        return lr if lr < 10 else -math.inf

    assert [search_step_size(merit, start, 2, margin, 0) for start, margin in ((1, 1), (1, 2), (1, 4), (64, 2))] == [
        8,
        4,
        2,
        4,
    ]
    with pytest.raises(DivergenceError, match="No step size"):
        search_step_size(lambda lr: -math.inf, 1, 2, 2, 0)


@pytest.mark.parametrize(
    ("monitor", "validation", "message"),
    [("train/objective", True, "says nothing"), ("eror", True, "Monitor one of"), ("error", False, "validation loop")],
)
def test_bad_monitors(monitor, validation, message):
    with pytest.raises(ValueError, match=message):
        find(module(), loaders(), loaders() if validation else None, monitor=monitor)


def test_trials_ignore_the_launcher_and_leave_its_variables():
    expected = find(module(), loaders(), loaders(), monitor="error", steps=2)
    launcher = {"LOCAL_RANK": "1", "WORLD_SIZE": "2", "SLURM_NTASKS": "2", "SLURM_PROCID": "1", "SLURM_JOB_NAME": "job"}
    os.environ.update(launcher)
    Path("hpc_ckpt_1.ckpt").write_text("left by a requeued job")
    assert find(module(), loaders(), loaders(), monitor="error", steps=2) == expected
    assert launcher.items() <= os.environ.items()
