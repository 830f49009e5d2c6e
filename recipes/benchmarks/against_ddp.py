"""A step of a pretrained model on 2 processes, over DDP's with Adam. It needs `pip install transformers`."""

import statistics
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import torch
from lightning.pytorch.strategies import DDPStrategy
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

from benchmarks import harness
from benchmarks.defaults.pretrained import ResNet18
from lightning_vrlm import AdaptiveVRLM, GossipStrategy, problems

_STEP_SIZE = 1e-5


class _NextToken(nn.Module):
    def __init__(self) -> None:
        from transformers import AutoModelForCausalLM

        super().__init__()
        self.model = AutoModelForCausalLM.from_pretrained("distilbert/distilgpt2").train()

    def forward(self, tokens: torch.Tensor) -> torch.Tensor:
        return self.model(input_ids=tokens).logits.movedim(-1, 1)


def _images() -> tuple[nn.Module, DataLoader]:
    labels = torch.arange(1024) % 10
    return ResNet18(10), DataLoader(TensorDataset(torch.randn(1024, 3, 32, 32), labels, labels % 2), 32)


def _texts() -> tuple[nn.Module, DataLoader]:
    tokens = torch.randint(50_000, (256, 65))
    return _NextToken(), DataLoader(TensorDataset(tokens[:, :-1], tokens[:, 1:], torch.arange(256) % 2), 4)


def table(repeats: int) -> Iterator[list[str]]:
    yield ["Model", "Batch on each process", "DDP's step, s", "A ready problem, over that", "An ordinary module"]
    for name, batch, make, steps in (
        ("ResNet-18", "32 images of 32 × 32", _images, 14),
        ("distilgpt2", "4 texts of 64 tokens", _texts, 6),
    ):
        times = [
            [harness.in_processes(2, _step, make, kind, steps) for kind in ("ddp", "minimax", "ordinary")]
            for _ in range(repeats)
        ]
        ratios = ([each[column] / each[0] for each in times] for column in (1, 2))
        cells = (f"{statistics.median(each):.2f} ({min(each):.2f} to {max(each):.2f})" for each in ratios)
        yield [name, batch, f"{statistics.median(each[0] for each in times):.2f}", *cells]


def _step(make: Callable[[], tuple[nn.Module, DataLoader]], kind: str, steps: int) -> float:
    torch.manual_seed(0)
    (network, loader), watch = make(), harness.Stopwatch(warm_up=2)
    module: Any = harness.AdamClassifier(network, _STEP_SIZE)
    if kind == "minimax":
        module = problems.GroupDRO(network, partial(AdaptiveVRLM, lr_primal=_STEP_SIZE), num_groups=2)
    harness.trainer(DDPStrategy() if kind == "ddp" else GossipStrategy(), 2, steps, watch).fit(module, loader)
    return watch.step
