"""What leaves a site while the sites agree."""

import json
from concurrent.futures import ThreadPoolExecutor
from threading import Barrier

import numpy as np
import pandas as pd
import pytest

from lightning_vrlm.tables import Encoding, Plan, TableError
from tests.support.tables import site_table, with_private_text


def apart(tables, **options):
    """Each site's encoding or refusal, and all that was sent, with each site in a thread of its own."""
    barrier, slots, sent = Barrier(len(tables), timeout=30), {}, []

    def site(name):
        def gather(message):
            slots[name] = message
            sent.append(json.dumps(json.loads(message), ensure_ascii=False))
            barrier.wait()
            messages = list(slots.values())
            barrier.wait()
            return messages

        try:
            return Encoding.agree({name: tables[name]}, Plan(**{"target": "outcome", **options}), gather)
        except TableError as error:
            return str(error)

    with ThreadPoolExecutor(len(tables)) as pool:
        return dict(zip(tables, pool.map(site, tables), strict=True)), "\n".join(sent)


SITES = {"north": site_table(0, 120), "south": site_table(1, 150)}


def test_sites_apart_reach_the_encoding_of_one_machine_without_private_text():
    tables = {name: with_private_text(table, name) for name, table in SITES.items()}
    found, sent = apart(tables, categorical=["city"])
    usual = {name: table.assign(city=table.city.mask(table.index < 3, "Zürich")) for name, table in tables.items()}
    assert found["north"] == found["south"] == Encoding.agree(usual, Plan("outcome", categorical=["city"]))
    assert "São Paulo" in sent and "secret" not in (sent + found["south"].to_json() + found["south"].schema()).lower()
    assert not any(f"{dose:.2f}," in sent for dose in SITES["north"].dose)


def test_an_unlisted_text_column_is_refused_everywhere_and_stays():
    found, sent = apart(SITES)
    assert all('"data.categorical=[city]"' in message for message in found.values()) and "Paulo" not in sent


def test_a_name_needs_ten_rows_at_one_site_and_then_serves_all():
    north = SITES["north"].assign(city=["Oslo"] * 10 + ["Bern"] * 9 + ["Lima"] * 101)
    south = SITES["south"].assign(city=["Oslo"] * 2 + ["Bern"] * 9 + ["Lima"] * 139)
    found, sent = apart({"north": north, "south": south}, features=["city"])
    assert "bern" not in sent.lower()
    with pytest.warns(UserWarning, match="'Bern'"):
        assert found["south"].inputs(south[[True, False, True, *[False] * 147]]).tolist() == [[0, 1, 0], [0, 0, 1]]


def test_rare_rows_that_another_site_has_named_add_no_input_or_group():
    tables = {"north": SITES["north"].assign(city=["Oslo"] * 20 + ["Lima"] * 100)}
    tables["south"] = SITES["south"].assign(city=["Oslo"] * 2 + ["Lima"] * 148)
    for options in ({"features": ["city"]}, {"features": ["dose"], "group": ["city"]}):
        assert apart(tables, **options)[0]["north"] == Encoding.agree(tables, Plan("outcome", **options))


def test_one_subject_s_many_rows_count_once():
    north = SITES["north"].assign(person=[0] * 20 + list(range(1, 101)), city=["Bern"] * 20 + ["Oslo", "Lima"] * 50)
    tables = {"north": north, "south": north.assign(city=["Oslo", "Lima"] * 60)}
    assert "Bern" in apart(tables, features=["city"])[1]
    assert "Bern" not in apart(tables, features=["city"], subject="person")[1]


def test_a_mean_needs_ten_rows():
    tables = {name: table.assign(lab=np.nan) for name, table in SITES.items()}
    tables["north"].loc[:8, "lab"] = 4321.5
    found, sent = apart(tables, exclude=["city"])
    assert "4321" not in sent and found["north"].left_out == {"lab": "no site has 10 values"}


def test_a_refusal_quotes_a_cell_only_at_its_own_site():
    north = SITES["north"].astype({"age": str})
    north.loc[5, "age"] = "see Dr Secret"
    found, sent = apart({**SITES, "north": north}, exclude=["city"])
    assert "Dr Secret" in found["north"] and "Site 'north'" in found["south"] and "'age'" in found["south"]
    assert "Secret" not in sent + found["south"]


def test_rare_classes_and_groups_are_not_named():
    north = SITES["north"].assign(outcome=["Secret"] * 4 + ["ill", "well"] * 58, ward=["a"] * 117 + ["Hidden"] * 3)
    tables = {"north": north, "south": SITES["south"].assign(ward="a")}
    found, sent = apart(tables, exclude=["city"], group="ward")
    assert "data.classes=[ill,well,Secret]" in found["north"] and "Secret" not in sent + found["south"]
    found, sent = apart(tables, exclude=["city"], group="ward", classes=["ill", "well", "Secret"])
    assert "The class 'Secret' has under 10 training rows at each of ['north']" in found["south"]
    found, sent = apart(tables, exclude=["city"], group="ward", missing=["Secret"])
    assert found["south"].classes == ["ill", "well"] and "hidden" not in sent.lower()


def test_codes_written_as_numbers_are_held_back_like_text():
    tables = {name: table.assign(zip=pd.Series(["02101", "02102"] * 75)) for name, table in SITES.items()}
    found, sent = apart(tables, exclude=["city"])
    assert "data.categorical=[zip]" in found["north"] and "2101" not in sent
