"""Agreeing on who is present, with no leader and no common clock.

Each site keeps a record of whom it has lately called and been called by, and the sites pass all records on. A link
counts if the records of both its ends show it. Once the sites that such links reach have stayed the same for a while,
and are enough, a site writes their digest into its record as its choice. If all of them have made that choice, they
are a group.

A record belongs to one life of a site: one attempt, which joins at most one group. Links open only between sites that
name the same group, and any two groups that are large enough share a site. So two groups never train at once.
"""

import hashlib
from collections.abc import Callable, Collection, Iterable
from typing import NamedTuple

_MOST_LIVES = 16  # of one site, whose records are kept


class Record(NamedTuple):
    """`called` and `callers` have each site's life, or 0. Other sites pass a record on, so its own site signs it."""

    site: int
    life: int
    version: int
    called: list[int]
    callers: list[int]
    choice: str
    signature: str = ""


class Group(NamedTuple):
    """`members` are pairs of a site and its life. `dials` are pairs in which the first can call the second."""

    members: list[tuple[int, int]]
    dials: list[tuple[int, int]]

    @property
    def digest(self) -> str:
        return hashlib.sha256(repr(tuple(self)).encode()).hexdigest()[:24]


class Presence:
    """One life's view. Times are this site's own, and are never sent.

    Args:
        memory: The seconds for which a call counts.
        patience: How long these sites must have stayed the same to be chosen, which is infinite if they are too few.
        sign: Gives the signature for a record of this site's.
    """

    def __init__(
        self,
        site: int,
        life: int,
        sites: int,
        memory: float,
        patience: Callable[[set[int]], float],
        sign: Callable[[Record], str] = lambda record: "",
    ) -> None:
        self._self, self._sites, self._memory, self._patience = (site, life), sites, memory, patience
        first, self._sign = Record(site, life, 0, [0] * sites, [0] * sites, ""), sign
        self._records = {self._self: first._replace(signature=sign(first))}
        self._heard: dict[tuple[int, bool], tuple[int, float]] = {}
        self.reached = Group([self._self], [])
        self._since: float | None = None

    def hear(self, site: int, life: int, called: bool, now: float) -> None:
        self._heard[site, called] = life, now

    def life_of(self, site: int) -> int:
        """As last heard, or 0."""
        return self._records[self._self].called[site] or self._records[self._self].callers[site]

    def is_news(self, record: Record) -> bool:
        key = record.site, record.life
        return key != self._self and (key not in self._records or self._records[key].version < record.version)

    def merge(self, records: Iterable[Record]) -> None:
        for record in filter(self.is_news, records):
            self._records[record.site, record.life] = record
            unused = [key for key in self._records if key[0] == record.site and key not in self.reached.members]
            for key in unused[:-_MOST_LIVES]:
                del self._records[key]

    def versions(self) -> dict[tuple[int, int], int]:
        return {key: record.version for key, record in self._records.items()}

    def news(self, known: dict[tuple[int, int], int]) -> list[Record]:
        """For a site that has these versions."""
        return [self._records[key] for key in self.reached.members if self._records[key].version > known.get(key, -1)]

    def advance(self, now: float) -> Group | None:
        """Bring the own record up to date, and return the group if there is one. It is then never called again."""
        lives = {key: life for key, (life, then) in self._heard.items() if now - then < self._memory}
        called, callers = ([lives.get((site, way), 0) for site in range(self._sites)] for way in (True, False))
        self._write(called=called, callers=callers)
        if (reached := self._reach()) != self.reached or self._since is None:
            self.reached, self._since = reached, now
        sites = {site for site, _ in reached.members}
        ready = len(sites) == len(reached.members) and now - self._since >= self._patience(sites)
        self._write(choice=reached.digest if ready else "")
        return reached if self.stands(reached) else None

    def stands(self, group: Group) -> bool:
        digest = group.digest
        return all(self._records[key].choice == digest for key in group.members)

    def _write(self, **changes: object) -> None:
        own = self._records[self._self]
        if (changed := own._replace(**changes)) != own:  # type: ignore[arg-type]
            changed = changed._replace(version=own.version + 1)
            self._records[self._self] = changed._replace(signature=self._sign(changed))

    def _reach(self) -> Group:
        members, dials = [self._self], set()
        for site, life in members:
            record = self._records[site, life]
            for lives, back, outward in ((record.called, "callers", True), (record.callers, "called", False)):
                for key in enumerate(lives):
                    if key in self._records and getattr(self._records[key], back)[site] == life:
                        dials.add((site, key[0]) if outward else (key[0], site))
                        members += [key] * (key not in members)
        return Group(sorted(members), sorted(dials))


def is_majority(present: Collection[object], sites: int, first: object) -> bool:
    """Any two such sets have a site in common."""
    return 2 * len(present) > sites or (2 * len(present) == sites and first in present)
