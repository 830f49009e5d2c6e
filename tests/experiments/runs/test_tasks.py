"""A user's own module and data in `vrlm-train`."""

import json
from pathlib import Path

import pandas as pd
import pytest
import torch

from lightning_vrlm.commands import compare as compare_command
from lightning_vrlm.commands import dashboard as dashboard_command
from tests.experiments.reporting.wandb_files import offline_runs
from tests.support.own_tasks import error_of
from tests.support.processes import run
from tests.support.recipe import TRAIN, metrics, summary, train
from tests.support.sites import weights

TASK = "+task._target_=tests.support.own_tasks.Slopes", "agents=3", "trainer.max_steps=300"


def test_a_minimax_module_is_scored_under_its_own_names_and_resumes_exactly():
    output = train("run", *TASK, "trainer.devices=2", "data.root=here", "logger=wandb")
    found = summary("run")
    assert [found[key] for key in ("test/error", "test/metric")] == pytest.approx([error_of(2, range(3))] * 2, rel=0.02)
    assert found["val/error"] == pytest.approx(error_of(2, [0]), rel=0.1) and "test/error" in output
    assert (found["status"], found["logged/status"], found["experiment"]) == ("finished", 7, "Slopes")
    assert not any(key.startswith(("model.", "problem.", "data.", "partition.")) for key in found["settings"])
    assert metrics("run").dropna(subset="val/error").step.tolist() == [0, 100, 200, 300]
    assert found["progress/epochs"] == 300 * 16 / 32
    readers = dict(path.name.rsplit("-", 1) for path in Path().glob("read-*"))
    assert len(list(Path().glob("read-*"))) == 3
    assert readers["read-0-0-of-3-here"] == readers["read-1-1-of-3-here"] != readers["read-2-2-of-3-here"]
    assert len(offline_runs(Path("run"))) == 1

    train("half", *TASK, "trainer.devices=2", "trainer.max_steps=150", "schedule.horizon=300")
    train("rest", *TASK, "trainer.devices=2", "ckpt_path=half")
    torch.testing.assert_close(weights("rest"), weights("run"), rtol=0, atol=0)


@pytest.mark.parametrize("options", [[], ["+task.kind=plain"]], ids=["minimax", "ordinary"])
def test_a_task_s_callbacks_reach_the_trainer_and_averaged_weights_can_be_resumed(options):
    task = "+task._target_=tests.support.own_tasks.Stopping", "agents=2", "trainer.devices=1", *options
    train("run", *task)
    assert (summary("run")["status"], summary("run")["steps"]) == ("finished", 7)
    train("more", *task, "ckpt_path=run")
    assert (summary("more")["status"], summary("more")["steps"]) == ("finished", 8)


def test_an_ordinary_module_logs_the_mean_of_all_agents_however_they_share_the_processes():
    train("run", *TASK, "+task.kind=plain", "trainer.devices=2")
    found = summary("run")
    assert (found["method"], found["algorithm"], found["processes"], found["lr_primal"]) == ("Adam", None, 2, 0.05)
    assert found["train/target"] == pytest.approx((1 + 4 + 9) / 3)
    assert found["test/error"] == pytest.approx(error_of(2, range(3)), rel=0.02)
    assert metrics("run").dropna(subset="train/error")["progress/epochs"].tolist() == [10 * n for n in range(1, 16)]


def test_a_sweep_over_methods_is_compared_by_the_task_s_metrics():
    options = "algorithm=vrlm_adaptive,dposg", "seed=0,1", "trainer.devices=1", "trainer.max_steps=100"
    run(TRAIN, "-m", *TASK, *options, "hydra.sweep.dir=sweep")
    compare_command.main(["sweep", "--x-axis", "step", "--best", "val/error"])
    table = pd.read_csv("sweep/comparison/results.csv")
    assert dict(zip(table.method, table.runs, strict=True)) == {"AdaptiveVRLM": 2, "DPOSG": 2}
    assert table["test/error"].tolist() == pytest.approx([error_of(2, range(3))] * 2, rel=0.5)
    assert Path("sweep/comparison/Slopes-by-step.png").exists()
    dashboard_command.main(["--dry-run", "--metrics", "val/error"])
    assert "val/error" in json.dumps(json.loads(Path("dashboard.json").read_text()))


def test_a_ready_problem_has_test_curves_and_the_same_data_on_any_layout():
    for devices in (1, 2):
        options = "agents=3", "trainer.max_steps=40", "trainer.val_check_interval=20", f"trainer.devices={devices}"
        train(f"on{devices}", "+task._target_=tests.support.own_tasks.Ready", *options)
    assert metrics("on1").dropna(subset="test/group_accuracy/2").step.tolist() == [0, 20, 40]
    torch.testing.assert_close(weights("on1"), weights("on2"))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["task._target_=nowhere.Slopes"], "Cannot import the task nowhere.Slopes: No module named 'nowhere'"),
        (["task._target_=tests.support.own_tasks.Line"], "Its file has these: Adapted, Digits, Ready, Slopes"),
        (["+task.rows=3"], "Its arguments are: kind, fault"),
        (["data.batch_size=3"], "`data.batch_size` has no effect"),
        (["+task.kind=fixed", "algorithm=dposg"], "makes its own optimizer"),
        (["+task.fault=hyperparameter"], 'save_hyperparameters(ignore=["algorithm"])'),
        (["+task.kind=plain", "+task.fault=hook", "trainer.devices=3"], "'val/own' from the rows of one process"),
        (["+task.fault=key"], "it gave the keys ['training'] for site '1'"),
        (["+task.fault=value"], "'no number' (own_tasks.py, line "),
    ],
)
def test_mistakes_are_named_and_nothing_is_written(options, message):
    output = train("run", *TASK, "trainer.devices=1", *options, code=1)
    assert message in output and "Traceback" not in output and not Path("run/summary.json").exists()
