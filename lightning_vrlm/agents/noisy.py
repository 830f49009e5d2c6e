"""Under differential privacy (DP), an agent's one noisy gradient of a step, and the oracle that gives it to a method.

A "row" of an objective is one example of the data here, as in `row_gradients`.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NoReturn

import torch
from torch import Tensor

from lightning_vrlm import randomness
from lightning_vrlm.agents.buffers import Buffers, edit_count
from lightning_vrlm.agents.parameter_views import ParameterViews
from lightning_vrlm.agents.results import StepReport
from lightning_vrlm.agents.row_gradients import Row, RowGradients
from lightning_vrlm.data.draws import Draws
from lightning_vrlm.data.poisson_feed import SingleRows
from lightning_vrlm.optim import DSGDA, GTDA, STORM, AltGDAm, DGDMax, Extragradient, SAPDPlus
from lightning_vrlm.optim.method import Method
from lightning_vrlm.optim.oracle import Pair
from lightning_vrlm.privacy import secret, shared_noise
from lightning_vrlm.privacy.account import Account
from lightning_vrlm.privacy.shared_noise import ClippedSum
from lightning_vrlm.rules import Fact, refusal
from lightning_vrlm.transport.team import Team


def takes_several_gradients(method: Method) -> str | None:
    """Why a built-in method needs more than the one mini-batch gradient per step that DP allows, or None.

    A user's own method is refused by `NoisyOracle`, when it asks for more.
    """
    estimator = getattr(method, "estimator", STORM(1))
    momentum = isinstance(estimator, STORM) and estimator.beta > 0 and estimator.initial_batches is not None
    if momentum and not isinstance(method, GTDA | DGDMax | DSGDA | SAPDPlus | Extragradient | AltGDAm):
        return None
    return f"{method.label} takes exact passes or several"


def _several(how: str) -> ValueError:
    return refusal(Fact.PRIVACY, Fact.SEVERAL_GRADIENTS, name=f"this method {how}")


class NoIndices:
    """Replaces `sample_indices` under DP, and raises on any use. Indexing with None would raise no error."""

    @classmethod
    def __torch_function__(cls, *_: Any, **__: Any) -> NoReturn:
        raise TypeError(*refusal(Fact.PRIVACY, Fact.ROW_WEIGHTS).args)

    def __getattr__(self, name: str) -> NoReturn:
        if name.startswith("__"):
            raise AttributeError(name)
        self.__torch_function__()


@dataclass
class RowObjective:
    """An objective, example by example. A module may subclass it, to keep data-free terms out of the clipping.

    Attributes:
        row: Takes an agent and a batch of one row.
        parameters: Those in which a row's gradient is taken.
        extras: The length of a row's `extra`.
        extra_share: The share of the clipping bound that goes to `extra`. Its square and the gradient's add up to 1.
    """

    row: Callable[[int, Any], Row]
    parameters: Sequence[Tensor]
    extras: int = 0
    extra_share: float = 0.0

    def weights(self, agent: int) -> list[float]:
        """The factor for an agent's mean gradient, and then one for each entry of its mean `extra`."""
        return [1.0] * (1 + self.extras)

    def finish(self, gradients: dict[Tensor, Tensor], extra: Tensor) -> dict[Tensor, Tensor]:
        """Every trainable parameter's gradient, given the weighted and noisy means. It must not read any data."""
        return gradients


@dataclass
class NoisyGradients:
    """Takes the local agents' DP gradients.

    A step calls `clipped` for each agent, then `released` once for all their sums, then `gradients` for each result.
    """

    objective: RowObjective
    rows: RowGradients
    accounts: Mapping[int, Account]
    team: Team

    def clipped(self, agent: int, sample: SingleRows) -> ClippedSum:
        """The sum of the sample's clipped gradients at the module's values. It reseeds the global generators."""
        objective, parameters = self.objective, self.rows.parameters
        account = self.accounts[agent]
        account.take(sample)
        clip, share = account.privacy.clip, objective.extra_share
        randomness.reseed(secret.seed(), parameters[0].device)
        edits = list(map(edit_count, self.rows.module.parameters()))
        with torch.compiler.set_stance("force_eager"):
            total, extra = self.rows.clipped_sum(partial(objective.row, agent), sample, clip, objective.extras)
        if edits != list(map(edit_count, self.rows.module.parameters())):
            raise ValueError("The objective has written into a parameter, which under privacy it must not do.")
        factors = math.sqrt(1 - share**2), share * clip  # so that a row's joint vector is no longer than `clip`
        first, *others = objective.weights(agent)
        weights = [first / factors[0], *(weight / factors[1] for weight in others)]
        joined = torch.cat([total.mul_(factors[0]), extra.mul_(factors[1])])
        return ClippedSum(account, joined, weights, [len(total), *[1] * len(extra)])

    def released(self, sums: list[ClippedSum]) -> list[Tensor]:
        """The sums with their noise added, as the agents' accounts release them."""
        return shared_noise.release(sums, self.team)

    def gradients(self, noisy: Tensor) -> dict[Tensor, Tensor]:
        """Each parameter's gradient, from one agent's released vector."""
        parameters = self.rows.parameters
        *pieces, extra = noisy.split([*(parameter.numel() for parameter in parameters), self.objective.extras])
        return self.objective.finish(
            {p: piece.view(p.shape) for p, piece in zip(parameters, pieces, strict=True)}, extra
        )


@dataclass
class NoisyOracle:
    """The `Oracle` of a step under DP, which has one noisy gradient to give.

    A large batch is just the step's own. A difference G(at) − w · G(previous) becomes (1 − w) · G(at), which reduces
    STORM to momentum. The objective's values have no noise, so the `report` leaves them out.

    Attributes:
        first: Whether this is the run's first step.
    """

    gradients: NoisyGradients
    columns: ParameterViews
    buffers: Buffers
    draws: Draws
    first: bool
    aside: Callable[[], AbstractContextManager] = nullcontext
    report: StepReport = field(default_factory=StepReport)
    _given: Pair | None = None

    def gradient(self, at: Pair) -> Pair:
        if self._given is None:
            self._given = self._noisy(at)
        elif not self.first:  # In the first step, a method may also ask for a gradient to initialise its state.
            raise _several("takes several")
        return Pair(*map(torch.clone, self._given)) if self.first else self._given

    def difference(self, at: Pair, previous: Pair, weight: float) -> Pair:
        if weight >= 1:
            raise _several("takes differences of two")
        return Pair(*(rows.mul_(1 - weight) for rows in self.gradient(at)))

    def large_gradient(self, at: Pair, batches: int | None) -> Pair:
        if batches is None:
            raise _several("takes an exact pass")
        return self.gradient(at)

    def batches_per_pass(self) -> NoReturn:
        raise _several("goes back to fixed mini-batches")

    def component(self, at: Pair, number: int, count: int) -> NoReturn:
        self.batches_per_pass()

    def _noisy(self, at: Pair) -> Pair:
        out, sums = Pair(*map(torch.empty_like, at)), []
        for row, (agent, draw) in enumerate(zip(self.draws.agents, self.draws.each, strict=True)):
            self.columns.point_at(at, row)
            self.buffers.bind(self.buffers.values[row])
            with self.aside(), randomness.preserved(at.x.device):
                sums.append(self.gradients.clipped(agent, draw.batch))
        for row, noisy in enumerate(self.gradients.released(sums)):
            self.columns.point_at(at, row)
            found = self.gradients.gradients(noisy)
            for parameter, view in zip(self.columns.parameters, self.columns.views(out, row), strict=True):
                view.copy_(found[parameter])
        size = sum(rows.square().sum() for rows in out)
        self.report = StepReport(samples=sum(self.draws.sizes), gradient_size=size)
        return out
