"""Workloads that a user writes as a `MinimaxModule`: two networks, multipliers, and games with no curvature."""

from collections.abc import Callable
from typing import Any

import torch
import torch.nn.functional as F
from scipy.optimize import linprog
from torch import Tensor, nn

from benchmarks.defaults import central, data
from benchmarks.defaults.workload import Metric, Rows, Scores, Workload, percent
from lightning_vrlm import AdaptiveVRLM, MinimaxModule, prox


class Game(MinimaxModule):
    """min over `x`, max over `y` of `value(x, y, *batch)`."""

    def __init__(self, x: nn.Module, y: nn.Module, value: Callable[..., Tensor], **proxes: Any) -> None:
        super().__init__()
        self.x, self.y, self.value, self.proxes = x, y, value, proxes

    def objective(self, batch: Rows) -> Tensor:
        return self.value(self.x, self.y, *batch)

    def configure_optimizers(self) -> AdaptiveVRLM:
        return AdaptiveVRLM(self.x.parameters(), self.y.parameters(), **self.proxes)


class Vector(nn.Module):
    def __init__(self, start: Tensor) -> None:
        super().__init__()
        self.entries = nn.Parameter(start)


def network(inputs: int, width: int, outputs: int) -> nn.Module:
    layers = nn.Linear(inputs, width), nn.LeakyReLU(0.2), nn.Linear(width, width), nn.LeakyReLU(0.2)
    return nn.Sequential(*layers, nn.Linear(width, outputs))


class TwoNetworks(Workload):
    """The reference is Adam on both sides."""

    grid = ((3e-3, 1e-2, 2e-2), (3e-3, 1e-2, 2e-2), (0.5, 0.9))

    def reference(self, *settings: float) -> Scores:
        (lr_x, lr_y, beta), game = settings, self.fresh()
        adams = [
            torch.optim.Adam(side.parameters(), lr, (beta, 0.99), maximize=side is game.y)
            for side, lr in ((game.x, lr_x), (game.y, lr_y))
        ]
        central.train(self, lambda batch, _: game.objective(batch), adams)
        return self.score(game)


class Gaussians(TwoNetworks):
    """A GAN on 8 Gaussians, one an agent. A mode counts for its samples within 3 deviations, up to an eighth."""

    name, chosen_on, steps, tuned = "gan", True, 2000, (1e-2, 1e-2, 0.5)
    metrics = (Metric("samples on the modes, %", "percent"),)

    def prepare(self) -> None:
        angles, self.order = torch.arange(8) * torch.pi / 4, torch.arange(8000) % 8
        self.modes = 2 * torch.stack([angles.cos(), angles.sin()], 1)
        self.rows = self.modes[self.order] + 0.1 * torch.randn(8000, 2), torch.randn(8000, 4)

    def module(self) -> Game:
        def value(generator: nn.Module, critic: nn.Module, real: Tensor, noise: Tensor) -> Tensor:
            return -F.softplus(-critic(real)).mean() - F.softplus(critic(generator(noise))).mean()

        return Game(network(4, 48, 2), network(2, 48, 1), value)

    def score(self, module: Game) -> Scores:
        near = torch.cdist(module.x(torch.randn(20_000, 4)), self.modes) < 0.3
        return {self.metrics[0].name: 100 * float(near.float().mean(0).clamp(max=1 / 8).sum())}


class Domains(TwoNetworks):
    """Digits at four rotations. A critic that fails looks like success, so it is judged against a fresh one."""

    name, chosen_on, tuned = "domain_adversarial", True, (3e-3, 1e-2, 0.9)
    metrics = Metric("accuracy, %", "percent"), Metric("critic's shortfall from a fresh one, points", "error")

    def prepare(self) -> None:
        def rotated(images: Tensor, labels: Tensor) -> Rows:
            turned = torch.cat([images.rot90(turns, (2, 3)) for turns in range(4)]).flatten(1)
            return turned, labels.repeat(4), torch.arange(4).repeat_interleave(len(labels))

        self.rows, self.held_out = (rotated(*part) for part in data.digits(self.tuning))
        self.order = self.rows[2]

    def module(self) -> Game:
        def value(x: nn.Sequential, critic: nn.Module, images: Tensor, labels: Tensor, domains: Tensor) -> Tensor:
            features = x[0](images)
            return F.cross_entropy(x[1](features), labels) - 0.01 * F.cross_entropy(critic(features), domains)

        return Game(nn.Sequential(network(64, 64, 32), nn.Linear(32, 10)), network(32, 32, 4), value)

    def score(self, module: Any) -> Scores:
        (images, labels, domains), (task, critic) = self.held_out, self.metrics
        features, fresh = module.x[0](self.rows[0]).detach(), network(32, 32, 4)
        adam = torch.optim.Adam(fresh.parameters(), 1e-2)
        central.train(self, lambda batch, rows: F.cross_entropy(fresh(features[rows]), batch[2]), [adam])
        best, own = (percent(each(module.x[0](images)).argmax(1) == domains) for each in (fresh, module.y))
        return {task.name: percent(module.x(images).argmax(1) == labels), critic.name: best - own}


class Gap(Workload):
    """Least squares where two groups' mean predictions differ by at most 0.5. Each agent holds one group."""

    name, chosen_on = "constrained_least_squares", True
    metrics = Metric("squared error", "loss"), Metric("gap, at most 0.5", "constraint", 0.5)
    unit = 1.0

    def prepare(self) -> None:
        self.order, inputs = (torch.rand(2000) < 0.5).float(), torch.randn(2000, 5)
        inputs[:, 0] += 2 * self.order - 1
        signs = self.order / self.order.mean() - (1 - self.order) / (1 - self.order).mean()
        self.rows = inputs, inputs.sum(1) + 0.3 * torch.randn(2000), signs

    def module(self) -> Game:
        def value(net: nn.Module, y: Vector, inputs: Tensor, targets: Tensor, signs: Tensor) -> Tensor:
            error, gap = _error_and_gap(net(inputs)[:, 0], targets, signs)
            return error + y.entries.sum() * self.unit * (gap - 0.5)

        return Game(nn.Linear(5, 1), Vector(torch.zeros(1)), value, dual_prox=prox.NonNegative())

    def score(self, module: Game) -> Scores:
        return self._scores(module.x(self.rows[0])[:, 0].detach())

    def _scores(self, outputs: Tensor) -> Scores:
        found = _error_and_gap(outputs, *self.rows[1:])
        return {metric.name: float(value) for metric, value in zip(self.metrics, found, strict=True)}

    def reference(self, *settings: float) -> Scores:
        """The optimality conditions, with the constraint active."""
        design, (targets, signs) = F.pad(self.rows[0], (0, 1), value=1), self.rows[1:]
        normal = (signs @ design / len(design))[None]
        system = torch.cat([torch.cat([design.T @ design, normal.T], 1), F.pad(normal, (0, 1))])
        solution = torch.linalg.solve(system, F.pad(design.T @ targets, (0, 1), value=0.5))
        return self._scores(design @ solution[:-1])


def _error_and_gap(outputs: Tensor, targets: Tensor, signs: Tensor) -> tuple[Tensor, Tensor]:
    return (outputs - targets).square().mean(), (outputs * signs).mean()


class Bilinear(Workload):
    """The mean of x·A y + b·x + c·y over noisy rows (A, b, c), with x and y free."""

    name, chosen_on, steps = "bilinear_game", True, 1000
    metrics = (Metric("distance to the saddle point, % of the start's", "error"),)

    def prepare(self) -> None:
        matrix = torch.linalg.qr(torch.randn(6, 6)).Q * torch.linspace(0.5, 2, 6)
        means = matrix, matrix @ torch.randn(6), matrix.T @ torch.randn(6)
        self.rows = tuple(mean + 0.5 * torch.randn(2048, *mean.shape) for mean in means)
        self.order = self.rows[1][:, 0]

    def module(self) -> Game:
        def value(x: Vector, y: Vector, a: Tensor, b: Tensor, c: Tensor) -> Tensor:
            return x.entries @ (a.mean(0) @ y.entries + b.mean(0)) + c.mean(0) @ y.entries

        return Game(Vector(torch.zeros(6)), Vector(torch.zeros(6)), value)

    def score(self, module: Any) -> Scores:
        a, b, c = (column.mean(0) for column in self.rows)
        saddle = -torch.cat([torch.linalg.solve(a.T, c), torch.linalg.solve(a, b)])
        found = torch.cat([module.x.entries, module.y.entries]).detach()
        return {self.metrics[0].name: 100 * float((found - saddle).norm() / saddle.norm())}

    def reference(self, *settings: float) -> Scores:
        return {self.metrics[0].name: 0.0}


class MatrixGame(Workload):
    """Mixed strategies for noisy payoffs, whose means lie between 0 and 1."""

    name, chosen_on, steps = "matrix_game", True, 1000
    metrics = (Metric("most that x loses, % of the payoffs' range", "error"), Metric("least that y wins, %", "percent"))

    def prepare(self) -> None:
        self.rows = (torch.rand(10, 12) + 0.5 * torch.randn(2048, 10, 12),)
        self.order, self.payoffs = self.rows[0][:, 0, 0], self.rows[0].mean(0)

    def module(self) -> Game:
        x, y = (Vector(torch.full((size,), 1 / size)) for size in self.payoffs.shape)
        proxes = {"primal_prox": prox.Simplex(), "dual_prox": prox.Simplex()}
        return Game(x, y, lambda x, y, payoffs: x.entries @ payoffs.mean(0) @ y.entries, **proxes)

    def score(self, module: Any) -> Scores:
        values = (module.x.entries @ self.payoffs).max(), (self.payoffs @ module.y.entries).min()
        return {metric.name: 100 * value.item() for metric, value in zip(self.metrics, values, strict=True)}

    def reference(self, *settings: float) -> Scores:
        """The game's value, as a linear program in x divided by that value."""
        rows, columns = self.payoffs.shape
        value = -1 / linprog([-1] * rows, self.payoffs.T.numpy(), [1] * columns).fun
        return {metric.name: 100 * value for metric in self.metrics}
