"""A small GPT as an ordinary module: its loss with rare exchanges, and its time on a slow link."""

import math
from collections.abc import Callable, Iterator
from functools import partial
from itertools import count
from pathlib import Path
from typing import Any

import lightning as L
import torch
import torch.nn.functional as F
from lightning.pytorch.strategies import DDPStrategy
from torch import Tensor, nn
from torch.nn.utils import parameters_to_vector, vector_to_parameters
from torch.utils.data import DataLoader

from benchmarks import harness, namespaces
from benchmarks.slow_links import on_hosts, power_sgd
from lightning_vrlm import GossipStrategy

AGENTS, K, STEPS, BATCH, CONTEXT, WIDTH = 4, 50, 1500, 8, 32, 64
LR = 0.005  # DDP's best of three on validation text
MEGABITS, ROUND_TRIP_MS = 50, 50


class GPT(L.LightningModule):
    def __init__(self, letters: int, lr: float) -> None:
        super().__init__()
        self.letters, self.places = nn.Embedding(letters, WIDTH), nn.Parameter(0.1 * torch.randn(CONTEXT, WIDTH))
        nn.init.normal_(self.letters.weight, std=0.1)
        block = partial(nn.TransformerEncoderLayer, WIDTH, 2, 2 * WIDTH, 0.0, batch_first=True, norm_first=True)
        self.blocks = nn.ModuleList([block(), block()])
        self.head, self.lr = nn.Sequential(nn.LayerNorm(WIDTH), nn.Linear(WIDTH, letters)), lr

    def training_step(self, text: Tensor) -> Tensor:
        hidden, mask = self.letters(text[:, :-1]) + self.places, nn.Transformer.generate_square_subsequent_mask(CONTEXT)
        for block in self.blocks:
            hidden = block(hidden, mask, is_causal=True)
        return F.cross_entropy(self.head(hidden).flatten(0, 1), text[:, 1:].flatten())

    def validation_step(self, text: Tensor) -> None:
        self.log("loss", self.training_step(text), sync_dist=True)

    def configure_optimizers(self) -> Any:
        def share(step: int) -> float:
            return min((step + 1) / 50, 1) * (0.55 + 0.45 * math.cos(math.pi * step / self.trainer.max_steps))

        adam = torch.optim.AdamW(self.parameters(), self.lr, (0.9, 0.99), fused=True)
        return [adam], [{"scheduler": torch.optim.lr_scheduler.LambdaLR(adam, share), "interval": "step"}]


class _DiLoCo(DDPStrategy):
    """Every K steps, Nesterov's step along the processes' mean move. With the defaults it is local SGD."""

    def __init__(self, lr: float = 1.0, momentum: float = 0.0) -> None:
        super().__init__()
        self._lr, self._momentum, self._steps = lr, momentum, count(1)

    def configure_ddp(self) -> None:
        self._own = list(self.lightning_module.parameters())  # type: ignore[union-attr]
        self._start = parameters_to_vector(self._own).detach()
        self._velocity = torch.zeros_like(self._start)

    def optimizer_step(self, *args: Any, **options: Any) -> Any:
        loss = super().optimizer_step(*args, **options)
        if next(self._steps) % K == 0:
            move = self._start - self.reduce(parameters_to_vector(self._own).detach())
            self._start -= self._lr * (move + self._momentum * self._velocity.mul_(self._momentum).add_(move))
            vector_to_parameters(self._start.clone(), self._own)
        return loss


# Each with its factor on AdamW's step size. DiLoCo's settings are the best of three on validation text.
STRATEGIES: dict[str, tuple[Callable[[], Any], float]] = {
    "DDP": (DDPStrategy, 1),
    "DDP with PowerSGD of rank 4": (partial(power_sgd, 4), 1),
    "Local SGD": (_DiLoCo, 1),
    "DiLoCo, tuned": (partial(_DiLoCo, 0.7, 0.7), 0.4),
    "Gossip with `int4`": (partial(GossipStrategy, gossip_every_n_steps=K, compression="int4"), 1),
}


def table(data_root: str | None) -> Iterator[list[str]]:
    """The losses come from a quick link. A strategy that ends above DDP runs again, for twice as long."""
    namespaces.require()
    text = Path(data_root or ".", "shakespeare.txt").read_bytes()
    letters, ports, target = torch.tensor(list(text)).unique(return_inverse=True)[1], count(29500), 0.0
    yield ["Strategy", f"Test loss after {STEPS:,} steps", "Steps to DDP's loss", "ms a step", "Time, over DDP's"]
    for name, (strategy, factor) in STRATEGIES.items():
        run = partial(_train, strategy, factor, letters)
        with namespaces.hosts(AGENTS) as hosts:
            losses = on_hosts(hosts, next(ports), run, STEPS, True)
            final, target = losses[STEPS], target or losses[STEPS]
            losses = losses if final <= target else on_hosts(hosts, next(ports), run, 2 * STEPS, True)
        with namespaces.hosts(AGENTS, ROUND_TRIP_MS / 4, MEGABITS) as hosts:
            seconds = on_hosts(hosts, next(ports), run, 30 if "DDP" in name else 10 + 4 * K, False)
        steps = min((step for step, loss in losses.items() if loss <= target), default=None)
        if name == "DDP":
            first = STEPS * seconds
        over, steps = "" if steps else "over ", steps or 2 * STEPS
        yield [
            name,
            f"{final:.3f}",
            f"{over}{steps:,}",
            f"{1000 * seconds:.0f}",
            f"{over}{steps * seconds / first:.3f}",
        ]


def _train(strategy: Callable[[], Any], factor: float, letters: Tensor, steps: int, scored: bool) -> Any:
    """The test loss by step, or else the seconds of a step."""
    L.seed_everything(0, verbose=False)
    train, test = letters[:900_000].unfold(0, CONTEXT + 1, 8), letters[1_000_000:].unfold(0, CONTEXT + 1, 112)[:1024]
    losses, watch = {}, harness.Stopwatch(warm_up=10)

    def note(trainer: L.Trainer, _: Any) -> None:
        losses[trainer.global_step] = float(trainer.callback_metrics["loss"])

    options = {"val_check_interval": 2 * K, "check_val_every_n_epoch": None, "limit_val_batches": float(scored)}
    noting = L.pytorch.callbacks.LambdaCallback(on_validation_end=note)
    trainer = harness.trainer(strategy(), 1, steps, watch, noting, num_nodes=AGENTS, **options)
    loaders = DataLoader(train, BATCH, shuffle=True), DataLoader(test, 128)  # type: ignore[arg-type, var-annotated]
    trainer.fit(GPT(int(letters.max()) + 1, factor * LR), *loaders)
    return losses if scored else watch.step
