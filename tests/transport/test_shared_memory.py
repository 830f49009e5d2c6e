"""Large messages between two processes, on a Python that has no anonymous files."""

import os

import torch
from torch.utils.data import DataLoader, TensorDataset

from lightning_vrlm.problems import FairClassification
from tests.support.processes import on_processes
from tests.support.training import trainer


def weights(without_memfd):
    if without_memfd:
        vars(os).pop("memfd_create", None)
    torch.manual_seed(0)
    data = DataLoader(TensorDataset(torch.randn(8, 10_000), torch.arange(8) % 4), 4)
    problem = FairClassification(torch.nn.Linear(10_000, 4), num_groups=4)
    trainer(2, 2, max_steps=2).fit(problem, data)
    return problem.model.weight.detach()


def test_the_socket_gives_what_shared_memory_does():
    assert torch.equal(on_processes(2, weights, True)[0], on_processes(2, weights, False)[0])
