"""Agreeing on who is present, with no leader and no common clock.

Each site keeps a record of whom it has lately called and been called by, and the sites pass all records on. A link
counts if the records of both its ends show it. Once the sites that such links reach have stayed the same for a while,
and are enough, a site writes their digest into its record as its choice. If all of them have made that choice, they are
a group.

A record belongs to one attempt of a site, which joins at most one group. Links open only between sites that name the
same group, and any two groups that are large enough share a site. So two groups never train at once.
"""

import hashlib
from collections.abc import Callable, Collection, Iterable
from typing import NamedTuple

_MOST_ATTEMPTS = 16  # Of one site's attempts that are not reached, the records of so many are kept.


class Record(NamedTuple):
    """What one attempt of a site says about its links. Other sites pass a record on, so its own site signs it.

    Attributes:
        site: The site's index in the plan.
        version: It rises with every change, so that the newer of two copies is known.
        called: For each site, the id of its attempt that this one has lately called, or 0.
        callers: The same for the attempts that have lately called this one.
        choice: The digest of the group that it has chosen, or an empty string.
    """

    site: int
    attempt_id: int
    version: int
    called: list[int]
    callers: list[int]
    choice: str
    signature: str = ""


class Group(NamedTuple):
    """Sites that can train together.

    Attributes:
        members: Pairs of a site's index and the id of its attempt.
        dials: Pairs of sites' indices, in which the first can call the second.
    """

    members: list[tuple[int, int]]
    dials: list[tuple[int, int]]

    @property
    def digest(self) -> str:
        return hashlib.sha256(repr(tuple(self)).encode()).hexdigest()[:24]


class Presence:
    """One attempt's view of who is present. Times are this site's own, and are never sent.

    Args:
        memory: The seconds for which a call counts.
        patience: Gives the seconds for which a set of sites must have stayed the same to be chosen. They are infinite
            if the sites are too few.
        sign: Gives the signature for a record of this site's.

    Attributes:
        reached: The sites that this one reaches, directly or through others.
    """

    def __init__(
        self,
        site: int,
        attempt_id: int,
        sites: int,
        memory: float,
        patience: Callable[[set[int]], float],
        sign: Callable[[Record], str] = lambda record: "",
    ) -> None:
        self._own_key = site, attempt_id
        self._sites, self._memory, self._patience, self._sign = sites, memory, patience, sign
        first = Record(site, attempt_id, 0, [0] * sites, [0] * sites, "")
        self._records = {self._own_key: first._replace(signature=sign(first))}
        self._heard: dict[tuple[int, bool], tuple[int, float]] = {}
        self.reached = Group([self._own_key], [])
        self._since: float | None = None

    def hear(self, site: int, attempt_id: int, called: bool, now: float) -> None:
        """Note a message from a site, which this site has `called` or else was called by."""
        self._heard[site, called] = attempt_id, now

    def attempt_id_of(self, site: int) -> int:
        """The id of the attempt in which a site was lately heard, or 0."""
        return self._records[self._own_key].called[site] or self._records[self._own_key].callers[site]

    def is_news(self, record: Record) -> bool:
        key = record.site, record.attempt_id
        return key != self._own_key and (key not in self._records or self._records[key].version < record.version)

    def merge(self, records: Iterable[Record]) -> None:
        for record in filter(self.is_news, records):
            self._records[record.site, record.attempt_id] = record
            unused = [key for key in self._records if key[0] == record.site and key not in self.reached.members]
            for key in unused[:-_MOST_ATTEMPTS]:
                del self._records[key]

    def versions(self) -> dict[tuple[int, int], int]:
        return {key: record.version for key, record in self._records.items()}

    def news(self, known: dict[tuple[int, int], int]) -> list[Record]:
        """The reached sites' records that are new to a site which has the `known` versions."""
        return [self._records[key] for key in self.reached.members if self._records[key].version > known.get(key, -1)]

    def advance(self, now: float) -> Group | None:
        """Update this site's record, and return the group if there is one. Once there is, do not call this again."""
        ids = {key: attempt_id for key, (attempt_id, then) in self._heard.items() if now - then < self._memory}
        called, callers = ([ids.get((site, way), 0) for site in range(self._sites)] for way in (True, False))
        self._write(called=called, callers=callers)
        if (reached := self._reach()) != self.reached or self._since is None:
            self.reached, self._since = reached, now
        sites = {site for site, _ in reached.members}
        ready = len(sites) == len(reached.members) and now - self._since >= self._patience(sites)
        self._write(choice=reached.digest if ready else "")
        return reached if self.stands(reached) else None

    def stands(self, group: Group) -> bool:
        """Whether all members' latest records have this group as their choice."""
        digest = group.digest
        return all(self._records[key].choice == digest for key in group.members)

    def _write(self, **changes: object) -> None:
        """Change this site's record. If that makes a difference, it gets a new version and signature."""
        own = self._records[self._own_key]
        if (changed := own._replace(**changes)) != own:  # type: ignore[arg-type]
            changed = changed._replace(version=own.version + 1)
            self._records[self._own_key] = changed._replace(signature=self._sign(changed))

    def _reach(self) -> Group:
        """Search outward from this site, along the links that the records of both ends show."""
        members, dials = [self._own_key], set()
        for site, attempt_id in members:  # The list grows during the loop.
            record = self._records[site, attempt_id]
            for ids, back, outward in ((record.called, "callers", True), (record.callers, "called", False)):
                for key in enumerate(ids):
                    if key in self._records and getattr(self._records[key], back)[site] == attempt_id:
                        dials.add((site, key[0]) if outward else (key[0], site))
                        if key not in members:
                            members.append(key)
        return Group(sorted(members), sorted(dials))


def is_majority(present: Collection[object], sites: int, first: object) -> bool:
    """Whether these are over half of the sites, or half of them with the `first`. Any two such sets share a site."""
    return 2 * len(present) > sites or (2 * len(present) == sites and first in present)
