"""Under each option for slow links, and each pair of them, unlike agents reach the central solution."""

from functools import partial
from itertools import combinations

import pytest
import torch

from lightning_vrlm import DMHSGD, DREAM, GTSRVR, PRECISION, SPIDER, STORM, VRLM, AdaptiveVRLM, DGDMax, GossipStrategy
from lightning_vrlm.gossip.mixing import Gossip
from lightning_vrlm.gossip.options import GossipOptions
from lightning_vrlm.optim import Pair

MIXED = partial(VRLM, estimator=STORM(1), mix_dual=True)
OPTIONS = {
    "compression": ["bf16", "int8", "int4", "sign", "topk:0.2"],
    "topology": ["one_peer", "random_matching", ("path", "star"), lambda step: "path" if step % 7 else "complete"],
    "gossip_every_n_steps": [3],
    "link_loss": [0.3],
    "gossip_rounds": [2],
}
SINGLE = [{name: value} for name, values in OPTIONS.items() for value in values]
PAIRS = [one | other for one, other in combinations(SINGLE, 2) if one.keys() != other.keys()]
PAIRS.remove({"topology": "one_peer", "link_loss": 0.3})


class Game:
    """f_i = x·A_i x / 2 + x·B_i y − ‖y‖² / 2 − b_i·x − c_i·y, whose saddle point solves a linear system."""

    def __init__(self, agents, n=40, k=12):
        draw = partial(torch.randn, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
        self.a, self.coupling = draw(agents, n).abs() + 0.5, draw(agents, n, k) / n**0.5
        self.b, self.c = draw(agents, n), draw(agents, k)
        mean = self.coupling.mean(0)
        system = torch.cat([torch.cat([self.a.mean(0).diag(), mean], 1), torch.cat([mean.T, -torch.eye(k)], 1)])
        self.solution = torch.linalg.solve(system, torch.cat([self.b.mean(0), self.c.mean(0)]))

    def gradient(self, at):
        return self.large_gradient(at, 1)

    def large_gradient(self, at, batches):
        x, y = at
        on_x, on_y = (self.coupling @ y[..., None])[..., 0], (x[:, None] @ self.coupling)[:, 0]
        return Pair(self.a * x + on_x - self.b, on_y - y - self.c)

    def difference(self, at, previous, weight):
        return Pair(
            *(new - weight * old for new, old in zip(*map(self.large_gradient, (at, previous), "  "), strict=True))
        )


def reaches_the_solution(make, options, agents=4, lr=0.03, decay=1.0):
    strategy, game = GossipStrategy(agents=agents, **options), Game(agents)
    every = strategy.gossip_every_n_steps
    x, y = (torch.zeros(size, dtype=torch.float64, requires_grad=True) for size in (40, 12))
    method = make([x], [y], lr_primal=lr / every, lr_dual=0.1 / every)
    state = method.start(game, Gossip(strategy.topology, None, strategy.gossip_options))
    for _ in range(1500 * every):
        method.step()
        method.param_groups[0]["lr"] *= decay ** (1 / every)
        if (torch.cat(state.point, 1) - game.solution).abs().max() < 1e-5:
            return True
    return False


def name(options):
    return " ".join(f"{key}={getattr(value, '__name__', value)}" for key, value in options.items())


@pytest.mark.parametrize("options", SINGLE, ids=name)
def test_each_option(options):
    assert reaches_the_solution(MIXED, options)


@pytest.mark.slow
@pytest.mark.parametrize("options", PAIRS, ids=name)
def test_each_pair(options):
    assert reaches_the_solution(MIXED, options, agents=6, lr=0.02)


@pytest.mark.parametrize(
    ("make", "decay"),
    [
        (partial(DMHSGD, estimator=STORM(1)), 1),
        (partial(GTSRVR, estimator=SPIDER(1)), 1),
        (partial(PRECISION, relaxation=0.9), 1),
        (partial(DREAM, rounds=2), 1),
        (partial(MIXED, lr_lagrange=5.0), 1),
        (partial(AdaptiveVRLM, estimator=STORM(1)), 0.992),
    ],
)
def test_the_other_methods_under_all_options_at_once(make, decay):
    options = {"topology": "one_peer", "compression": "int4", "gossip_every_n_steps": 2}
    assert reaches_the_solution(make, options, lr=0.06, decay=decay)


@pytest.mark.parametrize("make", [partial(VRLM, estimator=STORM(1), lr_lagrange=1.0), partial(DGDMax, ascent_steps=2)])
def test_the_printed_multiplier_takes_compression_but_no_changing_matrix(make):
    assert reaches_the_solution(make, {"compression": "int4", "gossip_rounds": 2})
    for options in ({"topology": "one_peer"}, {"link_loss": 0.1}, {"gossip_every_n_steps": 2}):
        with pytest.raises(ValueError, match="the same W"):
            reaches_the_solution(make, options)


def test_a_multiplier_is_not_taken_for_a_pull_after_a_change_of_links():
    ring, game = GossipStrategy("ring", 4).topology, Game(4)
    x, y = (torch.zeros(size, dtype=torch.float64, requires_grad=True) for size in (40, 12))
    method = MIXED([x], [y], lr_primal=0.03, lr_dual=0.1)
    state = method.start(game, Gossip(ring))
    for _ in range(50):
        method.step()
    learnt, _ = state.multiplier.clone(), method.start(game, Gossip(ring, options=GossipOptions(every=2)))
    method.iterates.multiplier = learnt
    method.step()
    assert learnt.abs().max() > 0.1 and not method.iterates.multiplier.any()
