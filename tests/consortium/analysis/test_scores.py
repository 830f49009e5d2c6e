"""Scores, against scikit-learn, statsmodels and lifelines."""

import numpy as np
import pytest
import statsmodels.api as sm
from lifelines.utils import concordance_index
from scipy.special import expit
from sklearn import metrics

from lightning_vrlm.consortium.analysis.concordance import count_pairs
from lightning_vrlm.consortium.analysis.totals import Totals
from lightning_vrlm.consortium.analysis.two_classes import Ranked
from lightning_vrlm.privacy.gate import Gate
from lightning_vrlm.privacy.releases import Release
from tests.consortium.analysis.test_coefficients import INPUTS, consortium, pooled
from tests.support.studies import analysed
from tests.support.threads import on_gates


@pytest.mark.parametrize(("apart", "coarse"), [(False, 1e-6), (True, 0.015)])
def test_two_classes(apart, coarse):
    tests = consortium(1)
    found, rows = analysed(consortium(0), apart, tests=tests, threshold=0.3, target="ill", **INPUTS), pooled(tests)
    margins, scores = np.diff(found["predict"](rows))[:, 0].astype(float), found["scores"]
    slope = sm.Logit(rows.ill, sm.add_constant(margins)).fit()
    exact = {
        "brier": metrics.brier_score_loss(rows.ill, expit(margins)),
        "loss": metrics.log_loss(rows.ill, expit(margins)),
        "sensitivity": metrics.recall_score(rows.ill, expit(margins) >= 0.3),
        "precision": metrics.precision_score(rows.ill, expit(margins) >= 0.3),
        "calibration_slope": slope.params.iloc[1],
    }
    for name, value in exact.items():
        blurred = apart and name not in ("brier", "loss")
        assert scores[f"test/{name}"]["value"] == pytest.approx(value, abs=coarse if blurred else 1e-3), name
    assert scores["test/calibration_slope"]["upper"] == pytest.approx(
        slope.conf_int().iloc[1, 1], abs=max(coarse, 1e-3)
    )
    for name, reference in (("auroc", metrics.roc_auc_score), ("average_precision", metrics.average_precision_score)):
        assert scores[f"test/{name}"]["value"] == pytest.approx(reference(rows.ill, margins), abs=coarse)
    error = count_pairs(np.zeros(len(rows)), rows.ill.to_numpy(), margins).error
    assert scores["test/auroc"]["upper"] - scores["test/auroc"]["lower"] == pytest.approx(3.92 * error, rel=0.15)
    assert len(found["calibration"]) in (8, 9, 10) and found["roc"][-1] == [1, 1]


def test_a_threshold_reaches_its_sensitivity_and_a_site_with_few_events_has_no_say():
    random = np.random.default_rng(0)
    labels = (np.arange(200) < np.array([[20], [30], [4]])) * 1
    margins = random.normal(size=(3, 200)) + labels - 3

    def ranked(gate, sites):
        own = labels[sites].ravel()
        return Ranked(margins[sites].ravel(), own, Totals(gate, Release.RANKING, np.bincount(own)))

    apart = on_gates(3, lambda gate: ranked(gate, [gate.rank]))[0]
    assert apart.counts.sum(0).tolist() == [350, 50]
    for each, misses in ((ranked(Gate(), [0, 1]), {0}), (apart, range(-4, 5))):
        assert (expit(margins[:2][labels[:2] == 1]) >= each.threshold_for(0.8)).sum() - 40 in misses


def test_the_c_index_is_lifelines_and_its_error_the_jackknifes():
    random = np.random.default_rng(0)
    times, events = random.integers(1, 12, 80), random.random(80) < 0.6
    risks = (random.normal(size=80) - times / 4).round()
    found = count_pairs(times, events, risks)
    assert found.value == pytest.approx(concordance_index(times, -risks, events))
    others = [concordance_index(*(np.delete(each, row) for each in (times, -risks, events))) for row in range(80)]
    assert found.error == pytest.approx(np.std(others) * 79**0.5, rel=0.05)


@pytest.mark.parametrize(("apart", "coarse"), [(False, 1e-6), (True, 0.01)])
def test_survival(apart, coarse):
    tests = consortium(1)
    found = analysed(consortium(0), apart, tests=tests, target="weeks", event="died", **INPUTS)

    def index(rows):
        return concordance_index(rows.weeks, -found["predict"](rows)[:, 0], rows.died)

    assert found["scores"]["test/c_index"]["value"] == pytest.approx(index(pooled(tests)), abs=coarse)
    for site, rows in tests.items():
        assert found["scores"][f"test/group_c_index/{site}"]["value"] == pytest.approx(index(rows))
        assert found["sites"][site]["events"] == rows.died.sum() + consortium(0)[site].died.sum()
