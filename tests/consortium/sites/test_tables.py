"""From the sites' files to a prediction, and to whether joining helps."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from sklearn.linear_model import LogisticRegression, Ridge
from sklearn.metrics import roc_auc_score

from lightning_vrlm.commands import joining as joining_command
from lightning_vrlm.commands import predict as predict_command
from lightning_vrlm.consortium.joining import report
from lightning_vrlm.consortium.scoring import predict
from lightning_vrlm.tables import TableError
from lightning_vrlm.tables.splits import load
from tests.support.recipe import metrics, summary, train
from tests.support.tables import site_table

NAMES = "north", "=south $1", "west"
SITES = "+experiment=sites", "data.root=sites", "trainer.max_steps=300", "trainer.val_check_interval=300"


@pytest.fixture(autouse=True)
def files(clean_slate):
    for split, rows in (("train", 150), ("test", 50)):
        Path("sites", split).mkdir(parents=True)
        for seed, name in enumerate(NAMES):
            table = site_table(seed, rows + 20 * seed + 1)
            table.to_csv(f"sites/{split}/{name}.csv", sep=";,\t"[seed], index=False)


def test_two_classes_from_files_to_scores():
    output = train("run", *SITES, "data.target=outcome", "data.exclude=[risk]", "trainer.devices=2")
    assert "site 'west': 191 train, 91 test rows" in output and "the classes 'ill', 'well'" in output
    new = site_table(0, 51).rename(columns=str.upper).assign(ID=[f"=P{k}" for k in range(51)])
    new.drop(columns="OUTCOME").to_csv("new.csv", index=False)
    Path("sites").rename("gone")
    predict_command.main(["run", "new.csv", "--out", "scores.csv"])
    scores, found = pd.read_csv("scores.csv"), summary("run")
    assert scores.ID[3] == "'=P3" and scores.row[0] == 2 and found["test/accuracy"] > 0.85
    assert (scores.prediction == new.OUTCOME).mean() == pytest.approx(found["test/group_accuracy/north"])
    auroc = roc_auc_score(new.OUTCOME == "well", scores["probability of well"])
    assert auroc == pytest.approx(found["test/group_auroc/north"]) and "test/class_accuracy/ill" in found
    assert found["test/worst_group_accuracy"] == min(found[f"test/group_accuracy/{name}"] for name in NAMES)


def test_a_regression_weighted_by_size_is_the_pooled_one():
    train("run", *SITES, "data.target=risk", "data.exclude=[outcome]", "problem.weights=size", "data.group=smoker")
    splits = load("sites", target="risk", exclude="outcome")
    (inputs, targets, _), (tested, truth, _) = splits.train.tensors, splits.test.tensors
    errors = (Ridge(0.5).fit(inputs, targets).predict(tested) - truth.numpy()) * splits.encoding.target.deviation
    found = summary("run")
    assert [found["test/rmse"], found["test/mae"]] == pytest.approx(
        [(errors**2).mean() ** 0.5, abs(errors).mean()], 0.01
    )
    assert {"test/group_rmse/True", "test/r2"} <= found.keys()
    scores = predict.predict(Path("run"), Path("sites/test/north.csv"))
    assert (scores.prediction - site_table(0, 51).risk).abs().mean() < 6


def test_one_table_is_split_by_its_site_column_and_gives_many_classes():
    tables = [site_table(seed).assign(place=name) for seed, name in enumerate(("A", "b", " a"))]
    pd.concat(tables).to_csv("all.csv")
    train("run", *SITES, "data.root=all.csv", "data.site=place", "data.target=city", "model=mlp", "trainer.max_steps=9")
    assert summary("run")["agents"] == 2 and "test/class_accuracy/São Paulo" in summary("run")
    splits = load("all.csv", site="place", target="city", val_size=0.1)
    assert splits.sizes == {"train": {"A": 81, "b": 40}, "val": {"A": 9, "b": 5}, "test": {"A": 30, "b": 15}}


def test_misplaced_files_are_named():
    Path("sites/test/west.csv").rename("sites/test/east.csv")
    with pytest.raises(TableError, match=r"test rows of \['east'\]"):
        load("sites", target="outcome")
    output = train("run", *SITES, code=1)
    assert "data.target=" in output and "Traceback" not in output


@pytest.mark.long
def test_joining_compares_every_way_at_every_site():
    joining_command.main(
        [*SITES, "trainer.max_steps=60", "data.target=outcome", "data.exclude=[risk]", "--out", "answer"]
    )
    table = pd.read_csv("answer/joining.csv")
    assert table.groupby("site").size().to_dict() == {"'=south $1": 7, "north": 7, "west": 7}
    assert ((table.low < table.value) & (table.value < table.high) & (table.value > 70)).all()
    alone = table[table.way == "Alone"].set_index("site").value
    joined = table.dropna()
    np.testing.assert_allclose(joined.gain, joined.value - alone[joined.site].to_numpy(), atol=1e-9)
    assert Path("answer/joining.png").read_bytes().startswith(b"\x89PNG")


def test_the_paired_interval_covers_the_true_gain():
    random = np.random.default_rng(0)
    pairs = random.choice(4, (500, 40), p=[0.1, 0.05, 0.15, 0.7])  # Both wrong, only alone right, only joined, both.
    intervals = [report._paired_shares(each >= 2, each % 2 == 1)[1:] for each in pairs]
    assert 0.93 < np.mean([low < 10 < high for low, high in intervals]) < 0.99


@pytest.mark.long
def test_the_covid_data(real_data):
    output = train("run", "+experiment=sites", f"data.root={real_data('covid')}", "data.target=result")
    found = summary("run")
    assert found["test/loss"] < 0.223 and found["test/worst_group_loss"] < 0.55
    assert "against 0.2264 for a constant" in output


@pytest.mark.long
def test_the_heart_data(real_data):
    root = real_data("heart")
    train("split", "+experiment=sites", f"data.root={root / 'split'}", "data.target=disease")
    found = summary("split")
    assert found["test/accuracy"] > 0.78 and found["test/worst_group_accuracy"] > 0.74 and found["test/auroc"] > 0.86
    whole = f"data.root={root / 'whole'}", "data.target=num", "data.positive=[1,2,3,4]", "problem.weights=size"
    train("whole", "+experiment=sites", *whole)
    splits = load(root / "whole", target="num", positive=[1, 2, 3, 4])
    pooled = LogisticRegression().fit(*splits.train.tensors[:2]).decision_function(splits.test.tensors[0])
    assert summary("whole")["test/auroc"] == pytest.approx(roc_auc_score(splits.test.tensors[1], pooled), abs=0.01)


def test_a_network_stops_early_and_ends_with_its_best_weights():
    for seed, path in enumerate(sorted(Path("sites").rglob("*.csv"))):
        noise = pd.DataFrame(np.random.default_rng(seed).normal(size=(100, 12))).add_prefix("x")
        noise.assign(smoker=noise.x0 + noise.pop("x11") > 0).to_csv(path, index=False)
    train("run", "+experiment=sites", "data.root=sites", "data.target=smoker", "model=mlp")
    found, losses = summary("run"), metrics("run").dropna(subset="val/loss")
    assert found["steps"] == found["best_step"] + 200 and found["val/loss"] == pytest.approx(losses["val/loss"].min())
    assert losses["val/loss"].iloc[-2] > 1.2 * found["val/loss"]
    scores = predict.predict(Path("run"), Path("sites/test/north.csv"))
    chances = np.where(
        pd.read_csv("sites/test/north.csv").smoker, scores["probability of True"], scores["probability of False"]
    )
    assert -np.log(chances).mean() == pytest.approx(found["test/group_loss/north"], 1e-5)
