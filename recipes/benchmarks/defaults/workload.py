"""What a workload is, and how the library trains one."""

from abc import ABC, abstractmethod
from pathlib import Path
from typing import Any, ClassVar, Literal, NamedTuple

import lightning as L
import torch
from torch import Tensor
from torch.utils.data import DataLoader, TensorDataset

from lightning_vrlm import GossipStrategy, PerAgent

Rows = tuple[Tensor, ...]
Scores = dict[str, float]


class Metric(NamedTuple):
    """A score, and how it is judged against the reference's."""

    name: str
    kind: Literal["percent", "error", "loss", "constraint"]
    bound: float = 0.0

    def holds(self, score: float, reference: float, agents: int = 1) -> bool:
        """Within 2 points or 5% of the loss, or on several agents 3 points or 10%, or within a tenth of the bound."""
        points, share = (2, 0.05) if agents == 1 else (3, 0.1)
        if self.kind == "percent":
            return score >= reference - points
        limits = {"error": reference + points, "loss": reference + share * abs(reference)}
        return score <= limits.get(self.kind, 1.1 * self.bound)


class Workload(ABC):
    """One problem at one seed, which sets the generated data, the starting weights and the batches.

    Args:
        root: The folder that holds the image data sets.
        tuning: Whether to score on validation rows in place of the test rows.

    Attributes:
        chosen_on: Whether the library's rules were chosen on it. The others check them.
        batch: The rows in a step, of all agents together.
        grid: The settings that the central loop is tuned over. An exact solution has none.
        tuned: The best of them, as `--tune` finds it.
        order: The rows are sorted by it and then cut into shards. Without it the shards are random.
    """

    name: ClassVar[str]
    metrics: ClassVar[tuple[Metric, ...]]
    chosen_on: ClassVar[bool]
    steps = 600
    batch = 256
    agents: ClassVar[tuple[int, ...]] = (1, 8)
    grid: ClassVar[tuple[tuple[float, ...], ...]] = ()
    tuned: ClassVar[tuple[float, ...]] = ()
    seeds: ClassVar[tuple[int, ...]] = (0, 1, 2)
    tuning_seeds: ClassVar[tuple[int, ...]] = (100, 101)
    rows: Rows
    order: Tensor | None = None

    def __init__(self, seed: int, root: Path | None = None, tuning: bool = False) -> None:
        self.seed, self.root, self.tuning = seed, root, tuning
        torch.manual_seed(seed)
        self.prepare()

    @abstractmethod
    def prepare(self) -> None:
        """Make `rows`, and whatever scoring needs."""

    @abstractmethod
    def module(self) -> L.LightningModule:
        """What a user would write, with no step size."""

    @abstractmethod
    def score(self, module: Any) -> Scores: ...

    @abstractmethod
    def reference(self, *settings: float) -> Scores:
        """The scores of the exact solution, or of plain PyTorch on the pooled rows."""

    def fresh(self) -> Any:
        torch.manual_seed(self.seed)
        return self.module()

    def shards(self, agents: int) -> list[Tensor]:
        """Each agent's rows."""
        rows = torch.randperm(len(self.rows[0])) if self.order is None else self.order.argsort(stable=True)
        return list(rows.tensor_split(agents))

    def train(self, agents: int, devices: int = 1) -> Scores:
        module = self.fresh()
        sets = [TensorDataset(*(column[shard] for column in self.rows)) for shard in self.shards(agents)]
        L.Trainer(
            strategy=GossipStrategy(agents=agents, start_method="fork" if devices > 1 else "popen"),
            accelerator="cpu",
            devices=devices,
            max_steps=self.steps,
            limit_val_batches=0,
            logger=False,
            enable_checkpointing=False,
            enable_progress_bar=False,
            enable_model_summary=False,
        ).fit(module, PerAgent(lambda agent: DataLoader(sets[agent], self.batch // agents, shuffle=True)))
        return self.score(module.eval())


def percent(right: Tensor) -> float:
    return 100 * float(right.float().mean())


def by_group(values: Tensor, groups: Tensor) -> Tensor:
    """The mean of each group's values."""
    return groups.bincount(values.detach().double()) / groups.bincount()
