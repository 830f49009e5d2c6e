"""Every method and both kinds of module take the steps, and write the checkpoints, that are on record."""

from functools import partial
from pathlib import Path

import pytest
import torch
from lightning.pytorch.callbacks import ModelCheckpoint
from torch import nn

from lightning_vrlm import problems
from tests.support.processes import on_processes
from tests.support.training import FOR_ONE_AGENT, METHODS, Fair, Ordinary, Trace, loader, trainer

# A later record stands in for an earlier one's run of the same name.
RECORDS = [Path(__file__).parent / "fixtures" / f"trajectories{suffix}.pt" for suffix in ("", "_2", "_3", "_4")]


def perceptron():
    torch.manual_seed(0)
    net = nn.Sequential(nn.Linear(5, 4), nn.Tanh(), nn.Linear(4, 3))
    return problems.SparseDRO(net, partial(METHODS["vrlm_spider"], lr_primal=0.05, lr_dual=1e-4), num_samples=110)


CASES = {
    **{name: (partial(Fair, name, "step"), 3, 1) for name in METHODS},
    **{name: (partial(Fair, name, "step"), 1, 1) for name in FOR_ONE_AGENT},
    "perceptron": (perceptron, 3, 1),
    "ordinary": (partial(Ordinary, "step"), 3, 3),
    "tracked": (partial(Ordinary, "step"), 3, 3),
}


def observe(name):
    """The last agent's parameters after each step, and its entry in the last checkpoint."""
    make, agents, devices = CASES[name]
    trace, saving = Trace(), ModelCheckpoint(name, "end", every_n_train_steps=7)
    fit = trainer(
        agents,
        devices,
        "path",
        {"track_gradients": name != "ordinary", "pool_batch_norm": False},
        max_steps=7,
        callbacks=[trace, saving],
    )
    fit.fit(make(), loader())
    saved = torch.load(f"{name}/end.ckpt", weights_only=True)["gossip"]
    steps = torch.stack([torch.cat([rows[-1].flatten() for rows in step.values()]) for step in trace.steps])
    return dict(flatten({"steps": steps, **saved, "agents": saved["agents"][agents - 1]}))


def flatten(tree, prefix=""):
    for key, value in tree.items() if isinstance(tree, dict) else enumerate(tree):
        if isinstance(value, dict | list):
            yield from flatten(value, f"{prefix}{key}.")
        else:
            yield f"{prefix}{key}", value.tolist() if isinstance(value, torch.Tensor) else value


def with_corrections(record):
    """The adaptive method's record has the trackers and gradients whole, of which it now keeps the difference."""
    record, state = dict(record), "agents.state."
    for side, tracker in (("x", "tracker"), ("y", "tracker_y")):
        tracked, own = record.pop(state + tracker), record.pop(f"{state}estimate_{side}")
        record[f"{state}correction_{side}"] = [v - g for v, g in zip(tracked, own, strict=True)]
        del record[f"{state}previous_{side}"]
    return record


@pytest.mark.parametrize("name", CASES)
def test_the_run_equals_its_record(name):
    found = on_processes(CASES[name][2], observe, name)[0]
    records = {case: run for path in RECORDS for case, run in torch.load(path, weights_only=True).items()}
    for key, value in (with_corrections(records[name]) if name == "adaptive" else records[name]).items():
        if isinstance(value, list | float):
            pair = (torch.tensor(each, dtype=torch.float64) for each in (found[key], value))
            torch.testing.assert_close(*pair, rtol=1e-7, atol=1e-9, msg=key)
        else:
            assert found[key] == value, key
