"""The device under test, which `VRLM_DEVICE` names: `cuda`, `mps`, or `sim` or `sim-mps` for the simulated ones."""

import os
import warnings
from collections import Counter
from contextlib import contextmanager

import pytest
import torch

NAME = os.environ["VRLM_DEVICE"]
SIMULATED, LIKE_MPS = NAME.startswith("sim"), NAME.endswith("mps")
DEVICE = "sim" if SIMULATED else NAME
if SIMULATED:
    from tests.devices import simulated

needs_strategy = pytest.mark.skipif(LIKE_MPS, reason="Lightning refuses GossipStrategy on MPS")
needs_two = pytest.mark.skipif(LIKE_MPS or (NAME == "cuda" and torch.cuda.device_count() < 2), reason="one GPU")


@contextmanager
def counting_waits():
    """Gives a Counter, which afterwards holds how often the host has waited for the device, by place."""
    waits = Counter()
    if SIMULATED:
        simulated.WAITS.clear()
        yield waits
        waits.update(simulated.WAITS)
    elif NAME == "cuda":
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            torch.cuda.set_sync_debug_mode("warn")
            try:
                yield waits
            finally:
                torch.cuda.set_sync_debug_mode("default")
        waits.update(f"{each.filename}:{each.lineno}" for each in caught if "synchronizing" in str(each.message))
    else:  # MPS does not tell.
        yield waits
