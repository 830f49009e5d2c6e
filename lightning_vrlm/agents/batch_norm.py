"""Merging and freezing BatchNorm's running statistics on heterogeneous agents.

An agent normalises by its own batches. So heterogeneous agents train different functions, and the average of their
weights computes none of them. `pooling` prevents that. Where it cannot be used, the agents compare their running
statistics at steps 20 and 50 and at every hundredth step:

- If the agents are IID, each goes on with its batches' statistics. Their average weights the running statistics by
  shard size.
- They count as heterogeneous once 1% of some layer's variance lies between them, beyond what sampling explains. The
  statistics then become those of all their data, and are frozen for the rest of the fit, as in FixBN. All agents go on
  to train the function that evaluation uses, including the layers' own weights.

The test catches shards that are split by label, but not a milder skew, which each layer hides from the next. Frozen
layers no longer stabilise training, which costs a very deep network some accuracy.
"""

from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor, nn

from lightning_vrlm.transport.team import Team

KINDS = nn.BatchNorm1d, nn.BatchNorm2d, nn.BatchNorm3d, nn.SyncBatchNorm
_STATISTICS = "running_mean", "running_var"
_EFFECTIVE_BATCHES = 19  # At the default momentum of 0.1, a running mean is as noisy as a mean of so many batches.
_HETEROGENEOUS_SHARE = 0.01  # of a layer's variance that lies between the agents, beyond what sampling explains


def review_due(step: int) -> bool:
    """Whether the agents compare their running statistics at this step."""
    return step in (20, 50) or (step > 0 and step % 100 == 0)


def are_heterogeneous(
    moments: Tensor, widths: list[int], sizes: Sequence[int | None], seen: Sequence[int], team: Team
) -> bool:
    """Whether some layer's inputs differ between the agents by more than sampling explains. A collective.

    Args:
        moments: For each local agent, the channels' means, mean squares and deviations.
        widths: Each layer's number of channels.
        sizes: Every agent's number of samples, if it is known.
        seen: The samples behind each local agent's moments.
    """
    chances = [1 / (sizes[agent] or 1e9) + 1 / count for agent, count in zip(team.placement.local, seen, strict=True)]
    chance = float(team.mean(torch.tensor(chances, dtype=torch.float64)))
    mean, square, deviation = team.mean(moments)
    variance = square - mean.square()
    between = (variance - deviation.square()) / (variance + 1e-5)
    return not max(layer.mean() for layer in between.split(widths)) < _HETEROGENEOUS_SHARE + 3 * chance


class BatchNorms:
    """A module's BatchNorm layers that keep running statistics and that all agents share.

    Args:
        private: The names of the personal buffers, whose layers are left out.

    Attributes:
        pooled: Whether each step normalises by all agents' batches, or None until that has been decided.
        frozen: Whether the statistics have been merged and frozen instead.
    """

    def __init__(self, module: nn.Module, team: Team, private: Collection[str] = ()) -> None:
        self._team, self.frozen = team, False
        self.pooled: bool | None = None
        self.layers: dict[str, Any] = {
            f"{path}.".lstrip("."): layer
            for path, layer in module.named_modules()
            if isinstance(layer, KINDS) and layer.running_mean is not None and team.placement.agents > 1
        }
        self.layers = {prefix: layer for prefix, layer in self.layers.items() if prefix + _STATISTICS[0] not in private}
        self._start = {
            prefix: {name: buffer.detach().cpu().clone() for name, buffer in layer.named_buffers(recurse=False)}
            for prefix, layer in self.layers.items()
        }

    @property
    def undecided(self) -> bool:
        """Whether the next step must test if the layers can be pooled. That needs a layer in training mode."""
        return self.pooled is None and any(layer.training for layer in self.layers.values())

    @property
    def statistics(self) -> set[str]:
        """The names of the buffers that hold the running means and variances."""
        return {prefix + name for prefix in self.layers for name in _STATISTICS}

    def state_dict(self) -> dict[str, Any]:
        own = {"pooled": self.pooled, "frozen": self.frozen, "start": self._start}
        return {"batch_norm": own} if self.layers else {}

    def load_state_dict(self, saved: dict[str, Any]) -> None:
        own = saved["batch_norm"]
        self.pooled, self.frozen, self._start = own["pooled"], own["frozen"], own["start"]

    def review(self, rows: Mapping[str, Any], sizes: Sequence[int | None], batch_sizes: Sequence[int]) -> None:
        """Merge the statistics into the module and freeze them, if the agents are heterogeneous. A collective.

        Args:
            rows: The local agents' buffers.
            sizes: Every agent's number of samples, if it is known.
            batch_sizes: Each local agent's batch size.
        """
        team, like = self._team, next(iter(self.layers.values())).running_mean
        means, variances = (
            torch.cat([self._debiased(prefix, name, rows) for prefix in self.layers], 1) for name in _STATISTICS
        )
        variances = variances.clamp(min=0)
        moments = torch.stack([means, means.square() + variances, variances.sqrt()], 1)
        widths = [layer.num_features for layer in self.layers.values()]
        if not are_heterogeneous(moments, widths, sizes, [_EFFECTIVE_BATCHES * size for size in batch_sizes], team):
            return
        mean, square, _ = team.weighted_mean(moments, sizes).to(like.device)
        pooled = zip(mean.split(widths), (square - mean.square()).clamp(min=0).split(widths), strict=True)
        for layer, (mean, variance) in zip(self.layers.values(), pooled, strict=True):
            layer.running_mean.copy_(mean)
            layer.running_var.copy_(variance)
        self.frozen = True

    def _debiased(self, prefix: str, name: str, rows: Mapping[str, Any]) -> Tensor:
        """A running statistic without what is left of its starting value, which would shrink every layer's output."""
        values = rows[prefix + name].cpu().double()
        momentum = self.layers[prefix].momentum
        start = self._start.get(prefix)
        if start is None or momentum is None:
            return values
        batches = (rows[prefix + "num_batches_tracked"].cpu() - start["num_batches_tracked"]).double()[:, None]
        left = (1 - momentum) ** batches
        return torch.where(left < 1, (values - left * start[name]) / (1 - left), values)

    @contextmanager
    def applied(self) -> Iterator[None]:
        """Put frozen layers in evaluation mode for one training step, and give them the user's modes back after it."""
        training = [layer for layer in self.layers.values() if self.frozen and layer.training]
        for layer in training:
            layer.eval()
        try:
            yield
        finally:
            for layer in training:
                layer.train()

    @contextmanager
    def kept(self) -> Iterator[None]:
        """Restore frozen statistics after a callback that may reset them, since they are part of the trained model."""
        before = [(layer, name, getattr(layer, name).clone()) for layer in self.layers.values() for name in _STATISTICS]
        yield
        if self.frozen:
            for layer, name, value in before:
                getattr(layer, name).copy_(value)
