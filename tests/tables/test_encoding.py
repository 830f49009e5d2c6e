"""The sites' agreement equals what pooled rows would give, though no row travels."""

import numpy as np
import pandas as pd
import pytest
import torch
from sklearn.preprocessing import StandardScaler

from lightning_vrlm.tables import Encoding, Plan, TableError
from tests.support.tables import site_table

SITES = {"north": site_table(0), "south": site_table(3, 200)}


def test_numbers_are_scaled_over_all_sites_and_a_missing_one_is_marked():
    sites = {name: table.assign(age=table.age.where(table.index % 7 > 0)) for name, table in SITES.items()}
    encoding = Encoding.agree(sites, Plan("outcome", features=["dose", "AGE"]))
    pooled = pd.concat(sites.values())
    scaled = np.nan_to_num(StandardScaler().fit_transform(pooled[["age", "dose"]]))
    expected = np.column_stack([scaled[:, 0], pooled.age.isna(), scaled[:, 1]])
    np.testing.assert_allclose(encoding.inputs(pooled), expected, atol=1e-6)
    assert encoding.classes == ["ill", "well"] and encoding.groups == ["north", "south"]


def test_sites_in_different_processes_agree_from_a_message_that_holds_no_cell():
    tables = {name: table.assign(patient=[f"Name{name}{k}" for k in table.index]) for name, table in SITES.items()}
    messages = []
    for name, table in tables.items():
        Encoding.agree({name: table}, Plan("outcome"), lambda own: messages.append(own) or [own])
    north = iter(messages)
    found = Encoding.agree({"south": tables["south"]}, Plan("outcome"), lambda own: [own, next(north)])
    assert found == Encoding.agree(tables, Plan("outcome"))
    assert "Namenorth" not in str(messages) and not any(
        f"{dose:.2f}," in str(messages) for dose in tables["north"].dose
    )


def test_categories_that_are_lacking_rare_missing_or_new():
    def table(*kinds):
        return pd.DataFrame({"kind": kinds, "y": [k % 2 for k in range(len(kinds))]})

    sites = {"a": table(*"ppppqqq", "odd", None), "b": table(*"pqq", *"rrrrr", "strange")}
    encoding = Encoding.agree(sites, Plan("y"))
    encoding.save("encoding.json")
    with pytest.warns(UserWarning, match="1 rows have a category that training did not see, such as 'new'"):
        inputs = Encoding.load("encoding.json").inputs(table("P", "q", "r", "odd", "new", "?"))
    assert inputs.tolist() == torch.eye(5)[[0, 1, 2, 3, 3, 4]].tolist()


def test_what_is_left_out_and_why():
    def extended(table):
        rows = np.arange(len(table))
        dates = pd.date_range("2024-01-01", periods=len(table))
        return table.assign(PatientID=rows // 2, n=rows + 1000, name=[f"x{k}y" for k in rows], seen=dates, unit="mg")

    sites = {"north": extended(SITES["north"]).assign(own=SITES["north"].age), "south": extended(SITES["south"])}
    encoding = Encoding.agree(sites, Plan("outcome", exclude="risk"))
    identifiers = dict.fromkeys(("PatientID", "n", "name"), "an identifier or free text")
    assert encoding.left_out == {**identifiers, "seen": "dates", "unit": "the same in every row", "own": "not at south"}
    assert [field.name for field in encoding.fields] == ["age", "city", "dose", "smoker"]


def test_groups_from_several_columns_and_a_regression():
    encoding = Encoding.agree(SITES, Plan("risk", group=["outcome", "city"]))
    table = SITES["north"]
    _, targets, groups = encoding.dataset(table).tensors
    assert [encoding.groups[group] for group in groups] == (table.outcome + " & " + table.city).tolist()
    pooled = pd.concat(SITES.values()).risk
    np.testing.assert_allclose(targets, (table.risk - pooled.mean()) / pooled.std(ddof=0), atol=1e-6)


def test_codes_merged_classes_and_own_signs_for_missing():
    table = pd.DataFrame({"code": [1, 2, 3, -999] * 5, "stage": [0, 1, 2, 0] * 5})
    encoding = Encoding.agree({"a": table}, Plan("stage", categorical="code", positive=[1, 2.0], missing=[-999]))
    inputs, targets, _ = encoding.dataset(table[:4], "a").tensors
    assert inputs.tolist() == torch.eye(4).tolist() and targets.tolist() == [0, 1, 1, 0]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"city": 1}, "the column 'city' holds text.*'south' has numbers"),
        ({"outcome": lambda table: table.outcome.map({"ill": "krank", "well": "gesund"})}, "Spell the classes alike"),
    ],
)
def test_sites_that_code_a_column_differently_are_refused(change, message):
    with pytest.raises(TableError, match=message):
        Encoding.agree({**SITES, "south": SITES["south"].assign(**change)}, Plan("outcome"))


def test_too_many_categories():
    table = pd.DataFrame({"kind": [f"k{k % 1001}" for k in range(5000)], "y": [0, 1] * 2500})
    with pytest.raises(TableError, match="'kind' has 1,001 categories"):
        Encoding.agree({"a": table}, Plan("y"))


def test_one_sites_free_text_stays_there_though_another_has_categories():
    small, large, sent = site_table(0, 60), site_table(1, 200), []
    small["remark"], large["remark"] = [f"Mr Smith{row} called" for row in range(60)], ["seen", "phoned"] * 100
    tables = {"small": small, "large": large}
    encoding = Encoding.agree(tables, Plan("outcome"), lambda message: sent.append(message) or [message])
    assert "phoned" in encoding.to_json() and len(sent) == 2 and "Smith" not in "".join(sent)
