"""A private agent's one gradient of a step, and the oracle that gives it to a method."""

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
    """How a built-in method does so. The oracle refuses a user's own when it asks."""
    estimator = getattr(method, "estimator", STORM(1))
    momentum = isinstance(estimator, STORM) and estimator.beta > 0 and estimator.initial_batches is not None
    if momentum and not isinstance(method, GTDA | DGDMax | DSGDA | SAPDPlus | Extragradient | AltGDAm):
        return None
    return f"{method.label} takes exact passes or several"


def _several(how: str) -> ValueError:
    return refusal(Fact.PRIVACY, Fact.SEVERAL_GRADIENTS, name=f"this method {how}")


class NoIndices:
    """Stands for `sample_indices`. None would not do, since indexing with it raises no error."""

    @classmethod
    def __torch_function__(cls, *_: Any, **__: Any) -> NoReturn:
        raise TypeError(*refusal(Fact.PRIVACY, Fact.ROW_WEIGHTS).args)

    def __getattr__(self, name: str) -> NoReturn:
        if name.startswith("__"):
            raise AttributeError(name)
        self.__torch_function__()


@dataclass
class RowObjective:
    """An objective, row by row. A module may subclass it, to keep what needs no data out of the clipping.

    Attributes:
        row: Takes an agent and a batch of one row.
        parameters: Those in which a row's gradient is taken.
        extras: The length of a row's `extra`.
        extra_share: The part of the clipping bound that goes to it. The two parts add in squares.
    """

    row: Callable[[int, Any], Row]
    parameters: Sequence[Tensor]
    extras: int = 0
    extra_share: float = 0.0

    def weights(self, agent: int) -> list[float]:
        """The factor for an agent's mean gradient, and then one for each entry of its mean `extra`."""
        return [1.0] * (1 + self.extras)

    def finish(self, gradients: dict[Tensor, Tensor], extra: Tensor) -> dict[Tensor, Tensor]:
        """Every trainable parameter's gradient, given the weighted and noisy means. Neither may read any data."""
        return gradients


@dataclass
class NoisyGradients:
    """A step takes each local agent's `clipped` sum, has all of them `released`, and makes `gradients` of each."""

    objective: RowObjective
    rows: RowGradients
    accounts: Mapping[int, Account]
    team: Team

    def clipped(self, agent: int, sample: SingleRows) -> ClippedSum:
        """At the module's present values. It reseeds the global generators."""
        objective, account, parameters = self.objective, self.accounts[agent], self.rows.parameters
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
        return shared_noise.release(sums, self.team)

    def gradients(self, noisy: Tensor) -> dict[Tensor, Tensor]:
        parameters = self.rows.parameters
        *pieces, extra = noisy.split([*(parameter.numel() for parameter in parameters), self.objective.extras])
        return self.objective.finish(
            {p: piece.view(p.shape) for p, piece in zip(parameters, pieces, strict=True)}, extra
        )


@dataclass
class NoisyOracle:
    """The `Oracle` of a private step. A large batch is the step's own, and STORM keeps only its momentum.

    The objective's values are not private, so its `report` has none.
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
        elif not self.first:  # There, a method may begin by asking for a gradient at the point that all start from.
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
