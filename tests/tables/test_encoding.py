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


def test_categories_that_are_lacking_rare_missing_or_new():
    def table(*kinds):
        return pd.DataFrame({"kind": kinds, "y": [k % 2 for k in range(len(kinds))]})

    sites = {"a": table(*"ppppqqq", "odd", None), "b": table(*"pqq", *"rrrrr", "strange")}
    encoding = Encoding.agree(sites, Plan("y"))
    encoding.save("encoding.json")
    with pytest.warns(UserWarning, match="2 rows have a category that training did not see, or saw rarely"):
        inputs = Encoding.load("encoding.json").inputs(table("P", "q", "r", "odd", "new", "?"))
    assert inputs.tolist() == torch.eye(5)[[0, 1, 2, 3, 3, 4]].tolist()


def test_what_is_left_out_and_why():
    def extended(table):
        rows = np.arange(len(table))
        dates = pd.date_range("2024-01-01", periods=len(table))
        return table.assign(PatientID=3 * rows, n=rows + 1000, name=[f"x{k}y" for k in rows], seen=dates, unit="mg")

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
        ({"city": 1}, "Site 'north'.*the column 'city' holds text where numbers are expected"),
        ({"outcome": lambda table: table.outcome.map({"ill": "krank", "well": "gesund"})}, "Spell the classes alike"),
    ],
)
def test_sites_that_code_a_column_differently_are_refused(change, message):
    with pytest.raises(TableError, match=message):
        Encoding.agree({**SITES, "south": SITES["south"].assign(**change)}, Plan("outcome"))


def test_a_column_of_thousands_of_codes_keeps_its_commonest():
    codes = [f"K{rank}" for rank in np.random.default_rng(0).zipf(1.2, 60_000) % 9000]
    (field,) = Encoding.agree({"a": pd.DataFrame({"kind": codes, "y": [0, 1] * 30_000})}, Plan("y")).fields
    counts = pd.Series(codes).value_counts()
    assert len(counts) > 5000 and field.rare and len(field.categories) == 1000
    assert set(counts.index[:500]) <= set(field.categories.values())
