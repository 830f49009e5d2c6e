"""A GAN on eight Gaussians, where each of four agents has seen only two of them.

The two players have different losses: the critic's is the usual one, and the generator's is the one that does not
saturate. One objective holds both, since each term is cut off from the other player. The baseline is one agent alone.
"""

import lightning as L
import torch
import torch.nn.functional as F
from torch import Tensor, nn
from torch.func import functional_call
from torch.utils.data import DataLoader, TensorDataset

from lightning_vrlm import AdaptiveVRLM, GossipStrategy, MinimaxModule, PerAgent

ANGLES = torch.arange(8) * torch.pi / 4
MODES = 2 * torch.stack([ANGLES.cos(), ANGLES.sin()], 1)


def network(inputs: int, outputs: int) -> nn.Module:
    hidden = nn.Linear(inputs, 48), nn.LeakyReLU(0.2), nn.Linear(48, 48), nn.LeakyReLU(0.2)
    return nn.Sequential(*hidden, nn.Linear(48, outputs))


class GAN(MinimaxModule):
    def __init__(self) -> None:
        super().__init__()
        self.generator, self.critic = network(16, 2), network(2, 1)

    def objective(self, batch: list[Tensor]) -> dict[str, Tensor]:
        (real,) = batch
        fake = self.generator(torch.randn(len(real), 16, device=real.device))
        # Blurring both keeps the critic informative between the modes, so that the generator does not drop some.
        real, fake = (points + 0.2 * torch.randn_like(points) for points in (real, fake))
        fixed = {name: weight.detach() for name, weight in self.critic.named_parameters()}
        generator_loss = F.softplus(-functional_call(self.critic, fixed, fake)).mean()
        critic_loss = F.softplus(-self.critic(real)).mean() + F.softplus(self.critic(fake.detach())).mean()
        return {"objective": generator_loss - critic_loss, "critic_loss": critic_loss}

    def configure_optimizers(self) -> AdaptiveVRLM:
        return AdaptiveVRLM(self.generator.parameters(), self.critic.parameters())


def own_points(agent: int) -> DataLoader:
    points = MODES[2 * agent + torch.arange(1000) % 2] + 0.1 * torch.randn(1000, 2)
    return DataLoader(TensorDataset(points), batch_size=64, shuffle=True)


def run(seed: int, agents: int) -> dict[str, float]:
    L.seed_everything(seed, verbose=False)
    gan = GAN()
    L.Trainer(
        strategy=GossipStrategy(agents=agents),
        accelerator="cpu",
        devices=1,
        max_steps=2000,
        logger=False,
        enable_checkpointing=False,
        enable_progress_bar=False,
        enable_model_summary=False,
    ).fit(gan, PerAgent(own_points))
    shares = (torch.cdist(gan.generator(torch.randn(10_000, 16)), MODES) < 0.3).float().mean(0)
    return {"modes": int((shares > 0.04).sum()), "near": float(shares.sum())}


def main(seed: int = 0) -> dict[str, dict[str, float]]:
    results = {"alone": run(seed, agents=1), "together": run(seed, agents=4)}
    for name, scores in results.items():
        print(f"{name:>8}: {scores['modes']} of 8 modes, and {scores['near']:.1%} of the samples near one")
    return results


if __name__ == "__main__":
    main()
