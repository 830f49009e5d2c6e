"""Finding the other sites: each calls those that have an address or are at a relay, until `presence` has a group."""

import hashlib
import json
import math
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from itertools import count
from typing import Any, NamedTuple

from lightning_vrlm.consortium.secure import background
from lightning_vrlm.consortium.secure.endpoint import NOT_UNDERSTOOD, Endpoint
from lightning_vrlm.consortium.secure.keys import PrivateKey
from lightning_vrlm.consortium.secure.tls import CallError
from lightning_vrlm.consortium.secure.tunnels import Tunnels
from lightning_vrlm.consortium.sites.audit import Audit
from lightning_vrlm.consortium.sites.consent import EARLIER_RUN
from lightning_vrlm.consortium.sites.plan import Consortium, differences
from lightning_vrlm.consortium.sites.presence import Group, Presence, Record, is_majority

MEETING, TRAINING, FINISHED = "meeting", "training", "finished"
ATTEMPTS = 2**24  # A life is a command's random number times this, plus the number of its attempt.
_UNSETTLED = (
    "All sites are here, but they do not agree on who can call whom. A link may keep failing, or two machines may use "
    "one site's key. See audit.jsonl."
)
_LONGEST_TEXT = 500  # of what another site says that differs
_SETTLING = 1.5  # seconds for the last links to show, once all sites are here


def say(text: str) -> None:
    print(f"[{time.strftime('%H:%M:%S')}] {text}", flush=True)


class Contact(NamedTuple):
    """A site, and whether this one is to dial it."""

    site: str
    dials: bool


@dataclass(frozen=True)
class Standing:
    """What a site's folder holds, which decides whose result it may take.

    Attributes:
        run: The id of the run that it has met for, or nothing.
        begun: Whether it has a save or a result of that run.
        attended: Once it has finished, the sites that took part.
        takes_earlier: Whether it has agreed to a run in which it took part from another folder.
    """

    run: str = ""
    begun: bool = False
    attended: list[str] | None = None
    takes_earlier: bool = False

    def objection(self, run: str, attended: bool) -> str | None:
        """Why the result of a run, which this site has attended or not, is not for this folder."""
        if run and run == self.run:
            return None
        if self.begun:
            return "it offers the result of another run than this folder's. One of the two needs a new --out"
        if attended and not self.takes_earlier:
            return (
                "it offers the result of an earlier run, in which this site took part from another folder. For a new "
                f"run it needs a new --out. To take that result, add --allow {EARLIER_RUN} here"
            )
        return None


class Meeting:
    """One life of a site, from its first call to the end of its group.

    Args:
        facts: What all sites must have in common.
        last_call: How long to wait for the rest, once enough sites are here.
        tunnels: For a site that has no address, to the plan's relays.

    Attributes:
        on_waiting: Called whenever a site is heard that is not in the group, and wants to be.
        on_broken: Called if the group cannot go on, since a member has left it.
        on_wanting: At a site that has finished, called for a site that wants its result.
        finished: The sites that have said so, of the run that this one belongs to.
    """

    def __init__(
        self,
        plan: Consortium,
        site: str,
        key: PrivateKey,
        life: int,
        facts: Any,
        last_call: float,
        audit: Audit,
        standing: Standing,
        proxy: str | None = None,
        tunnels: Tunnels | None = None,
    ) -> None:
        self._tunnels = tunnels
        self._plan, self._site, self._life, self._last_call, self._audit = plan, site, life, last_call, audit
        self._facts, self._key, self._standing = json.loads(json.dumps(facts)), key, standing
        self._digest = digest(self._facts)
        self._pause = max(0.3, len(plan.sites) / 25)
        memory = max(4, plan.timeout / 4, 4 * self._pause)
        self._presence = Presence(plan.sites.index(site), life, len(plan.sites), memory, self._patience, self._sign)
        self._state = MEETING if standing.attended is None else FINISHED
        self._lock, self._linked = threading.RLock(), False
        self._group: Group | None = None
        self._known: dict[str, dict[tuple[int, int], int]] = {}
        self._differing: dict[str, list[str]] = {}
        self._asking: set[str] = set()  # the sites with another digest, which get all the facts
        self._troubles: dict[str, str] = {}
        self._objections: dict[str, str] = {}  # to the results that sites have offered
        self._giver: str | None = None  # the site whose result this one wants
        self._greeted: set[tuple[str, int]] = set()
        self._taken_since: dict[str, float] = {}
        self.finished: dict[str, Contact] = {}
        self.on_waiting: Callable[[], None] = lambda: None
        self.on_broken: Callable[[], None] = lambda: None
        self.on_wanting: Callable[[Contact, int], None] = lambda contact, life: None
        others = {name: peer for name, peer in plan.peers.items() if name != site}
        self.endpoint = Endpoint(key, others, self._answer, audit.turned_away, proxy, tunnels)

    def begin(self, listen: str | None) -> None:
        if listen:
            self.endpoint.listen(listen)
        elif self._tunnels:
            self.endpoint.listen(self._tunnels.own)
            self._tunnels.begin()
        for name, peer in self._plan.peers.items():
            if (peer.address and name != self._site) or (self._tunnels and name > self._site):
                background.start(self._keep_calling, name)

    def wait(self) -> Group | Contact:
        """The group, or a site that has finished the run."""
        told = None
        for turn in count(1):
            with self._lock:
                if self.finished:
                    self._giver = next(iter(self.finished))
                    return self.finished[self._giver]
                self._refuse_if_unfit()
                if group := self._presence.advance(time.monotonic()):
                    self._group, self._state = group, TRAINING
                    return group
                news = self._describe_wait()
            if (turn % 30 == 0 and news and news != told) or turn % 600 == 0:
                say(told := news or _UNSETTLED)
            time.sleep(0.1)
        raise AssertionError

    def linked(self) -> None:
        """All members have opened their links, and need no more calls."""
        self._linked = True

    def _patience(self, present: set[int]) -> float:
        if not self._plan.are_enough([self._plan.sites[site] for site in present]):
            return math.inf
        settling = _SETTLING + 2 * self._pause
        return settling if len(present) == len(self._plan.sites) else max(settling, self._last_call)

    def _refuse_if_unfit(self) -> None:
        if is_majority(self._differing, len(self._plan.sites), self._plan.first):
            name, found = min(self._differing.items())
            raise ValueError(f"This site differs from {name} and most others in:" + "".join(f"\n  {f}" for f in found))
        if any(time.monotonic() - since > self._plan.timeout + 5 for since in self._taken_since.values()):
            raise ValueError(f"The name {self._site!r} is in use already, by another machine or folder with this key.")

    def _describe_wait(self) -> str | None:
        here = [self._plan.sites[site] for site, _ in self._presence.reached.members]
        if not (away := [name for name in self._plan.sites if name not in here]):
            return None
        sites, enough = len(self._plan.sites), self._plan.are_enough(here)
        need = max(self._plan.min_sites, (sites + 1) // 2 if self._plan.first in here else sites // 2 + 1)
        outlook = "the run will go on shortly" if enough else f"the run needs {need}. Nothing is lost meanwhile"
        troubles = self._troubles | self._objections
        causes = "".join(f"\n  {name}: {troubles[name]}" for name in away if name in troubles)
        for name, trouble in list(self._tunnels.troubles.items()) if self._tunnels else ():
            causes += f"\n  the relay {name}: {self._plan.relays[name].address} {trouble}"
        return f"Waiting for {', '.join(away)}. {len(here)} of {sites} sites are here, and {outlook}.{causes}"

    def _keep_calling(self, name: str) -> None:
        address = self._plan.peers[name].address or "a relay"
        while not (self._linked and self._life_in_group(name)):
            with self._lock:
                message = self._message(name)
            try:
                answer = self.endpoint.call(name, message, max(5, self._plan.timeout / 3))
                self._audit.sent.add("meeting", name, len(message))
                with self._lock, suppress(*NOT_UNDERSTOOD):
                    self._hear(Contact(name, True), address, json.loads(answer))
            except CallError as error:
                self._taken_since.pop(name, None)
                direct = self._plan.peers[name].address
                self._troubles[name] = f"{address} {error}" if direct else "it does not answer at any relay"
                time.sleep(0.5)
            time.sleep(self._pause if self._state == MEETING or self._life_in_group(name) else 2)
        self.endpoint.hang_up(name)

    def _answer(self, name: str, address: str, message: bytes) -> bytes:
        with self._lock:
            self._hear(Contact(name, False), address, json.loads(message))
            answer = self._message(name)
        self._audit.sent.add("meeting", name, len(answer))
        return answer

    def _message(self, name: str) -> bytes:
        """`you` is the other's life, as far as this site counts it."""
        site = self._plan.sites.index(name)
        you = self._life_in_group(name) if self._group else self._presence.life_of(site)
        message = {"plan": self._digest, "life": self._life, "state": self._state, "you": you}
        if self._standing.attended is not None:
            message |= {"run": self._standing.run, "attended": name in self._standing.attended}
        if name == self._giver:
            message["wants"] = True
        if name in self._asking:
            return json.dumps(message | {"facts": self._facts}).encode()
        news = self._presence.news(self._known.get(name, {})) if self._state == MEETING or you else []
        known = [[*key, version] for key, version in self._presence.versions().items()]
        return json.dumps(message | {"known": known, "records": news}, separators=(",", ":")).encode()

    def _hear(self, contact: Contact, address: str, message: dict[str, Any]) -> None:
        name, life, state = contact.site, int(message["life"]), message["state"]
        if (name, life) not in self._greeted:
            self._greeted.add((name, life))
            key = self._plan.peers[name].key.fingerprint
            self._audit.write("connected", site=name, address=address, key=key, plan=str(message["plan"])[:64])
        if message["plan"] != self._digest:
            return self._note_differences(name, message.get("facts"))
        self._differing.pop(name, None)
        self._asking.discard(name)
        self._known[name] = {(site, each): version for site, each, version in message.get("known", ())}
        self._objections.pop(name, None)
        records = self._new_records(message.get("records", ()))
        if self._state == FINISHED and state != FINISHED:
            if message.get("wants"):
                self.on_wanting(contact, life)
        elif state == FINISHED:
            objection = self._standing.objection(str(message["run"]), bool(message["attended"]))
            if objection and self._state != FINISHED:
                self._objections[name] = objection
            else:
                self.finished.setdefault(name, contact)
        elif self._group is None:
            self._hear_while_meeting(contact, life, state, int(message["you"]), records)
        elif life == (member := self._life_in_group(name)):
            self._presence.merge(records)
            if not self._linked and not self._presence.stands(self._group):
                self.on_broken()
        elif life // ATTEMPTS == member // ATTEMPTS and life > member:
            self.on_broken()
        elif not member and state == MEETING:
            self.on_waiting()
        return None

    def _hear_while_meeting(self, contact: Contact, life: int, state: str, you: int, records: list[Record]) -> None:
        name, site, now = contact.site, self._plan.sites.index(contact.site), time.monotonic()
        if contact.dials and state == MEETING and you and you // ATTEMPTS != self._life // ATTEMPTS:
            self._taken_since.setdefault(name, now)
        elif contact.dials:
            self._taken_since.pop(name, None)
        held = self._presence.life_of(site)
        if state == TRAINING and you != self._life:
            self._troubles[name] = "it is training, and will save and take this site in"
        elif not held or (life // ATTEMPTS == held // ATTEMPTS and life >= held):  # Else another holds that name.
            self._troubles.pop(name, None)
            self._presence.hear(site, life, contact.dials, now)
            self._presence.merge(records)

    def _note_differences(self, name: str, facts: Any) -> None:
        self._asking.add(name)
        if facts is None:  # Its next message has them.
            return
        self._differing[name] = found = [
            each[:_LONGEST_TEXT] for each in differences(self._facts, dict(facts), name)[:20]
        ]
        self._troubles[name] = f"it differs from this site in {'; '.join(found)}"
        self._audit.turned_away(None, f"{name} has another plan, or other columns or versions")

    def _new_records(self, told: list[Any]) -> list[Record]:
        """Raise unless they have the right form, and each has its own site's signature."""
        sites, records = len(self._plan.sites), [Record(*each) for each in told]
        for record in records:
            numbers = *record[:3], *record.called, *record.callers
            sound = all(type(each) is int and 0 <= each < 2**63 for each in numbers) and len(record.choice) <= 24
            if not (sound and record.site < sites == len(record.called) == len(record.callers) >= len(records)):
                raise ValueError("A record has the wrong form.")
        news = list(filter(self._presence.is_news, records))
        for record in news:
            key = self._plan.peers[self._plan.sites[record.site]].key
            if not key.has_signed(self._signed_part(record), bytes.fromhex(record.signature)):
                raise ValueError("A record lacks its site's signature.")
        return news

    def _signed_part(self, record: Record) -> bytes:
        return json.dumps(["record", self._digest, *record[:-1]]).encode()

    def _sign(self, record: Record) -> str:
        return self._key.sign(self._signed_part(record)).hex()

    def _life_in_group(self, name: str) -> int:
        return dict(self._group.members).get(self._plan.sites.index(name), 0) if self._group else 0


def digest(facts: Any) -> str:
    return hashlib.sha256(json.dumps(facts, sort_keys=True).encode()).hexdigest()[:16]
