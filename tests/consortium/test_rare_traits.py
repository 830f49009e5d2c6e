"""One patient at site b has a rare trait. Site a listens, and tries to work out her record.

Each attempt also runs where b has allowed figures of few rows, and must succeed there.
"""

import json
from itertools import combinations

import numpy as np
import pandas as pd
import pytest
import torch

from lightning_vrlm.consortium.table_task import TableTask
from lightning_vrlm.experiments.runs import config
from lightning_vrlm.privacy.releases import Release
from lightning_vrlm.tables import Plan, TableError, agreement
from tests.support.studies import at_site
from tests.support.threads import on_gates

HERS = {"age": 83.0, "chol": 311.0, "weight": 52.0}
ROWS = 300


def table(seed):
    random = np.random.default_rng(seed)
    numbers = {"age": (20, 90), "chol": (120, 320), "weight": (50, 120), "pulse": (50, 110), "left": (0, 40)}
    rows = pd.DataFrame({name: random.uniform(*limits, ROWS).round(1) for name, limits in numbers.items()})
    rows["right"] = random.uniform(0, 40, ROWS).round(1)
    rows["both"] = (rows.left + rows.right).round(1)
    common = seed == 0  # Site a has many of each trait, so that it gets an input, a class or a group.
    rows["ward"] = random.choice(["east", "west", *["burns"] * common], ROWS)
    rows["unit"] = random.choice(["one", "two", *["three"] * common], ROWS)
    rows["hiv"], rows["dose"] = (common * (random.random(ROWS) < 0.3) * scale for scale in (1, rows.pulse))
    rows["scan"], rows["scan2"] = (random.normal(size=ROWS).round(2) for _ in range(2))
    rows.loc[100:129, ["scan", "scan2"]] = np.nan
    rows["grade"] = random.choice(["low", "high", *["lethal"] * common], ROWS)
    rows["stay"], rows["died"] = random.exponential(20, ROWS).round(2), 1 * common * (random.random(ROWS) < 0.5)
    rows["cost"], rows["person"] = common * random.exponential(20, ROWS).round(2), range(ROWS)
    rows.loc[0, list(HERS)] = list(HERS.values())
    return rows.astype({"pulse": object})


INPUTS = [*HERS, "pulse", "left", "right", "both", "ward", "hiv", "dose", "scan", "scan2"]
TRAITS = {
    "an empty cell": ({"pulse": None}, {}),
    "a sign for missing": ({"pulse": 9999}, {}),
    "a bound": ({"pulse": "<50"}, {}),
    "a category": ({"ward": "burns"}, {}),
    "a category that no site has": ({"ward": "secret"}, {}),
    "a yes": ({"hiv": 1}, {}),
    "a dose": ({"dose": 37.5}, {}),
    "one of two cells that are else empty together": ({"scan": np.nan}, {}),
    "a wrong total": ({"both": 79.0, "left": 1.0, "right": 2.0}, {}),
    "a class": ({"grade": "lethal"}, {"target": "grade"}),
    "the positive class": ({"grade": "lethal"}, {"target": "grade", "positive": ["lethal"]}),
    "an event": ({"died": 1}, {"event": "died"}),
    "a target unlike the rest": ({"cost": 37.5}, {"target": "cost"}),
    "a group": ({"unit": "three"}, {"group": "unit"}),
    "a subject with many rows": ({"hiv": 1, "person": 0, **HERS}, {"subject": "person"}),
    "a wrong total at each visit": (
        {"both": 79.0, "left": 1.0, "right": 2.0, "person": 0, **HERS},
        {"subject": "person"},
    ),
}


def listen(cells, options, least):
    """The first meeting's messages from b, the encoding, and b's training rows."""
    frames, heard = {"a": table(0), "b": table(1)}, []
    hers = slice(0, 14 if "person" in cells else 0)
    frames["b"].loc[hers, list(cells)] = list(cells.values())
    if cells.get("ward") == "secret":
        frames["a"].loc[:19, "ward"] = [f"odd {row}" for row in range(20)]
    plan = Plan(**{"target": "stay", "features": INPUTS} | options, unlike=options.get("event", options.get("target")))

    def meet(gate):
        name, tell = "ab"[gate.rank], gate.tell
        gate.tell = lambda *arguments: heard.append(told := tell(*arguments)) or told
        return at_site(name, frames[name], plan, gate)[0]

    own = on_gates(2, meet, least)[1]
    return [json.loads(told[1])["b"] for told in heard], own.encoding, own.train.tensors


def guesses(encoding, inputs, targets, groups):
    """Her record, if any one or two of these sums, or the sum that repeats the least, were hers alone.

    Gradients and the information matrix give at most the sums of b's inputs, weighted by each input, class or group.
    """
    inputs, ones = inputs.double().numpy(), np.ones((len(inputs), 1))
    outcomes = np.eye(len(encoding.classes))[targets] if encoding.classes else targets.numpy().reshape(len(ones), -1)
    known = np.column_stack([inputs, outcomes, np.eye(len(encoding.groups))[groups]])
    known = known - [values[counts.argmax()] for values, counts in (np.unique(c, return_counts=True) for c in known.T)]
    weights = [*known.T, *(one - other for one, other in combinations(known.T, 2))]
    names = [name for field in encoding.fields for name in [field.name, *[None] * (field.width - 1)]]
    scales = {field.name: field for field in encoding.fields}

    def typed(name):
        return inputs[:, names.index(name)] * scales[name].deviation + scales[name].mean

    weights.append(typed("both") - typed("left") - typed("right"))
    sums = np.array(weights) @ np.column_stack([*map(typed, HERS), ones])
    return sums[np.abs(sums[:, -1]) > 1e-2, :-1] / sums[np.abs(sums[:, -1]) > 1e-2, -1:]


@pytest.mark.parametrize("least", [10, 1])
@pytest.mark.parametrize("trait", TRAITS)
def test_her_record_cannot_be_worked_out_from_the_sums(trait, least):
    _, encoding, rows = listen(*TRAITS[trait], least)
    nearest = np.abs(guesses(encoding, *rows) - list(HERS.values())).max(1).min()
    assert nearest < 0.1 if least == 1 else nearest > 3


@pytest.mark.parametrize(
    ("one", "other"),
    [
        ({"dose": 37.5}, {"dose": 0}),
        ({"hiv": 1}, {"hiv": 0}),
        ({"ward": "burns"}, {"ward": "secret village"}),
        ({"pulse": None}, {"pulse": 9999}),
        ({"pulse": 350.0}, {"pulse": 432.1}),
    ],
)
def test_the_first_meeting_is_the_same_whatever_her_rare_value_is(one, other):
    for least in (10, 1):
        assert (listen(one, {}, least)[0] == listen(other, {}, least)[0]) == (least == 10)


def test_a_few_rows_that_contradict_another_column_are_not_set_apart():
    frame = table(1).assign(wing=lambda rows: rows.index % 4, floor=lambda rows: rows.index % 4 // 2)
    frame.loc[[0, 1, 4], "floor"] = 1
    plan = Plan("stay", features=["age", "wing", "floor"], categorical=["wing"])
    for least, apart in ((1, 3), (10, 0)):
        ((_, generalized),) = on_gates(1, lambda gate: at_site("b", frame, plan, gate), least)
        wing, floor = (generalized.table.column(name) for name in ("wing", "floor"))
        assert (wing.texts.numbers[wing.codes] // 2 != floor.texts.numbers[floor.codes]).sum() == apart


def test_a_lone_value_that_another_site_takes_for_missing_is_not_told_of():
    def heard(stay):
        frames = {"a": table(0).assign(sugar=[999] * 15 + list(range(100, 157)) * 5), "b": table(1)}
        frames["b"] = frames["b"].assign(sugar=[999, *np.geomspace(30, 900, ROWS - 1).round()])
        frames["b"].loc[0, "stay"] = stay
        plan = Plan("stay", features=["age", "sugar"], unlike="stay")

        def meet(gate):
            name = "ab"[gate.rank]
            return agreement.agree({name: frames[name]}, plan, lambda m: gate.tell(Release.COLUMNS, m, 0))

        coding, record = on_gates(2, meet)[0]
        assert coding.fields[-1].sentinels == [999] and coding.fields[-1].missing
        return record["trends"]["b"]["covariances"][-1]

    assert heard(1.0) == heard(50.0) == [0]


@pytest.mark.parametrize(("counts", "told"), [((2, 38, 260), (0, 40, 260)), ((2, 1, 27, 120, 150), None)])
def test_the_moments_of_a_short_scale_do_not_give_a_rare_grade_s_rows(counts, told):
    grades = np.arange(1.0, len(counts) + 1)
    frame = table(1).assign(score=np.random.default_rng(0).permutation(grades.repeat(counts)))
    record = agreement.agree({"b": frame}, Plan("stay", features=["score"]), lambda message: [message])[1]
    powers, sums = [grades**0], [ROWS]
    for name, values in (("numbers", grades), ("logs", np.log(grades))):
        if each := record["values"]["b"]["score"][name]:
            powers += [values, values**2]
            sums += [ROWS * each["mean"], ROWS * (each["mean"] ** 2 + each["deviation"] ** 2)]
    solved = np.linalg.solve(powers, sums)
    assert solved == pytest.approx(told, abs=1e-6) if told else np.abs(solved - counts).max() > 10


@pytest.mark.parametrize(("events", "visits"), [((30, 8, 6), 1), ((100, 9, 9), 1), ((14, 9, 9), 8)])
def test_too_many_rows_of_a_class_are_not_left_out_in_silence(events, visits):
    frames = {
        name: table(1).assign(ill=1 * (np.arange(ROWS) < ill)).loc[np.arange(ROWS).repeat(visits)]
        for name, ill in zip("abc", events, strict=True)
    }
    plan = Plan("ill", features=["age"], subject="person")
    for error in on_gates(3, lambda gate: at_site(name := "abc"[gate.rank], frames[name], plan, gate), raising=False):
        assert isinstance(error, TableError) and "['b', 'c']" in str(error) and "--allow few-rows" in str(error)


@pytest.mark.parametrize(("rows", "marked", "batch"), [(300, 100, 300), (4000, 12, 4000), (4000, 400, 400)])
def test_no_batch_has_only_a_few_rows_of_an_input(rows, marked, batch):
    random = np.random.default_rng(0)
    frame = pd.DataFrame({"hiv": 1 * (np.arange(rows) < marked), "stay": random.normal(size=rows)})
    settings = config.resolve(config.compose(["+experiment=sites", "data.target=stay", "data.batch_size=1"]))

    def loader(gate):
        own, generalized = at_site("a", frame, Plan("stay"), gate)
        return TableTask(settings | {"data": {"batch_size": 256}}, own, gate, generalized).training_loader(0, 1)

    (found,) = on_gates(1, loader)
    assert found.batch_size == batch and min(int(torch.count_nonzero(each[0] > 0)) for each in found) >= 10
