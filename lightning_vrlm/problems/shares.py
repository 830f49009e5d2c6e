"""The dual of `GroupDRO(weights="robust")`: weights that stay near the groups' shares of the samples."""

import torch
from torch import Tensor
from typing_extensions import override

from lightning_vrlm import prox


class NearShares(prox.Prox):
    """The prox of (μ/2) Σ (y_g − p_g)² / p_g on the simplex.

    The term is a prox and not part of the objective, since a tiny p_g would make its gradient too stiff.

    Attributes:
        shares: The groups' shares p of the examples. A group whose share is 0 gets no weight.
    """

    tensor_steps = True

    def __init__(self, mu: float, groups: int) -> None:
        self.mu, self.shares = mu, torch.full((groups,), 1 / groups)

    @override
    def apply_(self, rows: Tensor, step_size: float | Tensor) -> Tensor:
        shares, pull = self.shares.to(rows), step_size * self.mu
        return rows.copy_(_fill(rows + pull, shares / (shares + pull).clamp(min=torch.finfo(rows.dtype).tiny)))

    @override
    def value(self, rows: Tensor) -> Tensor:
        shares = self.shares.to(rows)
        return self.mu / 2 * torch.where(shares > 0, (rows - shares).square() / shares, 0).sum(-1)

    def best_response(self, losses: Tensor) -> Tensor:
        """Return the y that maximises ⟨y, losses⟩ minus this term."""
        return _fill(losses + self.mu, self.shares.to(losses) / self.mu)

    def __repr__(self) -> str:
        return f"NearShares(mu={self.mu})"


def _fill(levels: Tensor, slopes: Tensor) -> Tensor:
    """Return slopes · max(levels − τ, 0), with the threshold τ that makes each row sum to 1 (water-filling)."""
    slopes = slopes.expand_as(levels)
    levels = levels - levels.masked_fill(slopes == 0, -torch.inf).amax(-1, keepdim=True)
    ordered, order = levels.sort(-1, descending=True)
    gathered = slopes.gather(-1, order)
    # Each set of the largest entries gives a τ that is no higher than the true one.
    threshold = (((gathered * ordered).cumsum(-1) - 1) / gathered.cumsum(-1)).amax(-1, keepdim=True)
    return slopes * (levels - threshold).clamp(min=0)
