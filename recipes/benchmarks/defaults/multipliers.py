"""Workloads whose dual is a network's multiplier, or a weight that may only grow."""

from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from benchmarks.defaults import central, data
from benchmarks.defaults.games import Game, Vector
from benchmarks.defaults.workload import Metric, Rows, Scores, Workload
from lightning_vrlm import prox
from lightning_vrlm.experiments import models


class NeymanPearson(Workload):
    """A network finds Fashion-MNIST's shirts and coats, while its loss on the other images is at most 0.1."""

    name, chosen_on, steps, agents, tuned = "neyman_pearson", False, 600, (1, 4), (1e-2, 1e-1)
    metrics = Metric("loss on the positives", "loss"), Metric("on the negatives, at most 0.1", "constraint", 0.1)
    grid = ((1e-3, 3e-3, 1e-2, 3e-2), (3e-2, 1e-1, 3e-1, 1.0))

    def prepare(self) -> None:
        images, self.order = data.images("fashion_mnist", self.root, self.tuning)[0]
        positive = ((self.order == 4) | (self.order == 6)).float()
        self.rows = images, positive / positive.mean(), (1 - positive) / (1 - positive).mean()

    def module(self) -> Game:
        def value(net: nn.Module, y: Vector, *batch: Tensor) -> Tensor:
            missed, false_alarms = _both_losses(net, *batch)
            return missed + y.entries.sum() * (false_alarms - 0.1)

        return Game(models.mlp((1, 14, 14), 1, hidden=16), Vector(torch.zeros(1)), value, dual_prox=prox.NonNegative())

    @torch.no_grad()
    def score(self, module: Any) -> Scores:
        """On the training rows, since those are what the bound is about."""
        found = _both_losses(module.x, *self.rows)
        return {metric.name: float(value) for metric, value in zip(self.metrics, found, strict=True)}

    def reference(self, *settings: float) -> Scores:
        game = self.fresh()
        optimizers = [
            torch.optim.Adam(game.x.parameters(), settings[0], (0.9, 0.99)),
            torch.optim.SGD(game.y.parameters(), settings[1], maximize=True),
        ]
        central.train(self, lambda batch, _: game.objective(batch), optimizers, lambda: game.y.entries.clamp_(min=0))
        return self.score(game)


def _both_losses(net: nn.Module, images: Tensor, positive: Tensor, negative: Tensor) -> Rows:
    scores = net(images)[:, 0]
    return (F.softplus(-scores) * positive).mean(), (F.softplus(scores) * negative).mean()


class Poisson(Workload):
    """A physics-informed network solves u'' = f on [−1, 1], with a weight for each point that grows with its residual.

    Each agent holds one stretch of the interval.
    """

    name, chosen_on, steps, batch, agents, tuned = "physics_informed", True, 2000, 128, (1, 4), (3e-3, 1e-3)
    metrics = (Metric("relative error, in thousandths", "loss"),)
    grid = ((1e-3, 3e-3, 1e-2, 3e-2), (1e-4, 1e-3, 1e-2, 1e-1))

    def prepare(self) -> None:
        self.order = torch.linspace(-1, 1, 128)
        self.rows = self.order[:, None], torch.arange(128)

    def module(self) -> Game:
        def value(net: nn.Module, y: Vector, points: Tensor, numbers: Tensor) -> Tensor:
            points = points.detach().requires_grad_()
            derivative = _solution(net, points)
            for _ in range(2):
                (derivative,) = torch.autograd.grad(derivative.sum(), points, create_graph=True)
            source = -((2 * torch.pi) ** 2) * (2 * torch.pi * points).sin()
            return (y.entries[numbers] * (derivative - source)[:, 0].square()).mean()

        net = nn.Sequential(nn.Linear(1, 32), nn.Tanh(), nn.Linear(32, 32), nn.Tanh(), nn.Linear(32, 1))
        return Game(net, Vector(torch.ones(128)), value, dual_prox=prox.NonNegative())

    @torch.no_grad()
    def score(self, module: Any) -> Scores:
        points = torch.linspace(-1, 1, 1001)[:, None]
        exact = (2 * torch.pi * points).sin()
        return {self.metrics[0].name: 1000 * float((_solution(module.x, points) - exact).norm() / exact.norm())}

    def reference(self, *settings: float) -> Scores:
        game = self.fresh()
        adams = [
            torch.optim.Adam(side.parameters(), lr, (0.9, 0.99), maximize=side is game.y)
            for side, lr in zip((game.x, game.y), settings, strict=True)
        ]
        central.train(self, lambda batch, _: game.objective(batch), adams)
        return self.score(game)


def _solution(net: nn.Module, points: Tensor) -> Tensor:
    """It is 0 at both ends, whatever the network."""
    return (1 - points.square()) * net(points)
