"""A sweep that tunes each method alike, and goes on past one that cannot run."""

import json
import math
from pathlib import Path

import pandas as pd
import pytest

from lightning_vrlm.experiments.reporting.compare import compare
from lightning_vrlm.experiments.runs import config, tuning
from tests.support import recipe
from tests.support.processes import run


def settings_of(*overrides):
    return config.resolve(config.compose(overrides), overrides)


def on_a_bowl(best, stable, trials):
    """Trials whose loss grows with the distance from the best step sizes, and which diverge beyond a primal one."""

    def run_trial(settings):
        trials.append(settings)
        primal, dual = (settings["algorithm"][key] for key in ("lr_primal", "lr_dual"))
        found = {"method": "any", "has_dual": True, "status": "finished" if primal < stable else "diverged"}
        return found | {"val/loss": math.log(primal / best[0]) ** 2 + math.log(dual / best[1]) ** 2}

    return run_trial


@pytest.mark.parametrize(("best", "stable"), [((0.2, 0.003), 1), ((3, 0.05), 20), ((3e-4, 1e-4), 1e-3)])
def test_the_search_spends_its_budget_and_ends_near_the_best(best, stable):
    trials, settings = [], settings_of("algorithm=dposg", "tune=val/loss", "tuning.steps=50")
    found = tuning.tuned(settings, on_a_bowl(best, stable, trials), Path())
    assert len(trials) == 12 and found["step_sizes"] == "tuned" and found["data"]["val_size"] == 0
    assert all(
        0.5 < found["algorithm"][key] / value < 2 for key, value in zip(("lr_primal", "lr_dual"), best, strict=True)
    )
    lengths = {(each["trainer"]["max_steps"], each["schedule"]["horizon"], each["data"]["val_size"]) for each in trials}
    assert lengths == {(50, 50, 0.1)}
    assert tuning.tuned(settings | {"seed": 1}, None, Path())["algorithm"] == found["algorithm"]


def test_a_step_size_that_makes_no_difference_stays_and_an_earlier_command_s_record_is_not_used():
    def run_trial(settings):
        distance = abs(math.log(settings["algorithm"]["lr_primal"] / best))
        return {"method": "any", "has_dual": True, "status": "finished", "val/accuracy": 1 / (1 + distance)}

    settings = settings_of("algorithm=dposg", "tune=val/accuracy")
    for best in (0.03, 1):
        tuning._records.clear()
        found = tuning.tuned(settings, run_trial, Path())["algorithm"]
        assert found["lr_dual"] == settings["algorithm"]["lr_dual"] and 0.5 < found["lr_primal"] / best < 2


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        (["tune=test/accuracy"], "names a validation metric"),
        (["tune=true"], "names a validation metric"),
        (["tune=val/nothing"], r"Choose one of \['val/loss'\]"),
        (["tune=val/loss", "privacy.epsilon=1", "privacy.delta=1e-5"], "a budget of its own"),
        (["tune=val/loss", "tuning.trials=0"], "whole number"),
    ],
)
def test_a_tuning_that_would_mislead_is_refused(overrides, message):
    with pytest.raises(ValueError, match=message):
        tuning.tuned(settings_of("algorithm=dposg", *overrides), on_a_bowl((1, 1), 9, []), Path())


@pytest.mark.parametrize(
    ("overrides", "origin"),
    [
        ([], "measured"),
        (["algorithm=dposg"], "not tuned"),
        (["algorithm=dposg", "+task._target_=mine.Slopes"], "not tuned"),
        (["algorithm=dposg", "algorithm.lr_primal=0.1"], "given"),
        (["+experiment=fashion_fair", "algorithm=dposg", "partition=by_label"], "tuned"),
        (["+experiment=fashion_fair", "algorithm=scaffold"], "not tuned"),
        (["+experiment=fashion_fair", "algorithm=dposg", "strategy.gossip_every_n_steps=10"], "not tuned"),
    ],
)
def test_a_run_knows_where_its_step_sizes_come_from(overrides, origin):
    assert settings_of(*overrides)["step_sizes"] == origin


SWEEP = "-m", *recipe.SHORT, "trainer.devices=1", "agents=4", "trainer.enable_progress_bar=false"


@pytest.mark.long
def test_a_sweep_tunes_each_method_once_records_a_refusal_and_goes_on():
    methods = "algorithm=alt_gdam,scaffold,vrlm_adaptive", "seed=0,1", "strategy.participation=0.45"
    output = run(recipe.TRAIN, *SWEEP, *methods, "tune=val/accuracy", "tuning.trials=3", "hydra.sweep.dir=sweep")
    assert output.count("Tuning SCAFFOLD") == output.count("Tuning AdaptiveVRLM") == 3
    assert "50% of the agents" in output, "the share as it was rounded to 2 of 4"
    assert json.loads(Path("sweep/2/summary.json").read_text())["participation"] == 0.5
    run(
        recipe.TRAIN,
        *SWEEP,
        "algorithm=d_gdmax,local_sgda",
        "strategy.gossip_every_n_steps=2",
        "hydra.sweep.dir=sweep/more",
    )
    text, table = compare([Path("sweep")]), pd.read_csv("sweep/comparison/results.csv").groupby("method").first()
    assert table.status.to_dict() == dict.fromkeys(("AltGDAm", "D-GDMax"), "refused") | dict.fromkeys(
        ("SCAFFOLD", "AdaptiveVRLM", "Local SGDA"), "finished"
    )
    (record,) = (json.loads(path.read_text()) for path in Path("sweep").glob("tuning-scaffold-*.json"))
    assert (table.runs["SCAFFOLD"], float(table.lr_primal["SCAFFOLD"])) == (2, record["best"]["lr_primal"])
    assert "AltGDAm was refused" in text and "**not tuned**" in text and "of Local SGDA were not tuned" in text
    assert "Every job" in run(recipe.TRAIN, *SWEEP, "algorithm=alt_gdam,sreda", "hydra.sweep.dir=none", code=1)
