"""Cells are read as they are. Where they allow two readings, the refusal's line settles it."""

import re
import shlex
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest
import torch

from lightning_vrlm.consortium.table_task import table_options
from lightning_vrlm.experiments.runs import config
from lightning_vrlm.tables import Encoding, Plan, TableError, read_table
from lightning_vrlm.tables.splits import load
from tests.support.tables import site_table

RANDOM = np.random.default_rng(0)


def frame(rows=200, **columns):
    return pd.DataFrame({"y": np.arange(rows) % 2, "x": np.arange(rows) % 7 / 2, **columns})


def agreed(*tables, **options):
    return Encoding.agree(
        dict(zip(("east", "north", "west"), tables, strict=False)), Plan(**{"target": "y", **options})
    )


def inputs(encoding, **columns):
    """Those of the one column that is given."""
    ((name, cells),) = columns.items()
    start = sum(field.width for field in encoding.fields if field.name.lower() < name.lower())
    (field,) = (field for field in encoding.fields if field.name == name)
    return encoding.encode(read_table(frame(len(cells), **columns), encoding.plan))[0][:, start : start + field.width]


def options_of(*lines):
    """As the command would read them from a shell."""
    settings = config.resolve(config.compose(["+experiment=sites", "data.target=y", *shlex.split(" ".join(lines))]))
    return {
        key: value
        for key, value in table_options(settings).items()
        if key not in ("root", "test", "test_size", "val_size", "validates", "private")
    }


def lines_in(message):
    return re.findall(r"""add ('data\.[^']*'|"data\.[^"]*"|data\.\S+)""", message)


@pytest.mark.parametrize(
    "codes",
    [["038", "38"], ["250.10", "250.1", "250", "250.0"], ["900000000000207008", "900000000000207016"], ["1", "Y"]],
)
def test_codes_that_differ_as_text_stay_apart(codes):
    encoding = agreed(frame(code=np.resize([*codes, "V45"], 200)), categorical=["code"])
    assert len(np.unique(inputs(encoding, code=codes), axis=0)) == len(codes)
    assert all((inputs(encoding, code=[code]) == inputs(encoding, code=codes)[k]).all() for k, code in enumerate(codes))


def test_a_code_saved_as_a_float_is_the_same_code():
    whole = np.resize([1, 2, 3, 4], 200)
    encoding = agreed(frame(ward_id=whole), frame(ward_id=[f"{code}.0" for code in whole]))
    assert encoding.fields[0].categories == {key: key for key in "1234"}


def test_a_bound_is_its_limit_and_a_mark():
    encoding = agreed(frame(crp=np.resize(["<0.3", "0.5", "1.1", "2.1"], 200)))
    np.testing.assert_allclose(inputs(encoding, crp=["<0.3", "0.3"]), [[-1, 1], [-1, 0]], atol=1e-6)
    assert agreed(frame(band=np.resize(["<18", "18-65", ">65"], 200))).fields[0].width == 3


@pytest.mark.parametrize(
    ("mean", "spread", "sign"), [(5, 1, 9999), (240, 40, 999), (50, 12, -99), (50, 9, -1), (3, 1, 99)]
)
def test_a_sentinel_is_a_missing_value(mean, spread, sign):
    levels = RANDOM.normal(mean, spread, 200).round(1).clip(0.1)
    (field, _) = agreed(frame(level=np.where(np.arange(200) % 20, levels, sign))).fields
    kept = levels[np.arange(200) % 20 > 0]
    assert field.sentinels == [sign] and (field.mean, field.deviation) == pytest.approx((kept.mean(), kept.std()))


@pytest.mark.parametrize("values", [np.arange(20, 100), [-1, 0, 1], [0] * 40 + [2174, 7688, 15024, 99999]])
def test_a_value_that_only_looks_like_a_sentinel_stays(values):
    assert not agreed(frame(level=np.resize(values, 200))).fields[0].missing


def test_one_outlier_neither_flattens_its_column_nor_rules_the_model():
    encoding = agreed(frame(level=[3100, *RANDOM.normal(5, 1, 199)]))
    low, high, far = inputs(encoding, level=[4, 6, 3100])[:, 0]
    assert high - low == pytest.approx(2, abs=0.3) and far == 6


@pytest.mark.parametrize(
    "form", ["%Y-%m-%d", "%d.%m.%Y", "%m/%d/%Y", "%d %b %Y", "%B %d, %Y", "%Y%m%d", "%Y/%m/%d %H:%M", None]
)
def test_dates_are_inputs_on_request_however_they_are_spelled(form):
    days = pd.date_range("2023-11-25", periods=200)
    cells = days.strftime(form) if form else (days - pd.Timestamp("1899-12-30")).days
    assert "visit date" in agreed(frame(**{"visit date": cells})).left_out
    found = inputs(agreed(frame(seen=days), frame(seen=cells), dates=["seen"]), seen=cells)
    np.testing.assert_allclose(found[:, 0], (np.arange(200) - 99.5) / np.arange(200).std(), atol=1e-6)


def test_dates_that_do_not_say_which_is_the_day_need_their_form():
    table = frame(seen=np.resize(["01/02/2024", "01/03/2024"], 200))
    with pytest.raises(TableError, match="which is the day"):
        agreed(table, dates=["seen"])
    assert agreed(table, dates=["seen"], date_format="%d/%m/%Y").fields[0].deviation == 14.5


def normal(mean, spread):
    return RANDOM.normal(mean, spread, 200).round(2)


def among(*values):
    return RANDOM.choice(values, 200)


DOUBTS = {
    "postal codes": ([among(10001, 94101, 60614, 73301)] * 3, "quantities or codes"),
    "patients' numbers": ([RANDOM.choice(RANDOM.integers(10**5, 10**8, 150), 200)] * 3, "quantities or identifiers"),
    "a word": ([normal(5, 1), normal(5, 1), ["n.d.", *normal(5, 1)[1:]]], "'west'.*row 1: 'n.d.' is no number"),
    "mmol and mg": ([normal(5, 1), normal(5, 1), normal(193, 39)], "'west'.*has the mean"),
    "kg and lb": ([normal(75, 12), normal(165, 26), normal(75, 12)], "'north'.*has the mean"),
    "°C and K": ([normal(37, 0.6), normal(37, 0.6), normal(310, 0.6)], "'west'.*has the mean"),
    "0/1 and 1/2": ([among(0, 1), among(0, 1), among(1, 2)], "'west'.*other sites have"),
    "M and male": ([among("male", "female"), among("male", "female"), among("M", "F")], "'west'.*other sites have"),
    "one word": ([among("smoker", "non-smoker"), among("smoker", "nonsmoker")], "other sites have"),
    "a lost zero": ([among("02101", "10001"), among("2101", "10001")], "other sites have"),
}


@pytest.mark.parametrize("name", DOUBTS)
def test_a_doubt_is_refused_and_each_of_its_lines_settles_it(name):
    columns, message = DOUBTS[name]
    tables = [frame(**{"Größe (cm)": column}) for column in columns]
    with pytest.raises(TableError, match=message) as caught:
        agreed(*tables)
    lines = [line.rstrip(",;") for line in lines_in(str(caught.value))]
    assert lines and "Größe (cm)" in str(caught.value)
    for line in lines:
        assert "x" in [field.name for field in agreed(*tables, **options_of(line)).fields]


def test_all_doubts_come_at_once_and_their_lines_add_up():
    east = frame(a=among(10001, 94101, 60614), b=among(10001, 94101, 60614), c=normal(5, 1))
    tables = east, east, east.assign(c=normal(5000, 1000))
    with pytest.raises(TableError, match="3 doubts") as caught:
        agreed(*tables)
    lines = [lines_in(doubt)[0].rstrip(",;") for doubt in str(caught.value).splitlines()[1:]]
    assert agreed(*tables, **options_of(*lines)).width == 4


@pytest.mark.parametrize(
    "columns",
    [
        [normal(55, 15), normal(6, 4).clip(0.1), normal(70, 10)],  # a children's clinic
        [among("a1", "a2"), among("b1", "b2"), among("c1", "c2")],  # local wards
        [among("male", "female"), among("female"), among("male", "female")],
        [RANDOM.lognormal(11, 0.5, 200).round(), RANDOM.lognormal(10.5, 0.6, 200).round()],  # incomes
        [RANDOM.integers(1950, 2005, 200), RANDOM.integers(1940, 1990, 200)],
        [among("yes", "no"), among("Y", "N"), among(0, 1)],
    ],
)
def test_sites_that_merely_differ_are_taken(columns):
    assert [field.name for field in agreed(*(frame(level=column) for column in columns)).fields] == ["level", "x"]


def test_a_site_with_flipped_labels_is_the_one_refused():
    tables = [site_table(seed, rows) for seed, rows in enumerate((100, 100, 400))]
    tables[2] = tables[2].replace({"ill": "well", "well": "ill"})
    with pytest.raises(TableError, match=r"^Site 'west': The labels .* flipped") as caught:
        agreed(*tables, target="outcome", exclude=["risk"])
    assert agreed(*tables, **options_of("data.target=outcome", *lines_in(str(caught.value)))).width


def test_na_among_codes_is_a_doubt_in_the_target_and_a_category_in_an_input():
    table = frame(region=np.resize(["AS", "EU", "NA", "SA"], 200))
    assert list(agreed(table).fields[0].categories.values()) == ["AS", "EU", "NA", "SA"]
    with pytest.raises(TableError, match="'NA' may be a code"):
        agreed(table, target="region")
    assert [agreed(table, target="region", **{key: ["NA"]}).rows["east"] for key in ("not_missing", "missing")] == [
        200,
        150,
    ]


def test_another_code_page_is_named_and_unicode_files_stay_beside_it():
    table = frame(**{"вес пациента": normal(70, 9)})
    table.to_csv("a.csv", index=False), table.to_csv("b.csv", index=False, encoding="cp1251")
    with pytest.raises(TableError, match=r"b\.csv.*data.encoding=cp1251"):
        agreed("a.csv", "b.csv")
    assert agreed("a.csv", "b.csv", encoding="cp1251").width == 2


def test_a_column_that_one_site_heads_otherwise_is_refused():
    with pytest.raises(TableError, match=r"'west' has the columns \['wieght'\]"):
        agreed(*(frame(**{name: normal(70, 9)}) for name in ("weight", "weight", "wieght")))


def test_a_workbook_reads_as_it_looks():
    table = frame(ward=np.repeat(list("abcd"), 50), bed=np.tile(range(50), 4), code=10**14 + np.arange(200))
    table.set_index(["ward", "bed"]).to_excel("all.xlsx")
    book = openpyxl.load_workbook("all.xlsx")
    book.create_sheet("draft").sheet_state = "hidden"
    book["draft"].append(["y", *range(9)]), book["draft"].append([1, *range(9)])
    book.save("all.xlsx")
    assert load("all.xlsx", target="y", site="ward", exclude=["code"]).encoding.groups == list("abcd")
    assert read_table("all.xlsx", Plan("y")).column("code").texts[1] == "100000000000001"
    pd.read_excel("all.xlsx").to_csv("all.csv", index=False)
    with pytest.raises(TableError, match="'ward' is empty in 196 of 200 rows"):
        load("all.csv", target="y", site="ward")
    book.active["AZ1048576"] = "stray"
    book.save("all.xlsx")
    with pytest.raises(TableError, match="reaches to AZ1048576"):
        read_table("all.xlsx", Plan("y"))


def test_parquet_keeps_long_whole_numbers_beside_a_null():
    pd.DataFrame({"y": [0, 1], "code": pd.array([2**60 + 1, None])}).to_parquet("a.parquet")
    assert read_table("a.parquet", Plan("y")).column("code").texts[0] == str(2**60 + 1)


def test_a_heading_over_two_columns_is_completed_from_the_second_row():
    Path("a.csv").write_text("y,Pressure,\n,high,low\n" + "".join(f"{k % 2},{120 + k},{80 + k}\n" for k in range(9)))
    assert list(read_table("a.csv", Plan("y")).columns) == ["y", "pressure high", "pressure low"]


def test_the_written_schema_gives_the_same_inputs_with_no_other_option():
    table = frame(
        level=np.where(np.arange(200) % 20, normal(5, 1), 9999),
        zip=among(10001, 94101, 60614),
        region=among("EU", "NA", "AS", ""),
        test=among("+", "-", "?"),
        crp=among("<0.3", "0.5", "1.1"),
        smoker=among("yes", "no", "maybe"),
        word=["odd", *among("a", "b")[1:]],
        seen=among("01/02/2024", "01/03/2024"),
        unread=normal(0, 1),
    )
    first = agreed(table, categorical=["zip"], dates=["seen"], date_format="%d/%m/%Y", exclude=["unread"])
    Path("schema.yaml").write_text(first.schema())
    again = agreed(table, schema="schema.yaml")
    torch.testing.assert_close(again.dataset(table, "east").tensors, first.dataset(table, "east").tensors)
    assert again.schema() == first.schema() and Encoding.from_json(again.to_json()) == again


def test_a_schema_decides_and_its_constraints_are_held():
    Path("s.yaml").write_text(
        "fields:\n- {name: level, type: number, constraints: {minimum: 0, maximum: 9000}}\n"
        "- {name: code, type: string, constraints: {enum: [038, 38, no]}}\n"
    )
    east, west = (frame(level=normal(mean, mean / 9), code=among("038", "38")) for mean in (5, 5000))
    assert [field.width for field in agreed(east, west, schema="s.yaml").fields] == [3, 1]
    with pytest.raises(TableError, match=r"(?s)'north'.*'V45' is not among.*'north'.*'9999' lies outside"):
        agreed(east, west.assign(level=9999, code="V45"), schema="s.yaml")
    with pytest.raises(TableError, match="has the type 'geopoint'"):
        agreed(east, schema={"fields": [{"name": "level", "type": "geopoint"}]})


def test_rows_are_held_out_by_class_and_by_subject():
    frame(400, y=np.arange(400) // 4 % 25 == 0, person=np.arange(400) // 4, mark=np.arange(400) // 4 + 0.5).to_csv(
        "a.csv"
    )
    found = load("a.csv", target="y", subject="person")
    assert [int(split.tensors[1].sum()) for split in (found.train, found.test)] == [12, 4] and len(found.test) == 100
    assert not set(found.train.tensors[0][:, 0].tolist()) & set(found.test.tensors[0][:, 0].tolist())
    with pytest.raises(TableError, match="both training and test rows"):
        load("a.csv", test="a.csv", target="y", subject="person")


@pytest.mark.parametrize(
    "name", ["Größe", "weight (kg)", "2024_01", "a,b", ">50K", "038", 'say "a"', "~/x y", "1e3", "a\\b"]
)
def test_names_and_paths_work_as_they_are_typed(name):
    options = ["+experiment=sites", f"data.target={name}", f"data.root={name}", Plan("y").line("exclude", name, "b")]
    data = config.resolve(config.compose([*options[:3], *shlex.split(options[3])]))["data"]
    assert (data["target"], data["root"], data["exclude"]) == (name, name, [name, "b"])
    if "," not in name:
        assert config.compose(["+experiment=sites", f"data.positive=[{name}, b]"]).data.positive == [name, "b"]


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ({"patient_id": np.arange(200) // 5}, "several rows for one person.*data.subject=patient_id"),
        ({"Subject": [f"P{k // 2}" for k in range(200)]}, "several rows for one person"),
        ({"weight": [f"{50 + k % 40} kg" for k in range(200)]}, "numbers with a unit"),
        ({"k": [f"{3 + k / 100:.2f}{' H' * (k > 120)}" for k in range(200)]}, "numbers with a unit"),
        ({"bp": [f"{100 + k % 60}/{60 + k % 7}" for k in range(200)]}, "a second number"),
        ({"snp": np.resize(["AA", "Aa", "aa"], 200)}, "genotypes"),
        ({"y": [*np.arange(199) % 2, 0.39]}, "'0.39' is unlike the other rows"),
        ({"y": [*np.arange(199) % 2, 99 // 2]}, "'49' is unlike the other rows"),
        ({"y": [*np.resize(["alive", "dead"], 197), *["deceased"] * 3]}, r"\['deceased'\] in fewer than 5 rows"),
    ],
)
def test_a_table_that_would_train_on_something_else_is_refused(columns, message):
    with pytest.raises(TableError, match=message) as refusal:
        agreed(frame(**columns))
    assert agreed(frame(**columns), **options_of(lines_in(str(refusal.value))[0])).width


def test_closing_rows_of_averages_are_no_data():
    table = frame(name=[f"n{k}" for k in range(200)])[["name", "x", "y"]]
    closing = pd.DataFrame({"name": ["Mean", "SD"], "x": [1.5, 1.0], "y": [0.5, 0.5]})
    assert agreed(pd.concat([table, closing]).astype(str)).rows == agreed(table).rows


@pytest.mark.parametrize("codes", [[777, 999], [998, 999], [-7, -8, -9], [99]])
def test_a_survey_s_codes_are_missing_values(codes):
    values = np.round(RANDOM.normal(27, 4, 200), 1)
    values[:18] = np.resize(codes, 18)
    assert agreed(frame(bmi=values)).fields[0].mean == pytest.approx(values[18:].mean())


def test_two_swapped_classes_of_three_are_refused():
    def site(names):
        classes = np.arange(90) % 3
        return pd.DataFrame(RANDOM.normal(3 * np.eye(3)[classes]), columns=list("abc")).assign(
            y=np.take(names, classes)
        )

    assert agreed(*map(site, [[0, 1, 2]] * 3)).width == 3
    with pytest.raises(TableError, match=r"Site 'west'.*flipped"):
        agreed(site([0, 1, 2]), site([0, 1, 2]), site([1, 0, 2]))
