"""The workloads' real data, in small."""

from functools import cache
from pathlib import Path

import torch
import torch.nn.functional as F
from sklearn.datasets import load_digits

from benchmarks.defaults.workload import Rows
from lightning_vrlm.experiments import datasets


def digits(tuning: bool) -> tuple[Rows, Rows]:
    """1,100 training images, and 200 for validation or 497 for the test."""
    pixels, labels = map(torch.tensor, load_digits(return_X_y=True))
    train, val, test = torch.randperm(1797, generator=torch.Generator().manual_seed(0)).tensor_split([1100, 1300])
    images, held_out = pixels.float().view(-1, 1, 8, 8) / 16, val if tuning else test
    return (images[train], labels[train]), (images[held_out], labels[held_out])


@cache
def images(name: str, root: Path | None, tuning: bool, halved: bool = True) -> tuple[Rows, Rows]:
    """12,000 training images, and 10,000 for validation or for the test, by default at half their height and width."""
    splits = datasets.load(name, root, download=False, val_size=10_000)
    assert splits.val is not None
    train, held_out = splits.train[:12_000], (splits.val if tuning else splits.test)[:]
    side = 2 if halved else 1
    return (F.avg_pool2d(train[0], side), train[1].clone()), (F.avg_pool2d(held_out[0], side), held_out[1].clone())
