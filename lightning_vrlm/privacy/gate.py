"""The one way out for what a process computes from its rows.

    Gate         One party holds all rows, and everything passes.
    Thresholds   The default between sites. What rests on 1 to 9 of this site's rows or subjects stays.
    Private      A privacy budget. Only what an `Account` has paid for leaves, and what needs no rows.

Code that reads rows gets a gate and no `Team`. It names the `Release`, and the rows behind each part of it.
"""

import copy
from collections.abc import Callable, Collection, Iterable, Mapping
from contextlib import AbstractContextManager
from typing import Any, Self, TypeVar

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor
from typing_extensions import override

from lightning_vrlm.privacy.blind_comparison import BlindComparison
from lightning_vrlm.privacy.releases import Release
from lightning_vrlm.transport.masks import Masks
from lightning_vrlm.transport.placement import Placement
from lightning_vrlm.transport.team import Team

T = TypeVar("T")
Settings = Mapping[str, Any]

LEAST_SUPPORT = 10
"""The fewest rows, or subjects, that a value must rest on to leave a site."""
WITHHOLDING = "sites_withholding"  # the metric that counts the sites which have kept some figures back
FEW_ROWS = "few-rows"
"""What a site allows on its command line, to let values leave however few rows they rest on."""


class Gate:
    """The base gate, which passes everything. Its subclasses withhold what their policy forbids.

    `tell`, `total`, `sums`, `poll`, `names` and `find_difference` are collectives. A `support` is the number of this
    process's rows behind a value, or a number for each of its parts.

    Args:
        team: The processes that the releases reach. By default, this process alone.

    Attributes:
        apart: Whether what passes reaches other parties.
        on_release: Called with each release that passes.
    """

    apart = False

    def __init__(self, team: Team | None = None) -> None:
        self._team = team or Team(Placement(1), torch.device("cpu"))
        self.on_release: Callable[[Release], None] = lambda release: None

    def on(self, team: Team) -> Self:
        """A copy of this gate that sends through another team of the same processes."""
        other = copy.copy(self)
        other._team = team
        team.withholds_errors = self._team.withholds_errors
        return other

    @property
    def rank(self) -> int:
        return self._team.placement.rank

    @property
    def leader(self) -> bool:
        return self._team.leader

    def together(self) -> AbstractContextManager[None]:
        """An error in this block is raised on every process. Its text reaches the others only through an open gate."""
        return self._team.together()

    # The policy

    def allows(self, release: Release) -> bool:
        """Whether this run may make that kind of release at all."""
        return True

    def least(self, release: Release) -> int:
        """The fewest rows that a value of that release may rest on."""
        return 1

    def reach(self, release: Release) -> "Gate":
        """This gate if it allows the release, or else one that keeps the result to this process and its own rows."""
        return self if self.allows(release) else Gate(self._team.apart())

    def team_for_metrics(self) -> Team:
        """The team over which Lightning and torchmetrics reduce what a module logs."""
        return self._team

    def covers(self, release: Release, support: ArrayLike) -> bool:
        """Whether each part rests on enough rows, or on none."""
        counts = np.asarray(support)
        return not ((counts > 0) & (counts < self.least(release))).any()

    def cells(self, release: Release, counts: ArrayLike) -> np.ndarray:
        """A mask of the lines of a table of counts that may be released, given that its columns' totals are too."""
        return lines_to_tell(counts, self.least(release))

    def coarse(self, release: Release, counts: ArrayLike) -> np.ndarray:
        """Counts that are always safe to release. Each is the middle of a range as wide as the least support."""
        least, exact = self.least(release), np.asarray(counts)
        return np.where(exact > 0, exact // least * least + least // 2, 0)

    def require(self, release: Release, support: ArrayLike, what: str) -> None:
        """Raise if a release that the run cannot do without has too small a support. `what` begins the message."""
        if not self.covers(release, support):
            raise ValueError(too_few(what))

    # The ways out

    def tell(self, release: Release, value: T, support: ArrayLike) -> list[T | None]:
        """Every process's value, or None for one that withholds it."""
        return self._team.gather(value if self._passes(release, support) else None)

    def total(self, release: Release, rows: Tensor, support: ArrayLike) -> Tensor:
        """The sum of these rows over the processes that do not withhold theirs, in double precision."""
        return self._add(rows if self._passes(release, support) else torch.zeros_like(rows))

    def sums(self, release: Release, own: Mapping[T, float], support: ArrayLike) -> dict[T, float]:
        """Under each name that any process tells, the sum over those that do not withhold theirs."""
        told = own if self._passes(release, support) else {}
        return self._team.add_up(told, self._team.gather(self._team.summands(told)))

    def poll(self, answer: bool) -> list[bool]:
        """Every process's yes or no."""
        return self._team.gather(bool(answer))

    def names(self, own: Iterable[str]) -> list[str]:
        """All processes' names of loaders, splits or sites, each once and in the order of the ranks."""
        return list(dict.fromkeys(name for each in self._team.gather(list(own)) for name in each))

    def seal(self, settings: Settings) -> Any:
        """What the other processes get of these settings, for `find_difference`."""
        return settings

    def find_difference(self, sealed: list[Any]) -> str | None:
        """The first setting in which some process differs from process 0, given what each has sealed."""
        first, *others = sealed
        for rank, other in enumerate(others, 1):
            for name in {**first, **other}:
                if first.get(name) != other.get(name):
                    return f"{name}: process 0 has {first.get(name)}, and process {rank} has {other.get(name)}"
        return None

    def _add(self, rows: Tensor) -> Tensor:
        return self._team.total(rows)

    def _passes(self, release: Release, support: ArrayLike) -> bool:
        """Whether a value may leave, in which case `on_release` is called. An undeclared release raises."""
        if not self.allows(release):
            raise RuntimeError(f"This run has not declared the release `{release.name.lower()}`, so it cannot make it.")
        passes = self.covers(release, support)
        if passes:
            self.on_release(release)
        return passes


class Thresholds(Gate):
    """The gate between sites. It withholds what rests on few of this site's rows, whatever the other sites have.

    Args:
        declared: The only releases that pass.
        least: The fewest subjects behind a value. Each site may have its own.
        masks: The masks that hide this site's part of each `total`, even if the training takes no secure sums.

    Attributes:
        least_rows: A number of rows that is sure to cover `least_subjects` subjects, whichever rows they are.
    """

    apart = True

    def __init__(self, team: Team, declared: Collection[Release], masks: Masks, least: int = LEAST_SUPPORT) -> None:
        super().__init__(team)
        self._declared, self._masks = declared, masks
        self.least_subjects = self.least_rows = least
        team.withholds_errors = True

    @override
    def allows(self, release: Release) -> bool:
        return release in self._declared

    @override
    def least(self, release: Release) -> int:
        if release is Release.ROW_LOSSES:  # Each site has agreed to it.
            return 1
        return self.least_rows if release.value.counts_rows else self.least_subjects

    @override
    def _add(self, rows: Tensor) -> Tensor:
        return self._masks.total(self._team.apart().total(rows), self._team.transport)


class Private(Gate):
    """The gate under differential privacy, which keeps all exact figures in their process.

    That includes the values of settings, which may have been computed from the rows. They are compared blindly.
    """

    apart = True

    def __init__(self, team: Team) -> None:
        super().__init__(team)
        self._comparison = BlindComparison()
        team.withholds_errors = True

    @override
    def allows(self, release: Release) -> bool:
        return release.occurs(under_budget=True)

    @override
    def team_for_metrics(self) -> Team:
        return self._team.apart()

    @override
    def seal(self, settings: Settings) -> Any:
        self.on_release(Release.SAME_SETTINGS)
        return self._comparison.seal(settings)

    @override
    def find_difference(self, sealed: list[Any]) -> str | None:
        return self._comparison.find_difference(sealed, self._team)


def lines_to_tell(counts: ArrayLike, least: int) -> np.ndarray:
    """A mask of the lines of a table that have no count between 0 and `least`.

    The withheld lines' sum can be worked out from the totals. While that sum has a small count too, the smallest of the
    other lines are withheld as well.
    """
    table = np.asarray(counts)
    table = table[:, None] if table.ndim == 1 else table
    told = np.asarray(~((table > 0) & (table < least)).any(1))
    for line in np.argsort(table.sum(1), kind="stable"):
        rest = table[~told].sum(0)
        if not ((rest > 0) & (rest < least)).any():
            break
        told[line] = False
    return told


def differing_from_the_rest(values: np.ndarray) -> int:
    """The number of values that differ from the most common one, which is the support of their mean.

    The mean of 199 zeros and one dose reveals that dose, so it rests on one row.
    """
    return len(values) - int(np.unique(values, return_counts=True)[1].max(initial=0))


def too_few(what: str) -> str:
    """The message that refuses to send figures of a few rows. `what` describes them."""
    return (
        f"{what}, so the other sites could learn of single rows. Change that, or give the plan a privacy budget. If "
        f"this site may share such figures, add --allow {FEW_ROWS}"
    )
