"""Tables under privacy, on one machine and between sites."""

import json
from contextlib import suppress
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
import yaml

from lightning_vrlm.consortium.scoring.predict import predict
from lightning_vrlm.consortium.sites import site_data
from lightning_vrlm.consortium.sites.plan import Consortium
from lightning_vrlm.privacy.gate import Private
from lightning_vrlm.tables import TableError, splits
from tests.support import recipe
from tests.support.agents import alone
from tests.support.privacy import fixed_secrets
from tests.support.processes import ROOT
from tests.support.sites import sites, weights

FIELDS = [
    {"name": "age", "type": "number", "constraints": {"minimum": 0, "maximum": 100, "required": True}},
    {"name": "ward", "type": "string", "constraints": {"enum": ["east", "west", "unused"]}},
    {"name": "smokes", "type": "boolean"},
    {"name": "ill", "type": "integer", "constraints": {"minimum": 0, "maximum": 1}},
]
OPTIONS = "+experiment=sites", "data.target=ill", "data.schema=schema.yaml", "trainer.enable_progress_bar=false"


def write(name, rows=400, folder="data"):
    generator = np.random.default_rng(len(name))
    ages = generator.integers(20, 80, 1000)
    table = {"age": ages, "ward": generator.choice(["East", "west", ""], 1000), "smokes": ["yes", "no"] * 500}
    table |= {"note": "Ada Lovelace", "ill": (ages + generator.normal(0, 5, 1000) > 50).astype(int)}
    Path(folder).mkdir(parents=True, exist_ok=True)
    pd.DataFrame(table)[:rows].to_csv(Path(folder, f"{name}.csv"), index=False)
    Path("schema.yaml").write_text(yaml.safe_dump({"fields": FIELDS}))


def load(fields=FIELDS, **options):
    return splits.load("data", **{"target": "ill", "schema": fields and {"fields": fields}, "private": True} | options)


def test_one_more_row_changes_neither_the_encoding_nor_the_side_of_another():
    write("north")
    before = load(val_size=0.2)
    lines = Path("data/north.csv").read_text().splitlines()
    for added in ("99,unused,,x,1", lines[5]):
        Path("data/north.csv").write_text("\n".join([lines[0], added, *lines[1:]]))
        after = load(val_size=0.2)
        assert after.encoding.to_json() == before.encoding.to_json()
        sides = [
            [pd.Series(map(str, getattr(each, name).tensors[0].tolist())).value_counts() for each in (before, after)]
            for name in ("train", "val", "test")
        ]
        assert sum(new.sub(old, fill_value=0).abs().sum() for old, new in sides) == 1
    assert 75 < len(before.test) < 125 and before.encoding.width == 1 + 2 + 4 and before.classes == ["0", "1"]


@pytest.mark.parametrize(
    ("fields", "options", "message"),
    [
        (None, {}, "add data.schema=FILE"),
        ([{"name": "age", "type": "number"}, *FIELDS[1:]], {}, "must bound 'age'"),
        ([{"name": "note", "type": "string"}, *FIELDS], {}, "must list the values of 'note'"),
        ([FIELDS[0] | {"constraints": {"minimum": 0, "maximum": 50}}, *FIELDS[1:]], {}, "outside the schema's range"),
        (FIELDS, {"group": "ward"}, "none of the schema's"),
        (FIELDS, {"positive": [7]}, "does not list"),
    ],
)
def test_what_the_schema_does_not_settle_is_refused(fields, options, message):
    write("north")
    with pytest.raises(TableError, match=message):
        load(fields, **options)


def test_a_row_less_moves_no_twin_of_another_group():
    table = pd.DataFrame({"smokes": 1, "ward": np.random.default_rng(0).choice(["east", "west"], 400), "ill": 0})
    Path("data").mkdir()
    counts = []
    for rows in (table, table[1:]):
        rows.to_csv("data/north.csv", index=False)
        counts.append(load(FIELDS[1:], group="ward", exclude="ward").train.tensors[2].bincount())
    assert (counts[0] - counts[1]).abs().sum() <= 1


def test_one_cell_does_not_decide_the_others_decimal_mark():
    write("north", 2)
    Path("data/north.csv").write_text("age;ward;smokes;ill\n" + "1,234;east;1;0\n" * 20 + "3,5;west;0;1\n")
    with pytest.raises(TableError, match="decimal=,"):
        load()
    assert load(decimal=",").train.tensors[0][:, 0].min() == pytest.approx((1.234 - 50) / 25)


@pytest.mark.parametrize("target", ["grade", "ill"])
@pytest.mark.parametrize("added", ["3a", "+", "EU", "1.0", "unknown", "<1"])
@pytest.mark.parametrize("usual", [["none", "1", "2"], ["-", "1"], ["NA", "AS", ""], ["1.0", "2.0", "nil"]])
def test_no_cell_decides_what_becomes_of_the_other_rows(usual, added, target):
    grade = {"name": "grade", "type": "string", "constraints": {"enum": ["none", "1", "2", "3a", "+", "EU", "AS"]}}
    table = pd.DataFrame({"age": np.arange(61) + 20, "grade": [*np.resize(usual, 60), added], "ill": 1})
    Path("data").mkdir()
    found = []
    for rows in (table[:60], table):
        rows.to_csv("data/north.csv", index=False)
        with suppress(TableError):  # The others see a refusal, which is outside the promise.
            own = load([FIELDS[0], grade, FIELDS[3]], target=target)
            found.append({(part, *map(str, row)) for part in ("train", "test") for row in getattr(own, part)})
    assert len(found) < 2 or len(found[0] ^ found[1]) <= 1


def test_a_site_s_table_may_have_any_name():
    write("patients")
    plan = Consortium(dict.fromkeys(["north", "south"]), 2, [*OPTIONS, "privacy.epsilon=1", "privacy.delta=1e-5"], 30)
    data, gate = site_data.read(plan, plan.site("north"), plan.settings(Path("data")), 10), Private(alone(1))
    assert data.task(data.agree(gate), gate).splits.sizes["train"].keys() == {"north"}


@pytest.mark.long
def test_a_rare_outcome_and_a_rare_category_get_usable_risks():
    random, rows = np.random.default_rng(0), 18_000
    table = pd.DataFrame({"age": random.integers(20, 90, rows), "site": random.integers(3, size=rows)})
    table["ward"] = random.choice(["east", "west"], rows, p=[0.98, 0.02])
    chances = np.where(table.ward == "west", 0.98, 1 / (1 + np.exp(3.6 - 0.03 * (table.age - 55))))
    table.assign(ill=1 * (random.random(rows) < chances)).to_csv("all.csv", index=False)
    Path("schema.yaml").write_text(yaml.safe_dump({"fields": [*FIELDS[:2], FIELDS[3]]}))
    with fixed_secrets():
        recipe.train("run", *OPTIONS, "data.root=all.csv", "data.site=site", "privacy.epsilon=1", "privacy.delta=1e-5")
    risks, summary = predict(Path("run"), Path("all.csv"))["probability of 1"], recipe.summary("run")
    print(risks.mean(), chances.mean(), risks[table.ward == "west"].mean(), summary["test/loss"])
    assert risks.mean() == pytest.approx(chances.mean(), rel=0.15) and risks[table.ward == "west"].mean() > 0.85
    assert summary["test/loss"] < 0.75 * summary["test/constant_loss"]


def test_groups_come_from_the_schema():
    write("north")
    found = load(group="smokes")
    assert found.encoding.groups == ["0", "1"] and 100 < found.train.tensors[2].sum() < 200


def test_a_recipe_trains_reports_its_budget_and_predicts():
    write("north"), write("southeast")
    assert "both numbers" in recipe.train("half", *OPTIONS, "data.root=data", "privacy.delta=1e-5", code=1)
    recipe.train("run", *OPTIONS, "data.root=data", "privacy.epsilon=4", "privacy.delta=1e-5", "trainer.max_steps=60")
    summary = recipe.summary("run")
    assert 3.95 < summary["privacy/epsilon"] <= 4 and summary["privacy/noise_multiplier"] > 3
    assert summary["test/accuracy"] > 0.75 and "train/objective" not in recipe.metrics("run")
    assert len(predict(Path("run"), Path("data/north.csv"))) == 400


@pytest.mark.long
def test_sites_keep_their_budget_through_a_kill_and_their_scores_to_themselves():
    names, budget = ["north", "southeast"], ("privacy.epsilon=4", "privacy.delta=1e-5")
    for name in names:
        write(name, folder=f"data/{name}")
    with sites([*OPTIONS, *budget, "trainer.max_steps=400", "save_every_n_steps=100"], names, apart=False) as run:
        run.start()
        ledger = Path("out/north/privacy/ledger.jsonl")
        run.wait_until(lambda: ledger.exists() and ledger.read_text().count('"step"') > 120)
        run.kill("north")
        run.start("north")
        found = run.finish()
        spent = {name: run.audit(name, "spent")[-1] for name in names}
    assert max(each["steps"] for each in spent.values()) == 400 > found["north"]["steps"]
    for name, summary in found.items():
        assert 3.95 < summary["own/privacy/epsilon"] == spent[name]["epsilon"] <= summary["privacy/epsilon"] <= 4
        assert summary["own/test/accuracy"] > 0.75 and not [key for key in summary if key.startswith("test/")]
        saved = torch.load(f"out/{name}/checkpoints/last.ckpt", weights_only=True)
        assert "test/" not in repr(saved) and saved["callbacks"]["Recorder"]["data"] is None
    assert all(torch.equal(value, weights("out/southeast")[key]) for key, value in weights("out/north").items())
    assert set(json.loads(Path("out/north/encoding.json").read_text())["rows"].values()) == {0}


@pytest.mark.slow
def test_heart_disease_at_epsilon_1(real_data):
    data = f"data.root={real_data('heart') / 'split'}", f"data.schema={ROOT / 'recipes/examples/heart_schema.yaml'}"
    for seed in range(5):
        budget = "privacy.epsilon=1", "privacy.delta=1e-4", f"seed={seed}"
        recipe.train(f"run{seed}", "+experiment=sites", "data.target=disease", *data, *budget)
    assert np.mean([recipe.summary(f"run{seed}")["test/accuracy"] for seed in range(5)]) > 0.74
