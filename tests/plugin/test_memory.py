"""An agent's peak memory stays within what the manual gives, with validation and saving."""

import sys

import pytest

from tests.support.processes import ROOT, run

pytestmark = [pytest.mark.long, pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")]


def measured(call):
    """In a fresh interpreter, whose allocator has no free memory left over."""
    script = f"from benchmarks.peak_memory import *; print('\\n', {call})"
    return float(run("-c", script, fresh=True, env={"PYTHONPATH": f"{ROOT / 'recipes'}:{ROOT}"}).split()[-1])


@pytest.mark.parametrize(
    ("call", "most"),
    [
        ("copies(1, 1, steps=4)", 6),
        ("copies(4, 1, steps=4)", 6.5),
        ("copies(4, 1, steps=8, **SLOW_LINKS)", 14),
        ("copies(3, 3, steps=4, per_site_checkpoints=True)", 8.5),  # The formula gives 7.5.
    ],
)
def test_a_minimax_module(call, most):
    assert 4 < measured(call) < most


def test_an_ordinary_module_beside_ddp():
    assert measured("copies(4, 4, True, 4, per_site_checkpoints=True) - ddp_copies(4, 4)") < 3
