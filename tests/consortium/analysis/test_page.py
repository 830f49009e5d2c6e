"""The report in a real browser, and its rules for figures."""

import re
from pathlib import Path

import numpy as np
import pytest

from lightning_vrlm.consortium.report import forest, patient_table
from lightning_vrlm.consortium.report.labels import Labels
from lightning_vrlm.tables import Encoding, Plan
from tests.consortium.analysis.test_coefficients import consortium
from tests.consortium.analysis.test_commands import COMMON, SURVIVAL, Page, save
from tests.support import recipe
from tests.support.browser import assert_legible, opened

SCHEMA = """fields:
- {name: age, title: Age in years, type: number, constraints: {minimum: 0, maximum: 120}}
- {name: ill, type: boolean}
"""
INPUTS = "data.features=[age,dose,ward]"
RUNS = {
    "survival": SURVIVAL,
    "regression": ("data.target=level", INPUTS),
    "classes": ("data.target=grade", INPUTS),
    "network": ("data.target=ill", INPUTS, "model=mlp", "data.group=ward", "threshold=0.4"),
    "private": ("data.target=ill", "data.schema=schema.yaml", "privacy.epsilon=2", "privacy.delta=1e-5"),
}


@pytest.mark.long
@pytest.mark.parametrize("kind", RUNS)
def test_each_kind_of_run_is_legible(kind):
    frames = consortium(0, (30, 200, 300, 400, 400, 250))
    save({f"Universitätsklinikum_{site}": rows for site, rows in frames.items()}, "data")
    Path("schema.yaml").write_text(SCHEMA)
    recipe.train("run", *COMMON, "data.root=data", *RUNS[kind])
    Page("run")
    assert "from 1,580 patients at 6 sites" in assert_legible("run/report.html")[0]
    with opened("run/report.html") as page:
        method, text = page.inner_text("#method"), page.inner_text("body")
    assert "on one computer" in method and not re.search(r"\w=|_|--|\b(data|problem)\.\w", method)
    assert "did not keep the sites' data apart" in text and not re.search(r"\bNone\b|\bnan\b|left each site", text)


def test_on_paper_each_page_of_a_long_table_has_its_headings_and_its_axis():
    random = np.random.default_rng(0)
    markers = {f"marker{number}": lambda rows: random.normal(size=len(rows)) for number in range(70)}
    save({site: rows[["ill"]].assign(**markers) for site, rows in consortium(0, (400, 500)).items()}, "data")
    recipe.train("run", *COMMON, "data.root=data", "data.target=ill", "threshold=0.4")
    Page("run")
    pages = assert_legible("run/report.html")
    described = [page for page in pages if re.search(r"marker\d+, mean", page)]
    estimated = [page for page in pages if re.search(r"marker\d+ [\d.]+ \([\d.]+ to", page)]
    assert len(described) > 1 and all("All sites site0 site1" in page for page in described)
    assert len(estimated) > 1 and all(re.search(r"Term Odds ratio [\d. ]*\b1\b", page) for page in estimated)


def encoding_of(target):
    return Encoding.agree(consortium(0), Plan(target, features=["age", "ward"]))


@pytest.mark.parametrize("upper", [0.99996, 1.00004, 0.9951])
def test_rounding_shows_on_which_side_of_1_an_interval_ends(upper):
    term = dict.fromkeys(("reference", "outcome", "remark")) | {"term": "age", "estimate": -0.2, "lower": -0.4}
    (row,) = forest.lay_out([term | {"upper": np.log(upper)}], encoding_of("ill"), Labels())["rows"]
    assert np.sign(float(row["shown"][2]) - 1) == np.sign(upper - 1)


@pytest.mark.parametrize(
    ("classes", "cells"),
    [
        ([[120, 80], [57, 3]], ["≈80", "80", "<10"]),
        ([[120, 80], [57, 6], [44, 7]], ["93", "80", "<10", "<10"]),
        ([[120, 80], [57, 2], [40, 3]], ["≈80", "80", "<10", "<10"]),
    ],
)
def test_no_difference_of_the_table_s_cells_gives_a_small_count(classes, cells):
    sites = {f"site{number}": {"train": sum(each), "classes": each} for number, each in enumerate(classes)}
    ((_, (*_, healthy, ill), _),) = patient_table.PatientTable(encoding_of("ill"), Labels()).lay_out(sites, {})
    assert [figure for figure, _ in ill.cells] == cells and healthy.cells[2][0] == "≈60"
