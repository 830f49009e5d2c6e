"""One result, whichever site is lost at whichever moment."""

import json
import random
import signal
from itertools import count
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch

from lightning_vrlm.checkpoints.layout import KEY
from lightning_vrlm.consortium.sites import ending, results
from lightning_vrlm.consortium.sites.ending import Ending
from lightning_vrlm.consortium.sites.meeting import Standing
from lightning_vrlm.consortium.sites.site_record import SiteRecord
from lightning_vrlm.experiments.runs.folder import RunFolder
from lightning_vrlm.transport.errors import PeerError, PeerLostError
from tests.support.recipe import summary
from tests.support.sites import sites, weights
from tests.support.threads import on_teams
from tests.support.training import distance


@pytest.fixture
def no_syncs(monkeypatch):
    monkeypatch.setattr("os.fsync", lambda _: None)


def meet(folders, model, fault=None):
    """These sites meet for the end. `fault` is a rank, and the number of its message with which it is lost."""
    messages = count()

    def on_send(rank, _):
        if fault and rank == fault[0] and next(messages) == fault[1]:
            raise PeerLostError("It is cut off.")

    def end(team):
        folder = folders[team.placement.rank]
        closing = Ending(folder, SiteRecord.load(folder.path), team, ("run", 10))
        if not closing.confirm_earlier({}):
            head = {"state_dict": {"w": torch.tensor(model)}, "global_step": 10, "epoch": 1, KEY: {}}
            torch.save(head | {"pytorch-lightning_version": ""}, folder.checkpoint)
            team.barrier()
            closing.confirm({"status": "finished", "model": model, "own/loss": 1.0})
        closing.acknowledge()

    found = on_teams(len(folders), end, on_send, raising=False)
    assert all(each is None or isinstance(each, PeerError) for each in found), found
    return any(found)


def new_folders(name, sites):
    for site in range(sites):
        Path(name, str(site), "checkpoints").mkdir(parents=True)
    return [RunFolder(Path(name, str(site))) for site in range(sites)]


def published(folders):
    done = [folder for folder in folders if results.summary_in(folder)]
    assert all(weights(folder.path)["w"] == results.summary_in(folder)["model"] for folder in done)
    return {results.summary_in(folder)["model"] for folder in done}


def test_a_site_that_is_lost_at_any_message_leaves_one_result(no_syncs):
    outcomes = set()
    for lost in range(3):
        for message in count():
            folders = new_folders(f"{lost}-{message}", 3)
            if not meet(folders, 1, (lost, message)):
                break
            early, others = published(folders), [each for site, each in enumerate(folders) if site != lost]
            if not published(others):  # Otherwise one of them hands its result over.
                assert not meet(others, 2)
            (final,) = published(folders)
            outcomes.add((bool(early), final))
    assert outcomes == {(False, 1), (False, 2), (True, 1)}


@pytest.mark.parametrize("seed", range(20))
def test_any_run_of_faults_among_any_majorities_leaves_one_result(seed, no_syncs):
    dice, folders = random.Random(seed), new_folders("run", 5)
    for model in range(1, 9):
        waiting = [folder for folder in folders if not results.summary_in(folder)]
        if len(waiting) >= 3:
            meet(dice.sample(waiting, 3), model, (dice.randrange(3), dice.randrange(2, 12)) if model < 8 else None)
    (model,) = published(folders)
    result = results.of(done := next(filter(results.summary_in, folders)), results.summary_in(done))
    for folder in folders:
        ending.publish(folder, result, {})
    assert published(folders) == {model} and not list(Path().rglob(ending.PROPOSAL))


@pytest.mark.parametrize(
    ("standing", "attended", "takes"),
    [
        (Standing("this", begun=True), True, True),
        (Standing("this"), True, True),
        (Standing(), False, True),
        (Standing("another", begun=True), False, False),
        (Standing("another", begun=True, takes_earlier=True), True, False),
        (Standing(), True, False),
        (Standing(takes_earlier=True), True, True),
    ],
)
def test_whose_result_a_folder_takes(standing, attended, takes):
    assert (standing.objection("this", attended) is None) == takes


NAMES = ["a", "b", "c"]
PLAN = [
    *("+experiment=sites", "data.target=ill", "trainer.max_steps=20", "save_every_n_steps=10", "problem.weights=size"),
    *("algorithm.lr_primal=0.1", "trainer.enable_progress_bar=false"),
]


def write_tables():
    """Site c has a much steeper slope, so a model shows whether its rows are behind it."""
    random = np.random.default_rng(0)
    for name, slope in zip(NAMES, (0.5, 0.5, 3), strict=True):
        x = random.normal(size=400).round(3)
        Path("data", name).mkdir(parents=True)
        pd.DataFrame({"x": x, "ill": 1 * (random.logistic(size=400) < slope * x)}).to_csv(
            f"data/{name}/t.csv", index=False
        )


def slope_at(name):
    terms = json.loads(Path("out", name, "analysis.json").read_text())["coefficients"]["terms"]
    return terms[0]["estimate"]


@pytest.mark.parametrize(
    ("stage", "behind"),
    [
        *(pytest.param(stage, "ab", marks=pytest.mark.slow) for stage in ("agreeing", "training", "refining")),
        pytest.param("analysing", "ab", marks=pytest.mark.long),
        pytest.param("proposing", "abc", marks=pytest.mark.long),
        pytest.param("publishing", "abc", marks=pytest.mark.slow),
        pytest.param("acknowledging", "abc", marks=pytest.mark.long),
    ],
)
def test_a_site_that_dies_at_any_stage_gets_the_one_model_and_the_record_is_true(stage, behind):
    write_tables()
    Path("die-c").write_text(stage)
    with sites(PLAN, NAMES, apart=False, min_sites=2, timeout=6) as run:
        run.start()
        assert run.commands["c"].wait(90) == -signal.SIGKILL
        run.wait_until(
            lambda: all(results.summary_in(RunFolder(Path("out", n))).get("status") == "finished" for n in "ab")
        )
        if stage in ("publishing", "acknowledging"):  # The others know that c may lack the result, and offer it.
            run.start("c")
            run.finish()
        else:
            run.finish("a", "b")
            run.start("a", "c")
            assert run.commands["c"].wait(60) == 0
    found = {name: summary(f"out/{name}") for name in NAMES}
    assert all(distance(weights(f"out/{name}"), weights("out/a")) == 0 for name in NAMES)
    for name in NAMES:
        assert found[name]["status"] == "finished" and found[name]["result"] == found["a"]["result"]
        assert found[name]["model_sites"] == found[name]["attendance"][-1]["sites"] == list(behind)
        assert (slope_at(name) > 0.8) == ("c" in behind) == (found[name]["absences"] is None)


@pytest.mark.long
def test_another_run_s_result_and_changed_data_are_not_taken_in_silence():
    write_tables()
    with sites(PLAN, NAMES, apart=False, min_sites=2, timeout=5) as run:
        run.start()
        first = run.finish()
        for name in "ab":  # They start a new run, and c forgets to.
            Path("out", name).rename(f"old-{name}")
        run.start()
        second = run.finish()
        assert second["a"]["run"] != second["c"]["run"] == first["c"]["run"] and second["a"]["model_sites"] == [
            "a",
            "b",
        ]
        assert "result of an earlier run" in run.log("a")

        Path("plan.yaml").write_text(Path("plan.yaml").read_text().replace("max_steps=20", "max_steps=30"))
        table = pd.read_csv("data/b/t.csv")
        table.assign(x=table.x.mask(table.index == 5, 0.123)).to_csv("data/b/t.csv", index=False)
        pd.read_csv("data/a/t.csv").replace({"ill": {0: "no", 1: "yes"}}).to_csv(
            "data/a/t.csv", sep=";", decimal=",", index=False
        )
        run.start("b")
        assert (
            run.commands["b"].wait(60) == 1
            and "--allow changed-data" in run.log("b")
            and "ckpt_path" not in run.log("b")
        )
        run.start("a")
        run.options = ["--allow", "changed-data"]
        run.start("b")
        assert {each["steps"] for each in run.finish("a", "b").values()} == {30}


@pytest.mark.long
def test_an_error_beside_the_main_thread_stops_a_waiting_site():
    write_tables()
    with sites(PLAN, NAMES[:2], apart=False, dialling=["a"]) as run:
        run.start("a")
        run.wait_until(lambda: run.audit("a", "started"))
        Path("out/a/audit.jsonl").unlink()
        Path("out/a/audit.jsonl").symlink_to("/dev/full")
        run.start("b")
        assert run.commands["a"].wait(60) == 1
    assert "No space left on device: 'out/a/audit.jsonl'" in run.log("a") and "Traceback" not in run.log("a")
