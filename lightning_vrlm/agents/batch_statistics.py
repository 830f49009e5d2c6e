"""Refusing BatchNorm with `track_running_stats=False` on heterogeneous agents.

Such a layer is neither pooled nor frozen. Its inputs are recorded for ten steps, and compared between the agents at
steps 20 and 100.
"""

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager

import torch
from torch import Tensor, nn

from lightning_vrlm.agents.batch_norm import KINDS, are_heterogeneous
from lightning_vrlm.rules import Fact, refusal
from lightning_vrlm.transport.team import Team

_WATCHED = {*range(10, 20), *range(90, 100)}  # steps


class BatchStatistics:
    """Records the moments of each agent's inputs to the BatchNorm layers that keep no running statistics."""

    def __init__(self, module: nn.Module, team: Team, present_agent: Callable[[], int]) -> None:
        self._team, self._present_agent = team, present_agent
        self._layers = {
            layer: name
            for name, layer in module.named_modules()
            if isinstance(layer, KINDS) and layer.running_mean is None and team.placement.agents > 1
        }
        self._seen: dict[tuple[int, nn.Module], list[Tensor]] = defaultdict(list)
        self._steps = 0

    def watches(self, step: int) -> bool:
        return bool(self._layers) and step in _WATCHED

    @contextmanager
    def watching(self, step: int, sizes: Sequence[int | None], batch_sizes: Sequence[int]) -> Iterator[None]:
        """Record one step, which must evaluate one agent at a time. The last of the ten steps ends in a collective."""
        with ExitStack() as hooks:
            for layer in self._layers:
                hooks.enter_context(layer.register_forward_pre_hook(self._note))
            yield
        self._steps += 1
        if step + 1 not in _WATCHED:
            self._judge(sizes, batch_sizes)
            self._seen, self._steps = defaultdict(list), 0

    @torch.compiler.disable
    def _note(self, layer: nn.Module, inputs: tuple[Tensor, ...]) -> None:
        values = inputs[0].detach().transpose(0, 1).flatten(1).float()
        self._seen[self._present_agent(), layer].append(
            torch.stack([values.mean(1), values.square().mean(1)]).cpu().double()
        )

    def _judge(self, sizes: Sequence[int | None], batch_sizes: Sequence[int]) -> None:
        agents = self._team.placement.local
        used = {name for layer, name in self._layers.items() if all(self._seen[agent, layer] for agent in agents)}
        used = set.intersection(*self._team.gather(used))
        for layer, name in self._layers.items():
            if name not in used:
                continue
            means, squares = torch.stack([torch.stack(self._seen[agent, layer]).mean(0) for agent in agents]).unbind(1)
            moments = torch.stack([means, squares, (squares - means.square()).clamp(min=0).sqrt()], 1)
            if are_heterogeneous(
                moments, [means.shape[1]], sizes, [self._steps * size for size in batch_sizes], self._team
            ):
                raise refusal(Fact.UNLIKE_DATA, Fact.UNTRACKED_BATCH_NORM, name=name)
