"""The training recipe, end to end on the digits."""

import json
import os
import shlex
import shutil
import signal
import sys
from pathlib import Path

import pytest
import torch

from lightning_vrlm.commands import compare as compare_command
from lightning_vrlm.experiments.reporting import dashboard
from tests.experiments.datasets.files import write_image
from tests.experiments.reporting.wandb_files import offline_runs
from tests.support.processes import Command, run, survivors, wait_for
from tests.support.recipe import SHORT, TRAIN, metrics, summary, train

FIXTURES = Path(__file__).parent / "fixtures"
RESULTS = [
    *("test/accuracy", "test/worst_class_accuracy", "train/loss", "train/primal_objective", "stationarity"),
    *("consensus/primal", "consensus/dual", "nonzero_fraction", "count/samples", "count/bytes"),
]
LONG = "trainer.max_steps=300", "trainer.val_check_interval=100", "model.hidden=16", "save_every_n_steps=20"


def results(folder):
    return {key: summary(folder)[key] for key in RESULTS}


def test_the_default_run():
    output = run(TRAIN)
    (folder,) = Path("outputs/digits_fair").iterdir()
    for shown in (
        "ring of 8 agents, ρ = 0.8047",
        "AdaptiveVRLM",
        " left",
        "10 classes: '0' ",
        "test/worst_class_accuracy",
    ):
        assert shown in output
    assert "Warning" not in output
    result = summary(folder)
    assert result["status"] == "finished" and result["test/accuracy"] > 0.95 and result["seconds_per_step"] > 0
    assert result["count/samples"] == 500 * 8 * 32
    assert result["lr_primal"] is None and f"algorithm.lr_primal={result['probe']['lr_primal']:.2g}, in 100" in output
    assert metrics(folder).dropna(subset="stationarity")["step"].tolist() == [0, 100, 200, 300, 400, 500]
    assert metrics(folder).set_index("step").loc[0, "test/accuracy"] < 0.3
    assert torch.load(folder / "checkpoints/last.ckpt", weights_only=True)["global_step"] == 500


def test_a_longer_run_decays_over_its_new_length():
    small = *SHORT, "trainer.devices=1", "diagnostics=false"
    train("run", *small, "trainer.max_steps=5")
    before = summary("run")["test/accuracy"]
    output = train("run", *small, "trainer.max_steps=150", "ckpt_path=run")
    assert before < 0.9 < summary("run")["test/accuracy"] and "keeps its checkpoint's" not in output
    assert summary("run")["settings"]["schedule.horizon"] == 150


def test_the_layout_does_not_change_the_numbers():
    common = *SHORT, "trainer.max_steps=30", "problem=dro", "partition=dirichlet", "trainer.precision=64-true"
    for devices in (1, 3):
        train(
            f"on{devices}", *common, "algorithm=vrlm_spider", "algorithm.mix_dual=false", f"trainer.devices={devices}"
        )
    assert results("on3") == pytest.approx(results("on1"), rel=1e-6)
    assert summary("on3")["method"] == "VRLM-SPIDER (as printed)" and metrics("on3")["step"].max() == 30


@pytest.mark.long
def test_a_sweep_runs_each_job_once_goes_on_after_divergence_and_can_be_compared():
    sweep = "algorithm=dposg,gt_srvr", "algorithm.lr_primal=1e38,0.1", "trainer.devices=2,1"
    output = run(TRAIN, "-m", "hydra.sweep.dir=sweep", *SHORT, *sweep)
    found = [summary(f"sweep/{job}") for job in range(8)]
    assert output.count("Summary, metrics") == 8
    assert [(each["method"], each["status"], each["processes"]) for each in found] == [
        (method, status, processes)
        for method in ("DPOSG", "GT-SRVR")
        for status in ("diverged", "finished")
        for processes in (2, 1)
    ]
    assert "at step" in found[0]["error"] and found[0]["steps"] < 40
    compare_command.main(["sweep"])
    assert "diverged" in Path("sweep/comparison/results.md").read_text()
    for lr in ("1e38", "1e6"):  # to infinity, and only to a huge loss
        train("single", *SHORT, f"algorithm.lr_primal={lr}", code=1)
        assert summary("single")["status"] == "diverged"


def test_methods_share_shards_and_starting_points():
    frozen = "algorithm.lr_primal=0", "algorithm.lr_dual=0", "trainer.devices=1", "partition=dirichlet"
    run(TRAIN, "-m", "hydra.sweep.dir=sweep", *SHORT, *frozen, "algorithm=vrlm_storm,dposg", "seed=0,1")
    losses = [metrics(f"sweep/{job}")["train/objective"].dropna().tolist() for job in range(4)]
    assert losses[0] == pytest.approx(losses[2]) and losses[1] == pytest.approx(losses[3]) and losses[0] != losses[1]


@pytest.fixture(scope="module")
def whole(tmp_path_factory):
    os.chdir(tmp_path_factory.mktemp("whole"))
    train("whole", *LONG, "trainer.devices=2")
    return Path("whole").absolute()


@pytest.mark.long
def test_sigterm_then_a_resume_in_a_new_folder_with_wandb(whole):
    with Command(TRAIN, "hydra.run.dir=cut", *LONG, "trainer.devices=2", "logger=wandb") as process:
        wait_for(Path("cut/checkpoints/last.ckpt").exists)
        os.kill(process.pid, signal.SIGTERM)
        assert process.wait(60) == 0
    assert summary("cut")["status"] == "interrupted" and summary("cut")["steps"] < 300
    # The step sizes and the horizon are the checkpoint's, whatever the command says.
    resume = "ckpt_path=cut/checkpoints/last.ckpt", "schedule.horizon=7", "algorithm.lr_primal=1"
    train("resumed", *LONG, "trainer.devices=2", "logger=wandb", *resume)
    assert results("resumed") == results(whole) and summary("resumed")["settings"] == summary(whole)["settings"]
    assert metrics("resumed")[["step", *RESULTS]].equals(metrics(whole)[["step", *RESULTS]])
    assert offline_runs(Path("cut"))[0].info.run_id == offline_runs(Path("resumed"))[0].info.run_id


@pytest.mark.slow
def test_torchrun_carries_on_after_a_worker_dies(whole):
    torchrun = "-m", "torch.distributed.run", "--standalone", "--local-addr=127.0.0.1", "--nproc-per-node=2"
    with Command(*torchrun, "--max-restarts=1", TRAIN, *LONG, fresh=True) as process:
        wait_for(lambda: list(Path().glob("outputs/*/*/checkpoints/last.ckpt")))
        workers = Path(f"/proc/{process.pid}/task/{process.pid}/children").read_text().split()
        os.kill(int(workers[-1]), signal.SIGKILL)
        assert process.wait(200) == 0, process.log.read_text()
    (folder,) = [path.parent for path in Path().glob("outputs/*/*/summary.json")]
    assert results(folder) == results(whole)
    _, _, again = process.log.read_text().split("  graph  ")
    assert "step 0/300" not in again


def test_a_killed_worker_ends_the_run():
    with Command(TRAIN, "hydra.run.dir=run", "trainer.max_steps=100000", "trainer.devices=2") as process:
        wait_for(Path("run/metrics.csv").exists)
        os.kill(max(survivors(process)), signal.SIGKILL)
        assert process.wait(30) != 0
        wait_for(lambda: not survivors(process), 30)


@pytest.mark.long
def test_another_run_s_checkpoint_is_refused_but_its_weights_can_be_used(whole):
    checkpoint = whole / "checkpoints/last.ckpt"
    changes = {
        "agents=4": "holds 8 agents",
        "algorithm=dposg": "uses DPOSG",
        "algorithm=erm": "uses VRLM-STORM",
        "seed=1": "seed=0",
    }
    for change, named in changes.items():
        output = train("refused", *SHORT, f"ckpt_path={checkpoint}", change, code=1)
        assert named in output and "init_from=" in output and "Traceback" not in output
    train("afresh", *SHORT, f"init_from={checkpoint}", "agents=4", "algorithm.lr_primal=0")
    assert summary("afresh")["test/accuracy"] == summary(whole)["test/accuracy"]


def test_a_folder_s_earlier_run_is_kept():
    for seed in (0, 1):
        train("run", *SHORT, "trainer.devices=1", f"seed={seed}")
    assert (summary("run/previous-1")["seed"], summary("run")["seed"]) == (0, 1)


def test_wandb_gets_one_run_per_job_with_every_key_of_the_dashboard():
    os.environ.pop("WANDB_MODE", None)
    environment = {"HOME": os.getcwd(), "WANDB_API_KEY": "", "NETRC": "none", "WANDB_BASE_URL": "http://127.0.0.1:9"}
    sweep = "logger=wandb", "algorithm=vrlm_storm,dposg", "trainer.devices=2"
    assert "wandb sync" in run(TRAIN, "-m", "hydra.sweep.dir=sweep", *SHORT, *sweep, env=environment)
    (first,), (second,) = offline_runs(Path("sweep/0")), offline_runs(Path("sweep/1"))
    assert first.info.run_id != second.info.run_id and first.info.run_group == "digits_fair"
    assert (first.config["method"], second.config["method"]) == ("VRLM-STORM (mix_dual)", "DPOSG")
    assert first.config["rho"] == pytest.approx(0.8047, abs=1e-4)
    assert set(dashboard.METRIC_KEYS) <= set(first.keys) & set(second.keys)
    assert (
        first.summary["test/accuracy"]
        == summary("sweep/0")["test/accuracy"]
        == metrics("sweep/0")["test/accuracy"].iloc[-1]
    )


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        (["+experiment=mnist_dro", "data.root=absent", "data.download=false"], "train-images-idx3-ubyte"),
        (["agents=1", "trainer.devices=2"], "fewer agents"),
        (["algorithm.lr_dual=-1"], "`lr_dual` must be"),
        (["topology=file"], "`topology.path` needs a value"),
        (["trainer.max_steps=0"], "`trainer.max_steps` must be"),
        (["ckpt_path=absent.ckpt"], "absent.ckpt"),
    ],
)
def test_mistakes_get_a_message_and_no_traceback(overrides, message):
    output = train("run", *overrides, code=1)
    assert message in output and "Traceback" not in output


def test_a_version_1_run_folder_still_resumes_and_compares():
    """The fixture was written by release 0.1. Never write it again."""
    shutil.copytree(FIXTURES / "v1_run", "old")
    train("old", *SHORT, "model.hidden=2", "agents=2", "trainer.devices=1", "ckpt_path=old/checkpoints/last.ckpt")
    assert metrics("old").dropna(subset="train/loss")["step"].tolist() == [20, 40]
    assert metrics("old")["train/loss"].dropna().iloc[0] == summary(FIXTURES / "v1_run")["train/loss"]
    compare_command.main([str(FIXTURES / "v1_run"), "--output", "drawn"])
    assert "VRLM-STORM" in Path("drawn/results.md").read_text()


def test_a_resume_that_names_no_algorithm_and_no_graph_takes_the_checkpoint_s():
    train("first", *SHORT, "trainer.devices=1", "algorithm=dposg", "topology=random", "topology.seed=3")
    output = train("on", *SHORT, "trainer.devices=1", "trainer.max_steps=50", "ckpt_path=first/checkpoints/last.ckpt")
    first, resumed = summary("first"), summary("on")
    assert (resumed["method"], resumed["rho"], resumed["steps"]) == ("DPOSG", first["rho"], 50)
    assert "not the checkpoint's" not in output


def test_a_resume_on_other_images_is_refused_and_one_on_another_graph_is_recorded():
    for root, shade in (("pets", 0), ("others", 9)):
        for index in range(40):
            write_image(Path(root, "ab"[index % 2], f"{index}.png"), (index * (1 + shade)) % 256)
    common = (
        *SHORT,
        "data=image_folder",
        "data.batch_size=2",
        "trainer.devices=1",
        "ckpt_path=run/checkpoints/last.ckpt",
    )
    cache = {"XDG_CACHE_HOME": os.getcwd()}
    train("run", *common[:-1], "data.root=pets", env=cache)
    assert "other images" in train("again", *common, "data.root=others", code=1, env=cache)
    assert "topology.name=ring" in train("again", *common, "data.root=pets", "topology=star", env=cache)
    assert summary("again")["settings"]["before_resume.topology.name"] == "ring"


SLURM = {"SLURM_JOB_ID": "7", "SLURM_JOB_NAME": "job", "SLURM_NTASKS": "1", "SLURM_NODELIST": "127.0.0.1"}
SLURM |= dict.fromkeys(("SLURM_PROCID", "SLURM_LOCALID", "SLURM_NODEID"), "0")


def test_a_requeued_slurm_job_finds_its_folder_and_ends_as_the_whole_run(whole):
    Path("scontrol").write_text("#!/bin/sh\ntouch requeued\n")
    Path("scontrol").chmod(0o755)
    job, command = {**SLURM, "PATH": f"{os.getcwd()}:{os.environ['PATH']}"}, (TRAIN, *LONG, "trainer.devices=1")
    with Command(*command, env=job) as process:
        wait_for(lambda: list(Path().glob("outputs/*/*/checkpoints/last.ckpt")))
        os.kill(process.pid, signal.SIGUSR1)
        wait_for(Path("requeued").exists)
        os.kill(process.pid, signal.SIGTERM)
        assert process.wait(60) == 0
    assert "step 0/300" not in run(*command, env={**job, "SLURM_RESTART_COUNT": "1"})
    (folder,) = Path("outputs/digits_fair").iterdir()
    assert results(folder) == pytest.approx(results(whole), rel=1e-2) and summary(folder)["steps"] == 300


@pytest.mark.long
def test_a_batch_script_without_srun_starts_its_own_processes_and_any_output_encoding_will_do(whole):
    output = train("run", *LONG, "trainer.devices=2", env={**SLURM, "PYTHONIOENCODING": "cp1252"}, fresh=True)
    assert results("run") == results(whole) and output.count("Summary, metrics") == 1 and r"\u03c1" in output


@pytest.mark.parametrize("devices", [1, pytest.param(2, marks=pytest.mark.long)])
def test_ctrl_c_saves_and_prints_a_command_that_resumes(devices):
    folder, common = "my run (1)", (*LONG, f"trainer.devices={devices}", "diagnostics=false")
    with Command(TRAIN, f'hydra.run.dir="{folder}"', *common) as process:
        wait_for(Path(folder, "checkpoints/last.ckpt").exists)
        os.killpg(process.pid, signal.SIGINT)
        assert process.wait(60) == 130
    output = process.log.read_text()
    assert "Traceback" not in output and "will save and stop" in output
    train("resumed", *common, *shlex.split(output.rpartition("Resume with ")[2]))
    assert summary("resumed")["steps"] == 300 and "stationarity" not in summary("resumed")


@pytest.mark.parametrize("devices", [1, 2])
@pytest.mark.long
def test_a_long_first_step_shows_progress_and_stops_at_once(devices):
    slow = "algorithm.estimator.initial_batches=1000000", "strategy.batch_agents=false", f"trainer.devices={devices}"
    with Command(TRAIN, "hydra.run.dir=run", *slow) as process:
        wait_for(lambda: "left; gradients of" in process.log.read_text(), 60)
        os.kill(process.pid, signal.SIGTERM)
        assert process.wait(30) == 0
    output = process.log.read_text()
    assert "nothing to resume" in output and "Traceback" not in output and "checkpoint:" not in output


def test_a_job_returns_its_metric_to_a_sweeper():
    Path("recording.py").write_text(
        "import json\nfrom hydra.experimental.callback import Callback\n"
        "class Keep(Callback):\n    def on_job_end(self, config, job_return, **_):\n"
        "        json.dump(job_return.return_value, open('returned', 'w'))\n"
    )
    keep = "+hydra.callbacks.keep._target_=recording.Keep", "trainer.devices=1"
    sys.path.insert(0, os.getcwd())
    try:
        train("run", *SHORT, *keep, "data.val_size=100", "sweep_metric=val/accuracy")
    finally:
        sys.path.pop(0)
    assert json.loads(Path("returned").read_text()) == summary("run")["val/accuracy"]


def test_the_options_for_links_reach_the_run_and_its_summary():
    options = "topology=random_matching", "strategy.gossip_every_n_steps=4", "strategy.link_loss=0.25"
    output = train("thrifty", *SHORT, *options, "strategy.compression=int8", "trainer.devices=1")
    found = summary("thrifty")
    assert "int8, every 4 steps, 25% of links down" in output and 0.6 < found["rho"] < 0.9
    assert found["settings"]["strategy.compression"] == "int8" and 40 < found["count/messages"] < 10 * 8
    assert found["count/bytes"] == found["count/messages"] * 2 * (1210 + 4 * 5 + 10 + 4)
