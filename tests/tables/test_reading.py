"""A table as people really save it gives the tensors of the clean one, or a message that names the place."""

from pathlib import Path

import pandas as pd
import pytest
import torch

from lightning_vrlm.tables import Encoding, Plan, TableError, files, read_table
from tests.support.tables import site_table

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

CLEAN = site_table()
TEXT = CLEAN.to_csv(index=False)


def encoded(source, **options):
    encoding = Encoding.agree({"a": site_table(1), "b": source}, Plan("outcome", **options))
    return encoding.dataset(source, "b").tensors


def saved(content, name="site.csv"):
    Path(name).write_bytes(content.encode() if isinstance(content, str) else content)
    return name


def workbook():
    with pd.ExcelWriter("site.xlsx") as book:
        pd.DataFrame({"About": ["Our ward"]}).to_excel(book, sheet_name="Notes")
        CLEAN.to_excel(book, sheet_name="Data", startrow=3, startcol=2)
    return "site.xlsx"


def parquet():
    CLEAN.astype({"dose": "float32", "city": "category"}).to_parquet("site.parquet")
    return "site.parquet"


FORMS = {
    "semicolons": CLEAN.to_csv(sep=";", decimal=",", index=False).encode("cp1252"),
    "quoted decimal commas": CLEAN.to_csv(decimal=",", index=False),
    "tabs in UTF-16": CLEAN.to_csv(sep="\t", index=False, lineterminator="\r\n").encode("utf-16"),
    "a byte-order mark": TEXT.encode("utf-8-sig"),
    "thousands": CLEAN.assign(dose=CLEAN.dose.map("${:,.2f}".format)).to_csv(index=False),
    "an index": CLEAN.to_csv(),
    "an index saved twice": CLEAN.reset_index(names="Unnamed: 0").to_csv(),
    "R's row names": CLEAN.set_axis(range(1, 61)).to_csv(index_label=False),
    "another order and case": CLEAN.iloc[:, ::-1].rename(columns=str.upper).to_csv(index=False).upper(),
    "stray spaces": CLEAN.assign(city=" " + CLEAN.city + "  ").rename(columns=" {} ".format).to_csv(index=False),
    "a title, empty rows and a note": "Ward 3, 2024\n,,,\n" + TEXT.replace("\n", "\n\n", 9) + ",,,,,\nSource: us\n",
    "two files joined": CLEAN[:20].to_csv(index=False) + CLEAN[20:].to_csv(index=False),
    "a total": TEXT + "Total,99999,,,,\n",
    "yes and no": CLEAN.assign(smoker=CLEAN.smoker.map({True: "Yes", False: "no"})).to_csv(index=False),
    "a dot after each label": TEXT.replace("ill\n", "ill.\n").replace("well\n", "well.\n"),
    "a repeated column": pd.concat([CLEAN, CLEAN.age, CLEAN.outcome], axis=1).to_csv(index=False),
    "columns of its own": CLEAN.assign(seen="31/01/2024", ward="a").to_csv(index=False),
    "rows without a target": TEXT + "50,1000.5,Zürich,True,99,?\n",
    "a row of units": TEXT.replace("\n", "\nyears,mg,,,points,\n", 1),
    "a row of labels": TEXT.replace("\n", "\nAge at entry,Daily dose,Town,Smokes?,Risk score,Outcome at 1 year\n", 1),
    "a workbook": workbook,
    "Parquet": parquet,
}


@pytest.mark.parametrize("name", FORMS)
def test_forms(name):
    source = FORMS[name]() if callable(FORMS[name]) else saved(FORMS[name])
    torch.testing.assert_close(encoded(source), encoded(CLEAN), rtol=0, atol=0)


def test_a_file_without_a_header_is_named_by_the_plan_or_numbered():
    source = saved("|a title\n" + CLEAN.to_csv(index=False, header=False))
    torch.testing.assert_close(encoded(source, columns=list(CLEAN)), encoded(CLEAN), rtol=0, atol=0)
    assert list(read_table(source, Plan(6)).columns) == list("123456")
    with pytest.raises(TableError, match=r"no column 'outcome'.*no header"):
        encoded(source)


@pytest.mark.parametrize(
    ("cells", "decimal", "expected"),
    [
        (["1.234", "0.5"], None, [1.234, 0.5]),
        (["1.234", "0,5"], None, [1234, 0.5]),
        (["1,234", "2,345"], ",", [1.234, 2.345]),
        (["1,234", "2,345"], ".", [1234, 2345]),
        (["1 234,5", "−12 %", "(3,5)", "1e3"], None, [1234.5, -0.12, -3.5, 1000]),
    ],
)
def test_numbers(cells, decimal, expected):
    table = read_table(saved("x;y\n" + "".join(f"{cell};a\n" for cell in cells)), Plan("y", decimal=decimal))
    assert table.column("x").texts.numbers.tolist() == expected


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN[["age", "outcome"]].assign(age="1,234").to_csv(index=False), "column 'age', row 2: '1,234' may have"),
        (TEXT + "5O,1000.5,Zürich,True,99,ill\n", "column 'age', row 62: '5O' is no number"),
        (TEXT + "50,1000.5,Lima, Peru,True,99,ill\n", "Row 62 has more cells than the header"),
        (TEXT + '50,1000.5,"Lima\n', "Close every quote"),
        (CLEAN.rename(columns={"city": "Outcome"}).to_csv(index=False), "Two columns are named"),
        (TEXT.replace("outcome", "outcom"), "no column 'outcome'. Is it 'outcom'"),
        (TEXT.partition("\n")[0], "no rows"),
        (b"PK\x03\x04 and nothing", "damaged"),
        ("outcome" + ",x" * 2000 + "\n", "2,001 columns, and the most is"),
        ("", "empty"),
    ],
    ids=lambda value: ascii(value)[-25:],
)
def test_a_doubt_or_a_fault_names_the_file_and_the_cause(content, message):
    with pytest.raises(TableError, match=rf"site\.csv.*{message}"):
        encoded(saved(content))


def test_too_many_rows_are_refused_before_they_are_parsed(monkeypatch):
    monkeypatch.setattr(files.pd, "read_csv", None)
    with pytest.raises(TableError, match="the most is 10,000,000 rows"):
        read_table(saved(b"1\n" * 10_000_200), Plan("x"))


@pytest.mark.parametrize("ending", ["\n", "\r\n", "\r"])
def test_empty_columns_after_the_header_s_end_are_not_read_and_the_limit_holds_for_any_line_end(ending, monkeypatch):
    lines = ["x,y", *(f"{row},{row % 2}" for row in range(500))]
    Path("a.csv").write_bytes(ending.join(line + "," * 5000 for line in lines).encode())
    table = read_table("a.csv", Plan("y"))
    assert (len(table), list(table.columns)) == (500, ["x", "y"])
    monkeypatch.setattr(files, "MOST_ROWS", 20)
    with pytest.raises(TableError, match="the most is 20 rows"):
        read_table("a.csv", Plan("y"))
