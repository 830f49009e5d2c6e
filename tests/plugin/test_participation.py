"""Partial participation: who takes part, what the others cost, and where the methods end."""

from collections import Counter
from functools import partial

import numpy as np
import pytest
import torch
from lightning.pytorch.callbacks import ModelCheckpoint
from torch.utils.data import DataLoader, WeightedRandomSampler

from lightning_vrlm import (
    DMHSGD,
    SCAFFOLD,
    STORM,
    VRLM,
    AdaptiveVRLM,
    Extragradient,
    GossipStrategy,
    LocalSGDA,
    PerAgent,
    Privacy,
    Topology,
    problems,
)
from tests.optim.test_convergence import saddle
from tests.support.equations import gradients, shrink, simplex
from tests.support.processes import on_processes
from tests.support.quadratic import X0, Y0, Quadratic, loaders
from tests.support.training import METHODS, Fair, Ordinary, blobs, distance, loader, trainer


class Noted(Quadratic):
    def __init__(self, *given):
        super().__init__(*given)
        self.present = []

    def objective(self, batch):
        self.present.append((self.global_step, self.agent))
        return super().objective(batch)


def test_local_sgda_on_the_complete_graph_is_federated_averaging_of_a_seeded_share():
    module, links = (
        Noted(partial(LocalSGDA, lr_primal=0.05, lr_dual=0.1)),
        {"participation": 0.25, "gossip_every_n_steps": 2},
    )
    (run := trainer(12, 1, "complete", links, max_steps=16)).fit(module, loaders(full=True))
    rounds = [[agent for step, agent in module.present if step == 2 * number] for number in range(8)]
    assert len(module.present) == 16 * 3 and set(Counter(agent for _, agent in module.present).values()) == {4}
    assert rounds[:4] != rounds[4:] and all(len(set(agents)) == 3 for agents in rounds)
    server = np.r_[X0, Y0]
    for agents in rounds:
        Z = np.tile(server, (12, 1))
        for _ in range(2):
            slopes = gradients(Z[:, :6], Z[:, 6:], None)
            Z = np.c_[shrink(Z[:, :6] - 0.05 * slopes[:, :6], 0.05), simplex(Z[:, 6:] + 0.1 * slopes[:, 6:])]
        server = Z[agents].mean(0)
    np.testing.assert_allclose(torch.cat([module.x, module.y]).detach(), server, atol=1e-12)
    assert run.strategy.counters()["bytes"] == 8 * (3 * 2 + 3) * 9 * 8  # The seats' gossip, and handing each over


TRACKED = {
    "SCAFFOLD": (partial(SCAFFOLD, lr_primal=0.02, lr_dual=0.05), 2),
    "Extragradient": (partial(Extragradient, lr_primal=0.02, lr_dual=0.05), 1),
    "VRLM": (partial(VRLM, lr_primal=0.02, lr_dual=0.05, estimator=STORM(0.5), mix_dual=True), 1),
    "DM-HSGD": (partial(DMHSGD, lr_primal=0.02, lr_dual=0.05, estimator=STORM(1)), 1),
}


@pytest.mark.parametrize("name", TRACKED)
def test_tracked_methods_reach_the_solution_of_all_agents(name):
    """Seven agents do not divide evenly among three seats."""
    module, every = Quadratic(TRACKED[name][0]), TRACKED[name][1]
    trainer(7, 1, "ring", {"participation": 0.4, "gossip_every_n_steps": every}, max_steps=900).fit(
        module, loaders(True)
    )
    assert np.abs(torch.cat([module.x, module.y]).detach().numpy() - saddle(7)).max() < 1e-4


@pytest.mark.long
def test_so_does_the_adaptive_one_with_no_step_sizes():
    module = Quadratic(AdaptiveVRLM, 0.997)
    trainer(8, 1, "ring", {"participation": 0.5}, max_steps=1500).fit(module, loaders(True))
    assert np.abs(torch.cat([module.x, module.y]).detach().numpy() - saddle(8)).max() < 5e-3


def trained(kind, devices=1, stop=None, resume=None, **links):
    torch.manual_seed(0)
    module, links = Ordinary() if kind == "ordinary" else Fair(kind), {"participation": 0.5, **links}
    saving = [ModelCheckpoint("saved", "{step}", every_n_train_steps=stop, save_top_k=-1)] if stop else []
    trainer(8, devices, "ring", links, max_steps=22, callbacks=saving).fit(module, loader(), ckpt_path=resume)
    return module.state_dict()


@pytest.mark.parametrize("kind", [*(name for name in METHODS if name not in ("dsgda", "gt_da")), "ordinary"])
def test_a_resume_within_a_round_is_exact(kind):
    links = {} if kind in ("vrlm_storm", "d_gdmax") else {"gossip_every_n_steps": 3}
    assert distance(trained(kind, stop=7, **links), trained(kind, resume="saved/step=7.ckpt", **links)) < 1e-12


def on_a_layout(devices):
    return [trained(kind, devices) for kind in ("gt_srvr", "ordinary")]


def test_the_layout_changes_nothing():
    for one, two in zip(on_a_layout(1), on_processes(2, on_a_layout, 2)[0], strict=True):
        assert distance(one, two) < 1e-9


@pytest.mark.parametrize("batched", [False, True])
def test_a_problem_knows_all_agents_and_whose_batch_it_has(batched):
    own = PerAgent(lambda agent: DataLoader(blobs(12 + 3 * agent, agent), 12))
    method = partial(SCAFFOLD, lr_primal=0.1, lr_dual=0.05)
    problem = problems.GroupDRO(torch.nn.Linear(5, 3), method, num_groups=16, group="agent")
    (run := trainer(16, 1, None, {"participation": 0.5, "batch_agents": batched}, max_steps=6)).fit(problem, own, own)
    assert problem.shard_sizes == [12 + 3 * agent for agent in range(16)] and len(run.strategy.topology) == 8
    assert (problem.y[8:] != problem.y[8]).any() and run.strategy.describe_gradients().startswith("batched") == batched
    assert sum(key.startswith("val/group_loss/") for key in run.validate(problem, own, verbose=False)[0]) == 16


def test_what_it_cannot_do_is_refused():
    for options, message in (
        ({"agents": 8, "participation": 1.5}, "at most 1"),
        ({"participation": 0.5}, "give their number"),
        ({"agents": 8, "participation": 0.5, "topology": Topology.named("ring", 8)}, "the 4 agents that take part"),
        ({"agents": 8, "participation": 0.5, "privacy": Privacy(1, 1e-5)}, "every agent takes every step"),
    ):
        with pytest.raises(ValueError, match=message):
            GossipStrategy(**options)
    sampled = PerAgent(lambda agent: DataLoader(blobs(), 4, sampler=WeightedRandomSampler([1] * 110, 40)))
    for module, data, agents, message in (
        (Fair("dsgda"), loader(), 8, "cannot take over"),
        (Fair("dposg"), sampled, 8, "cannot be set aside"),
        (Ordinary(), loader(), 7, "equally often"),
    ):
        with pytest.raises(ValueError, match=message):
            trainer(agents, gossip={"participation": 0.5}, max_steps=2).fit(module, data)
