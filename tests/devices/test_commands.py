"""The recipe that is meant for GPUs, and a consortium in which only one site has one."""

from pathlib import Path

import pytest

from tests.devices.support import DEVICE, needs_strategy
from tests.experiments.datasets.files import cifar_files, write_files
from tests.support.processes import Command, run
from tests.support.recipe import summary, train
from tests.support.sites import TABLES, sites, weights, write_tables
from tests.support.training import distance

pytestmark = needs_strategy


@pytest.mark.parametrize("precision", ["32-true", "bf16-mixed"])
def test_cifar_fair_trains_validates_saves_and_resumes(precision):
    write_files(Path("data/cifar10"), cifar_files()[0])
    recipe = "-m", "tests.devices.commands", "train", "+experiment=cifar_fair", "data.root=data", "data.val_size=4"
    options = (
        f"trainer.accelerator={DEVICE}",
        "trainer.devices=1",
        f"trainer.precision={precision}",
        "data.batch_size=2",
    )
    run(*recipe, *options, "hydra.run.dir=first", "trainer.max_steps=2", "trainer.val_check_interval=1")
    run(*recipe, *options, "hydra.run.dir=second", "trainer.max_steps=3", "ckpt_path=first/checkpoints/last.ckpt")
    assert [(summary(each)["steps"], summary(each)["status"]) for each in ("first", "second")] == [
        (2, "finished"),
        (3, "finished"),
    ]
    assert 0 < summary("second")["val/loss"] < 10 and distance(weights("first"), weights("second")) > 0


@pytest.mark.parametrize("links", [[], ["strategy.compression=sign", "strategy.gossip_every_n_steps=2"]])
def test_sites_with_and_without_a_device_train_together(links):
    names = ["north", "east", "west"]
    write_tables(names)
    plan = [*TABLES, "trainer.max_steps=30", "trainer.val_check_interval=10", "trainer.precision=quickest", *links]
    with sites(plan, names, apart=False) as consortium:
        consortium.options = ["--allow", "few-rows"]  # so that the sites train on the same rows as one machine
        consortium.start("north", "west")
        own = "east", "--data", "data/east", "--out", "out/east", "--key", "east.key", *consortium.options
        with Command("-m", "tests.devices.commands", "site", "plan.yaml", *own) as east:
            consortium.commands["east"] = east
            consortium.finish()
            assert f"{DEVICE} process" in consortium.log("east")
    train("alone", *plan, "data.root=data/all", "trainer.accelerator=cpu", "trainer.precision=32-true")
    assert distance(weights("out/east"), weights("out/north")) == 0
    assert distance(weights("out/east"), weights("alone")) < 0.02
