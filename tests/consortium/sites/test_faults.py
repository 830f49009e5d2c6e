"""Sites that are lost, and that return."""

import doctest
import random
import shutil
import signal
import time
from functools import partial
from pathlib import Path
from signal import SIGCONT, SIGSTOP

import cvxpy as cp
import numpy as np
import pytest
import torch

from lightning_vrlm.consortium.sites import regrouping
from lightning_vrlm.experiments.datasets import mnist
from lightning_vrlm.experiments.datasets.loading import _read
from lightning_vrlm.tables import Encoding
from tests.support.recipe import summary, train
from tests.support.sites import NAMES, TABLES, sites, weights, write_tables
from tests.support.training import distance

HEART = ["cleveland", "hungary", "switzerland", "long_beach"]
QUIET = "trainer.enable_progress_bar=false"
FEW_ROWS = ["--allow", "few-rows"]  # where the pooled rows are the reference


def test_the_choice_of_a_save():
    assert doctest.testmod(regrouping).failed == 0
    old, last, torn, foreign = (
        regrouping.Save(*each) for each in ((1, "a", "r"), (5, "b", "r"), (6, "c", "r"), (9, "d", "s"))
    )
    assert regrouping.choose([[], []]) is None
    assert regrouping.choose([[last, torn], [last, torn], [old]]) == torn
    assert regrouping.choose([[last, torn], [last, torn], [last]]) == last
    assert regrouping.choose([[last], [last], [foreign]]) == last


@pytest.mark.long
def test_a_late_site_is_taken_in_and_a_killed_one_left_behind():
    write_tables(NAMES[:3])
    plan = [*TABLES, "trainer.max_steps=100000", "save_every_n_steps=30", "strategy.compression=int8", "model=mlp"]
    plan.append("strategy.gossip_every_n_steps=6")
    with sites(plan, NAMES[:3], apart=False, min_sites=2, timeout=5) as run:
        run.start("north", "east")
        run.wait_until(lambda: run.saved("north"))
        run.start("west")
        run.wait_until(lambda: run.saved("west"))
        run.kill("east")
        run.wait_until(lambda: len(run.stretches("west")) == 2 and run.saved("west") > run.stretches("west")[1][0])
        for name in ("north", "west"):
            run.signal(name, signal.SIGTERM)
        assert run.commands["west"].wait(30) == 0 and "Stopped. The same command" in run.log("west")
    periods = summary("out/west")["attendance"]
    assert [each["sites"] for each in periods] == [["east", "north"], ["east", "north", "west"], ["north", "west"]]
    assert [each["first_step"] - 1 for each in periods] == [0, *(each["last_step"] for each in periods[:-1])]
    y = weights("out/west")["y"]
    assert y[0] == 0 and float(y.sum()) == pytest.approx(1)


def heart_folders(real_data):
    root = real_data("heart") / "split"
    for name in HEART:
        for split in ("train", "test"):
            Path("data", name, split).mkdir(parents=True)
            shutil.copy(root / split / f"{name}.csv", Path("data", name, split))
    return [
        "+experiment=sites",
        "data.target=disease",
        "data.categorical=[cp,restecg]",
        QUIET,
        "trainer.max_steps=3000",
    ], f"data.root={root}"


def fashion_folders(real_data):
    Path("data").mkdir()
    for name in HEART:
        Path("data", name).symlink_to(real_data("fashion_mnist"))
    plan = ["+experiment=fashion_fair", "algorithm=vrlm_adaptive", QUIET, "agents=4", "trainer.val_check_interval=500"]
    return plan, f"data.root={real_data('fashion_mnist')}"


def own_cnn(real_data):
    return ["+task._target_=tests.support.own_tasks.Digits", QUIET, "trainer.max_steps=3000"], "agents=4"


@pytest.mark.slow
@pytest.mark.timeout(1500)
@pytest.mark.parametrize("folders", [heart_folders, own_cnn])
def test_every_fault_in_one_run(folders, real_data):
    plan, root = folders(real_data)
    plan.append("save_every_n_steps=50")
    cut = {"cleveland", "long_beach"}  # It is exactly half, with the first site.
    faults = {
        "killed": ({"cleveland"}, lambda: run.kill("cleveland"), lambda: run.start("cleveland")),
        "stopped": ({"hungary"}, *(partial(lambda s: run.signal("hungary", s), s) for s in (SIGSTOP, SIGCONT))),
        "cut off": ({"cleveland"}, *(partial(lambda shut: run.firewall("cleveland", shut), s) for s in (True, False))),
        "split": (set(HEART) - cut, lambda: run.split(cut, True), lambda: run.split(cut, False)),
    }

    def train_with(members, count):
        """Wait for a new stretch with these sites, and return the step from which it began."""
        run.wait_until(lambda: len(found := run.stretches("long_beach")) > count and found[-1][1] == set(members), 180)
        return run.stretches("long_beach")[-1][0]

    def progress():
        start = run.stretches("long_beach")[-1][0]
        run.wait_until(lambda: run.saved("long_beach") > start)
        return len(run.stretches("long_beach"))

    with sites(plan, HEART, dialling=["switzerland"], min_sites=2, timeout=15) as run:
        run.options += FEW_ROWS
        run.start()
        train_with(HEART, 0)
        for fault, (away, begin, end) in faults.items():
            count = progress()
            begin()
            began, before = time.monotonic(), {name: len(run.stretches(name)) for name in away}
            run.wait_until(lambda: summary("out/long_beach")["status"] == "interrupted")
            reached = summary("out/long_beach")["steps"]
            lost, seconds = reached - train_with(set(HEART) - away, count), time.monotonic() - began
            print(f"{fault}: training again after {seconds:.0f} s, {lost} steps lost")
            assert seconds < 15 + 20 and lost <= 50
            count = progress()
            assert before == {name: len(run.stretches(name)) for name in away}
            end()
            train_with(HEART, count)

        progress()
        for name in HEART:
            run.kill(name)
        saved = min(map(run.saved, HEART))
        run.start("hungary", "switzerland")
        run.wait_until(lambda: "2 of 4 sites are here, and the run needs 3" in run.log("hungary"))
        run.start("cleveland", "long_beach")
        assert train_with(HEART, 0) == saved
        found = run.finish(timeout=600)["hungary"]
    train("one", *plan, root, "trainer.devices=1", timeout=600)
    print(found["attendance"], found["test/accuracy"], "undisturbed", summary("one")["test/accuracy"])
    assert found["test/accuracy"] == pytest.approx(summary("one")["test/accuracy"], abs=0.01)
    assert [len(each["sites"]) for each in found["attendance"]] == [4, 3, 4, 3, 4, 3, 4, 2, 4]
    assert all(distance(weights(f"out/{name}"), weights("out/hungary")) == 0 for name in HEART)


@pytest.mark.slow
@pytest.mark.parametrize(("folders", "steps"), [(heart_folders, 1000), (own_cnn, 100), (fashion_folders, 20)])
def test_without_a_fault_real_data_equals_one_process(folders, steps, real_data):
    plan, root = folders(real_data)
    plan.append(f"trainer.max_steps={steps}")  # A network amplifies rounding.
    with sites(plan, HEART, dialling=["hungary"], nat=True) as run:
        run.options += FEW_ROWS
        run.start()
        run.finish()
        (call,) = (line for line in run.audit("cleveland", "connected") if line["site"] == "hungary")
    assert "10.77.0.2" in call["address"]
    train("one", *plan, root, "trainer.devices=1")
    print("largest difference", gap := distance(weights("out/hungary"), weights("one")))
    assert gap < 1e-4


@pytest.mark.slow
def test_sites_with_images_of_their_own(real_data):
    raw = _read("fashion_mnist", real_data("fashion_mnist"), None, None)
    for place, name in enumerate(NAMES[:2]):
        Path("data", name).mkdir(parents=True)
        own = [samples.take(np.flatnonzero(samples.labels // 5 == place)[:2000]) for samples in (raw.train, raw.test)]
        for file, array in zip(
            mnist.FILES, (own[0].images[:, 0], own[0].labels, own[1].images[:, 0], own[1].labels), strict=True
        ):
            header = bytes([0, 0, 8, array.ndim]) + np.array(array.shape, ">u4").tobytes()
            Path("data", name, file.removesuffix(".gz")).write_bytes(header + array.astype(np.uint8).tobytes())
    with sites(["+experiment=fashion_fair", "algorithm=vrlm_adaptive", "trainer.max_steps=400"], NAMES[:2]) as run:
        run.start()
        found = run.finish()["north"]
    assert (
        found["test/accuracy"] > 0.75 and "own/test/class_accuracy/7" not in found and "test/class_accuracy/7" in found
    )


def optimum(present, encoding):
    """The difference of the two classes' weights that solves group DRO over those sites."""
    rows = [encoding.dataset(f"data/{name}/train/{name}.csv", name).tensors for name in present]
    w, level, l2 = cp.Variable(encoding.width + 1), cp.Variable(), 0.05
    margins = [cp.multiply(2 * y.numpy() - 1, np.c_[x.numpy(), np.ones(len(x))] @ w) for x, y, _ in rows]
    losses = cp.hstack([cp.sum(cp.logistic(-margin)) / margin.size for margin in margins])
    worst = level + cp.sum_squares(cp.pos(losses - level)) / (2 * 1.0)
    cp.Problem(cp.Minimize(worst + l2 / 4 * cp.sum_squares(w))).solve("SCS", eps=1e-9)
    return w.value


@pytest.mark.slow
@pytest.mark.timeout(600)
@pytest.mark.parametrize("returns", [False, True])
def test_a_convex_problem_reaches_the_optimum_over_the_sites_present(returns, real_data):
    plan, _ = heart_folders(real_data)
    plan += [
        "data.batch_size=1000",
        "problem.l2=0.05",
        "problem.mu=1",
        "problem.weights=worst",
        "schedule.floor=0",
        "save_every_n_steps=100",
        "trainer.max_steps=3000",
    ]
    with sites(plan, HEART, min_sites=3, timeout=10) as run:
        run.options += FEW_ROWS
        run.start()
        run.wait_until(lambda: run.saved("hungary") >= 200)
        run.kill("hungary")
        run.wait_until(lambda: run.saved("cleveland") >= 500)
        if returns:
            shutil.rmtree("out/hungary")  # It has lost its disk, too.
            run.start("hungary")
        present = [name for name in HEART if returns or name != "hungary"]
        run.finish(*present)
    weight, bias = (value.diff(dim=0)[0] for name, value in weights("out/cleveland").items() if name != "y")
    gap = np.abs(np.r_[weight, bias] - optimum(present, Encoding.load("out/cleveland/encoding.json"))).max()
    print("distance from the optimum", gap)
    assert gap < 1e-4


@pytest.mark.slow
@pytest.mark.timeout(1500)
@pytest.mark.parametrize("folders", [heart_folders, own_cnn])
def test_thirty_kills_at_random_moments(folders, real_data):
    plan, _ = folders(real_data)
    plan += ["save_every_n_steps=10", "trainer.max_steps=1500", "diagnostics=false"]
    dice, torn = random.Random(0), 0
    with sites(plan, HEART, min_sites=3, timeout=8) as run:
        if folders is own_cnn:  # Its sites have under 10 rows of some digits.
            run.options += FEW_ROWS
        run.start()
        for kill in range(30):
            name = dice.choice(HEART)
            folder = Path("out", name, "checkpoints")
            if kill % 3 == 0:  # Some kills wait for the moment at which a file is being written.
                saved, deadline = run.saved(name), time.monotonic() + 60
                run.wait_until(lambda: run.saved(name) > saved)  # noqa: B023
                while not any(folder.glob(".*.partial")) and time.monotonic() < deadline:
                    pass
                run.signal(name, signal.SIGKILL)
            else:
                time.sleep(dice.uniform(0, 8))
            run.kill(name)
            torn += any(folder.glob(".*.partial"))
            time.sleep(dice.uniform(0.2, 1))
            assert all(torch.load(path, weights_only=True)["global_step"] for path in folder.glob("*.ckpt"))
            run.start(name)
        found = run.finish(timeout=600)
    print(
        torn,
        "kills left a torn file;",
        len(found["hungary"]["attendance"]),
        "periods;",
        found["hungary"]["test/accuracy"],
    )
    assert torn >= 3 and all(each["steps"] == 1500 and each["test/accuracy"] > 0.75 for each in found.values())
    assert all(len(list(Path("out", name, "checkpoints").iterdir())) == 2 for name in HEART)
    assert all(distance(weights(f"out/{name}"), weights("out/hungary")) == 0 for name in HEART)
