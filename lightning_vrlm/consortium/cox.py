"""Cox's partial likelihood as a loss for each row."""

import torch
from torch import Tensor

from lightning_vrlm.devices import widest_float


def cox_loss(outputs: Tensor, targets: Tensor) -> Tensor:
    """Each row's term of the negative log partial likelihood, which is 0 for a censored row.

    Rows are at risk together only within the batch and their stratum. Ties follow Efron's rule.

    Args:
        outputs: The log hazards.
        targets: Rows of a time, 1 for an event or 0 for none, and a stratum.
    """
    scores = outputs.reshape(-1).to(widest_float(outputs))
    losses = torch.zeros_like(scores)
    for stratum in targets[:, 2].unique():
        rows = (targets[:, 2] == stratum).nonzero()[:, 0]
        rows = rows[targets[rows, 0].argsort(descending=True, stable=True)]
        losses = losses.index_add(0, rows, _stratum_losses(scores[rows], targets[rows, 0], targets[rows, 1].to(scores)))
    return losses.to(outputs.dtype)


def _stratum_losses(scores: Tensor, times: Tensor, events: Tensor) -> Tensor:
    """The losses of one stratum, whose rows are sorted by descending time. A risk set is then a cumulative sum."""
    _, place, tied = times.unique_consecutive(return_inverse=True, return_counts=True)

    def at_its_time(values: Tensor) -> Tensor:
        """For each row, the sum of `values` over the rows that have the same time."""
        return values.new_zeros(len(tied)).index_add(0, place, values)[place]

    scores = (scores - scores.max().detach()).clamp(min=-300 if scores.dtype == torch.float64 else -40)
    risks = scores.exp()
    deaths = at_its_time(events)
    last = (tied.cumsum(0) - 1)[place]  # the last row with the same time
    gone = (events.cumsum(0)[last] - events.cumsum(0)) / deaths.clamp(min=1)  # the share of the tie taken out so far
    return events * ((risks.cumsum(0)[last] - events * gone * at_its_time(risks * events)).log() - scores)
