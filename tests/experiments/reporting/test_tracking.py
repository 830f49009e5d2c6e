import json
import multiprocessing
import subprocess
import sys
import time

import pytest
from matplotlib.figure import Figure

from lightning_vrlm.experiments.reporting import tracking
from lightning_vrlm.experiments.reporting.tracking import WandbRun, run_config
from lightning_vrlm.experiments.reporting.wandb_compat import has_credentials
from tests.experiments.reporting.wandb_files import offline_runs
from tests.experiments.reporting.wandb_server import KEY, isolated_wandb

pytestmark = pytest.mark.timeout(60)

SUMMARY = {
    "status": "running",
    "experiment": "fair",
    "method": "DPOSG",
    "partition": "iid",
    "topology": "ring",
    "rho": 0.8,
    "seed": 3,
    "settings": {"algorithm.lr_dual": 0.1},
}
CONFIG = {"seed": 3, "topology": {"name": "ring"}, "algorithm": {"lr_dual": 0.1}}
FINISHED = SUMMARY | {"status": "finished"}


@pytest.fixture(autouse=True)
def server(tmp_path):
    with isolated_wandb(tmp_path) as server:
        yield server


def start(folder, **options):
    return WandbRun(folder, SUMMARY, CONFIG, project="study", entity=None, **options)


def row(step):
    return {"step": step, "progress/epochs": step / 4, "progress/bytes": 2**40 + step, "train/loss": 1 / (step + 1)}


def short_job(folder, **options):
    run = start(folder, **options)
    run.log(row(7))
    run.finish(FINISHED, [])
    return run


def test_without_a_key_the_whole_run_is_stored_offline(tmp_path, server, capsys):
    run = start(tmp_path / "run", tags=["first"])
    figure = Figure(figsize=(1, 1))
    figure.add_subplot().plot([0, 1])
    run.log_graph(figure)
    rows = [row(step) for step in [*range(300), 299, 250]]  # Longer than one block of the file, and going back.
    for one in rows:
        run.log(one)
    per_class = {"test/class_accuracy/0": 0.9, "test/class_accuracy/1": None}
    per_class |= {"dual/class_weight/0": 0.25, "dual/class_weight/1": 0.75}
    run.finish(FINISHED | per_class, ["cat", "dog"])
    run.finish(SUMMARY, [])

    (stored,) = offline_runs(tmp_path / "run")
    info = stored.info
    assert (info.run_id, info.project, info.run_group, info.display_name) == (run.id, "study", "fair", "DPOSG, seed 3")
    assert list(info.tags) == ["first"]
    expected = {"method": "DPOSG", "topology": "ring", "rho": 0.8, "seed": 3, "topology_config": {"name": "ring"}}
    assert {key: stored.config[key] for key in expected} == expected
    assert [{key: one[key] for key in row(0)} for one in stored.history if "train/loss" in one] == rows
    assert [metric.step_metric for metric in stored.metrics if metric.glob_name == "*"] == ["step"]
    assert stored.media("graph").read_bytes().startswith(b"\x89PNG")
    table = json.loads(stored.media("classes").read_text())
    assert table["columns"] == ["class", "test accuracy", "dual weight"]
    assert table["data"] == [["cat", 0.9, 0.25], ["dog", None, 0.75]]
    assert (stored.summary["status"], stored.exit_code) == ("finished", 0)
    message = capsys.readouterr().err
    assert "no API key" in message and f"wandb sync {stored.files.parent}" in message
    assert server.requests == []


@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
def test_jobs_in_one_process_and_in_a_fork_get_a_run_each(tmp_path):
    first = start(tmp_path / "a")
    first.finish(SUMMARY | {"status": "failed", "error": "out of memory"}, ["cat"])
    worker = multiprocessing.get_context("fork").Process(target=short_job, args=(tmp_path / "b",), daemon=True)
    worker.start()
    worker.join(40)
    short_job(tmp_path / "c", run_id=first.id)

    failed, forked, resumed = (offline_runs(tmp_path / name)[0] for name in "abc")
    assert (failed.exit_code, failed.summary["error"], failed.history) == (1, "out of memory", [])
    assert (worker.exitcode, forked.exit_code, forked.history[0]["step"]) == (0, 0, 7)
    assert forked.info.run_id != first.id == resumed.info.run_id


def test_with_a_key_the_run_goes_online_and_asks_to_resume(tmp_path, server, monkeypatch):
    monkeypatch.setenv("WANDB_API_KEY", KEY)
    short_job(tmp_path, run_id="abc123")
    assert offline_runs(tmp_path) == []
    assert server.variables("RunResumeStatus")[0]["name"] == "abc123"
    assert server.variables("upsertBucket")[0]["groupName"] == "fair"
    assert [one["train/loss"] for one in server.history()] == [0.125]


def test_syncing_a_continued_offline_run_asks_to_resume(tmp_path, server, monkeypatch):
    short_job(tmp_path, run_id="abc123")
    monkeypatch.setenv("WANDB_API_KEY", KEY)
    command = [sys.executable, "-m", "wandb", "sync", offline_runs(tmp_path)[0].files.parent]
    subprocess.run(command, check=True, timeout=40, stdin=subprocess.DEVNULL, cwd=tmp_path)
    assert [one["train/loss"] for one in server.history()] == [0.125]
    assert server.variables("RunResumeStatus")[0]["name"] == "abc123"


@pytest.mark.parametrize(("ambient", "stored"), [("offline", 1), ("disabled", 0)])
def test_wandb_mode_overrules_a_key(tmp_path, server, monkeypatch, ambient, stored):
    monkeypatch.setenv("WANDB_API_KEY", KEY)
    monkeypatch.setenv("WANDB_MODE", ambient)
    short_job(tmp_path, mode="online")
    assert (len(offline_runs(tmp_path)), server.requests) == (stored, [])


@pytest.mark.parametrize(("fault", "value"), [("stalls", True), ("refuses", "upsertBucket")])
def test_a_bad_server_means_offline_in_bounded_time(tmp_path, server, monkeypatch, capsys, fault, value):
    monkeypatch.setenv("WANDB_API_KEY", KEY)
    monkeypatch.setattr(tracking, "CONNECT_SECONDS", 1)
    setattr(server, fault, value)
    began = time.monotonic()
    short_job(tmp_path)
    assert time.monotonic() - began < 25
    assert offline_runs(tmp_path)[0].history[0]["step"] == 7
    assert f"connecting to {server.url} failed" in capsys.readouterr().err


def test_a_server_that_is_down_means_offline(tmp_path, server, monkeypatch):
    monkeypatch.setenv("WANDB_API_KEY", KEY)
    monkeypatch.setattr(tracking, "CONNECT_SECONDS", 1)
    server.shutdown()
    server.server_close()
    short_job(tmp_path)
    assert offline_runs(tmp_path)[0].exit_code == 0


def test_unknown_mode_is_refused(tmp_path):
    with pytest.raises(ValueError, match="auto, online, offline, disabled"):
        start(tmp_path, mode="on")


def test_config_loses_nothing_and_variant_ignores_only_the_seed():
    config = run_config(SUMMARY, CONFIG | {"topology_config": 1})
    assert (config["topology"], config["topology_config"], config["topology_config_"]) == ("ring", 1, {"name": "ring"})
    assert "seed_config" not in config
    assert run_config(SUMMARY | {"seed": 4}, {})["variant"] == config["variant"]
    assert run_config(SUMMARY | {"settings": {"algorithm.lr_dual": 0.2}}, {})["variant"] != config["variant"]


def test_compat_finds_keys_as_wandb_does_without_a_request(tmp_path, server, monkeypatch):
    assert not has_credentials(server.url)
    (tmp_path / "netrc").write_text(f"machine 127.0.0.1:{server.server_port}\n  login user\n  password {KEY}\n")
    assert has_credentials(server.url)
    (tmp_path / "netrc").unlink()
    monkeypatch.setenv("WANDB_API_KEY", KEY)
    assert has_credentials(server.url)
    assert server.requests == []
