"""Coefficients and their intervals, against statsmodels and lifelines on the pooled rows."""

import lifelines
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from lifelines import datasets

from lightning_vrlm.consortium.analysis.stand_ins import stand_ins
from tests.support.studies import analysed, assert_as_reference, design, on_threads

TRUTH = {"age": 0.03, "dose": -0.0004, "ward=b": 0.5, "ward=c": -0.4}


def consortium(seed, sizes=(90, 150, 300)):
    random, frames = np.random.default_rng(seed), {}
    for number, rows in enumerate(sizes):
        age, dose = random.normal(50 + 3 * number, 12, rows).round(), random.uniform(900, 4000, rows).round(1)
        ward = random.choice(list("abc"), rows, p=[0.5, 0.3, 0.2])
        score = 0.03 * age - 0.0004 * dose + 0.5 * (ward == "b") - 0.4 * (ward == "c") - 0.7
        ends, censoring = random.exponential((100 + 20 * number) * np.exp(-score)), random.uniform(0, 400, rows)
        outcomes = {"ill": (score + random.logistic(size=rows) > 0) * 1, "level": 9 + score + random.normal(size=rows)}
        outcomes |= {"weeks": np.ceil(np.minimum(ends, censoring)), "died": (ends < censoring) * 1}
        outcomes["grade"] = np.digitize(score + random.logistic(size=rows), [-1, 0.5])
        frames[f"site{number}"] = pd.DataFrame({"age": age, "dose": dose, "ward": ward, **outcomes})
    return frames


MODELS = {"ill": {}, "level": {}, "weeks": {"event": "died"}}
INPUTS = {"features": ["age", "dose", "ward"]}


def pooled(frames):
    return pd.concat(frames, names=["site", None]).reset_index(level=0).reset_index(drop=True)


def cox(frames, terms, time, event):
    rows = pooled(frames)
    model = lifelines.CoxPHFitter().fit(
        design(rows, terms).join(rows[[time, event, "site"]]), time, event, strata="site"
    )
    return model.params_, model.confidence_intervals_


@pytest.mark.parametrize("apart", [False, True])
@pytest.mark.parametrize("target", MODELS)
def test_they_equal_the_pooled_fit(target, apart):
    frames = consortium(0)
    frames["site2"].loc[:24, "age"] = np.nan
    found, rows = analysed(frames, apart, target=target, **INPUTS, **MODELS[target]), pooled(frames)
    assert {*TRUTH, "age=(missing)"} == found["terms"].keys() - {"(intercept)"} and not found["coefficients"]["notes"]
    if target == "weeks":
        assert_as_reference(found["terms"], *cox(frames, found["terms"], "weeks", "died"))
    else:
        model = (sm.Logit if target == "ill" else sm.OLS)(rows[target], design(rows, found["terms"])).fit()
        assert_as_reference(found["terms"], model.params, model.conf_int())


def test_several_classes_are_set_against_the_first():
    frames = consortium(0)
    terms, rows = analysed(frames, target="grade", **INPUTS)["terms"], pooled(frames)
    model = sm.MNLogit(rows.grade, design(rows, [*TRUTH, "(intercept)"])).fit()
    estimates = model.params.T.stack().set_axis(list(terms))
    assert_as_reference(terms, estimates, model.conf_int())


def test_weights_and_a_penalty_are_said_to_make_them_approximate():
    frames = consortium(0)
    found, rows = analysed(frames, weights="equal", target="level", **INPUTS), pooled(frames)
    inputs, weights = design(rows, found["terms"]), 1 / rows.groupby("site").age.transform("size")
    model = sm.WLS(rows.level, inputs, weights).fit(cov_type="HC1")
    assert_as_reference(found["terms"], model.params, model.conf_int(), widths=0.15)
    assert "weighted by group (equal)" in found["coefficients"]["notes"][0]
    shrunk = analysed(frames, l2=0.1, target="ill", **INPUTS)
    assert "a penalty" in shrunk["coefficients"]["notes"][0]


def test_a_term_that_the_data_cannot_tell_from_another_gets_no_estimate():
    frames = {site: frame.assign(months=12 * frame.age) for site, frame in consortium(0).items()}
    terms = analysed(frames, target="ill", features=["age", "months", "dose"])["terms"]
    assert [name for name, term in terms.items() if term["estimate"] is None] == ["age", "months"]
    assert terms["dose"]["lower"] < TRUTH["dose"] < terms["dose"]["upper"]


def test_an_interval_that_stand_in_rows_would_narrow_is_withheld():
    random, frames = np.random.default_rng(0), {}
    for site in "ab":
        dialysis, solo = np.arange(200) < 8, (np.arange(200) == 50) & (site == "a")
        age = random.normal(50, 8, 200) + 25 * dialysis
        level = 0.1 * age + dialysis + random.normal(size=200)
        frames[site] = pd.DataFrame({"age": age, "dialysis": dialysis * 1, "solo": solo * 1, "level": level})
    terms, rows = analysed(frames, apart=True, target="level")["terms"], pooled(frames)
    model = sm.OLS(rows.level, design(rows, terms)).fit()
    assert terms["dialysis"]["lower"] is None and terms["solo"]["estimate"] is None
    assert abs(terms["dialysis"]["estimate"] - model.params["dialysis"]) < 0.01 * model.bse["dialysis"]
    assert_as_reference(terms, model.params[["age"]], model.conf_int().loc[["age"]], widths=0.05)


def test_only_a_separated_term_is_called_unbounded_whatever_the_units():
    def more(rows):
        return rows.assign(dose=rows.dose * 1e-7, age=2020 - rows.age, sure=(rows.index < 40) * rows.ill)

    frames = {site: more(rows) for site, rows in consortium(0).items()}
    terms = analysed(frames, target="ill", features=["age", "dose", "sure"])["terms"]
    assert [name for name, term in terms.items() if term["remark"]] == ["sure"]


@pytest.mark.parametrize("name", ["rossi", "gbsg2"])
def test_lifelines_data(name):
    rows = getattr(datasets, f"load_{name}")()
    time, event = ("week", "arrest") if name == "rossi" else ("time", "cens")
    rows = rows.replace({"horTh": {"no": 0, "yes": 1}}).infer_objects()
    frames = {f"site{number}": rows[number::4] for number in range(4)}
    terms = analysed(frames, apart=True, target=time, event=event)["terms"]
    print(assert_as_reference(terms, *cox(frames, terms, time, event), widths=0.05))


@pytest.mark.parametrize("apart", [False, pytest.param(True, marks=pytest.mark.long)])
@pytest.mark.parametrize(("folder", "target"), [("heart/split", "disease"), ("covid", "result")])
def test_real_data(real_data, folder, target, apart):
    files = sorted((real_data(folder) / "train").glob("*.csv"))
    frames = {file.stem: pd.read_csv(file).drop(columns="subject_id", errors="ignore") for file in files}
    terms, rows = analysed(frames, apart, target=target)["terms"], pooled(frames)
    inputs = design(rows, terms)
    for name in (name for name in terms if name.endswith("(rare values)")):
        field = rows[name.partition("=")[0]]
        inputs[name] = (field.map(field.value_counts()) < 5) * 1.0
    model = sm.GLM(rows[target].isin([1, "positive"]), inputs, sm.families.Binomial()).fit()
    finite = model.bse < 10  # The rows of the other terms all have one outcome.
    assert all((terms[name]["estimate"] is None) == (apart and (inputs[name] != 0).sum() < 10) for name in terms)
    given = np.array([term["lower"] is not None for term in terms.values()])
    print("with an interval:", (finite & given).sum(), "of", finite.sum())
    assert given.all() or (apart and (finite & given).sum() > finite.sum() / 2)
    finite &= given
    print(assert_as_reference(terms, model.params[finite], model.conf_int()[finite], errors=0.05, widths=0.05))


@pytest.mark.long
@pytest.mark.parametrize("target", MODELS)
def test_the_intervals_cover_the_truth(target):
    covered = []
    for seed in range(200):
        terms = analysed(
            consortium(seed),
            target=target,
            unlike=["ill", "level", "died"][list(MODELS).index(target)],
            **INPUTS,
            **MODELS[target],
        )["terms"]
        covered.append([terms[name]["lower"] < value < terms[name]["upper"] for name, value in TRUTH.items()])
    print(np.mean(covered), np.mean(covered, 0))
    assert 0.92 < np.mean(covered) < 0.98


def test_a_sum_shows_no_sites_part():
    parts = np.array([[1e12, -3.25, 0], [1e-9, 2.0, 0], [5, 1 / 3, 0]])
    found, sent = on_threads(3, lambda rank, totals: (totals(parts[rank]), totals(parts[rank])))
    np.testing.assert_allclose(found, [[parts.sum(0)] * 2] * 3, 1e-15, 1e-15)
    assert (
        len({entry for tensor in sent for entry in tensor.tolist()}) == 36 and min(t.abs().min() for t in sent) > 2**30
    )


@pytest.mark.parametrize("sites", [2, 3])
def test_a_lone_row_of_a_category_does_not_show_in_the_information_matrix(sites):
    """The first site has 20 rows of it, and takes its own part from the total. A third site has 12 more."""
    random = np.random.default_rng(0)
    inputs = [np.column_stack([random.normal(size=60), np.arange(60) < marked]) for marked in (20, 1, 12)[:sites]]
    found, _ = on_threads(sites, lambda rank, totals: stand_ins(inputs[rank], [1, 1], totals))
    left = sum(shown.T @ shown for shown, *_ in found[1:])
    if sites == 2:
        assert found[0][1] == 1 and left[1, 1] == 1 and left[0, 1] == pytest.approx(np.concatenate(inputs)[:, 0].mean())
    else:
        assert found[0][1] == 0 and np.allclose(left, sum(each.T @ each for each in inputs[1:]))
