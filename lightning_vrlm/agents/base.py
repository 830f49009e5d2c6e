"""What the agents of minimax and of ordinary modules have in common."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor, nn

from lightning_vrlm.agents.health import Health
from lightning_vrlm.agents.private import PrivateValues
from lightning_vrlm.network.gossip import Gossip
from lightning_vrlm.network.team import Team


def named_tensors(module: nn.Module) -> dict[str, Tensor]:
    return {**dict(module.named_parameters()), **dict(module.named_buffers())}


class Agents(ABC):
    """The local agents. Until they have `started`, they all stand at the module's values.

    Attributes:
        samples: The samples that they have trained on.
        private: What the agents do not share, as of the last average.
    """

    def __init__(self, module: nn.Module, team: Team, gossip: Gossip) -> None:
        self.module, self.team, self.gossip = module, team, gossip
        self.health = Health(team)
        self.started = False
        self.samples = 0
        self.private = PrivateValues()
        self._showing_average = False

    @abstractmethod
    def rows(self) -> dict[str, Tensor]:
        """The parameters and buffers that can differ between agents, by name, with one row per local agent."""

    @abstractmethod
    def show(self, values: dict[str, Tensor]) -> None:
        """Put other values in the module, leaving the agents' own untouched."""

    @abstractmethod
    def show_own(self) -> None:
        """Put the first local agent's values in the module."""

    @abstractmethod
    def save(self) -> list[dict[str, Any]]:
        """Each local agent's state."""

    @abstractmethod
    def load(self, states: list[dict[str, Any]]) -> None:
        """Take back what `save` gave, once they have started."""

    def average(self) -> dict[str, Tensor]:
        """The mean of each float tensor over all agents, and agent 0's value of the others. A collective."""
        values = {}
        for name, rows in self.rows().items():
            if rows.is_floating_point() or rows.is_complex():
                values[name] = self.team.mean(rows)
            else:
                values[name] = rows[0].clone()
                self.team.broadcast_([values[name]])
        return values

    def keep_average(self) -> None:
        if self.started and not self._showing_average:
            self.show(self.average())
            self._showing_average = True

    @contextmanager
    def averaged(self) -> Iterator[None]:
        """Let the module hold the average for a while. A collective."""
        restore = self.started and not self._showing_average
        self.keep_average()
        try:
            yield
        finally:
            if restore:
                self.show_own()
                self._showing_average = False

    def counters(self, samples: int | None = None) -> dict[str, int]:
        """A collective, unless all processes' `samples` have been summed already."""
        samples = sum(self.team.poll(self.samples)) if samples is None else samples
        return {"samples": samples, "messages": self.gossip.messages, "bytes": self.gossip.bytes}

    def gather_parameters(self) -> dict[str, Tensor]:
        placement = self.team.placement
        rows = self.rows() if self.started else {}
        local = {
            name: rows.get(name, parameter.detach().expand(len(placement.local), *parameter.shape)).cpu().clone()
            for name, parameter in self.module.named_parameters()
        }
        parts = self.team.gather(local)
        return {
            name: torch.cat([part[name] for part in parts]).to(p.device) for name, p in self.module.named_parameters()
        }
