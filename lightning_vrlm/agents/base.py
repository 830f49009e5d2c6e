"""What the agents of minimax and of ordinary modules have in common."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor, nn

from lightning_vrlm.agents.batch_norm import BatchNorms
from lightning_vrlm.agents.buffers import is_cache, named_tensors
from lightning_vrlm.agents.health import Health
from lightning_vrlm.agents.private import PersonalValues
from lightning_vrlm.devices import widest_float
from lightning_vrlm.gossip.mixing import Gossip
from lightning_vrlm.transport.team import Team

Rows = Tensor | list[Tensor]
"""The local agents' values of one tensor: stacked, unless they are sparse or differ in size."""


def as_rows(values: list[Tensor]) -> Rows:
    """Stack the local agents' values of one tensor, if they can be stacked."""
    regular = all(value.layout == torch.strided and value.shape == values[0].shape for value in values)
    if not regular:
        return values
    return values[0][None] if len(values) == 1 else torch.stack([value.to(values[-1].device) for value in values])


def _local_mean(rows: Rows) -> Tensor:
    if isinstance(rows, Tensor) and rows.is_floating_point():
        return rows.mean(0, dtype=widest_float(rows)).to(rows.dtype)
    return rows[0].clone()


def _shape_and_dtype(rows: Rows) -> Any:
    """The shape and dtype of one agent's value, or None if the values could not be stacked."""
    return (rows.shape[1:], rows.dtype) if isinstance(rows, Tensor) else None


def _memory_key(tensor: Tensor) -> Any:
    """A key that is equal for two plain tensors if they are views of the same entries."""
    plain = type(tensor) in (Tensor, nn.Parameter) and tensor.layout == torch.strided
    return (tensor.data_ptr(), tensor.shape, tensor.stride(), tensor.dtype) if plain else id(tensor)


class Agents(ABC):
    """The agents that this process hosts. Until they have `started`, they all have the module's values.

    The module shows either the first local agent's values or the average of all agents.

    Attributes:
        samples: The number of samples that the local agents have trained on.
        sizes: Every agent's number of training samples, where it is known.
        one_at_a_time: Whether the next step must not evaluate several agents in one call.
        unshared_names: The parameters and buffers that each agent keeps to itself.
        private: The values of those personal tensors, as of the last average.
    """

    def __init__(self, module: nn.Module, team: Team, gossip: Gossip) -> None:
        self.module, self.team, self.gossip = module, team, gossip
        self.health = Health(team)
        self.started = False
        self.samples = 0
        self.sizes: Sequence[int | None] = ()
        self.one_at_a_time = False
        self.unshared_names: list[str] = []
        self.private = PersonalValues()
        self.batch_norms = BatchNorms(nn.Module(), team)
        self._showing_average = self._stopped = False

    @abstractmethod
    def rows(self) -> dict[str, Rows]:
        """The parameters and buffers that can differ between agents, by name, with one row per local agent."""

    @abstractmethod
    def show(self, values: dict[str, Tensor]) -> None:
        """Put other values in the module, leaving the agents' own untouched."""

    @abstractmethod
    def show_own(self) -> None:
        """Put the first local agent's values in the module."""

    @abstractmethod
    def save(self) -> list[dict[str, Any]]:
        """Each local agent's state. The tensors are not copies, so they are valid only until the next step."""

    @abstractmethod
    def load(self, states: list[dict[str, Any]]) -> None:
        """Restore the states that `save` returned. The agents must have started."""

    @abstractmethod
    def regroup(self, states: list[dict[str, Any]]) -> None:
        """Like `load`, for when the set of agents has changed since `states` were saved."""

    def average(self) -> dict[str, Tensor]:
        """The mean of each float tensor over all agents, and agent 0's value of the others. A collective.

        A buffer that is sparse, or whose size differs between agents, has no mean either. A cache is then left out.
        What is not shared stays in this process, and gets the mean of its own agents.
        """
        own = self.rows()
        statistics = self.batch_norms.statistics
        values, real = {}, {}
        for name in self.unshared_names:
            values[name] = _local_mean(own.pop(name))
        forms = self.team.gather({name: _shape_and_dtype(rows) for name, rows in own.items()})
        caches = self.team.broadcast([name for name in own if is_cache(self.module, name)])
        for name, form in forms[0].items():
            rows = own.get(name, [])
            if not isinstance(rows, Tensor) or any(other.get(name) != form for other in forms):
                if name not in caches:
                    first = self.team.broadcast(rows[0].cpu() if self.team.leader else torch.empty(0))
                    if name in own:
                        values[name] = first.to(rows[0].device, copy=True)
            elif name in statistics:
                values[name] = self.team.weighted_mean(rows, self.sizes)
            elif rows.is_floating_point():
                real[name] = rows
            elif rows.is_complex():
                values[name] = self.team.mean(rows)
            else:
                values[name] = rows[0].clone()
                self.team.broadcast_([values[name]])
        return values | self._means(real)

    def _means(self, rows: dict[str, Tensor]) -> dict[str, Tensor]:
        return self.team.means(rows)

    def require_no_turn(self) -> None:
        """Before a collective, raise if the user's code is being run for one of several local agents."""
        return None

    def stop_training(self) -> None:
        """Keep the module at the average that it now shows. All later steps will only be forward passes."""
        return None

    def state_dict(self) -> dict[str, Any]:
        return {"agents": dict(zip(self.team.placement.local, self.save(), strict=True))}

    def load_state_dict(self, saved: dict[str, Any]) -> None:
        self.load(self.own_states(saved))

    def own_states(self, saved: dict[str, Any]) -> list[dict[str, Any]]:
        """The local agents' entries in a checkpoint."""
        return [saved["agents"][agent] for agent in self.team.placement.local]

    def forget(self) -> None:
        """Start over from whatever the module holds, as after a tuner's trial."""
        self.started = self._showing_average = self._stopped = False
        self.health, self.samples = Health(self.team, self.health.every), 0
        self.gossip.messages = self.gossip.bytes = 0

    def keep_average(self) -> dict[str, Tensor]:
        """Put the average in the module and return it. Returns {} before the start, or if it is there already."""
        if not self.started or self._showing_average:
            return {}
        self.gossip.pool.clear()  # The gradients' memory serves for the average.
        with torch.inference_mode(False), torch.no_grad():  # Training goes on with the tensors made here.
            average = self.average()
            self.show(average)
        self._showing_average = True
        return average

    def take_edits_of_average(self, strict: bool) -> None:
        """While the module shows the average, give all agents the attributes that have changed.

        Args:
            strict: Whether hooks have changed them, and not just forward passes.
        """
        return None

    def drop_edits(self) -> None:
        """Ignore what hooks have written into the module. Called after an exception, which such an edit may cause."""
        return None

    @abstractmethod
    def adopt_module(self) -> None:
        """After the fit, give every agent the shared weights that the module holds now. A collective."""

    def finish(self) -> None:
        """Leave the average in the module for good."""
        self.keep_average()

    @contextmanager
    def averaged(self) -> Iterator[None]:
        """Let the module hold the average for a while. A collective."""
        restore = self.started and not self._showing_average
        self.keep_average()
        try:
            yield
        finally:
            if restore:
                self._drop_average()
            else:
                self.take_edits_of_average(strict=False)

    def _drop_average(self) -> None:
        if not self._stopped:
            with torch.inference_mode(False), torch.no_grad():
                self.show_own()
            self._showing_average = False

    @property
    def _own_is_average(self) -> bool:
        return self.team.placement.agents == 1 and not self.unshared_names

    def averaged_state_dict(self, make: Callable[[], dict[str, Any]]) -> dict[str, Any]:
        """The `state_dict` that `make` returns at the average. It is valid until the module changes. A collective."""
        if not self.started or self._showing_average or self._own_is_average:
            return make()
        average = self.keep_average()
        try:
            # The module is about to get its own values back. The average serves as the copy of its parameters.
            copies = {
                _memory_key(p): average.get(name, p.detach()).to(p.dtype) for name, p in self.module.named_parameters()
            }
            state = make()
            tensors = (value for value in state.values() if isinstance(value, Tensor))
            memo = {id(each): copies[_memory_key(each)] for each in tensors if _memory_key(each) in copies}
            return copy.deepcopy(state, memo)
        finally:
            self._drop_average()

    def counters(self, samples: int | None = None) -> dict[str, int]:
        """The run's samples, messages and bytes. A collective, unless `samples` gives all processes' total."""
        self.require_no_turn()
        samples = sum(self.team.poll(self.samples)) if samples is None else samples
        return {"samples": samples, "messages": self.gossip.messages, "bytes": self.gossip.bytes}

    def state_dict_of(self, agent: int) -> dict[str, Any]:
        """The module's `state_dict` with one agent's own parameters and buffers. A collective."""
        placement = self.team.placement
        if agent not in range(placement.agents):
            raise ValueError(f"There are the agents 0 to {placement.agents - 1}, so there is no agent {agent!r}.")
        source = next(rank for rank in range(placement.processes) if agent in placement.hosted_by(rank))
        rows = self.rows() if self.started and agent in placement.local else {}
        own = {name: each[agent - placement.local.start].detach().cpu().clone() for name, each in rows.items()}
        own = self.team.broadcast(own, source)
        by_tensor = {tensor: own[name] for name, tensor in named_tensors(self.module).items() if name in own}
        return {
            key: by_tensor.get(value, value).detach().to(value.device, value.dtype, copy=True)
            if isinstance(value, Tensor)
            else value
            for key, value in self.module.state_dict(keep_vars=True).items()
        }

    def gather_parameters(self) -> dict[str, Tensor]:
        """Each parameter by name, with one row for every agent of the run. A collective."""
        placement = self.team.placement
        rows: Any = self.rows() if self.started else {}
        return {
            name: self.team.stacked(rows.get(name, p.detach().expand(len(placement.local), *p.shape))).to(p.device)
            for name, p in self.module.named_parameters()
        }
