"""Maximise the AUC for telling the rare digits 5-9 from 0-4, when agent i holds only the digits i and i + 5.

The square surrogate E (1 − s₊ + s₋)² runs over pairs of a positive and a negative score, and most pairs span two
agents. It is also a minimax problem over single samples, with a scalar dual α (Ying, Wen and Lyu, 2016):

    min over a, b   max over α   E (s₊ − a)² + E (s₋ − b)² + 2α (1 − E s₊ + E s₋) − α²

The baselines, which leave a, b and α unused, are the surrogate on each agent's own pairs and the cross-entropy.
"""

import lightning as L
import torch
import torch.nn.functional as F
from sklearn.datasets import load_digits
from sklearn.metrics import roc_auc_score
from torch import Tensor, nn
from torch.utils.data import DataLoader, TensorDataset

from lightning_vrlm import STORM, VRLM, GossipStrategy, MinimaxModule, PerAgent


class AUC(MinimaxModule):
    class_weights: Tensor

    def __init__(self, positive_share: float, lr_primal: float) -> None:
        super().__init__()
        self.net = nn.Sequential(nn.Linear(64, 32), nn.ReLU(), nn.Linear(32, 1), nn.Flatten(0))
        self.centres = nn.Parameter(torch.zeros(2))  # b and a
        self.alpha = nn.Parameter(torch.zeros(()))
        self.register_buffer("class_weights", 1 / torch.tensor([1 - positive_share, positive_share]))
        self.lr_primal = lr_primal

    def objective(self, batch: list[Tensor]) -> Tensor:
        scores, labels = self.net(batch[0]), batch[1]
        terms = (scores - self.centres[labels]).square() + 2 * self.alpha * (1 - 2 * labels) * scores
        return (self.class_weights[labels] * terms).mean() + 2 * self.alpha - self.alpha.square()

    def configure_optimizers(self) -> VRLM:
        primal = [*self.net.parameters(), self.centres]
        return VRLM(primal, self.alpha, lr_primal=self.lr_primal, lr_dual=0.1, estimator=STORM(0.5), mix_dual=True)


class LocalPairs(AUC):
    def objective(self, batch: list[Tensor]) -> Tensor:
        scores, labels = self.net(batch[0]), batch[1]
        margins = scores[labels == 1, None] - scores[labels == 0]
        return (1 - margins).square().sum() * self.class_weights.prod() / len(labels) ** 2


class CrossEntropy(AUC):
    def objective(self, batch: list[Tensor]) -> Tensor:
        scores, labels = self.net(batch[0]), batch[1]
        return F.binary_cross_entropy_with_logits(scores, labels.float(), self.class_weights[labels] / 2)


def run(seed: int, kind: type[AUC], lr_primal: float) -> float:
    L.seed_everything(seed, verbose=False)
    pixels, digits = map(torch.tensor, load_digits(return_X_y=True))
    inputs, labels = pixels.float() / 16, (digits >= 5).long()
    train, test = torch.randperm(len(labels)).chunk(2)
    train = train[(labels[train] == 0) | (torch.rand(len(train)) < 0.11)]  # About one in ten is then positive.
    inputs -= inputs[train].mean(0)

    def loader(agent: int) -> DataLoader:
        own = train[digits[train] % 5 == agent]
        return DataLoader(TensorDataset(inputs[own], labels[own]), batch_size=64, shuffle=True)

    module = kind(float(labels[train].float().mean()), lr_primal)
    L.Trainer(
        strategy=GossipStrategy("ring", agents=5),
        accelerator="cpu",
        devices=1,
        max_steps=300,
        logger=False,
        enable_checkpointing=False,
        enable_progress_bar=False,
        enable_model_summary=False,
    ).fit(module, PerAgent(loader))
    return float(roc_auc_score(labels[test], module.net(inputs[test]).detach()))


def main(seed: int = 0) -> dict[str, float]:
    results = {
        "local pairs": run(seed, LocalPairs, lr_primal=0.3),
        "cross-entropy": run(seed, CrossEntropy, lr_primal=10.0),
        "minimax": run(seed, AUC, lr_primal=0.3),
    }
    for name, auc in results.items():
        print(f"{name:>13}: held-out AUC {auc:.3f}")
    return results


if __name__ == "__main__":
    main()
