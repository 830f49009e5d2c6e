"""Finding the other sites: each calls those that have an address or are at a relay, until `presence` has a group.

A call and its answer are the same kind of JSON message, which `Meeting._message` describes. A site goes on calling
those outside its group while it trains, so that it notices one that returns.
"""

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
# An attempt's id is the launch's random id times this, plus the number of the attempt within that launch.
IDS_PER_LAUNCH = 2**24
_UNSETTLED = (
    "All sites are here, but they do not agree on who can call whom. A link may keep failing, or two machines may use "
    "one site's key. See audit.jsonl."
)
_LONGEST_TEXT = 500  # characters in the description of one difference from another site
_SETTLING = 1.5  # seconds for the last links to show, once all sites are here


def say(text: str) -> None:
    """Print a line with the time."""
    print(f"[{time.strftime('%H:%M:%S')}] {text}", flush=True)


class Contact(NamedTuple):
    """Another site, and whether this site is the one that dials."""

    site: str
    dials: bool


@dataclass(frozen=True)
class Standing:
    """What a site's folder holds, which decides whose result it may take.

    A site takes only the result of its own run or, with a new folder, that of a run in which it took no part.

    Attributes:
        run: The id of the run that the folder belongs to, or an empty string.
        begun: Whether the folder has a save or a result of that run.
        attended: The sites that took part, if the run has finished. Otherwise None.
        takes_earlier: Whether the site has agreed to a run in which it took part from another folder.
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
    """One attempt's calls to the other sites, from the first call to the end of its group.

    Args:
        attempt_id: The id of this attempt.
        facts: What all sites must have in common.
        last_call: The seconds to wait for the remaining sites, once enough are here.
        tunnels: The way to the plan's relays, for a site that has no address.

    Attributes:
        on_waiting: Called whenever a site is heard that is not in the group, and wants to be.
        on_broken: Called if the group cannot go on, since a member has left it.
        on_wanting: At a site that has finished, called for a site that wants its result.
        finished: The sites that have said that they have finished, with a result that this site may take.
    """

    def __init__(
        self,
        plan: Consortium,
        site: str,
        key: PrivateKey,
        attempt_id: int,
        facts: Any,
        last_call: float,
        audit: Audit,
        standing: Standing,
        proxy: str | None = None,
        tunnels: Tunnels | None = None,
    ) -> None:
        self._tunnels = tunnels
        self._plan, self._site, self._attempt_id, self._last_call, self._audit = (
            plan,
            site,
            attempt_id,
            last_call,
            audit,
        )
        self._key, self._standing = key, standing
        self._facts = json.loads(json.dumps(facts))  # in the form in which another site's arrive
        self._digest = digest(self._facts)
        self._pause = max(0.3, len(plan.sites) / 25)  # seconds between two calls to one site
        memory = max(4, plan.timeout / 4, 4 * self._pause)
        self._presence = Presence(
            plan.sites.index(site), attempt_id, len(plan.sites), memory, self._patience, self._sign
        )
        self._state = MEETING if standing.attended is None else FINISHED
        self._lock = threading.RLock()
        self._linked = False
        self._group: Group | None = None
        self._known: dict[str, dict[tuple[int, int], int]] = {}  # the versions of the records that each site has
        self._differing: dict[str, list[str]] = {}  # how each site's facts differ from this site's
        self._asking: set[str] = set()  # the sites with another digest, which get all the facts
        self._troubles: dict[str, str] = {}  # why each absent site is absent
        self._objections: dict[str, str] = {}  # to the results that sites have offered
        self._giver: str | None = None  # the site whose result this one wants
        self._greeted: set[tuple[str, int]] = set()  # the attempts that the audit log has a line for
        self._taken_since: dict[str, float] = {}  # since when each site has known another launch by this site's name
        self.finished: dict[str, Contact] = {}
        self.on_waiting: Callable[[], None] = lambda: None
        self.on_broken: Callable[[], None] = lambda: None
        self.on_wanting: Callable[[Contact, int], None] = lambda contact, attempt_id: None
        others = {name: peer for name, peer in plan.peers.items() if name != site}
        self.endpoint = Endpoint(key, others, self._answer, audit.turned_away, proxy, tunnels)

    def begin(self, listen: str | None) -> None:
        """Start to listen, and to call every site that can be called."""
        if listen:
            self.endpoint.listen(listen)
        elif self._tunnels:
            self.endpoint.listen(self._tunnels.own)
            self._tunnels.begin()
        for name, peer in self._plan.peers.items():
            if (peer.address and name != self._site) or (self._tunnels and name > self._site):
                background.start(self._keep_calling, name)

    def wait(self) -> Group | Contact:
        """Wait until there is a group, or a site that has finished the run, and return it."""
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
                told = news or _UNSETTLED
                say(told)
            time.sleep(0.1)
        raise AssertionError

    def linked(self) -> None:
        """Note that all members have opened their links, so that they need no more calls."""
        self._linked = True

    def _patience(self, present: set[int]) -> float:
        """The seconds for which these sites must have stayed the same, before this site chooses them as its group."""
        if not self._plan.are_enough([self._plan.sites[site] for site in present]):
            return math.inf
        settling = _SETTLING + 2 * self._pause
        return settling if len(present) == len(self._plan.sites) else max(settling, self._last_call)

    def _refuse_if_unfit(self) -> None:
        """Raise if this site differs from most others, or if another machine has long been using its name."""
        if is_majority(self._differing, len(self._plan.sites), self._plan.first):
            name, found = min(self._differing.items())
            raise ValueError(f"This site differs from {name} and most others in:" + "".join(f"\n  {f}" for f in found))
        if any(time.monotonic() - since > self._plan.timeout + 5 for since in self._taken_since.values()):
            raise ValueError(f"The name {self._site!r} is in use already, by another machine or folder with this key.")

    def _describe_wait(self) -> str | None:
        """Whom this site is waiting for and why, or None if all are here."""
        here = [self._plan.sites[site] for site, _ in self._presence.reached.members]
        if not (away := [name for name in self._plan.sites if name not in here]):
            return None
        sites, enough = len(self._plan.sites), self._plan.are_enough(here)
        need = max(self._plan.min_sites, (sites + 1) // 2 if self._plan.first in here else sites // 2 + 1)
        outlook = "the run will go on shortly" if enough else f"the run needs {need}. Nothing is lost meanwhile"
        troubles = self._troubles | self._objections
        causes = "".join(f"\n  {name}: {troubles[name]}" for name in away if name in troubles)
        if self._tunnels:
            for name, trouble in list(self._tunnels.troubles.items()):
                causes += f"\n  the relay {name}: {self._plan.relays[name].address} {trouble}"
        return f"Waiting for {', '.join(away)}. {len(here)} of {sites} sites are here, and {outlook}.{causes}"

    def _keep_calling(self, name: str) -> None:
        address = self._plan.peers[name].address or "a relay"
        while not (self._linked and self._id_in_group(name)):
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
            time.sleep(self._pause if self._state == MEETING or self._id_in_group(name) else 2)
        self.endpoint.hang_up(name)

    def _answer(self, name: str, address: str, message: bytes) -> bytes:
        with self._lock:
            self._hear(Contact(name, False), address, json.loads(message))
            answer = self._message(name)
        self._audit.sent.add("meeting", name, len(answer))
        return answer

    def _message(self, name: str) -> bytes:
        """The call or the answer to that site. Its keys are:

        plan: The digest of the sender's facts.
        life: The id of the sender's attempt.
        state: Whether the sender is meeting, training or finished.
        you: The id of the receiver's attempt as the sender knows it, or 0.
        run, attended: From a finished site, the id of its run and whether the receiver took part.
        wants: Whether the sender asks for the receiver's result.
        facts: The sender's facts in full, in place of the next two, if the digests differ.
        known, records: The versions of the presence records that the sender has, and the records that the receiver
            lacks.
        """
        site = self._plan.sites.index(name)
        you = self._id_in_group(name) if self._group else self._presence.attempt_id_of(site)
        message = {"plan": self._digest, "life": self._attempt_id, "state": self._state, "you": you}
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
        """Take in another site's call or answer."""
        name, attempt_id, state = contact.site, int(message["life"]), message["state"]
        if (name, attempt_id) not in self._greeted:
            self._greeted.add((name, attempt_id))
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
                self.on_wanting(contact, attempt_id)
        elif state == FINISHED:
            objection = self._standing.objection(str(message["run"]), bool(message["attended"]))
            if objection and self._state != FINISHED:
                self._objections[name] = objection
            else:
                self.finished.setdefault(name, contact)
        elif self._group is None:
            self._hear_while_meeting(contact, attempt_id, state, int(message["you"]), records)
        elif attempt_id == (member := self._id_in_group(name)):
            self._presence.merge(records)
            if not self._linked and not self._presence.stands(self._group):
                self.on_broken()
        elif _same_launch(attempt_id, member) and attempt_id > member:  # That member has restarted.
            self.on_broken()
        elif not member and state == MEETING:
            self.on_waiting()
        return None

    def _hear_while_meeting(
        self, contact: Contact, attempt_id: int, state: str, you: int, records: list[Record]
    ) -> None:
        """Take in a message while this site has no group yet."""
        name, site, now = contact.site, self._plan.sites.index(contact.site), time.monotonic()
        if contact.dials and state == MEETING and you and not _same_launch(you, self._attempt_id):
            self._taken_since.setdefault(name, now)
        elif contact.dials:
            self._taken_since.pop(name, None)
        held = self._presence.attempt_id_of(site)
        if state == TRAINING and you != self._attempt_id:
            self._troubles[name] = "it is training, and will save and take this site in"
        elif not held or (_same_launch(attempt_id, held) and attempt_id >= held):  # Else another holds that name.
            self._troubles.pop(name, None)
            self._presence.hear(site, attempt_id, contact.dials, now)
            self._presence.merge(records)

    def _note_differences(self, name: str, facts: Any) -> None:
        self._asking.add(name)
        if facts is None:  # Its next message has them.
            return
        found = [each[:_LONGEST_TEXT] for each in differences(self._facts, dict(facts), name)[:20]]
        self._differing[name] = found
        self._troubles[name] = f"it differs from this site in {'; '.join(found)}"
        self._audit.turned_away(None, f"{name} has another plan, or other columns or versions")

    def _new_records(self, told: list[Any]) -> list[Record]:
        """The records that are new to this site. Raise unless they are well formed and signed by their own sites."""
        sites = len(self._plan.sites)
        records = [Record(*each) for each in told]
        for record in records:
            numbers = record.site, record.attempt_id, record.version, *record.called, *record.callers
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

    def _id_in_group(self, name: str) -> int:
        """The id of the attempt with which a site is in this site's group, or 0."""
        return dict(self._group.members).get(self._plan.sites.index(name), 0) if self._group else 0


def _same_launch(one: int, other: int) -> bool:
    """Whether two attempts' ids come from the same start of the command."""
    return one // IDS_PER_LAUNCH == other // IDS_PER_LAUNCH


def digest(facts: Any) -> str:
    """A short hash of the facts, by which two sites see whether they agree."""
    return hashlib.sha256(json.dumps(facts, sort_keys=True).encode()).hexdigest()[:16]
