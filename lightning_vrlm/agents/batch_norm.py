"""BatchNorm on agents whose data differ.

An agent normalises by its own batches. So unlike agents train different functions, and no average of theirs is any of
them. `pooling` prevents that. Where it cannot be used, the running statistics are merged and frozen once they show the
difference, as in FixBN, and all agents go on to train the one function that evaluation uses.
"""

from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor, nn

from lightning_vrlm.transport.team import Team

KINDS = nn.BatchNorm1d, nn.BatchNorm2d, nn.BatchNorm3d, nn.SyncBatchNorm
_STATISTICS = "running_mean", "running_var"
_REMEMBERED = 19  # batches, roughly, behind a running mean
_UNLIKE = 0.01  # the share of a layer's variance that lies between the agents, beyond what chance explains


def review_due(step: int) -> bool:
    return step in (20, 50) or (step > 0 and step % 100 == 0)


def are_unlike(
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
    return not max(layer.mean() for layer in between.split(widths)) < _UNLIKE + 3 * chance


class BatchNorms:
    """The layers that keep running statistics and that all agents share.

    Args:
        private: The buffers that stay with their agent.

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
        """Whether the next step must show if the layers can be pooled. While none of them trains, no step can."""
        return self.pooled is None and any(layer.training for layer in self.layers.values())

    @property
    def statistics(self) -> set[str]:
        """The buffers' names."""
        return {prefix + name for prefix in self.layers for name in _STATISTICS}

    def state_dict(self) -> dict[str, Any]:
        own = {"pooled": self.pooled, "frozen": self.frozen, "start": self._start}
        return {"batch_norm": own} if self.layers else {}

    def load_state_dict(self, saved: dict[str, Any]) -> None:
        own = saved["batch_norm"]
        self.pooled, self.frozen, self._start = own["pooled"], own["frozen"], own["start"]

    def review(self, rows: Mapping[str, Any], sizes: Sequence[int | None], batch_sizes: Sequence[int]) -> None:
        """Merge the statistics into the module and freeze them, if the agents are unlike. A collective.

        Args:
            rows: The local agents' buffers.
            sizes: Every agent's number of samples, if it is known.
            batch_sizes: The local agents'.
        """
        team, like = self._team, next(iter(self.layers.values())).running_mean
        means, variances = (
            torch.cat([self._seen(prefix, name, rows) for prefix in self.layers], 1) for name in _STATISTICS
        )
        variances = variances.clamp(min=0)
        moments = torch.stack([means, means.square() + variances, variances.sqrt()], 1)
        widths = [layer.num_features for layer in self.layers.values()]
        if not are_unlike(moments, widths, sizes, [_REMEMBERED * size for size in batch_sizes], team):
            return
        mean, square, _ = team.weighted_mean(moments, sizes).to(like.device)
        pooled = zip(mean.split(widths), (square - mean.square()).clamp(min=0).split(widths), strict=True)
        for layer, (mean, variance) in zip(self.layers.values(), pooled, strict=True):
            layer.running_mean.copy_(mean)
            layer.running_var.copy_(variance)
        self.frozen = True

    def _seen(self, prefix: str, name: str, rows: Mapping[str, Any]) -> Tensor:
        """A running statistic without what is left of its starting value, which would shrink every layer's output."""
        values, momentum, start = (
            rows[prefix + name].cpu().double(),
            self.layers[prefix].momentum,
            self._start.get(prefix),
        )
        if start is None or momentum is None:
            return values
        batches = (rows[prefix + "num_batches_tracked"].cpu() - start["num_batches_tracked"]).double()[:, None]
        left = (1 - momentum) ** batches
        return torch.where(left < 1, (values - left * start[name]) / (1 - left), values)

    @contextmanager
    def applied(self) -> Iterator[None]:
        """Around a training step. Outside it the layers' modes are the user's."""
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
        """Around a callback that may reset the statistics. Frozen ones are part of what was trained."""
        before = [(layer, name, getattr(layer, name).clone()) for layer in self.layers.values() for name in _STATISTICS]
        yield
        for layer, name, value in before if self.frozen else ():
            getattr(layer, name).copy_(value)
