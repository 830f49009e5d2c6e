"""Noticing that a run has gone wrong, without a collective or a device synchronisation in each step."""

import math
import warnings
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from lightning_vrlm.buckets import ENTRIES
from lightning_vrlm.data.draws import Draw, Draws, leaves
from lightning_vrlm.devices import upload
from lightning_vrlm.optim.oracle import Pair
from lightning_vrlm.transport.placement import name_agents
from lightning_vrlm.transport.team import Team

_PATIENCE = 200  # Steps for which the agents may stay apart, without closing in, before it is worth a warning.
_SKETCH = 512  # entries in the random projection of a row

_PRIMAL_ADVICE = (
    "Their average may then be worse than any of them. Lower `lr_primal`, which is now {:.3g}, or let it decay; or "
    "use a better connected graph, or more `gossip_rounds`."
)


def _finite(tensors: Iterable[Tensor]) -> Tensor:
    """For each agent, whether its rows of all these tensors have a finite sum."""
    totals = sum(rows.sum(1, dtype=torch.promote_types(rows.dtype, torch.float32)) for rows in tensors)
    return torch.as_tensor(totals).isfinite()


def _sketch(rows: Tensor) -> Tensor:
    """A random projection of the rows, which roughly keeps their distances.

    Sending whole rows would cost more than a hundred steps' compressed messages.
    """
    if rows.shape[1] <= _SKETCH:
        return rows
    generator, sketch = torch.Generator().manual_seed(0), rows.new_zeros(len(rows), _SKETCH)
    for part in rows.split(ENTRIES, 1):
        signs = 2 * torch.randint(2, part.shape[1:], generator=generator, device="cpu", dtype=torch.int8) - 1
        signs = upload(signs, rows)
        sketch += torch.stack([F.pad(row * signs, (0, -len(row) % _SKETCH)).view(-1, _SKETCH).sum(0) for row in part])
    return sketch


def _has_nan(draws: Draws, like: Tensor) -> Tensor:
    """For each agent, whether its batch holds a NaN or an infinity."""

    def floats(batch: Any) -> list[Tensor]:
        tensors = (leaf for leaf in leaves(batch) if isinstance(leaf, Tensor))
        return [leaf for leaf in tensors if leaf.is_floating_point() and leaf.layout == torch.strided]

    found = torch.zeros_like(like)
    parts: Iterable[tuple[slice | int, Draw]]
    parts = [(slice(None), draws.stack)] if draws.stacked and draws.stack else enumerate(draws.each)
    for rows, draw in parts:
        for leaf in floats(draw.batch):
            own = found[rows]
            own |= ~upload(leaf.isfinite().reshape(*own.shape, -1).all(-1), like)
    return found


class DivergenceError(FloatingPointError, RuntimeError):
    """Raised when an agent's state has become NaN or infinite.

    Every process raises it at the same step. The message names the step and the agents where it began, and says whether
    their batch held such a value. No checkpoint has been written since that step.
    """


class BlowUpWarning(RuntimeWarning):
    """The objective has grown out of all proportion, though it is still finite."""


class _Sizes(NamedTuple):
    """The mean objective, and the squared norms of the gradient and the iterates, summed over agents."""

    objective: float
    gradient: float
    x: float
    y: float


_DATA, _OBJECTIVE, _STATE = range(3)  # where a value first stopped being finite, in the order of cause and effect
Failures = dict[int, tuple[int, int]]
"""For each failed agent, the step and the place: `_DATA`, `_OBJECTIVE` or `_STATE`."""

Report = tuple[Failures, dict[int, float]]
"""What a process sends for a review: its failures, and its terms of the sums in `_Sizes`."""


class Health:
    """Watches for NaNs, a growing objective and agents that stay apart.

    Each step only takes local notes. The processes compare them in `review`.

    Attributes:
        every: The steps between two reviews.
        advice: What the method suggests for duals that stay apart.
        lr_primal: Gives the largest primal step size.
    """

    def __init__(self, team: Team, every: int = 1) -> None:
        self.every = every
        self.advice = ""
        self.lr_primal: Callable[[], float] = float
        self._team = team
        self._failed_at: Tensor | None = None
        self._objective: Any = 0.0
        self._tracked = 0
        self._first: _Sizes | None = None
        self._latest: tuple[_Sizes, Callable[[], Pair]] | None = None
        self._largest_y = 0.0
        self._apart_since: dict[str, tuple[int, float]] = {}
        self._compared_at = 0
        self._warned: set[str] = set()

    def observe(
        self, step: int, state: Sequence[Tensor], objective: Tensor | None = None, draws: Draws | None = None
    ) -> None:
        """Note the first step at which each local agent's row was not finite, and whether its own data was."""
        failed = ~_finite(state)
        place = torch.full_like(failed, _STATE, dtype=torch.int64)
        if objective is not None:  # Gossip spreads a NaN within the step, but the objective shows where it began.
            place.masked_fill_(~objective.isfinite(), _OBJECTIVE)
            failed = failed | ~objective.isfinite()
        if draws is not None and (not failed.is_cpu or failed.any()):
            place.masked_fill_(_has_nan(draws, failed), _DATA)
        noted = torch.where(failed, 3 * step + place, 0)  # `_failures` unpacks this.
        self._failed_at = noted if self._failed_at is None else torch.where(self._failed_at > 0, self._failed_at, noted)

    def require_finite(self, step: int, spoiled: list[int] | None = None) -> None:
        """Raise on every process if an agent has failed, or is among the local agents `spoiled` at `step`."""
        self._raise_for(self._team.poll(dict.fromkeys(spoiled or [], (step, _STATE)) | self._failures()))

    def _failures(self) -> Failures:
        noted = [] if self._failed_at is None else self._failed_at.tolist()
        return {agent: divmod(at, 3) for agent, at in zip(self._team.placement.local, noted, strict=False) if at}

    def _raise_for(self, reports: Iterable[Failures]) -> None:
        if failures := {agent: at for report in reports for agent, at in report.items()}:
            first = min(failures.values())
            step, place = first
            who = name_agents(agent for agent, at in failures.items() if at == first)
            cure = (
                "Lower the step sizes (`lr_primal` and `lr_dual`, or the optimizer's `lr`), and check that those "
                "agents' data is finite."
            )
            if place == _DATA:
                cure = (
                    f"The data of {who} holds a NaN or an infinity in that step's batch. Fill in or drop those cells."
                )
            elif step == 1 and place == _OBJECTIVE:
                cure = f"No step had been taken, so no step size is the cause. Check the data of {who} for NaN cells."
            raise DivergenceError(
                f"Training diverged: NaN or infinity appeared at step {step}, on {who}. No checkpoint has been "
                f"written since. {cure}"
            )

    def measures(self, step: int) -> bool:
        """Whether `track` needs the gradient's size at this step."""
        return self._first is None or step % self.every == 0

    def track(self, objective: Tensor, gradient_size: Tensor | float | None, shared: Callable[[], Pair]) -> None:
        """Note a step. `shared` gives the part of the iterates on which the agents are to agree."""
        self._objective = self._objective + objective.sum()
        self._tracked += 1
        if gradient_size is not None:
            found = self._objective, objective.new_zeros(()) + gradient_size, *(rows.norm() for rows in shared())
            total, gradient, x, y = torch.stack([each.to(objective) for each in found]).tolist()
            sizes = _Sizes(total / self._tracked / self._team.placement.agents, gradient, x**2, y**2)
            self._first = self._first or sizes
            self._latest = sizes, shared
            self._objective, self._tracked = 0.0, 0

    def report(self) -> Report:
        return self._failures(), self._team.summands(self._sizes())

    def _sizes(self) -> dict[int, float]:
        """The first and the latest `_Sizes` as eight numbered values, or none if there is nothing new to review."""
        return dict(enumerate((*self._first, *self._latest[0]))) if self._first and self._latest else {}

    def review(self, step: int, reports: list[Report]) -> None:
        """Raise or warn about what all processes have reported. A collective."""
        failures, summands = zip(*reports, strict=True)
        self._raise_for(failures)
        if self._latest is None:
            return
        sums = list(self._team.add_up(self._sizes(), summands).values())
        _, shared = self._latest
        self._latest = None
        first, now = _Sizes(*sums[:4]), _Sizes(*sums[4:])
        self._review_growth(step, first, now)
        self._largest_y = max(self._largest_y, now.y)
        if step - self._compared_at >= max(_PATIENCE / 2, 2 * self.every):
            x, y = shared()
            self._compared_at = step
            if now.x > 0:
                self._review_gap(
                    step, "models", self._team.spread(_sketch(x)) / now.x, _PRIMAL_ADVICE.format(self.lr_primal())
                )
            if self._largest_y > 0:
                self._review_gap(step, "duals", self._team.spread(_sketch(y)) / self._largest_y, self.advice)

    def _review_growth(self, step: int, first: _Sizes, now: _Sizes) -> None:
        # A large objective alone is no fault: a run may be heading for an optimum that is far from 0.
        agents = self._team.placement.agents
        x_growth, y_growth = now.x / max(first.x, agents), now.y / max(first.y, agents)
        unruly = now.gradient > 100 * first.gradient or (now.objective > 0 and x_growth > 100)
        if unruly and abs(now.objective) > 100 * max(abs(first.objective), 1):
            suspect, other = ("lr_dual", "lr_primal") if y_growth > max(x_growth, 1) else ("lr_primal", "lr_dual")
            self._warn_once(
                "growth",
                BlowUpWarning,
                f"Training is blowing up: the objective went from {first.objective:.3g} to {now.objective:.3g} by step "
                f"{step}. Lower `{suspect}`, or let it decay; if that does not help, lower `{other}`.",
            )

    def _review_gap(self, step: int, what: str, relative: float, advice: str) -> None:
        """Warn if the agents have been 10% apart or more for `_PATIENCE` steps, without `relative` halving.

        `relative` is the agents' squared distance from their mean, over their squared size.
        """
        since = self._apart_since.get(what)
        if relative < 0.01:
            self._apart_since.pop(what, None)
        elif since is None or relative < since[1] / 2:
            self._apart_since[what] = step, relative
        elif step - since[0] >= _PATIENCE:
            self._warn_once(
                what,
                RuntimeWarning,
                f"The agents' {what} do not agree: they differ by {math.sqrt(relative):.0%} of their size at step "
                f"{step}, and have not closed in since step {since[0]}. {advice}",
            )

    def _warn_once(self, topic: str, kind: type[Warning], message: str) -> None:
        if topic not in self._warned and self._team.leader:
            warnings.warn(message, kind, stacklevel=2)
        self._warned.add(topic)
