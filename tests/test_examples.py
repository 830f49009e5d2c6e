"""Each example beats its baseline on held-out data. Run with `-s` for their figures."""

import runpy
from pathlib import Path
from statistics import fmean

import pytest

EXAMPLES = Path(__file__).parents[1] / "recipes" / "examples"

# The library reports a run that goes wrong by a RuntimeWarning.
pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


@pytest.fixture
def example(tmp_path, monkeypatch):
    """Runs an example in an empty folder, which must stay empty, and returns its results."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PL_GLOBAL_SEED", "0")  # So that what `seed_everything` exports is undone afterwards.
    monkeypatch.setenv("PL_SEED_WORKERS", "0")
    yield lambda name, seed=0: runpy.run_path(str(EXAMPLES / f"{name}.py"))["main"](seed=seed)
    assert not list(tmp_path.iterdir())


@pytest.mark.long
def test_worst_site(example):
    results = example("worst_site")
    robust, baseline = results["worst-site"], results["equal weights"]
    assert robust["worst site"] > baseline["worst site"] + 0.02
    assert robust["mean"] > baseline["mean"] - 0.03


@pytest.mark.long
def test_fairness_constraint(example):
    results = example("fairness_constraint")
    assert results["constrained"]["gap"] < results["unconstrained"]["gap"] / 2
    assert results["shrunk"]["gap"] == pytest.approx(results["constrained"]["gap"], abs=1e-4)
    assert results["constrained"]["r2"] > results["shrunk"]["r2"] + 0.04


@pytest.mark.long
def test_auc_maximisation(example):
    results = example("auc_maximisation")
    assert results["minimax"] > results["local pairs"] + 0.003
    assert results["minimax"] > results["cross-entropy"] - 0.003  # On some seeds the two tie.


@pytest.mark.long
def test_universal_perturbation(example):
    results = example("universal_perturbation")
    assert results["adversarial"]["attacked"] > results["random"]["attacked"] + 0.1
    assert results["adversarial"]["clean"] > 0.94


@pytest.mark.long
def test_gan(example):
    results = example("gan")
    assert (results["alone"]["modes"], results["together"]["modes"]) == (2, 8) and results["together"]["near"] > 0.6


@pytest.mark.slow
@pytest.mark.timeout(900)
def test_text_groups(example):
    # The worst group's accuracy differs by up to 15 points between seeds, so one seed decides nothing.
    runs = [example("text_groups", seed=seed) for seed in range(3)]
    gossip, by_hand = (fmean(run[name] for run in runs) for name in ("gossip", "by hand"))
    assert gossip > max(by_hand - 0.03, 0.5)
