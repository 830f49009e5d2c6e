"""Private training: its step against Opacus's, and what it reaches on MNIST and on the heart data."""

import json
import statistics
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from itertools import chain, repeat
from pathlib import Path
from typing import Any

import lightning as L
import torch
import torch.nn.functional as F
from torch import nn
from torch.utils.data import DataLoader

from benchmarks import harness
from lightning_vrlm import GossipStrategy, Privacy
from lightning_vrlm.experiments import datasets

NOISE, CLIP, BATCH, STEPS, LR = 1.3, 1.5, 240, 3750, 0.25  # those of Opacus's MNIST example
HEART_SCHEMA = Path(__file__).parents[1] / "examples" / "heart_schema.yaml"


def network() -> nn.Module:
    """The layers of Opacus's MNIST example."""
    first = nn.Conv2d(1, 16, 8, 2, padding=3), nn.ReLU(), nn.MaxPool2d(2, 1)
    second = nn.Conv2d(16, 32, 4, 2), nn.ReLU(), nn.MaxPool2d(2, 1)
    return nn.Sequential(*first, *second, nn.Flatten(), nn.Linear(512, 32), nn.ReLU(), nn.Linear(32, 10))


class _Plain(harness.Classifier):
    def configure_optimizers(self) -> torch.optim.Optimizer:
        return torch.optim.SGD(self.parameters(), self.lr)


def table(data_root: str | None) -> Iterator[list[str]]:
    root = Path(data_root or ".")
    yield ["Case", "ε", "Measured"]
    ours, theirs = harness.in_processes(1, _step_times)
    yield ["A step of Opacus's MNIST network, over Opacus's", "", f"{ours / theirs:.2f}"]
    heart = "+experiment=sites", f"data.root={root / 'heart/split'}", "data.target=disease"
    fashion = "+experiment=fashion_fair", f"data.root={root / 'fashion_mnist'}", "privacy.delta=1e-5"
    for noise, trust in (("own noise", "privacy.colluders=null"), ("shared noise", "privacy.colluders=1")):
        options = *heart, f"data.schema={HEART_SCHEMA}", "privacy.delta=1e-4", trust
        runs = [_recipe(*options, f"seed={seed}") for seed in range(10)]
        yield [f"Heart disease at four hospitals, {noise}, 10 runs", "1", _accuracies(runs)]
        for name, algorithm in (("for the worst class", "vrlm_adaptive"), ("for the mean loss", "adam")):
            runs = [_recipe(*fashion, f"algorithm={algorithm}", trust, f"seed={seed}", epsilon=3) for seed in range(2)]
            found = f"{_accuracies(runs)}; worst class {_accuracies(runs, 'test/worst_class_accuracy')}"
            yield [f"Fashion-MNIST on 8 agents {name}, {noise}, 2 runs", "3", found]
    for name, agents, colluders in (("1 agent", 1, None), ("8, own noise", 8, None), ("8, shared noise", 8, 1)):
        accuracy, epsilon = harness.in_processes(1, mnist, root, agents, colluders)
        yield [f"MNIST with Opacus's network and noise, on {name}", f"{epsilon:.2f}", f"{accuracy:.1%}"]


def _recipe(*options: str, epsilon: float = 1) -> dict[str, Any]:
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, "-m", "lightning_vrlm.commands.train", *options, f"privacy.epsilon={epsilon}"]
        subprocess.run([*command, f"hydra.run.dir={folder}"], check=True, capture_output=True)
        return json.loads(Path(folder, "summary.json").read_text(encoding="utf-8"))


def _accuracies(runs: list[dict[str, Any]], key: str = "test/accuracy") -> str:
    values = [100 * run[key] for run in runs]
    return f"{statistics.mean(values):.1f}% ({min(values):.1f} to {max(values):.1f})"


def _strategy(agents: int, folder: str, colluders: int | None = None) -> GossipStrategy:
    privacy = Privacy(3, 1e-5, CLIP, noise_multiplier=NOISE, public_sizes=True, colluders=colluders, ledger=folder)
    return GossipStrategy(agents=agents, privacy=privacy)


def mnist(root: Path, agents: int, colluders: int | None) -> tuple[float, float]:
    """The test accuracy, and ε. The agents share the batch."""
    L.seed_everything(0, verbose=False)
    splits, net = datasets.load("mnist", root / "mnist"), network()
    with tempfile.TemporaryDirectory() as folder:
        strategy = _strategy(agents, folder, colluders)
        harness.trainer(strategy, 1, STEPS).fit(_Plain(net, LR), DataLoader(splits.train, BATCH // agents))
    inputs, labels = splits.test.tensors
    with torch.no_grad():
        return float((net(inputs).argmax(1) == labels).float().mean()), strategy.privacy_spent()["epsilon"]


def _step_times() -> tuple[float, float]:
    """Each includes drawing its batch."""
    from opacus import PrivacyEngine

    pixels, labels = harness.noise(60_000).tensors
    rows, net = torch.utils.data.TensorDataset(pixels.view(-1, 1, 28, 28), labels), network()
    model, sgd, loader = PrivacyEngine().make_private(
        module=net,
        optimizer=torch.optim.SGD(net.parameters(), LR),
        data_loader=DataLoader(rows, BATCH),
        noise_multiplier=NOISE,
        max_grad_norm=CLIP,
    )
    batches = chain.from_iterable(repeat(loader))

    def step() -> None:
        inputs, targets = next(batches)
        sgd.zero_grad()
        F.cross_entropy(model(inputs), targets).backward()
        sgd.step()

    watch = harness.Stopwatch(step)
    with tempfile.TemporaryDirectory() as folder:
        harness.trainer(_strategy(1, folder), 1, 140, watch).fit(_Plain(network(), LR), DataLoader(rows, BATCH))
    return watch.step, watch.floor
