"""Taking the local agents' gradients in turns, so that they can wait for each other within the objective."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from lightning_vrlm.agents.looped import Looped
from lightning_vrlm.agents.pooling import Pooling
from lightning_vrlm.agents.queries import Query
from lightning_vrlm.agents.results import Tally
from lightning_vrlm.agents.turns import Turns
from lightning_vrlm.data.draws import Draw, Draws
from lightning_vrlm.optim.oracle import Pair
from lightning_vrlm.transport.team import Team


class _Held(NamedTuple):
    """What the module holds in the middle of one agent's evaluation."""

    parameters: list[tuple[Tensor, Tensor | None]]
    buffers: list[Tensor]
    attributes: dict[str, Any]


class InTurns:
    """Evaluates as `Looped` does, but switches the module to the next agent wherever one waits for the others."""

    def __init__(self, module: nn.Module, looped: Looped, agents: int) -> None:
        self._module, self._looped = module, looped
        self.turns = Turns(agents, self._switch)
        self._held: dict[int, _Held] = {}

    @staticmethod
    def describe() -> str:
        return "in turns, since BatchNorm pools all agents' batches"

    def write(self, query: Query, draws: Draws) -> None:
        self.for_each(lambda row: self._looped.write(query, draws[row : row + 1]))

    def for_each(self, work: Callable[[int], Any]) -> None:
        """Call `work` with each local agent's row, in that agent's turn."""
        work = torch.set_grad_enabled(torch.is_grad_enabled())(work)  # Each thread has its own mode.
        self.turns.device = self._looped.columns.parameters[0].device
        try:
            self.turns.run(lambda: work(0), work)
        finally:
            self._held = {}

    def can_pool(self, pooling: Pooling, query: Query, draws: Draws, team: Team) -> bool:
        """Whether all agents run the layers in one order, and taking turns leaves their gradients as they are.

        Turns change the gradients if the objective keeps intermediate results in an object that the local agents
        share, such as a list in which a hook collects features. A collective.
        """

        def watched(agent: int, draw: Draw) -> dict[str, Any]:
            with pooling.noting_coin_tosses():
                return self._looped.objective(agent, draw)

        row = 0
        with pooling.noting_order(lambda: row) as same_order, team.together():
            for row in range(self.turns.agents):
                replace(self._looped, objective=watched).write(query, draws[row : row + 1])
        if not same_order():
            return False
        found = Pair(*map(torch.empty_like, query.out))
        try:
            with pooling.rehearsed():
                self.write(replace(query, out=found, tally=Tally(torch.zeros_like(query.tally.totals))), draws)
            same = all(
                bool((one - other).norm() <= 1e-2 * other.norm()) for one, other in zip(found, query.out, strict=True)
            )
        except Exception:  # The objective has just worked in a loop, so taking turns is the cause.
            same = False
        return all(team.gather(same))

    def _switch(self, row: int) -> None:
        parameters, buffers = self._looped.columns.parameters, self._looped.buffers
        self._held[self.turns.row] = _Held(
            [(parameter.data, parameter.grad) for parameter in parameters],
            [buffer.data for buffer in buffers.present()],
            dict(vars(self._module)),
        )
        if held := self._held.get(row):
            for parameter, (data, gradient) in zip(parameters, held.parameters, strict=True):
                parameter.data, parameter.grad = data, gradient
            buffers.bind(held.buffers)
            vars(self._module).update(held.attributes)
        else:
            for parameter in parameters:
                parameter.grad = None
