"""A convex-concave problem with unlike agents, as a MinimaxModule.

f_i(x, y) = mean over agent i's samples (a, b, c) of (a·x − c)²/2 + (b·y)(a·x), less μ‖y‖²/2.
"""

import numpy as np
import torch
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

from lightning_vrlm import MinimaxModule, PerAgent, prox

MU, WEIGHT, BATCH = 1.0, 0.1, 4
X0, Y0 = np.linspace(-1, 1, 6), np.array([0.5, 0.3, 0.2])


def samples(agent):
    random, size = np.random.default_rng(agent), 9 + 2 * agent
    a = random.normal(0.3 * agent - 0.6, 1, (size, 6))
    return a, random.normal(0.1 * agent, 0.5, (size, 3)), a[:, 0] - a[:, 1] + random.normal(0.3 * agent, 1, size)


def loaders(full=False):
    def make(agent):
        data = TensorDataset(*map(torch.tensor, samples(agent)))
        return DataLoader(data, len(data) if full else BATCH)

    return PerAgent(make)


def directed(agents=5):
    """Doubly stochastic, and neither symmetric nor circulant."""
    identity = np.eye(agents)
    return 0.5 * identity + 0.35 * np.roll(identity, 1, 1) + 0.15 * identity[[2, 0, 1, *range(3, agents)]]


class Quadratic(MinimaxModule):
    def __init__(self, make, decay=1.0):
        super().__init__()
        self.x, self.y = nn.Parameter(torch.tensor(X0)), nn.Parameter(torch.tensor(Y0))
        self.make, self.decay = make, decay

    def objective(self, batch):
        a, b, c = batch
        return ((a @ self.x - c) ** 2 / 2 + (b @ self.y) * (a @ self.x)).mean() - MU / 2 * self.y @ self.y

    def configure_optimizers(self):
        method = self.make([self.x], [self.y], primal_prox=prox.L1(WEIGHT), dual_prox=prox.Simplex())
        scheduler = torch.optim.lr_scheduler.ExponentialLR(method, self.decay)
        return [method], [{"scheduler": scheduler, "interval": "step"}]
