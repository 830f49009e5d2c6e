"""Every config composes, and builds what it names."""

import itertools
import re

import pytest
import torch
from torch.utils.data import TensorDataset

from lightning_vrlm import AdaptiveVRLM
from lightning_vrlm.experiments.datasets import Splits
from lightning_vrlm.experiments.runs import builders, config, launch
from lightning_vrlm.experiments.runs.tasks.images import ImageTask

TINY = TensorDataset(torch.randn(40, 1, 12, 12), torch.arange(40) % 10)
SPLITS = Splits(train=TINY, val=None, test=TINY, classes=list("0123456789"), source="noise")


def options(group):
    return sorted(path.stem for path in (config.FOLDER / group).glob("*.yaml"))


ON_IMAGES = [name for name in options("experiment") if name != "sites"]  # test_sites.py has that one.


def compose(*overrides):
    return config.resolve(config.compose(overrides), overrides)


def method(settings):
    return ImageTask(settings, SPLITS).module().configure_optimizers()["optimizer"]


@pytest.mark.parametrize(("experiment", "algorithm"), list(itertools.product(ON_IMAGES, options("algorithm"))))
def test_every_algorithm_is_set_up_for_every_experiment(experiment, algorithm):
    printable = algorithm in ("vrlm_storm", "vrlm_spider")
    for extra in [[], ["algorithm.mix_dual=false"]][: 1 + printable]:
        settings = compose(f"+experiment={experiment}", f"algorithm={algorithm}", *extra)
        built = method(settings)
        assert settings["name"] == experiment and settings["data"]["name"] != "digits"
        assert built.param_groups[0]["lr"] > 0 and (built.param_groups[1]["lr"] == 0) == (algorithm in ("erm", "adam"))
        if printable:
            assert (built.mix_dual, built.lr_lagrange is None) == (not extra, not extra)


@pytest.mark.parametrize(
    "choice",
    [
        f"{g}={o}"
        for g in ("model", "partition", "problem", "topology", "trainer", "logger")
        for o in options(g)
        if o != "by_site"
    ],
)
def test_every_option_builds(choice):
    with open("w.csv", "w") as file:
        file.write("0.5,0.5\n0.5,0.5\n")
    needed = {"topology=file": ["topology.path=w.csv"], "topology=cycle": ["topology.graphs=[ring,w.csv]"]}
    settings = compose(choice, *needed.get(choice, ()))
    agents = len(builders.topology(settings))
    assert agents == (2 if choice in needed else 8)
    assert sum(map(len, ImageTask(settings, SPLITS).shards(agents))) == 40
    assert ImageTask(settings, SPLITS).module()(TINY.tensors[0]).shape == (40, 10)


@pytest.mark.parametrize("grid", options("grid"))
def test_grids_choose_on_held_out_data(grid):
    assert compose("+experiment=mnist_dro", f"+grid={grid}")["data"]["val_size"] == 5000


@pytest.mark.parametrize(
    ("overrides", "expected"),
    [
        (["algorithm=vrlm_storm"], (0.16, 0.003)),
        (["algorithm=gt_srvr"], (0.016, 0.003)),
        (["algorithm=gt_srvr", "partition=by_label"], (0.01, 0.003)),
        (["algorithm=erm"], (0.256, 0)),
    ],
)
def test_a_trial_is_a_multiple_of_its_method_s_centre(overrides, expected):
    settings = compose("+experiment=fashion_fair", "+grid=fashion_fair", "trial.primal=2", "trial.dual=3", *overrides)
    assert (settings["algorithm"]["lr_primal"], settings["algorithm"]["lr_dual"]) == expected
    assert not any(key.startswith("trial") for key in config.decisive(settings))


@pytest.mark.parametrize(
    ("section", "overrides"),
    [
        ("Sparse DRO on MNIST", "+experiment=mnist_dro_short"),
        ("Fair classification of Fashion-MNIST", "+experiment=fashion_fair +preset=fashion_fair_best"),
    ],
)
def test_the_configs_give_the_step_sizes_of_the_published_results(section, overrides):
    page = (config.FOLDER.parent / "docs" / "paper.md").read_text(encoding="utf-8")
    table = page.split(f"### {section}\n")[1].split("\n#")[0]
    rows = re.findall(r"^\| ([A-Z-]+)(.*?) \| ([\d.]+), ([\d.]+) \|", table, re.MULTILINE)
    assert len(rows) >= 3
    for name, variant, primal, dual in rows:
        choice = [f"algorithm={name.lower().replace('-', '_')}", *["algorithm.mix_dual=false"] * ("printed" in variant)]
        found = compose(*overrides.split(), *choice)["algorithm"]
        assert (found["lr_primal"], found["lr_dual"]) == (float(primal), float(dual)), name + variant


def test_the_paper_s_sizes_and_settings():
    for name, steps, parameters in (
        ("mnist_dro", 50_000, None),
        ("fashion_dro", 50_000, None),
        ("cifar_fair", 20_000, 1),
    ):
        settings = compose(f"+experiment={name}")
        assert (settings["trainer"]["max_steps"], settings["data"]["batch_size"]) == (steps, 100)
        assert settings["model"]["_target_"].endswith("all_cnn" if parameters else "mlp")
    settings = compose("+experiment=cifar_fair", "+preset=paper_fair", "paper.lr_dual=0.3")
    built = method(settings)
    assert (built.mix_dual, built.lr_lagrange, [g["lr"] for g in built.param_groups]) == (False, 0.1, [0.03, 0.3])
    assert builders.Decay(**settings["schedule"])(19_000) == 1
    assert (
        method(compose("+experiment=mnist_dro", "+preset=paper_dro", "algorithm=dposg")).param_groups[1]["lr"] == 1e-4
    )


@pytest.mark.parametrize("experiment", options("experiment"))
def test_the_adaptive_method_has_the_library_s_defaults_on_every_experiment(experiment):
    settings = compose(f"+experiment={experiment}", "algorithm=vrlm_adaptive", "model=mlp")
    built = method(settings)
    plain = AdaptiveVRLM(*(group["params"] for group in built.param_groups), dual_prox=built.param_groups[1]["prox"])
    assert built.estimator == plain.estimator
    for group, default in zip(built.param_groups, plain.param_groups, strict=True):
        assert all(group[key] == default[key] for key in default.keys() - {"params", "prox"})
    assert settings["schedule"] | {"horizon": 0} == {"horizon": 0, "anneal": 1, "floor": 0.01, "half_life": None}


def test_a_setting_at_its_neutral_value_does_not_set_runs_apart():
    assert "algorithm.momentum" not in config.decisive(compose("algorithm=vrlm_storm"))
    assert config.decisive(compose("algorithm=vrlm_storm", "algorithm.momentum=0.9"))["algorithm.momentum"] == 0.9


def test_the_dro_dual_step_is_relative_to_n():
    for algorithm, key in (("vrlm_storm", "lr"), ("vrlm_adaptive", "lr_dual")):
        built = method(compose("problem=dro", f"algorithm={algorithm}", "algorithm.lr_dual=0.004"))
        assert built.param_groups[1][key] == 0.004 / 40


def test_only_the_paper_s_experiments_and_presets_default_to_its_method():
    for overrides in ([], ["+experiment=sites"], ["data=mnist", "problem=dro"]):
        assert compose(*overrides)["algorithm"]["name"] == "vrlm_adaptive"
    for overrides in (["+preset=paper_fair"], ["+grid=paper_dro"], *([f"+experiment={name}"] for name in ON_IMAGES)):
        assert compose(*overrides)["algorithm"]["name"] == "vrlm_storm"
    assert [builders.topology(compose(f"agents={agents}")).name for agents in (8, 9)] == ["ring", "exponential"]


def test_the_schedule():
    schedule = builders.Decay(horizon=100, anneal=0.5, floor=0.1, half_life=50)
    assert [schedule(step) for step in (0, 50, 75, 100, 150)] == pytest.approx([1, 1 / 2, 0.55 / 2.5, 0.1 / 3, 0.1 / 4])


@pytest.mark.parametrize(("cores", "gpus", "expected"), [(2, 0, ("cpu", 2)), (64, 0, ("cpu", 8)), (64, 4, ("cuda", 4))])
def test_the_processes_fit_the_machine(monkeypatch, cores, gpus, expected):
    monkeypatch.setattr(launch, "cpu_count", lambda: cores)
    monkeypatch.setattr(torch.cuda, "device_count", lambda: gpus)
    trainer = compose()["trainer"]
    launch.fit_machine(trainer, agents=8)
    assert (trainer["accelerator"], trainer["devices"]) == expected


@pytest.mark.parametrize("name", sorted(file.stem for file in (config.FOLDER / "algorithm").glob("*.yaml")))
def test_the_seeds_of_any_algorithm_are_averaged(name):
    assert config.decisive(compose(f"algorithm={name}", "seed=1")) == config.decisive(compose(f"algorithm={name}"))
