"""A member sees the predictor's sums and the estimates'. Their difference must not rest on a few patients."""

import numpy as np
import pandas as pd
import pytest

from lightning_vrlm.consortium.analysis.patients import Patients
from lightning_vrlm.consortium.analysis.usable_rows import UsableRows
from lightning_vrlm.tables import Plan
from tests.support.studies import at_site
from tests.support.threads import on_gates


def table(random, rows):
    frame = pd.DataFrame({"age": random.normal(60, 10, rows).round(1), "ill": 1 * (random.random(rows) < 0.3)})
    frame["smoker"] = 1 * (random.random(rows) < random.choice([0.03, 0.1, 0.4]))
    frame["ward"] = random.choice(list("abcd"), rows, p=[0.6, 0.3, 0.07, 0.03])
    frame["sugar"] = np.where(random.random(rows) < random.choice([0, 0.01, 0.1]), np.nan, random.normal(6, 1, rows))
    return frame


def smallest_set(patients, rows):
    """Of those that a class, a yes or a ward tells apart among these rows."""
    _, smoker, _, ward = patients.values
    sizes = [np.unique(values[rows], return_counts=True)[1] for values in (patients.targets, smoker, ward)]
    return np.concatenate([*sizes, [np.inf]]).min()


def test_neither_the_estimates_rows_nor_those_that_differ_from_training_s_are_few():
    exposed, kept = 0, []
    for seed in range(40):
        random, plan = np.random.default_rng(seed), Plan("ill", categorical=["ward"])
        train, test = table(random, random.integers(250, 900)), table(random, random.choice([1, 6, 30, 200]))
        ((own, generalized),) = on_gates(1, lambda gate: at_site("a", train, plan, gate, test))  # noqa: B023
        patients = Patients.of(own.tables, own.encoding, ["a"], generalized)
        if len(patients.values) < 4:
            continue
        used, complete = UsableRows(patients, own.encoding, 10).find(), ~patients.missing.any(0)
        assert min(smallest_set(patients, used), smallest_set(patients, used != patients.training)) >= 10, seed
        exposed += smallest_set(patients, complete != patients.training) < 10
        kept.append(used.sum() / complete.sum())
    assert exposed > 10 and np.mean(kept) == pytest.approx(1, abs=0.15)
