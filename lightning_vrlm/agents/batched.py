"""Taking many agents' gradients in one call of the objective, with `torch.vmap`.

For a small model, Python's overhead outweighs the arithmetic, so one call for all agents is faster. Unless the user's
`batch_agents` overrides it, a fixed rule on sizes decides:

| Device | Agents in the process | Trainable entries, and entries in a batch |
| --- | --- | --- |
| CPU | 8 or more | At most 65,536 each |
| Any other | 2 or more | At most 4,194,304 each |

The first agent's first gradient is taken alone, while `purity` watches the objective, and must agree with a batched
one. An objective that cannot be batched is looped, with the same result up to rounding. The usual causes are:

- random draws, such as dropout, since each agent has its own stream;
- `.item()`, an `if` on a tensor, a boolean mask, or mixed precision;
- `self.agent` used as a Python number, and not just to index a tensor;
- a side effect, or a parameter that is reached through a plain list;
- batches that differ in shape or hold more than tensors.
"""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor, nn

from lightning_vrlm import randomness
from lightning_vrlm.agents.looped import Looped, combine
from lightning_vrlm.agents.purity import EveryAgent, Observed, Unbatchable
from lightning_vrlm.agents.queries import Query
from lightning_vrlm.agents.results import Tally
from lightning_vrlm.agents.substitution import Substitution
from lightning_vrlm.data.draws import Draw, Draws, leaves
from lightning_vrlm.devices import upload
from lightning_vrlm.optim.oracle import Pair

_MOST_SAMPLES = 8192  # in one call, which bounds the memory for activations


class Batched:
    """Batches the objective, or hands it to `looped`. The choice follows from sizes and from what the objective does.

    Args:
        wanted: True or False overrides the rule on sizes.

    Attributes:
        obstacle: Why the objective cannot be batched, "" if it can, or None before it has been examined.
    """

    def __init__(self, module: nn.Module, looped: Looped, wanted: bool | None) -> None:
        self._module, self._looped, self._wanted = module, looped, wanted
        self._columns, self._buffers = looped.columns, looped.buffers
        self.obstacle: str | None = None
        self._looped_because: str | None = "no step has been taken"

    def describe(self) -> str:
        reason = self.obstacle or self._looped_because
        return f"looped, because {reason}" if reason else "batched"

    def write(self, query: Query, draws: Draws) -> None:
        parts = [draws] if self.obstacle else draws.split(_MOST_SAMPLES)
        for part in parts:
            self._looped_because = self.obstacle or self._reason_to_loop(query, part)
            if not self._looped_because and self.obstacle is None:
                self._examine(query, part[:1])
                part = part[1:]
            if part.agents and (self._looped_because or self.obstacle or not self._attempt(query, part)):
                self._looped.write(query, part)

    def _reason_to_loop(self, query: Query, draws: Draws) -> str | None:
        """Why the rule on sizes says to loop, or None. On a CPU, batching saves only each call's overhead."""
        if self._wanted is False:
            return "`batch_agents` is False"
        if self._columns.aligned:
            return "the module is compiled"
        x, y = query.out
        fewest, most = (8, 2**16) if x.is_cpu else (2, 2**22)
        if not self._wanted and len(x) < fewest:
            return f"this process hosts fewer than {fewest} agents"
        if not self._wanted and x.shape[1] + y.shape[1] > most:
            return f"the module has more than {most:,} trainable entries"
        if draws.stack is None:
            return "the agents' batches are not tensors of equal shapes, or have sample weights"
        if not self._wanted and sum(leaf[0].numel() for leaf in leaves(draws.stack.batch)) > most:
            return f"a batch has more than {most:,} entries"
        return None

    def _examine(self, query: Query, one: Draws) -> None:
        """Answer the query for one agent in the loop, watching the objective. Then check that batching agrees."""
        observed = Observed(self._looped.objective, self._module)
        replace(self._looped, objective=observed).write(query, one)
        if finding := observed.finding():
            return self._give_up(finding)
        rows = query.rows(one)
        out = Pair(*(torch.empty_like(side[: rows.stop]) for side in query.out))
        trial = replace(query, out=out, tally=Tally(torch.zeros_like(query.tally.totals)), move_buffers=False)
        with warnings.catch_warnings(), self._own_tensors_nan():
            warnings.filterwarnings("error", "There is a performance drop")  # vmap would loop by itself.
            attempted = self._attempt(trial, one)
        if attempted:
            # Two gradients may cancel, so the error is judged against the objective's size too.
            floor = 1e-5 * query.tally.size_of("train/objective", rows)
            pairs = zip(self._columns.views(out, rows), self._columns.views(query.out, rows), strict=True)
            same = all((found - expected).norm() <= 1e-3 * expected.norm() + floor for found, expected in pairs)
            self.obstacle = ""
            if not same or trial.tally.keys() != observed.keys:
                self._give_up("the objective gives another result when it is batched")

    @contextmanager
    def _own_tensors_nan(self) -> Iterator[None]:
        """Fill the module's own tensors with NaN, to expose code that would read one agent's values for all."""
        tensors = *self._columns.parameters, *self._buffers.present()
        own = {t: t.data for t in tensors if t is not None and t.is_floating_point() and t.layout == torch.strided}
        for tensor in own:
            tensor.data = torch.full_like(tensor, torch.nan)
        try:
            yield
        finally:
            for tensor, values in own.items():
                tensor.data = values

    def _attempt(self, query: Query, draws: Draws) -> bool:
        """Answer the query in a batched call. If that fails, note the obstacle and return False."""
        (_, at), *others = query.terms
        rows, generators = query.rows(draws), randomness.fingerprint()
        try:
            earlier = [(factor, self._differentiate(point, rows, draws)[0]) for factor, point in others]
            gradients, values, buffers = self._differentiate(at, rows, draws)
            if randomness.fingerprint() != generators:
                raise Unbatchable("the objective draws random numbers")
        except Exception as error:  # If the objective itself is at fault, the loop raises it again.
            cause = str(error).partition("\n")[0]
            self._give_up(cause if isinstance(error, Unbatchable) else f"torch.vmap failed with: {cause}")
            return False
        combine(gradients, earlier, self._columns.views(query.out, rows))
        query.note_size(gradients)
        query.tally.add(rows, values)
        if query.move_buffers and buffers:
            self._buffers.values[rows] = [[each.clone() for each in own] for own in zip(*buffers, strict=True)]
        self._buffers.unwatch()
        return True

    def _differentiate(self, at: Pair, rows: slice, draws: Draws) -> tuple[list[Tensor], dict[str, Any], list[Tensor]]:
        """The gradients, the objective's named values and the updated buffers, each stacked over the agents."""
        assert draws.stack is not None
        batch, size, indices, *_ = draws.stack
        substitution = Substitution(self._module, [*self._columns.parameters, *self._buffers.present()])

        def value(parameters: list[Tensor], buffers: list[Tensor], agent: Tensor, batch: Any, indices: Any) -> Any:
            # Clones, since `grad` forbids writing into a tensor from outside.
            cast = (each.to(like.dtype) for each, like in zip(parameters, self._columns.parameters, strict=True))
            tensors = [*cast, *(buffer.clone() for buffer in buffers)]
            every, draw = EveryAgent(agent), Draw(batch, size, indices)
            values, buffers = substitution.call(
                tensors, lambda: (self._looped.objective(every, draw), self._buffers.present())
            )
            every.require_unwritten()
            values = {key: torch.as_tensor(each, dtype=at.x.dtype, device=at.x.device) for key, each in values.items()}
            return values["train/objective"], (values, buffers)

        buffers = [torch.stack(each) for each in zip(*self._buffers.values[rows], strict=True)]
        agents = upload(torch.tensor(draws.owners, device="cpu"), at.x)
        for_all = torch.vmap(torch.func.grad(value, has_aux=True), (0, 0, 0, 0, None if indices is None else 0))
        with torch.enable_grad():
            gradients, (values, buffers) = for_all(self._columns.views(at, rows), buffers, agents, batch, indices)
        if values["train/objective"].requires_grad:
            raise Unbatchable("the objective reaches a parameter other than through the module's attributes")
        return gradients, values, buffers

    def _give_up(self, reason: str) -> None:
        self.obstacle = reason
        if self._wanted:
            warnings.warn(f"`batch_agents` is True, but the agents are {self.describe()}.", stacklevel=2)
