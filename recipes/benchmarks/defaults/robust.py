"""Workloads for the ready problems, which weight groups or single rows."""

from abc import abstractmethod
from typing import Any, ClassVar

import torch
import torch.nn.functional as F
from scipy.optimize import minimize
from torch import Tensor, nn

from benchmarks.defaults import central, data
from benchmarks.defaults.games import network
from benchmarks.defaults.workload import Metric, Rows, Scores, Workload, by_group, percent
from lightning_vrlm import problems
from lightning_vrlm.experiments import models

ACCURACY, WORST = Metric("accuracy, %", "percent"), Metric("worst group, %", "percent")
WORST_LOSS = Metric("worst group's loss", "loss")


class Groups(Workload):
    """Group DRO on rows of inputs, targets and groups. The reference is Adam, with projected ascent on the weights."""

    metrics: ClassVar[tuple[Metric, ...]] = ACCURACY, WORST
    grid: ClassVar[tuple[tuple[float, ...], ...]] = ((3e-3, 1e-2, 3e-2), (1e-3, 3e-3, 1e-2, 1e-1))
    loss: Any = None
    held_out: Rows

    @abstractmethod
    def model(self) -> nn.Module: ...

    def module(self) -> problems.GroupDRO:
        return problems.GroupDRO(self.model(), num_groups=int(self.rows[2].max()) + 1, loss=self.loss)

    def losses(self, model: nn.Module, inputs: Tensor, targets: Tensor) -> Tensor:
        losses = (self.loss or nn.CrossEntropyLoss(reduction="none"))(model(inputs), targets)
        return losses.view(len(inputs), -1).mean(1)

    @torch.no_grad()
    def score(self, module: Any) -> Scores:
        inputs, targets, groups = self.held_out
        if self.metrics == (WORST_LOSS,):
            return {WORST_LOSS.name: float(by_group(self.losses(module.model, inputs, targets), groups).max())}
        right = module.model(inputs).argmax(1) == targets
        return {ACCURACY.name: percent(right), WORST.name: 100 * float(by_group(right, groups).min())}

    def reference(self, *settings: float) -> Scores:
        module, shares = self.fresh(), self.rows[2].bincount() / len(self.rows[2])
        y = torch.full_like(shares, 1 / len(shares)).requires_grad_()

        def objective(batch: Rows, _: Tensor) -> Tensor:
            weighted = (y / shares)[batch[2]] * self.losses(module.model, *batch[:2])
            return weighted.mean() - module.mu / 2 * y.square().sum()

        optimizers = [
            torch.optim.Adam(module.model.parameters(), settings[0], (0.9, 0.99)),
            torch.optim.SGD([y], settings[1], maximize=True),
        ]
        central.train(self, objective, optimizers, lambda: y.copy_(central.onto_simplex(y)))
        return self.score(module.eval())


class Offset(Groups):
    """Three groups that want different slopes, with 10 added to every loss. The score leaves the 10 out."""

    name, chosen_on, steps, batch, grid, metrics = "loss_offset", True, 300, 96, (), (WORST_LOSS,)
    offset = 10.0

    def prepare(self) -> None:
        inputs, groups = torch.randn(1200, 2), torch.arange(1200) % 3
        self.rows = self.held_out = inputs, inputs[:, :1] * (groups == 0)[:, None], groups
        self.loss = lambda outputs, targets: (outputs - targets).square() + self.offset

    def model(self) -> nn.Module:
        return nn.Linear(2, 1)

    def module(self) -> problems.GroupDRO:
        return problems.GroupDRO(self.model(), num_groups=3, loss=self.loss, mu=0.01)

    def score(self, module: Any) -> Scores:
        inputs, targets, groups = self.rows
        return {WORST_LOSS.name: float(by_group((module.model(inputs) - targets)[:, 0].square(), groups).max())}

    def reference(self, *settings: float) -> Scores:
        """The least level that all three errors can stay under."""
        design, targets, groups = F.pad(self.rows[0], (0, 1), value=1).double(), self.rows[1][:, 0], self.rows[2]

        def room(point: Any) -> Any:
            return point[3] - by_group((design @ torch.tensor(point[:3]) - targets).square(), groups).numpy()

        found = minimize(lambda point: point[3], [0, 0, 0, 2], constraints={"type": "ineq", "fun": room})
        return {WORST_LOSS.name: found.fun}


class ManySites(Groups):
    """40 sites whose class boundaries lie at different angles, a few of them far from the rest."""

    name, chosen_on, batch, agents, tuned = "forty_groups", False, 640, (1, 8, 40), (3e-3, 3e-3)

    def prepare(self) -> None:
        angles = torch.cat([0.2 * torch.randn(36), 1.5 + 0.1 * torch.randn(4)])

        def draw(rows: int) -> Rows:
            sites, inputs = torch.arange(40).repeat_interleave(rows), torch.randn(40 * rows, 10)
            margins = inputs[:, 0] * angles[sites].cos() + inputs[:, 1] * angles[sites].sin()
            return inputs, (margins > 0).long(), sites

        self.rows, self.held_out = draw(300), draw(2000)
        self.order = self.rows[2]

    def model(self) -> nn.Module:
        return nn.Linear(10, 2)


class Regression(Groups):
    """A network for a curve, where three of four groups are small and lie where the curve bends most."""

    name, chosen_on, steps, metrics, tuned = "regression", False, 1000, (WORST_LOSS,), (3e-2, 1e-1)

    def prepare(self) -> None:
        def draw(rows: int) -> Rows:
            groups = torch.multinomial(torch.tensor([0.7, 0.15, 0.1, 0.05]), rows, replacement=True)
            inputs = torch.randn(rows, 3) * 0.5 + groups[:, None] - 1.5
            curve = (inputs[:, :1] * (inputs[:, 1:2] + 2)).sin() + inputs[:, 2:]
            return inputs, curve + 0.3 * torch.randn(rows, 1), groups

        self.rows, self.held_out, self.loss = draw(16_000), draw(40_000), nn.MSELoss(reduction="none")
        self.order = self.rows[2]

    def model(self) -> nn.Module:
        return network(3, 48, 1)


class _Transformer(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.tokens, self.places = nn.Embedding(16, 32), nn.Parameter(torch.zeros(16, 32))
        self.block = nn.TransformerEncoderLayer(32, 2, 64, dropout=0, batch_first=True, norm_first=True)
        self.head = nn.Linear(32, 16)

    def forward(self, tokens: Tensor) -> Tensor:
        mask = nn.Transformer.generate_square_subsequent_mask(16)
        return self.head(self.block(self.tokens(tokens) + self.places, mask, is_causal=True)).mT


class Languages(Groups):
    """A causal transformer on three generated languages over 16 letters, one of them rare."""

    name, chosen_on, batch, metrics, tuned = "language_model", False, 64, (WORST_LOSS,), (3e-2, 1e-2)

    def prepare(self) -> None:
        following = (2.5 * torch.randn(3, 16, 16)).softmax(-1)

        def draw(rows: int) -> Rows:
            domains = torch.multinomial(torch.tensor([0.6, 0.3, 0.1]), rows, replacement=True)
            letters = [torch.randint(16, (rows,))]
            for _ in range(16):
                letters.append(torch.multinomial(following[domains, letters[-1]], 1)[:, 0])
            return torch.stack(letters[:-1], 1), torch.stack(letters[1:], 1), domains

        self.rows, self.held_out = draw(16_000), draw(8000)
        self.order = self.rows[2]

    def model(self) -> nn.Module:
        return _Transformer()


class Fashion(Groups):
    """`fashion_fair` in small."""

    name, chosen_on, steps, batch, tuned = "fashion_fair", True, 1000, 512, (3e-3, 1e-2)
    source, split = "fashion_mnist", False

    def prepare(self) -> None:
        self.rows, self.held_out = ((*part, part[1]) for part in data.images(self.source, self.root, self.tuning))
        self.order = self.rows[1] if self.split else None

    def model(self) -> nn.Module:
        return models.mlp(self.rows[0].shape[1:], 10, hidden=64)


class FashionByLabel(Fashion):
    name, chosen_on, split, agents = "fashion_fair_by_label", True, True, (8, 64)


class Cifar(Fashion):
    name, chosen_on, source, steps, batch, tuned = "cifar_fair", False, "cifar10", 600, 256, (1e-2, 3e-3)

    def model(self) -> nn.Module:
        return models.small_cnn(self.rows[0].shape[1:], 10, width=16)


class BatchNorm(Fashion):
    """A BatchNorm CNN on shards split by label."""

    name, split, steps, batch, tuned = "batch_norm", True, 600, 256, (1e-2, 1e-2)

    def model(self) -> nn.Module:
        def block(inputs: int, outputs: int) -> list[nn.Module]:
            return [nn.Conv2d(inputs, outputs, 3, 2, 1), nn.BatchNorm2d(outputs), nn.ReLU()]

        return nn.Sequential(*block(1, 16), *block(16, 32), nn.Flatten(), nn.Linear(512, 10))


class PerSample(Workload):
    """`mnist_dro` in small: a weight for each of 12,000 images."""

    name, chosen_on, steps, batch, tuned = "mnist_dro", True, 1000, 512, (1e-2, 3e-2)
    metrics = ACCURACY, Metric("primal objective", "loss")
    grid = ((3e-3, 1e-2, 3e-2), (1e-2, 3e-2, 1e-1))

    def prepare(self) -> None:
        self.rows, self.held_out = data.images("mnist", self.root, self.tuning)

    def module(self) -> problems.SparseDRO:
        return problems.SparseDRO(models.mlp((1, 14, 14), 10, hidden=64), num_samples=len(self.rows[0]))

    @torch.no_grad()
    def score(self, module: Any) -> Scores:
        losses = F.cross_entropy(module.model(self.rows[0]), self.rows[1], reduction="none")
        best = central.onto_simplex(1 / len(losses) + losses / module.mu)
        objective = self._value(module, best @ losses, best)
        right = module.model(self.held_out[0]).argmax(1) == self.held_out[1]
        return {ACCURACY.name: percent(right), self.metrics[1].name: float(objective)}

    def _value(self, module: Any, weighted: Tensor, y: Tensor) -> Tensor:
        size = sum(parameter.abs().sum() for parameter in module.model.parameters())
        return weighted - module.mu / 2 * (y - 1 / len(y)).square().sum() + module.g.weight * size

    def reference(self, *settings: float) -> Scores:
        module, rows = self.fresh(), len(self.rows[0])
        y = torch.full((rows,), 1 / rows, requires_grad=True)

        def objective(batch: Rows, indices: Tensor) -> Tensor:
            losses = F.cross_entropy(module.model(batch[0]), batch[1], reduction="none")
            return self._value(module, rows * (y[indices] * losses).mean(), y)

        optimizers = [
            torch.optim.Adam(module.model.parameters(), settings[0], (0.9, 0.99)),
            torch.optim.SGD([y], settings[1] / rows, maximize=True),
        ]
        central.train(self, objective, optimizers, lambda: y.copy_(central.onto_simplex(y)))
        return self.score(module)
