import logging
import os
from pathlib import Path

import pytest

os.environ.update(WANDB_MODE="offline", WANDB_ERROR_REPORTING="false", GLOO_SOCKET_IFNAME="lo")
os.environ["OPENBLAS_NUM_THREADS"] = "1"  # Its idle threads spin, on the cores that the other tests need.


def pytest_collection_finish():
    """In the processes that run tests, once all is imported. The one that only hands them out needs no torch."""
    import tests.support.quick  # noqa: F401


@pytest.fixture
def real_data():
    """Maps `mnist`, `fashion_mnist` or `cifar10` to its folder under $VRLM_DATA, or skips the test."""

    def find(name):
        folder = Path(os.environ.get("VRLM_DATA", "")) / name
        if "VRLM_DATA" not in os.environ or not folder.exists():
            pytest.skip(f"needs real data: set VRLM_DATA to a folder that holds {name}/")
        return folder

    return find


@pytest.fixture(autouse=True)
def clean_slate(tmp_path, monkeypatch):
    """Each test runs seeded, on one thread, in its own folder, and leaves the environment as it was."""
    import torch

    environment = dict(os.environ)
    for name in ("lightning", "lightning.pytorch", "lightning.fabric"):
        logging.getLogger(name).setLevel(logging.INFO)  # A command that an earlier test or fixture ran has raised it.
    monkeypatch.chdir(tmp_path)
    torch.set_num_threads(1)
    torch.manual_seed(0)
    yield
    os.environ.clear()
    os.environ.update(environment)
