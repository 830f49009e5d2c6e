"""A step's noisy means, for agents that each add all of their noise, or that share it.

Agent j's row moves the sum by at most its weight times its `clip`, so it needs noise in proportion to that. If each of
n agents adds 1/(n − t) of the largest variance that any needs, then whichever t of them take their own noise out of the
sum, enough is left for every row. So each agent's accountant, with its own sample rate, holds as it is.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from lightning_vrlm.privacy.account import Account
from lightning_vrlm.transport.team import Team


class ClippedSum(NamedTuple):
    """An agent's sum of clipped gradients over a fresh sample.

    The entries of `total` fall into consecutive blocks of these `widths`, each with one of the public `weights`.
    """

    account: Account
    total: Tensor
    weights: list[float]
    widths: list[int]

    def for_each_entry(self, values: list[float]) -> Tensor:
        """Repeat each block's value over its entries. A single value is left to broadcast."""
        if len(values) == 1:
            return torch.tensor(values, dtype=torch.float64, device="cpu")
        widths = torch.tensor(self.widths, device="cpu")
        return torch.tensor(values, dtype=torch.float64, device="cpu").repeat_interleave(widths)


def release(sums: list[ClippedSum], team: Team) -> list[Tensor]:
    """Each local agent's weighted, noisy mean. With shared noise it is a collective, and all get the agents' mean."""
    privacy = sums[0].account.privacy
    agents = team.placement.agents
    if not privacy.colluders:
        return [each.account.mean(each.total, each.for_each_entry(each.weights)) for each in sums]
    assert team.masks or team.alone
    # For each block, the largest deviation that any agent on any process needs.
    told = team.poll([[each.account.deviation * abs(weight) for weight in each.weights] for each in sums])
    largest = map(max, zip(*(needs for own in told for needs in own), strict=True))
    shares = sums[0].for_each_entry([each / math.sqrt(privacy.sharers(agents)) for each in largest])
    mean = team.mean(
        torch.stack([each.account.mean(each.total, each.for_each_entry(each.weights), shares) for each in sums])
    )
    return [mean.clone() for _ in sums]
