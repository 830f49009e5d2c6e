"""`vrlm-predict`, and run folders of encoding format 1."""

import shutil
from pathlib import Path

import pandas as pd
import pytest

from lightning_vrlm.commands import predict as predict_command
from tests.support.recipe import summary, train
from tests.support.tables import site_table

OLD = Path(__file__).parent / "fixtures" / "v1_tables"
IDENTIFIERS = ["007", "900000000000207008", "NA", "-12", "=1+1"]


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    folder = tmp_path_factory.mktemp("predict")
    (folder / "data").mkdir()
    for seed in range(2):
        site_table(seed, 100).to_csv(folder / "data" / f"site{seed}.csv", index=False)
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(folder)
        train("run", "+experiment=sites", "data.root=data", "data.target=outcome", "trainer.max_steps=20")
    return str(folder / "run")


@pytest.fixture(autouse=True)
def new_rows(clean_slate, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(Path("cache").absolute()))
    table = site_table(2, 5).assign(patient=IDENTIFIERS)
    table.loc[1, "dose"], table.loc[2, "city"] = 3e6, "Oslo"
    table.to_csv("new.csv", index=False)


@pytest.mark.parametrize("suffix", ["csv", "tsv", "xlsx", "parquet"])
def test_scores_keep_identifiers_and_mark_unusual_rows_in_any_format(run, suffix):
    predict_command.main([run, "new.csv", "--out", out := f"scores.{suffix}"])
    text = {"dtype": str, "keep_default_na": False}
    if suffix.endswith("sv"):
        scores = pd.read_csv(out, sep="\t" if suffix == "tsv" else ",", **text).replace("'=1+1", "=1+1")
    else:
        scores = pd.read_excel(out, **text) if suffix == "xlsx" else pd.read_parquet(out)
    assert scores.patient.tolist() == IDENTIFIERS
    assert [note.partition(" ")[0] for note in scores.warning] == ["", "dose", "city", "", ""]


def test_only_its_own_unchanged_file_is_replaced_unless_forced(run, capsys):
    for _ in range(2):
        predict_command.main([run, "new.csv", "--out", "scores.csv"])
    Path("scores.csv").write_text(edited := Path("scores.csv").read_text() + "my notes\n")
    with pytest.raises(SystemExit):
        predict_command.main([run, "new.csv", "--out", "scores.csv"])
    assert "--force" in capsys.readouterr().err and Path("scores.csv").read_text() == edited
    predict_command.main([run, "new.csv", "--out", "scores.csv", "--force"])
    assert "my notes" not in Path("scores.csv").read_text()


def test_a_run_folder_of_format_1_predicts_as_it_did():
    """The fixture was written by the release that had that format. Never write it again."""
    predict_command.main([str(OLD / "run"), str(OLD / "new.csv"), "--out", "scores.csv"])
    then = pd.read_csv(OLD / "scores.csv")
    pd.testing.assert_frame_equal(pd.read_csv("scores.csv")[then.columns], then, atol=1e-6)


def test_a_run_of_format_1_resumes_on_its_own_split_encoding_and_weighting():
    shutil.copytree(OLD, "old")
    options = "+experiment=sites", "data.root=old/data", "data.target=ill", "data.categorical=[code]"
    train("run", *options, "trainer.max_steps=40", "ckpt_path=old/run/checkpoints/last.ckpt")
    found = summary("run")
    assert (found["steps"], found["settings"]["problem.weights"]) == (40, "worst")
    assert found["train/primal_objective"] < summary("old/run")["train/primal_objective"]
