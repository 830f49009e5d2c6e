"""Survival, thresholds and the report, from the commands."""

import json
import shutil
from html.parser import HTMLParser
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from lifelines import KaplanMeierFitter
from lifelines.utils import concordance_index

from lightning_vrlm.commands import joining, report
from lightning_vrlm.consortium.joining.training import ALONE
from lightning_vrlm.consortium.scoring.predict import predict
from lightning_vrlm.tables import TableError, splits
from tests.consortium.analysis.test_coefficients import consortium, cox, pooled
from tests.support import recipe
from tests.support.browser import assert_legible
from tests.support.sites import sites
from tests.support.studies import assert_as_reference, design

COMMON = "+experiment=sites", "trainer.enable_progress_bar=false", "trainer.max_steps=40"
SURVIVAL = "data.target=weeks", "data.event=died", "data.features=[age,dose,ward]", "problem.l2=0"
HOSTILE = "=1+1 <img src=x onerror=alert(1)> {{7*7}} 北京"


def save(frames, folder):
    Path(folder).mkdir(parents=True)
    for site, frame in frames.items():
        frame.to_csv(Path(folder, f"{site}.csv"), index=False)


class Page(HTMLParser):
    def __init__(self, run, *options):
        super().__init__()
        report.main([run, *options])
        self.text, self.tags = "", []
        self.feed(Path(run, "report.html").read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.append(tag)
        assert all(value.startswith("data:") for key, value in attributes if key in ("src", "href"))

    def handle_data(self, data):
        self.text += data


def both(train, test):
    return {site: pd.concat([train[site], test[site]]) for site in train}


def terms_of(run):
    return pd.read_csv(Path(run, "coefficients.csv"), index_col="term").to_dict("index")


def test_a_cox_model_from_files_to_its_report():
    frames = consortium(0)
    save(frames, "data/train"), save(consortium(1), "data/test")
    recipe.train("run", *COMMON, *SURVIVAL, "data.root=data")
    joining.main([*COMMON[:2], "trainer.max_steps=5", *SURVIVAL, "data.root=data", "--out", "joining"])
    page, terms = Page("run"), terms_of("run")
    assert_as_reference(terms, *cox(both(frames, consortium(1)), terms, "weeks", "died"))
    assert all(
        words in page.text
        for words in ("Hazard ratio", "C-index", "Median follow-up", "Left out", "Does joining help?")
    )
    assert 0.6 < recipe.summary("run")["test/c_index"] < 0.75
    pooled(frames)[["age", "dose", "ward"]].to_csv("new.csv", index=False)
    risks, rows = np.log(predict(Path("run"), Path("new.csv"))["relative risk"]), pooled(frames)
    expected = design(rows, terms) @ cox(frames, terms, "weeks", "died")[0]
    np.testing.assert_allclose(risks, expected - expected.mean(), atol=1e-3)
    member, weights = both(frames, consortium(1))["site1"].reset_index(), cox(frames, terms, "weeks", "died")[0]
    model = sm.PHReg(member.weeks, design(member, terms), member.died)
    times, hazards, _ = model.baseline_cumulative_hazard(weights.to_numpy())[0]
    surviving = np.exp(-hazards[times > 50][0] * np.exp(expected))  # statsmodels has the sum before each time.
    chances = predict(Path("run"), Path("new.csv"), site="Site1", horizon=50)["risk by 50"]
    np.testing.assert_allclose(chances, 1 - surviving, atol=1e-3)
    for options, message in (
        ({"horizon": 50}, "Pass --site"),
        ({"site": "site1", "horizon": 900}, "followed nobody"),
        ({"site": "site1", "horizon": 0.5}, "no event by then"),
    ):
        with pytest.raises(ValueError, match=message):
            predict(Path("run"), Path("new.csv"), **options)
    assert predict(Path("run"), Path("new.csv"), site="site0", horizon=1).warning.str.contains("rests on only").all()
    survival = json.loads(Path("run/analysis.json").read_text())["survival"]
    curve = KaplanMeierFitter().fit((everyone := pooled(both(frames, consortium(1)))).weeks, everyone.died)
    np.testing.assert_allclose(survival["all"]["surviving"], curve.predict(survival["times"]), atol=1e-9)
    assert (
        survival["all"]["follow_up"] == KaplanMeierFitter().fit(everyone.weeks, 1 - everyone.died).median_survival_time_
    )
    answer = pd.read_csv("joining/joining.csv").set_index(["way", "site"]).value
    others = cox({site: frames[site] for site in ("site1", "site2")}, terms, "weeks", "died")[0]
    test = consortium(1)["site0"]
    own = others.age * test.age + others.dose * test.dose + sum(others[f"ward={w}"] * (test.ward == w) for w in "bc")
    assert answer["Left out", "site0"] == pytest.approx(concordance_index(test.weeks, -own, test.died), abs=2e-3)


@pytest.mark.long
def test_joining_with_a_site_that_has_no_event_and_a_report_on_another_question(capsys):
    frames = consortium(0)
    frames["site0"]["died"] = 0
    save(frames, "data/train"), save(consortium(1), "data/test")
    joining.main([*COMMON[:2], "trainer.max_steps=5", *SURVIVAL, f"data.root={Path.cwd()}/data", "--out", "joining"])
    answer = pd.read_csv("joining/joining.csv").set_index(["way", "site"]).value
    assert answer[ALONE, "site0"] == 0.5 and answer["Left out", "site0"] > 0.6
    recipe.train("run", *COMMON, *SURVIVAL, "data.root=data", "data.features=[age,dose]")
    assert "Does joining help?" not in Page("run").text and "It is left out" in capsys.readouterr().err
    with pytest.raises(SystemExit):
        Page("run", "--joining", "joining")
    assert "another outcome, model, inputs" in capsys.readouterr().err


def test_a_threshold_is_chosen_on_validation_rows_and_users_text_stays_text():
    frames = consortium(0, (600, 900))
    rare = {site: frame[(frame.ill == 0) | (frame.index % 6 == 0)] for site, frame in frames.items()}
    named = {
        site: frame[["age", "dose", "ward", "ill"]].rename(columns={"dose": HOSTILE}) for site, frame in rare.items()
    }
    save({"<b>北京 & co": named["site0"], "مستشفى": named["site1"]}, "data")
    recipe.train("run", *COMMON, "data.root=data", "data.target=ill", "sensitivity=0.8")
    summary, scores = recipe.summary("run"), predict(Path("run"), Path("data/مستشفى.csv"))
    assert 0.8 <= summary["val/sensitivity"] < 0.86 and 0.02 < summary["threshold"] < 0.3
    assert ((scores["probability of 1"] >= summary["threshold"]) == (scores.prediction == "1")).all()
    assert (predict(Path("run"), Path("data/مستشفى.csv"), 0.9).prediction == "0").all()
    page = Page("run")
    assert page.tags.count("img") == 2 and not {"script", "b"} & set(page.tags)
    assert all(
        words in page.text for words in (HOSTILE, "<b>北京 & co", "مستشفى", "Brier score", "At the threshold of")
    )
    assert "ccuracy" not in page.text
    assert f"'{HOSTILE}" in terms_of("run")
    Path("run/analysis.json").unlink()  # as in a folder of an earlier release
    assert "There are no intervals" in Page("run").text and np.isnan(terms_of("run")["age"]["lower"])


def test_the_page_has_no_path_no_file_s_name_and_no_figure_of_a_few_rows():
    frames = {site: rows[["age", "ill"]].assign(kind="other") for site, rows in consortium(0, (200, 300)).items()}
    tests = {site: rows[:60].copy() for site, rows in frames.items()}
    frames["site0"].loc[:29, "kind"], tests["site0"].loc[0, "kind"] = "veteran", "veteran"
    frames["site1"].loc[:2, "ill"] = None
    save(frames, "secret folder/train"), save(tests, "secret folder/test")
    Path("secret folder/train/biopsy of 1961-03-04.pdf").touch()
    recipe.train("run", *COMMON, "data.root=secret folder", "data.target=ill", "data.group=kind")
    text = " ".join(Page("run").text.split())
    assert not any(word in text for word in ("secret", "1961", ".csv", "train/", " 3 rows"))
    assert "veteran Withheld" in text and "other Withheld" not in text
    assert "The test table of site1: utf-8 text" in text and "under 10 rows without a target" in text


def test_risks_at_a_member_are_calibrated_to_it_and_a_run_that_goes_on_leaves_no_stale_page():
    frames = {site: rows[["age", "ward", "ill"]] for site, rows in consortium(0, (400, 400, 400), spread=1).items()}
    save(frames, "data")
    options = *COMMON, "data.root=data", "data.target=ill", "data.test_size=0", "data.reference.ward=c"
    recipe.train("run", *options)
    for site, rows in frames.items():
        own, shared = (predict(Path("run"), Path(f"data/{site}.csv"), site=name) for name in (site, "none"))
        assert own["probability of 1"].mean() == pytest.approx(rows.ill.mean(), abs=0.005)
        assert site == "site1" or abs(shared["probability of 1"].mean() - rows.ill.mean()) > 0.1
    Path("words.yaml").write_text("fields: [{name: Ward, title: Unit, categories: [{value: C, label: burns}]}]")
    text = " ".join(Page("run", "--title", HOSTILE, "--labels", "words.yaml").text.split())
    assert text.count(HOSTILE) == 2 and "Unit: a against burns" in text and "no patients were held out" in text
    assert f"from 1,200 patients at 3 sites with {pooled(frames).ill.sum()} events" in text
    recipe.train("run", *options, "trainer.max_steps=45", "ckpt_path=run")
    assert not Path("run/report.html").exists() and not Path("run/coefficients.csv").exists()


def test_the_page_counts_subjects_and_not_their_rows():
    frames = {site: rows[["age", "level"]].assign(person=rows.index // 30) for site, rows in consortium(0).items()}
    save(frames, "data")
    recipe.train("run", *COMMON, "data.root=data", "data.target=level", "data.subject=person")
    text = " ".join(Page("run").text.split())
    assert "540 records of 18 patients" in text and "There is no score" in text
    assert f"{frames['site0'].age.mean():.1f} (" not in text and f"{frames['site2'].age.mean():.1f} (" in text


def test_a_count_is_a_doubt_and_then_never_predicted_below_zero():
    random = np.random.default_rng(0)
    frames = {
        site: rows[["age"]].assign(admissions=random.poisson(np.exp(0.07 * rows.age - 4)))
        for site, rows in consortium(0).items()
    }
    save(frames, "data")
    with pytest.raises(TableError, match=r"data\.task=count"):
        splits.load("data", target="admissions")
    recipe.train("run", *COMMON, "data.root=data", "data.target=admissions", "data.task=count")
    predicted = predict(Path("run"), Path("data/site2.csv")).prediction
    assert predicted.min() > 0 and predicted.mean() == pytest.approx(frames["site2"].admissions.mean(), rel=0.15)
    assert "Rate ratio" in Page("run").text and terms_of("run")["age"]["lower"] < 0.07 < terms_of("run")["age"]["upper"]


def test_a_folder_of_the_last_release_gets_a_report():
    shutil.copytree(Path(__file__).parents[1] / "sites/fixtures/v1_tables/run", "run")
    assert "Coefficients" in Page("run").text


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        ({}, {"event": None}, "add data.event=died"),
        ({"died": lambda rows: rows.died + 1}, {}, "neither 0 nor 1"),
        ({"weeks": lambda rows: rows.weeks - 3}, {}, "a negative time"),
        ({"died": lambda rows: rows.died.map({0: "alive", 1: "dead"})}, {"event_is": "deceased"}, "has none of"),
        ({"died": lambda rows: rows.died.map({0: "", 1: "yes"})}, {}, "either the event or empty"),
        ({"died": lambda rows: rows.died.map({0: "alive", 1: "dead"})}, {}, r"event_is=\[VALUE\]"),
        ({"censored": lambda rows: 1 - rows.died}, {"event": "censored"}, "may mark the censored rows"),
        ({}, {"group": "ward"}, "stratified by site"),
        ({"weeks": lambda rows: rows.weeks.where(rows.died == 1)}, {}, "last seen"),
        ({"weeks": lambda rows: rows.weeks.where((rows.died == 1) | (rows.index % 2 == 0))}, {}, "would bias"),
        ({"died": lambda rows: rows.died.where(rows.weeks < rows.weeks.median())}, {}, "may be the censored ones"),
    ],
)
def test_doubts_about_times(change, options, message):
    save(
        {site: rows[["age", "weeks", "died", "ward"]].assign(**change) for site, rows in consortium(0).items()}, "data"
    )
    with pytest.raises(TableError, match=message):
        splits.load("data", **{"target": "weeks", "event": "died"} | options)


def test_any_spelling_of_an_event_gives_the_same_rows():
    found = []
    for number, (words, options) in enumerate(
        [
            ((0, 1), {}),
            (("No", "YES"), {}),
            ((1, 2), {"event_is": 2}),
            (("yes", "no"), {"event_is": 0}),
            (("alive", "Dead"), {"event_is": "dead"}),
        ]
    ):
        frames = {site: rows.assign(died=np.take(words, rows.died)) for site, rows in consortium(0).items()}
        save(frames, f"data{number}")
        found.append(
            splits.load(f"data{number}", target="weeks", event="died", features=["age"], **options).train[:][1]
        )
    assert all(each.equal(found[0]) for each in found) and 0.3 < found[0][:, 1].mean() < 0.8


def test_the_notes_say_which_values_are_the_event():
    words = ["dead"] * 30 + ["alive"] * 40 + ["died"] * 20
    save({"one": consortium(0)["site0"].assign(died=words)}, "data")
    notes = splits.load("data", target="weeks", event="died", event_is="dead", features=["age"]).notes
    assert "the event is 'dead' (30), censored is 'alive' (40) and 'died' (20)" in " ".join(notes)


@pytest.mark.long
def test_between_sites():
    frames, tests = consortium(0), consortium(1)
    for site in frames:
        save({site: frames[site]}, f"data/{site}/train"), save({site: tests[site]}, f"data/{site}/test")
    with sites([*COMMON, *SURVIVAL], list(frames), apart=False) as run:
        run.start()
        summaries = run.finish()
    page, terms = Page("out/site1"), terms_of("out/site1")
    assert_as_reference(terms, *cox(both(frames, tests), terms, "weeks", "died"))
    assert list(json.loads(Path("out/site1/calibration.json").read_text())["sites"]) == ["site1"]
    assert predict(Path("out/site1"), Path("data/site1/test/site1.csv"), horizon=50)["risk by 50"].between(0, 1).all()
    assert_legible("out/site1/report.html")
    assert all(words in page.text for words in ("site0, site1, site2", "first met the others on 2", "Bytes from site1"))
    assert len({summary["test/c_index"] for summary in summaries.values()}) == 1
    assert json.loads(Path("out/site0/analysis.json").read_text())["sites"]["site2"]["train"] == 300


@pytest.mark.long
def test_a_network_and_the_breast_cancer_data(real_data):
    data = "+experiment=sites", f"data.root={real_data('brca')}", "data.target=T", "data.event=E"
    recipe.train("linear", *data), recipe.train("network", *data, "model=mlp")
    print(recipe.summary("network")["test/c_index"])
    assert recipe.summary("linear")["test/c_index"] > 0.83 and recipe.summary("network")["test/c_index"] > 0.7
    assert "A Cox network" in Page("network").text
