"""Coefficients and their intervals, against statsmodels and lifelines on the pooled rows."""

import lifelines
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from lifelines import datasets
from lifelines.statistics import proportional_hazard_test

from lightning_vrlm.consortium.analysis.crossings import Crossings
from tests.support.studies import analysed, assert_as_reference, design

TRUTH = {"age": 0.03, "dose": -0.0004, "ward=b": 0.5, "ward=c": -0.4}
INTERCEPTS = [f"(site) site{number}" for number in range(3)]


def consortium(seed, sizes=(90, 150, 300), spread=0):
    random, frames = np.random.default_rng(seed), {}
    for number, rows in enumerate(sizes):
        age, dose = random.normal(50 + 3 * number, 12, rows).round(), random.uniform(900, 4000, rows).round(1)
        ward = random.choice(list("abc"), rows, p=[0.5, 0.3, 0.2])
        score = 0.03 * age - 0.0004 * dose + 0.5 * (ward == "b") - 0.4 * (ward == "c") - 0.7 + spread * (number - 1)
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
    frames, tests = consortium(0), consortium(1)
    frames["site2"].loc[:24, "age"] = np.nan
    found = analysed(frames, apart, "equal", l2=0.1, tests=tests, target=target, **INPUTS, **MODELS[target])
    both = {site: pd.concat([frames[site], tests[site]]).dropna() for site in frames}
    terms, rows, told = found["terms"], pooled(both), found["coefficients"]
    assert terms.keys() == {*TRUTH, *(() if target == "weeks" else INTERCEPTS)}
    assert (told["rows"], told["all_rows"], told["missing"]) == (1055, 1080, {"age": 25})
    if target == "weeks":
        assert_as_reference(terms, *cox(both, terms, "weeks", "died"))
    else:
        model = (sm.Logit if target == "ill" else sm.OLS)(rows[target], design(rows, terms)).fit()
        assert_as_reference(terms, model.params, model.conf_int())


def test_several_classes_are_set_against_the_first():
    frames = consortium(0)
    terms, rows = analysed(frames, target="grade", **INPUTS)["terms"], pooled(frames)
    model = sm.MNLogit(rows.grade, design(rows, [*TRUTH, *INTERCEPTS])).fit()
    estimates = model.params.T.stack().set_axis(list(terms))
    assert_as_reference(terms, estimates, model.conf_int())


@pytest.mark.parametrize("apart", [False, True])
def test_counts_get_a_poisson_model_whose_errors_allow_for_overdispersion(apart):
    random = np.random.default_rng(0)
    frames = {
        site: rows.assign(stays=random.poisson(np.exp(0.02 * rows.age - 0.5) * random.gamma(3, 1 / 3, len(rows))))
        for site, rows in consortium(0, (300, 400, 500)).items()
    }
    terms, rows = analysed(frames, apart, target="stays", task="count", **INPUTS)["terms"], pooled(frames)
    model = sm.GLM(rows.stays, design(rows, terms), sm.families.Poisson()).fit(cov_type="HC0")
    assert_as_reference(terms, model.params, model.conf_int(), widths=0.1 if apart else 0.005)


@pytest.mark.parametrize("apart", [False, True])
@pytest.mark.parametrize("target", MODELS)
def test_errors_are_clustered_by_subject(target, apart):
    def visits(rows, number):
        """Three of each patient, of which two are alike."""
        rows = rows.assign(person=rows.index // 2 + 1000 * number, weeks=rows.weeks + rows.dose / 5000)
        return pd.concat([rows, rows[::2].assign(weeks=rows.weeks * 1.01)])

    frames = {site: visits(rows, n) for n, (site, rows) in enumerate(consortium(0, (300, 400, 500)).items())}
    found, rows = analysed(frames, apart, target=target, subject="person", **INPUTS, **MODELS[target]), pooled(frames)
    inputs = design(rows, found["terms"])
    if target == "weeks":
        table = inputs.join(rows[["weeks", "died", "site", "person"]])
        model = lifelines.CoxPHFitter().fit(table, "weeks", "died", strata="site", cluster_col="person")
        reference = model.params_, model.confidence_intervals_
    else:
        family = sm.families.Binomial() if target == "ill" else None
        model = sm.GLM(rows[target], inputs, family).fit(cov_type="cluster", cov_kwds={"groups": rows.person})
        reference = model.params, model.conf_int()
    assert found["coefficients"]["subjects"] == 600
    assert_as_reference(found["terms"], *reference, widths=0.05 if apart else 0.005)


def test_between_sites_a_cell_that_was_filled_in_for_training_counts_as_empty():
    frames = {site: rows.assign(age=rows.age.where(rows.index > 4)) for site, rows in consortium(0).items()}
    found = analysed(frames, apart=True, target="level", **INPUTS)["coefficients"]
    assert (found["missing"], found["incomplete"]) == ({"age": 15}, 15) and found["rows"] <= 525


def test_an_identifier_that_repeats_is_asked_about():
    frames = {site: rows.assign(patient_id=rows.index // 3) for site, rows in consortium(0).items()}
    found = analysed(frames, target="ill", **INPUTS)
    assert not found["terms"] and "data.subject=patient_id" in found["coefficients"]["advice"]
    assert found["totals"]["subjects"] is None


def test_with_over_half_of_the_rows_incomplete_the_columns_to_exclude_are_named():
    def sparse(rows):
        return rows.assign(dose=rows.dose.where(rows.index % 3 == 0), age=rows.age.where(rows.index % 10 > 0))

    found = analysed({site: sparse(rows) for site, rows in consortium(0).items()}, target="ill", **INPUTS)
    assert not found["terms"] and "data.exclude=[dose]" in found["coefficients"]["advice"]
    assert found["coefficients"]["missing"] == {"age": 54, "dose": 360}


@pytest.mark.parametrize("apart", [False, True])
def test_of_columns_that_repeat_each_other_the_first_gets_the_whole_effect(apart):
    frames = {site: frame.assign(months=12 * frame.age, beds=len(frame)) for site, frame in consortium(0).items()}
    terms = analysed(frames, apart, target="ill", features=["age", "months", "dose", "beds"], unlike="beds")["terms"]
    assert "repeats age" in terms["months"]["remark"] and "within a site" in terms["beds"]["remark"]
    model = sm.Logit((rows := pooled(frames)).ill, design(rows, ["age", "dose", *INTERCEPTS])).fit()
    assert_as_reference(terms, model.params, model.conf_int())


def test_a_reference_can_be_chosen():
    frames = {site: rows.assign(old=1 * (rows.age > 50)) for site, rows in consortium(0).items()}
    usual, chosen = (
        analysed(frames, target="ill", features=["ward", "old"], reference=asked)["terms"]
        for asked in ([], ["Ward=C", "old=1"])
    )
    assert (usual["old"]["reference"], chosen["old"]["reference"], chosen["ward=a"]["reference"]) == ("0", "1", "c")
    assert chosen["ward=a"]["upper"] == pytest.approx(-usual["ward=c"]["lower"], abs=1e-4)
    assert chosen["old"]["upper"] == pytest.approx(-usual["old"]["lower"], abs=1e-4)
    with pytest.raises(ValueError, match=r"cannot be 'd'.*\['a', 'b', 'c'\]"):
        analysed(frames, target="ill", features=["ward"], reference=["ward=d"])


@pytest.mark.parametrize("apart", [False, True])
def test_proportional_hazards_are_tested(apart):
    def with_fading_effect(rows):
        early = (rows.dose > 2500) & (rows.index % 2 == 0)
        return rows.assign(weeks=rows.weeks / np.where(early, 30, 1) + rows.dose / 1e5, died=rows.died | early)

    sound, fading = consortium(0), {site: with_fading_effect(rows) for site, rows in consortium(0).items()}
    fine, found = (analysed(each, apart, target="weeks", event="died", **INPUTS) for each in (sound, fading))
    test = found["coefficients"]["proportional_hazards"]
    assert fine["coefficients"]["proportional_hazards"]["p"] > 0.05 and test["p"] < test["terms"]["age"]
    assert test["p"] < 0.001 and min(test["terms"], key=test["terms"].get) == "dose"


def test_the_test_of_proportional_hazards_is_lifelines():
    rows = datasets.load_rossi()[["week", "arrest", "fin", "age", "prio"]]
    rows["week"] += np.random.default_rng(0).random(len(rows))
    found = analysed({"one": rows}, target="week", event="arrest")["coefficients"]["proportional_hazards"]["terms"]
    reference = proportional_hazard_test(lifelines.CoxPHFitter().fit(rows, "week", "arrest"), rows, "rank").summary.p
    assert found == pytest.approx(reference.to_dict(), abs=1e-3)


def test_a_column_that_the_rule_of_ten_has_changed_is_named_and_consent_gives_the_pooled_fit():
    random, frames = np.random.default_rng(0), {}
    for site, on_dialysis in (("a", 8), ("b", 40)):
        dialysis, age = np.arange(200) < on_dialysis, random.normal(50, 8, 200)
        frames[site] = pd.DataFrame({"age": age, "dialysis": dialysis * 1, "level": 0.1 * age + dialysis})
        frames[site] = frames[site].assign(level=frames[site].level + random.normal(size=200), solo=1 * (age == age[0]))
    found, rows = analysed(frames, apart=True, target="level"), pooled(frames)
    assert found["rule_of_ten"]["columns"] == ["dialysis"] and "solo" not in found["terms"]
    assert 200 < found["coefficients"]["rows"] <= 392 and found["coefficients"]["withheld"]
    model = sm.OLS(rows.level[8:], design(rows[8:], found["terms"])).fit()
    assert_as_reference(found["terms"], model.params, model.conf_int(), errors=0.5, widths=0.03)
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
    terms = analysed(frames, apart=True, least=1, target=time, event=event)["terms"]
    print(assert_as_reference(terms, *cox(frames, terms, time, event)))


def real_fits(root, target, **options):
    """Our terms, and statsmodels' fit of them on the pooled rows. Two of the COVID columns are empty in most rows."""
    unused, frames = ["subject_id", "payor_group", "patient_class"], {}
    for file in sorted((root / "train").glob("*.csv")):
        rows = pd.concat(pd.read_csv(root / split / file.name) for split in ("train", "test"))
        frames[file.stem] = rows.drop(columns=unused, errors="ignore")
    found, rows = analysed(frames, target=target, **options), pooled(frames).dropna()
    named = [term["value"] for term in found["terms"].values()]
    found["terms"] = {name: term for name, term in found["terms"].items() if "within a site" not in str(term["remark"])}
    inputs = design(rows, found["terms"])
    for name in (name for name in found["terms"] if name.endswith("(rare values)")):
        field = name.partition("=")[0]
        inputs[name] = ~rows[field].isin([*named, found["terms"][name]["reference"]]) * 1.0
    return found, sm.GLM(rows[target].isin([1, "positive"]), inputs, sm.families.Binomial()).fit()


REAL = [("heart/split", "disease"), ("covid", "result")]


@pytest.mark.parametrize("apart", [False, pytest.param(True, marks=pytest.mark.long)])
@pytest.mark.parametrize(("folder", "target"), REAL)
def test_real_data_where_few_rows_may_leave(real_data, folder, target, apart):
    found, model = real_fits(real_data(folder), target, apart=apart, least=1)
    finite = model.bse < 10  # The rows of the other terms all have one outcome.
    assert [term["lower"] is not None for term in found["terms"].values()] == finite.tolist()
    print(finite.sum(), assert_as_reference(found["terms"], model.params[finite], model.conf_int()[finite]))


@pytest.mark.long
@pytest.mark.parametrize(("folder", "target"), REAL)
def test_real_data_behind_the_thresholds_names_the_columns_whose_estimates_may_move(real_data, folder, target):
    found, model = real_fits(real_data(folder), target, apart=True)
    terms = {name: term for name, term in found["terms"].items() if term["column"] and term["lower"] is not None}
    assert len(terms) > 6 and found["coefficients"]["withheld"]
    moved = {term["column"] for name, term in terms.items() if not term["lower"] < model.params[name] < term["upper"]}
    assert len(moved) < 2 and moved <= set(found["rule_of_ten"]["columns"])
    misses = [abs(term["estimate"] - model.params[name]) / model.bse[name] for name, term in terms.items()]
    print(found["coefficients"]["rows"], found["coefficients"]["all_rows"], len(terms), sorted(misses)[-2:], moved)


def test_the_breast_cancer_data_s_repeated_columns(real_data):
    frames = {file.stem: pd.read_csv(file) for file in sorted((real_data("brca") / "train").glob("*.csv"))}
    terms = analysed(frames, l2=0.01, target="T", event="E")["terms"]
    assert sum("repeats" in (term["remark"] or "") for term in terms.values()) >= 7


@pytest.mark.long
@pytest.mark.parametrize("target", MODELS)
def test_the_intervals_cover_the_truth(target):
    """The sites differ in risk, and the riskier ones treat more patients with a useless drug."""
    covered, outcome = [], MODELS[target].get("event", target)
    for seed in range(200):
        random, frames = np.random.default_rng([seed, 1]), consortium(seed, spread=0.8)
        for share, rows in zip((0.2, 0.5, 0.8), frames.values(), strict=True):
            rows["drug"] = 1 * (random.random(len(rows)) < share)
        options = {"features": ["age", "dose", "ward", "drug"], "unlike": outcome, **MODELS[target]}
        terms = analysed(frames, target=target, **options)["terms"]
        covered.append(
            [terms[name]["lower"] < value < terms[name]["upper"] for name, value in (TRUTH | {"drug": 0}).items()]
        )
    print(np.mean(covered), np.mean(covered, 0))
    assert 0.92 < np.mean(covered) < 0.98 and np.mean(covered, 0).min() > 0.9


@pytest.mark.parametrize("outputs", [1, 2])
def test_the_few_rows_that_have_two_values_together_do_not_show_in_the_information_matrix(outputs):
    def matrices(together):
        ward, sex = np.arange(200) % 4, np.zeros(200)
        sex[[*range(1, 120, 2), *range(2, 122, 4), *range(0, 4 * together, 4)]] = 1
        sex[[*range(121, 121 + 4 * (4 - together), 4)]] = 1  # Each input keeps its own sum.
        inputs = np.column_stack([np.eye(4)[ward], sex, np.ones(200)])
        exact = np.kron(np.eye(outputs) + 0.5, inputs.T @ inputs)
        return exact, Crossings(inputs[:, :-1], [4, 1], 10).coarsen(exact, width=6, intercept=5)

    (one, told_of_one), (other, told_of_other) = matrices(1), matrices(2)
    assert one[0, 4] != other[0, 4]
    np.testing.assert_allclose(told_of_one, told_of_other, atol=1e-9)
    np.testing.assert_allclose(told_of_one[:, 5], one[:, 5], atol=1e-9)
    assert np.abs(told_of_one - one).max() < 15 and np.linalg.eigvalsh(told_of_one).min() > -1e-9
