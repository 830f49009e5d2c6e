"""The gate's policies, and that nothing which reads rows goes round it."""

import ast
from pathlib import Path

import numpy as np
import pytest
import torch
from sklearn.metrics import roc_auc_score

import lightning_vrlm
from lightning_vrlm.privacy import blurring, releases
from lightning_vrlm.privacy.gate import Gate, Private, Thresholds
from lightning_vrlm.privacy.releases import Release
from lightning_vrlm.problems.scores import GapScores, Names, Scores
from tests.support.agents import alone
from tests.support.threads import on_gates, on_teams

PACKAGE = Path(lightning_vrlm.__file__).parent
READING_ROWS = "problems", "tables", "consortium/analysis", "consortium/table_task.py", "consortium/sites/site_data.py"
SENDING = {"team", "_team", "transport", "all_gather", "all_reduce", "broadcast", "team_for_metrics"}


def thresholds(declared=tuple(Release)):
    return Thresholds(alone(1), declared, lambda own: own)


def test_code_that_reads_rows_reaches_for_no_team():
    """import-linter keeps the class from it, and this the strategy's instance."""
    paths = [PACKAGE / name for name in (*READING_ROWS, "experiments/runs/tasks")]
    files = [file for path in paths for file in (path.rglob("*.py") if path.is_dir() else [path])]
    nodes = ((file, node) for file in files for node in ast.walk(ast.parse(file.read_text("utf-8"))))
    found = [(file.name, n.lineno) for file, n in nodes if isinstance(n, ast.Attribute) and n.attr in SENDING]
    assert len(files) > 50 and found == []


@pytest.mark.parametrize(("page", "under_budget"), [("disclosure.md", False), ("privacy.md", True)])
def test_the_manual_lists_the_declared_releases(page, under_budget):
    assert releases.as_markdown(under_budget) in (PACKAGE.parent / "docs" / page).read_text("utf-8")


def test_a_value_of_few_rows_stays_and_an_undeclared_one_is_an_error():
    def send(gate):
        rows, heard = (0, 9, 10)[gate.rank], []
        gate.on_release = heard.append
        total = gate.total(Release.SIZES, torch.full((1, 1), 10.0**gate.rank), [200, rows])
        return gate.tell(Release.SIZES, rows, rows), total.item(), len(heard)

    assert on_gates(3, send) == [([0, None, 10], 101, 2), ([0, None, 10], 101, 0), ([0, None, 10], 101, 2)]
    for gate in (thresholds([Release.SIZES]), Private(alone(1))):
        with pytest.raises(RuntimeError, match="has not declared the release `scores`"):
            gate.tell(Release.SCORES, 1, 100)


def test_no_told_cell_and_no_rest_of_a_total_has_few_rows():
    random, gate = np.random.default_rng(0), thresholds()
    for _ in range(300):
        table = random.choice([0, 1, 5, 9, 10, 30, 200], (random.integers(1, 7), random.integers(1, 3)))
        told = gate.cells(Release.SCORES, table)
        seen = np.r_[table[told].ravel(), table[~told].sum(0) * told.any()]
        assert not ((seen > 0) & (seen < 10)).any()
        assert told.all() == (not ((table > 0) & (table < 10)).any())
    assert gate.cells(Release.SCORES, [100, 3, 40, 20]).tolist() == [True, False, True, False]
    assert Gate().cells(Release.SCORES, [100, 1]).all()


def scored(labels, groups, kind=Scores, seed=0):
    labels, groups, scores = torch.tensor(labels), torch.tensor(groups), kind()
    outputs = torch.randn(len(labels), 2, generator=torch.Generator().manual_seed(seed)) + torch.eye(2)[labels]
    scores.update(
        "multiclass", outputs, labels, torch.nn.functional.cross_entropy(outputs, labels, reduction="none"), groups
    )
    return scores, outputs.diff()[:, 0]


def joined(*sites, least=10):
    return on_gates(len(sites), lambda gate: sites[gate.rank].merged(gate, True).compute(Names([], [])), least)[0]


def test_evaluation_leaves_out_what_few_rows_are_behind_and_says_so():
    (full, margins), labels = scored([0, 1] * 60, [0] * 120), [0, 1] * 60
    one_event = scored([0] * 99 + [1], [1] * 59 + [2] * 40 + [3], seed=1)[0]
    tiny = scored([0, 1] * 4, [4] * 8, seed=2)[0]
    found, alone_ = joined(full, one_event, tiny), joined(full)
    assert found["sites_withholding"] == 2 and "sites_withholding" not in alone_
    assert {key[-1] for key in found if key.startswith("group_loss")} == {"0", "1"}  # 2 would give 3 away.
    assert [found[key] for key in ("class_accuracy/0", "class_accuracy/1")] == [
        alone_[f"class_accuracy/{c}"] for c in "01"
    ]
    assert found["auroc"] == pytest.approx(roc_auc_score(labels, margins))
    assert found["loss"] == pytest.approx(joined(full, one_event, least=1)["loss"])
    assert "group_loss/3" in joined(full, one_event, least=1)


def test_a_group_s_rate_stays_if_the_rest_of_the_group_is_few():
    def gaps():
        return GapScores({"true_positive_rate": [1]})

    found = joined(scored([1] * 40 + [0] * 2 + [0, 1] * 60, [0] * 42 + [1] * 40 + [2] * 80, gaps)[0])
    assert [key for key in found if key.startswith("group_true")] == ["group_true_positive_rate/2"]


def test_a_regression_s_sums_stay_if_one_target_differs_from_the_rest():
    targets, scores = torch.zeros(200), Scores()
    targets[7] = 37.5
    scores.update("regression", torch.ones(200), targets, (targets - 1) ** 2, None)
    assert joined(scores) == {"sites_withholding": 1}


def test_stand_ins_keep_the_moments_and_forget_single_values():
    values = np.random.default_rng(0).normal(size=205)
    found = blurring.blurred(values, 10)
    assert [found.mean(), found.std()] == pytest.approx([values.mean(), values.std()])
    assert np.abs(found - np.sort(values)).mean() < 0.02 and not np.isin(found, values).any()
    assert blurring.summarize_runs(values, 10)[:, 0].min() >= 10


def test_under_a_budget_settings_are_compared_without_being_told():
    sent = []

    def compare(team, rows):
        gate = Private(team)
        return gate.find_difference(team.gather(gate.seal({"clip": 1.0, "T_max": rows[team.placement.rank]})))

    assert on_teams(3, lambda team: compare(team, [123457] * 3)) == [None] * 3
    found = on_teams(3, lambda team: compare(team, [123457, 123457, 765431]), lambda _, data: sent.append(bytes(data)))
    assert all(each.startswith("T_max: process 2 has another value") for each in found)
    assert ["765431" in each for each in found] == [False, False, True]
    assert not any(spelled in b"".join(sent) for spelled in (b"765431", (765431).to_bytes(4)))
