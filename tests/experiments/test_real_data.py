"""What the recipes must reach on the real data sets."""

from functools import partial

import pytest
import torch
from torch.utils.data import DataLoader

from lightning_vrlm import STORM, VRLM, find_step_sizes, problems
from lightning_vrlm.experiments import datasets, models
from tests.support.recipe import summary, train

pytestmark = [pytest.mark.slow, pytest.mark.timeout(1800)]


def result(experiment, root, *overrides):
    train("run", f"+experiment={experiment}", f"data.root={root}", *overrides, timeout=900)
    return summary("run")


def test_mnist_dro(real_data):
    found = result("mnist_dro", real_data("mnist"), "trainer.max_steps=2000", "seed=7")
    assert found["test/accuracy"] >= 0.965 and found["consensus/dual"] <= 1e-6


def test_fashion_fair(real_data):
    worst = [
        result("fashion_fair", real_data("fashion_mnist"), "trainer.max_steps=2000", f"algorithm={name}")
        for name in ("vrlm_storm", "erm")
    ]
    fair, plain = (each["test/worst_class_accuracy"] for each in worst)
    assert fair >= 0.72 and fair >= plain + 0.08


def test_cifar_fair_small(real_data):
    fair, plain = (result("cifar_fair_small", real_data("cifar10"), f"algorithm={a}") for a in ("vrlm_storm", "erm"))
    assert fair["test/accuracy"] > 0.5 and fair["test/worst_class_accuracy"] > plain["test/worst_class_accuracy"]


def test_cifar_fair_takes_a_few_steps_on_8_agents(real_data):
    # A small training set keeps the closing diagnostics, two passes of the All-CNN, within a CPU's reach.
    small = "trainer.max_steps=2", "data.val_size=49840", "data.batch_size=10", "+trainer.limit_val_batches=1"
    arguments = "+experiment=cifar_fair", f"data.root={real_data('cifar10')}", "algorithm.estimator.initial_batches=1"
    assert "cifar_fair_small" in train("run", *arguments, *small, "trainer=cpu", timeout=900)
    assert (summary("run")["steps"], summary("run")["agents"], summary("run")["status"]) == (2, 8, "finished")


@pytest.mark.parametrize(
    ("experiment", "name", "metric", "allowance"),
    [("mnist_dro_short", "mnist", "accuracy", 0.01), ("fashion_fair", "fashion_mnist", "worst_class_accuracy", 0.03)],
)
def test_the_finder_comes_close_to_the_tuned_recipe(real_data, experiment, name, metric, allowance):
    splits, dro = datasets.load(name, real_data(name), val_size=5000), "dro" in experiment
    method = partial(VRLM, lr_primal=0, lr_dual=0, estimator=STORM(0.01 if dro else 0.1, 30), mix_dual=True)
    torch.manual_seed(100)
    model = models.mlp([784], 10)
    problem = (
        problems.SparseDRO(model, method, num_samples=55_000)
        if dro
        else problems.FairClassification(model, method, num_groups=10)
    )
    problem.diagnose = False
    loaders = DataLoader(splits.train, 100, shuffle=True), DataLoader(splits.val, 500)
    found = find_step_sizes(problem, *loaders, agents=8, monitor=f"val/{metric}", mode="max")
    steps = f"algorithm.lr_primal={found.lr_primal}", f"algorithm.lr_dual={found.lr_dual * (55_000 if dro else 1)}"
    scores = [result(experiment, real_data(name), "trainer.max_steps=2000", *s)[f"test/{metric}"] for s in (steps, ())]
    print(f"{experiment}: {found}\nfound {scores[0]:.4f}, tuned {scores[1]:.4f}")
    assert scores[0] >= scores[1] - allowance
