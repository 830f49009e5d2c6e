"""An ordinary module's agents in one process, with no Trainer."""

import pytest
import torch
from torch import nn

from lightning_vrlm import Topology
from lightning_vrlm.agents.ordinary import OrdinaryAgents
from lightning_vrlm.gossip.mixing import Gossip
from tests.support.agents import alone


class Network(nn.Sequential):
    """A class of the user's."""


@pytest.fixture
def agents():
    module = Network(nn.Linear(2, 1), nn.BatchNorm1d(1))
    module.seen, module.level, module.state = [], 1.0, {"own": 0, "common": 0}
    made = OrdinaryAgents(module, alone(3), Gossip(Topology.named("complete", 3)))
    made.optimizer = torch.optim.SGD(module.parameters(), 0.1, momentum=0.5)
    made.start([made.optimizer], tracks=True)
    yield made
    made.turns.close()


def in_turns(agents, work):
    results = {}
    results[0] = agents.in_turns(lambda: work(0), lambda row: results.update({row: work(row)}))
    return [results[row] for row in range(3)]


def diverge(agents):
    module = agents.module
    in_turns(agents, lambda row: (module.seen.append(row), module.state.update(own=row)))


def test_each_has_its_own_and_a_change_between_turns_is_for_all(agents):
    module = agents.module
    diverge(agents)
    module.level, module.state["common"], agents.optimizer.param_groups[0]["lr"] = 2.0, 5, 0.3
    module[0].bias.requires_grad_(False), module[1].running_mean.fill_(7), module[1].eval()

    def state(row):
        of_layers = module[0].bias.requires_grad, module[1].running_mean.item(), module[1].training
        return module.seen[:], dict(module.state), module.level, agents.optimizer.param_groups[0]["lr"], *of_layers

    assert in_turns(agents, state) == [([row], {"own": row, "common": 5}, 2, 0.3, False, 7, False) for row in range(3)]


def test_a_reset_is_for_all_but_a_value_made_from_the_first_s_is_refused(agents):
    diverge(agents)
    agents.module.seen.clear()
    assert in_turns(agents, lambda row: agents.module.seen[:]) == [[]] * 3
    agents.module.state["own"] += 10
    with pytest.raises(ValueError, match=r"`state\['own'\]` differs between the agents"):
        diverge(agents)


def test_forward_passes_of_the_average_leave_the_others_values_alone(agents):
    diverge(agents)
    with agents.averaged():
        agents.module.seen.append("evaluated")
    assert in_turns(agents, lambda row: agents.module.seen[:]) == [[0, "evaluated"], [1], [2]]


def test_a_hook_runs_for_each_only_if_the_result_may_differ(agents):
    module, calls = agents.module, []

    def hook(row=0):
        calls.append(row)
        module.level += sum(module.seen) + 1

    agents.once_or_for_each(hook, hook)
    diverge(agents)
    agents.once_or_for_each(hook, hook)
    assert calls == [0, 0, 1, 2] and in_turns(agents, lambda row: module.level) == [3, 4, 5]


def test_a_change_in_place_is_found_once_it_is_watched_for(agents):
    agents.watched_between_steps = False
    diverge(agents)
    agents.watch()
    agents.module.seen.clear()
    assert in_turns(agents, lambda row: agents.module.seen[:]) == [[]] * 3


def test_on_the_complete_graph_they_step_along_the_mean_gradient(agents):
    bias, optimizer, gossip = agents.module[0].bias, agents.optimizer, agents.optimizer_gossip
    start = bias.item()

    def step(row):
        optimizer.zero_grad()
        (row * bias.sum()).backward()
        gossip.track(optimizer, 0, 1, None), gossip.before_step(optimizer, 0)
        optimizer.step()
        gossip.mix(optimizer, 0, 1)
        return bias.item()

    in_turns(agents, step)
    assert in_turns(agents, step) == pytest.approx([start - 0.1 - 0.15] * 3)
