"""Exchanging, averaging and packing a bucket at a time gives what whole rows give."""

from functools import partial
from unittest import mock

import pytest
import torch
from torch import nn

from lightning_vrlm import AdaptiveVRLM, buckets, problems, prox
from lightning_vrlm.gossip.mixing import Gossip
from tests.support.processes import on_processes
from tests.support.training import Fair, Ordinary, distance, loader, trainer


class Groups(Fair):
    """One group stays with its agent, and another never moves."""

    def configure_optimizers(self):
        groups = [
            {"params": self.net[0].parameters(), "prox": prox.L1(0.01)},
            {"params": self.net[1].parameters(), "lr": 0},
            {"params": [self.net[4].weight], "shared": False},
            {"params": [self.net[4].bias]},
        ]
        return AdaptiveVRLM(groups, [self.y], dual_prox=prox.Simplex())


class Convolving(Ordinary):
    def __init__(self):
        super().__init__()
        layers = nn.Linear(5, 18), nn.Unflatten(1, (2, 3, 3)), nn.Conv2d(2, 3, 3), nn.Flatten()
        self.net, self.unused = nn.Sequential(*layers).to(memory_format=torch.channels_last), nn.Linear(2, 2)


def wide():
    torch.manual_seed(0)
    return problems.FairClassification(nn.Sequential(nn.Linear(5, 100), nn.SiLU(), nn.Linear(100, 3)), num_groups=3)


CASES = {
    "catching up": (partial(Fair, "adaptive"), 7, {}),
    "groups": (Groups, 4, {"per_site_checkpoints": False}),
    "groups in rounds": (Groups, 4, {"gossip_every_n_steps": 2}),
    "ordinary": (Convolving, 7, {}),
    "ordinary in rounds": (Convolving, 4, {"gossip_every_n_steps": 2}),
    "int4": (wide, 4, {"compression": "int4"}),
}


def outcome(name, devices, entries):
    make, agents, options = CASES[name]
    fit, module = trainer(agents, devices, gossip=options, max_steps=6), make()
    with (
        mock.patch.object(buckets, "ENTRIES", entries),
        mock.patch.object(Gossip, "_round", autospec=True, side_effect=Gossip._round) as rounds,
    ):
        fit.fit(module, loader())
        found = fit.strategy.gather_parameters() | {f"mean {key}": each for key, each in module.state_dict().items()}
    return found, fit.strategy.counters(), rounds.call_count


def compare(names, devices):
    for name in names:
        (whole, counters, rounds), (parts, counted, more) = (outcome(name, devices, each) for each in (2**20, 64))
        assert distance(whole, parts) < 1e-10 and counters == counted, name
        assert more > rounds or "compression" in CASES[name][2] or "rounds" in name


@pytest.mark.parametrize("name", CASES)
def test_in_one_process(name):
    compare([name], 1)


def test_between_processes_with_unequal_numbers_of_agents():
    on_processes(3, compare, list(CASES), 3)


def test_a_group_that_never_moves_stays_exactly_where_it_is():
    for name in ("groups", "groups in rounds"):
        assert outcome(name, 1, 64)[0]["net.1.weight"].unique().tolist() == [1]
