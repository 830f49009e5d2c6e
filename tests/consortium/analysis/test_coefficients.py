"""Coefficients and their intervals, against statsmodels and lifelines on the pooled rows."""

import lifelines
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from lifelines import datasets

from lightning_vrlm.consortium.analysis.crossings import Crossings
from tests.support.studies import analysed, assert_as_reference, design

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
    assert {*TRUTH, "age=(missing)"} == found["terms"].keys() - {"(intercept)"}
    assert len(found["coefficients"]["notes"]) == apart  # Few rows have both an empty age and the ward c.
    widths = 0.03 if apart else 0.005
    if target == "weeks":
        assert_as_reference(found["terms"], *cox(frames, found["terms"], "weeks", "died"), widths=widths)
    else:
        model = (sm.Logit if target == "ill" else sm.OLS)(rows[target], design(rows, found["terms"])).fit()
        assert_as_reference(found["terms"], model.params, model.conf_int(), widths=widths)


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


def test_a_column_that_the_rule_of_ten_has_changed_is_named_and_consent_gives_the_pooled_fit():
    random, frames = np.random.default_rng(0), {}
    for site, on_dialysis in (("a", 8), ("b", 40)):
        dialysis, age = np.arange(200) < on_dialysis, random.normal(50, 8, 200)
        frames[site] = pd.DataFrame({"age": age, "dialysis": dialysis * 1, "level": 0.1 * age + dialysis})
        frames[site] = frames[site].assign(level=frames[site].level + random.normal(size=200), solo=1 * (age == age[0]))
    found, rows = analysed(frames, apart=True, target="level"), pooled(frames)
    assert found["rule_of_ten"]["columns"] == ["dialysis"] and "solo" not in found["terms"]
    rows.loc[:7, "dialysis"] = 0
    model = sm.OLS(rows.level, design(rows, found["terms"])).fit()
    assert_as_reference(found["terms"], model.params, model.conf_int())
    found, rows = analysed(frames, apart=True, least=1, target="level"), pooled(frames)
    model = sm.OLS(rows.level, design(rows, found["terms"])).fit()
    assert not found["rule_of_ten"]["columns"] and "solo" in found["terms"]
    assert_as_reference(found["terms"], model.params, model.conf_int())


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


def real_fits(root, target, **options):
    """Our terms, and statsmodels' fit of them on the pooled rows."""
    files = sorted((root / "train").glob("*.csv"))
    frames = {file.stem: pd.read_csv(file).drop(columns="subject_id", errors="ignore") for file in files}
    found, rows = analysed(frames, target=target, **options), pooled(frames)
    inputs = design(rows, found["terms"])
    for name in (name for name in found["terms"] if name.endswith("(rare values)")):
        field, named = name.partition("=")[0], [term.partition("=")[2] for term in found["terms"]]
        inputs[name] = (rows[field].notna() & ~rows[field].isin([*named, found["terms"][name]["reference"]])) * 1.0
    return found, sm.GLM(rows[target].isin([1, "positive"]), inputs, sm.families.Binomial()).fit()


REAL = [("heart/split", "disease"), ("covid", "result")]


@pytest.mark.parametrize("apart", [False, pytest.param(True, marks=pytest.mark.long)])
@pytest.mark.parametrize(("folder", "target"), REAL)
def test_real_data_where_few_rows_may_leave(real_data, folder, target, apart):
    found, model = real_fits(real_data(folder), target, apart=apart, least=1)
    finite = model.bse < 10  # The rows of the other terms all have one outcome.
    assert all(term["lower"] is not None for term in found["terms"].values())
    print(assert_as_reference(found["terms"], model.params[finite], model.conf_int()[finite], errors=0.05, widths=0.05))


@pytest.mark.long
@pytest.mark.parametrize(("folder", "target"), REAL)
def test_real_data_behind_the_thresholds_names_the_columns_that_change(real_data, folder, target):
    found, model = real_fits(real_data(folder), target, apart=True)
    changed = found["rule_of_ten"]["columns"]
    others = [name for name in found["terms"] if name.partition("=")[0] not in changed]
    assert changed and len(others) > 3
    print(
        assert_as_reference(found["terms"], model.params[others], model.conf_int().loc[others], errors=1, widths=0.15)
    )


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


@pytest.mark.parametrize("outputs", [1, 2])
def test_the_few_rows_that_have_two_values_together_do_not_show_in_the_information_matrix(outputs):
    def matrices(together):
        ward, sex = np.arange(200) % 4, np.zeros(200)
        sex[[*range(1, 120, 2), *range(2, 122, 4), *range(0, 4 * together, 4)]] = 1
        sex[[*range(121, 121 + 4 * (4 - together), 4)]] = 1  # Each input keeps its own sum.
        inputs = np.column_stack([np.eye(4)[ward], sex, np.ones(200)])
        exact = np.kron(np.eye(outputs) + 0.5, inputs.T @ inputs)
        return exact, Crossings(inputs[:, :-1], [4, 1], 10).coarsen(exact)

    (one, told_of_one), (other, told_of_other) = matrices(1), matrices(2)
    assert one[0, 4] != other[0, 4]
    np.testing.assert_allclose(told_of_one, told_of_other, atol=1e-9)
    np.testing.assert_allclose(told_of_one[:, 5], one[:, 5], atol=1e-9)
    assert np.abs(told_of_one - one).max() < 15 and np.linalg.eigvalsh(told_of_one).min() > -1e-9
