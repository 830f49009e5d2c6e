"""The usual baselines, against their equations in NumPy and against the saddle point that cvxpy finds."""

from functools import partial

import numpy as np
import pytest
import torch

from lightning_vrlm import SCAFFOLD, AltGDAm, Extragradient, LocalSGDA, MinimaxPPA
from tests.optim.test_convergence import saddle
from tests.support.equations import gradients, shrink, simplex
from tests.support.quadratic import X0, Y0, Quadratic, directed, loaders
from tests.support.training import METHODS, Fair, Trace, loader, trainer

EX, EY, STEPS = 0.05, 0.1, 25
SIGNS = np.r_[[-EX] * 6, [EY] * 3]


def iterates(method, topology, agents=5, steps=STEPS, full=False, rates=(EX, EY), **links):
    module, trace = Quadratic(partial(method, lr_primal=rates[0], lr_dual=rates[1])), Trace()
    trainer(agents, 1, topology, links, max_steps=steps, callbacks=[trace]).fit(module, loaders(full))
    return np.array([torch.cat([each["x"], each["y"]], 1).numpy() for each in trace.steps])


def prox(Z):
    return np.c_[shrink(Z[:, :6], EX), simplex(Z[:, 6:])]


def G(Z, step):
    return gradients(Z[:, :6], Z[:, 6:], range(step, step + 1))


def start(agents):
    return np.tile(np.r_[X0, Y0], (agents, 1))


def local_sgda(W, K, proximal):
    Z = start(len(W))
    for step in range(STEPS):
        anchor = Z if step % K == 0 else anchor  # noqa: F821
        Z = prox(Z + SIGNS * G(Z, step) - np.abs(SIGNS) * proximal * (Z - anchor))
        yield (Z := W @ Z if step % K == K - 1 else Z)


def scaffold_with_a_server(agents, K):
    """Algorithm 1 of Karimireddy et al., with each agent's mean gradient as its next control variate."""
    Z, own, server, seen = start(agents), 0, 0, []
    for step in range(STEPS):
        seen.append(G(Z, step))
        Z = prox(Z + SIGNS * (seen[-1] - own + server))
        if step % K == K - 1:
            new = np.mean(seen[-K:], 0)
            Z, own, server = np.tile(Z.mean(0), (agents, 1)), new, server + (new - own).mean(0)
        yield Z


def extragradient(W):
    """With the tracker itself: V⁺ = W V + G(Z⁺) − G(Z)."""
    Z, mixed, last = start(len(W)), 0, 0
    for step in range(STEPS):
        here = G(Z, step)
        V = mixed + here - last
        ahead = V + G(prox(Z + SIGNS * V), step) - here
        Z, mixed, last = prox(W @ Z + SIGNS * ahead), W @ V, here
        yield Z


def alt_gdam(beta=0.25, gamma=0.5):
    Z = before = start(1)
    for step in range(STEPS):
        (x, y), (x_move, y_move) = np.hsplit(Z, [6]), np.hsplit(Z - before, [6])
        x = shrink(x + beta * x_move - EX * G(Z, step)[:, :6], EX)
        y = y + gamma * y_move
        before, Z = Z, np.c_[x, simplex(y + EY * G(np.c_[x, y], step)[:, 6:])]
        yield Z


def minimax_ppa(kappa=0.1, theta=0.5):
    (x, y), steps = np.hsplit(start(1), [6]), iter(range(10**6))
    while True:
        centre, ahead_y = x, y
        for _ in range(4):
            ahead_x = x
            for _ in range(4):
                slope = G(np.c_[ahead_x, ahead_y], next(steps))[:, :6] + kappa * (ahead_x - centre)
                x, ahead_x = (new := shrink(ahead_x - EX * slope, EX)), new + theta * (new - x)
                yield np.c_[x, y]
            new = simplex(ahead_y + EY * G(np.c_[x, ahead_y], next(steps))[:, 6:])
            y, ahead_y = new, new + theta * (new - y)
            yield np.c_[x, y]


CASES = {
    "Local SGDA": (LocalSGDA, directed(), 3, partial(local_sgda, directed(), 3, 0)),
    "FedProx": (partial(LocalSGDA, proximal=2.0), directed(), 4, partial(local_sgda, directed(), 4, 2.0)),
    "GDA": (LocalSGDA, np.eye(1), 1, partial(local_sgda, np.eye(1), 1, 0)),
    "SCAFFOLD": (SCAFFOLD, np.full((5, 5), 0.2), 4, partial(scaffold_with_a_server, 5, 4)),
    "Extragradient": (Extragradient, directed(), 1, partial(extragradient, directed())),
    "AltGDAm": (AltGDAm, np.eye(1), 1, alt_gdam),
    "Minimax-PPA": (MinimaxPPA, np.eye(1), 1, minimax_ppa),
}


@pytest.mark.parametrize("case", CASES)
def test_every_agent_follows_the_equations(case):
    method, W, K, equations = CASES[case]
    expected = [Z for Z, _ in zip(equations(), range(STEPS), strict=False)]
    assert np.abs(iterates(method, W, len(W), gossip_every_n_steps=K) - expected).max() < 1e-10


@pytest.mark.parametrize(
    ("method", "agents", "every"),
    [(SCAFFOLD, 5, 1), (SCAFFOLD, 5, 4), (Extragradient, 5, 1), (AltGDAm, 1, 1), (MinimaxPPA, 1, 1), (LocalSGDA, 1, 1)],
)
def test_they_reach_the_saddle_point(method, agents, every):
    rates = (0.04, 0.1) if agents > 1 else (0.2, 0.3)  # One agent's nine samples make a flat valley.
    found = iterates(method, "ring", agents, 700, full=True, rates=rates, gossip_every_n_steps=every)[-1]
    assert np.abs(found - saddle(agents)).max() < 1e-4


def test_local_sgda_drifts_on_unlike_agents():
    end = iterates(LocalSGDA, "complete", 5, 700, full=True, rates=(0.04, 0.1), gossip_every_n_steps=4)[-1]
    assert np.abs(end - saddle(5)).max() > 1e-3


@pytest.mark.parametrize("name", [name for name in METHODS if name != "d_gdmax"])
def test_a_round_means_the_same_for_every_method(name):
    """Each of its steps takes the loader's next batch, and only the last one sends."""

    class Sent(Trace):
        def on_train_batch_end(self, trainer, *args):
            self.steps.append(trainer.strategy.counters()["messages"])

    module = Fair("vrlm_spider" if name == "vrlm_storm" else name)
    trainer(4, gossip={"gossip_every_n_steps": 3}, max_steps=9, callbacks=[sent := Sent()]).fit(module, loader())
    assert (np.diff([0, *sent.steps]) > 0).tolist() == [False, False, True] * 3
