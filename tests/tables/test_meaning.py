"""Tables that invite a misreading, and what the sites' messages must not hold."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from lightning_vrlm.tables import Encoding, Plan, TableError, read_table


def saved(header, rows, name="site.csv"):
    Path(name).write_text("\n".join([header, *rows] if header else rows) + "\n")
    return name


def agreed(*tables, target="y", **options):
    return Encoding.agree(dict(zip("ab", tables, strict=False)), Plan(target, **options))


def frame(rows=40, **columns):
    return pd.DataFrame({"y": np.arange(rows) % 2, "x": np.arange(rows) % 7 / 2, **columns})


def names(encoding):
    return {field.name for field in encoding.fields}


def test_one_row_is_not_read_with_another_mark_than_training():
    encoding = agreed(saved("pay\tbmi\ty", [f"4{k}.500\t2{k},5\t{k % 2}" for k in range(8)]))
    with pytest.raises(TableError, match="decimal mark"):
        encoding.inputs(saved("pay\tbmi", ["46.500\t26"]))


def test_codes_do_not_overrule_the_given_mark():
    path = saved("pay;icd;y", [f"4{k}.500;25{k}.01;{k % 2}" for k in range(2)])
    assert agreed(path, decimal=",", exclude=["icd"]).fields[0].mean == 41_000
    with pytest.raises(TableError, match="decimal mark"):
        agreed(path, decimal=",").inputs(path)


def test_a_missing_number_may_have_a_decimal_comma():
    assert agreed(saved("x;y", ["1,5;0", "2,5;1", "-999,0;0"]), missing=[-999]).fields[0].mean == 2


def test_columns_without_a_header_keep_their_places():
    a, b = (saved("", [f"{k % 2},{age},20{k},1.{k}" for k in range(6)], f"{age}.csv") for age in ("50", ""))
    assert {field.name: field.mean for field in agreed(a, b, target=1).fields}["3"] == 202.5
    encoding = agreed(a, b, columns=["y", "age", "chol", "k"])
    forms = ("", "1,50,203,1.1"), ("", ",50,203,1.1"), ("", "50,203,1.1"), ("age,chol,k", "50,203,1.1")
    assert len({str(encoding.inputs(saved(header, [row]))) for header, row in forms}) == 1


def test_minus_beside_plus_is_a_class():
    assert agreed(frame(y=["+", "-"] * 20)).classes == ["+", "-"]


def test_a_total_above_a_note_is_skipped_but_a_category_is_not():
    rows = [f"{kind},{k},{k % 2}" for k, kind in enumerate(["Partial", "Total"] * 4)]
    assert len(read_table(saved("kind,x,y", [*rows, "Partial,,", rows[1]]), Plan("y"))) == 10
    assert len(read_table(saved("kind,x,y", [*rows[::2], "Total,12,0", "Source: registry, 2024"]), Plan("y"))) == 4


def test_a_small_site_does_not_cost_the_others_a_column():
    sites = (frame(rows, land=[f"land {k % 15}" for k in range(rows)]) for rows in (200, 15))
    assert "land" in names(agreed(*sites))


def test_names_that_differ_in_case_alone_are_not_swapped():
    table = frame(T=300 + np.arange(40) % 3, t=np.arange(40) % 3)
    assert sorted(round(field.mean) for field in agreed(table, table.iloc[:, ::-1]).fields) == [1, 1, 301]


def test_a_name_alone_does_not_make_dates():
    columns = {"sales_to_date": 20_000 + np.arange(40) % 9, "date_palm": ["p", "q"] * 20}
    assert names(agreed(frame(**columns))) == {"x", *columns}


def test_a_cell_may_hold_another_separator():
    assert names(agreed(saved("tags,x,y", [f"a|{k % 2},{k % 3},{k % 2}" for k in range(40)]))) == {"tags", "x"}


def test_unknown_is_missing_in_a_single_row_too():
    encoding = agreed(frame(x=["1", "3", "unknown", "2"] * 10))
    assert encoding.inputs(pd.DataFrame({"x": ["unknown"]})).tolist() == [[0, 1]]


def test_sparse_and_binary_columns_are_read():
    table = frame(s=pd.arrays.SparseArray([0, 0, 0, 2.5] * 10), blob=[b"\xff"] * 40)
    assert names(agreed(table)) == {"x", "s"}


def test_no_message_holds_a_value_of_a_column_that_is_left_out():
    def site(rows):
        alone = [None] * (rows - 1)
        columns = {"who": [f"Person{k}" for k in range(rows)], "ssn": [*alone, 123456789], "dob": [*alone, 19610314]}
        return frame(rows, **columns, seen=["Mon Jan 15 10:30:00 2024"] * rows)

    messages = []
    Encoding.agree({"a": site(60), "b": site(24)}, Plan("y"), lambda own: messages.append(own) or [own])
    assert messages
    assert not [secret for secret in ("Person", "123456789", "19610314", "Jan 15") if secret in str(messages)]
