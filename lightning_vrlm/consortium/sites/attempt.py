"""One attempt of a site, in a process of its own: a meeting, and then training until the group ends."""

import os
import signal
import sys
import tempfile
import threading
import time
import traceback
import zlib
from contextlib import suppress
from dataclasses import dataclass
from datetime import timedelta
from pathlib import Path
from typing import Any, NamedTuple, NoReturn

import torch
from joblib import cpu_count

from lightning_vrlm.consortium.secure import backend, background
from lightning_vrlm.consortium.secure.keys import PrivateKey
from lightning_vrlm.consortium.secure.masks import signed_masks
from lightning_vrlm.consortium.secure.tunnels import Tunnels
from lightning_vrlm.consortium.sites import ending, handing_over, linking, results, spending
from lightning_vrlm.consortium.sites.audit import Audit
from lightning_vrlm.consortium.sites.deployment import SiteDeployment
from lightning_vrlm.consortium.sites.meeting import Contact, Meeting, Standing, digest, say
from lightning_vrlm.consortium.sites.plan import Consortium
from lightning_vrlm.consortium.sites.presence import Group
from lightning_vrlm.consortium.sites.site_data import SiteData
from lightning_vrlm.consortium.sites.site_record import SiteRecord
from lightning_vrlm.experiments.runs import builders, console, job, launch
from lightning_vrlm.experiments.runs.config import Settings
from lightning_vrlm.experiments.runs.folder import RunFolder
from lightning_vrlm.privacy.gate import Gate, Private, Thresholds
from lightning_vrlm.task import Site
from lightning_vrlm.transport.errors import PeerError, PeerFailedError, PeerTimeoutError
from lightning_vrlm.transport.masks import Masks
from lightning_vrlm.transport.placement import Placement
from lightning_vrlm.transport.team import Team

# How an attempt ends, as its exit code. Any other, such as a kill's, leads to a new attempt too.
DONE = 0
FAILED = 1  # This site has failed, and its command ends.
AGAIN = 10  # The sites are to meet again.
SILENCE = 11  # The same, because a site has timed out.
_LONGEST_LAST_CALL = 8  # seconds to wait for the remaining sites, once the run has begun


class Network(NamedTuple):
    """A site's own side of its connections.

    Attributes:
        listen: The address at which it takes calls, or None if it only dials out.
        sockets: A temporary folder for the Unix sockets that lead to the relays.
    """

    key: PrivateKey
    listen: str | None
    proxy: str | None
    sockets: Path


@dataclass
class Attempt:
    """What the supervisor hands to each of its forks, and the code that runs there.

    Attributes:
        facts: What all sites must have in common.
        attempt_id: The id of this attempt, which no other attempt of the site has.
        patience: The seconds of silence after which a site counts as lost.
        standing: What the site's folder holds.
        announced: Whether an earlier attempt has printed what the command trains.
    """

    plan: Consortium
    site: Site
    settings: Settings
    data: SiteData
    facts: dict[str, Any]
    network: Network
    out: Path
    attempt_id: int
    patience: float
    standing: Standing
    announced: bool = False

    def run(self, met: Any) -> int:
        """Meet and train, and return the exit code.

        Args:
            met: An integer in memory shared with the supervisor. It is set to a checksum of the sites that have met.
        """
        signal.signal(signal.SIGTERM, signal.SIG_DFL)
        torch.set_num_threads(int(os.environ.get("OMP_NUM_THREADS") or cpu_count()))
        self._audit = Audit(self.out)
        background.on_error(self._stop)
        self._audit.keep()
        self._published = False
        cause = None
        try:
            return self._meet(met)
        except Exception as error:
            fault = error.__cause__ if isinstance(error.__cause__, PeerFailedError) else error
            if not isinstance(fault, PeerError):
                self._print(error)
                cause = "This site has failed."
                return FAILED
            failed = isinstance(fault, PeerFailedError)
            cause = f"{self._members[fault.ranks[0]]} has failed ({fault})." if failed else str(fault)
            say(
                f"{cause} Some site may lack the result."
                if self._published
                else f"{cause} Meeting again, to go on from the last checkpoint."
            )
            return SILENCE if isinstance(fault, PeerTimeoutError) else AGAIN
        finally:
            with suppress(OSError, ValueError):
                self._audit.flush()
                self._note_spending()
                self._audit.write("ended", cause=cause)

    def _print(self, error: Exception) -> None:
        if isinstance(error, ValueError | OSError):
            print(f"Error: {console.explain(error, self.settings)}", file=sys.stderr, flush=True)
        else:
            traceback.print_exception(error)

    def _stop(self, error: Exception) -> NoReturn:
        """End the process after an error in a background thread, for whose work the main thread may be waiting."""
        try:
            self._print(error)
            self._audit.write("ended", cause="This site has failed.")
        finally:
            os._exit(FAILED)

    def _own_keys(self) -> dict[str, Any]:
        """The entries that this site puts into a summary that another site has written."""
        return {"site": self.site.name} | spending.for_summary(self.out, self.settings)

    def _note_spending(self) -> None:
        if spent := spending.of_site(self.out, self.settings):
            self._audit.write("spent", **spent)

    def _meet(self, met: Any) -> int:
        """Meet the other sites, and then train with them, take their finished result, or offer this site's."""
        plan, name = self.plan, self.site.name
        # The first meeting waits longer, since it fixes how the columns are scaled.
        last_call = min(plan.timeout / 3, _LONGEST_LAST_CALL) if self.standing.begun else plan.timeout
        key, listen, proxy, sockets = self.network
        if proxy:  # gRPC would bypass the proxy for the hosts that these variables list.
            os.environ.pop("no_proxy", None)
            os.environ.pop("no_grpc_proxy", None)
        relayed = plan.relays and not listen
        tunnels = Tunnels(key, plan.relays, proxy, Path(tempfile.mkdtemp(dir=sockets))) if relayed else None
        meeting = Meeting(
            plan, name, key, self.attempt_id, self.facts, last_call, self._audit, self.standing, proxy, tunnels
        )
        self._audit.write(
            "started",
            site=name,
            key=key.public.fingerprint,
            plan=digest(self.facts),
            listens=listen,
            proxy=proxy and proxy.rpartition("@")[2].removeprefix("http://"),
            may_release=[release.name.lower() for release in self.data.releases],
        )
        self._note_spending()  # The last attempt may have been killed before it could.
        if self.standing.attended is not None:
            return self._offer_result(meeting)
        self._begin(meeting)
        found = meeting.wait()
        if isinstance(found, Contact):
            result = handing_over.take(meeting.endpoint, found, self.attempt_id, self.patience, self._keep)
            self._tell_of(result, f"The run has ended without this site. {found.site} has sent the model")
            return DONE
        self._members = [plan.sites[site] for site, _ in found.members]
        met.value = zlib.crc32(ascii(self._members).encode()) + 1
        return self._train(meeting, found)

    def _keep(self, result: results.Result) -> None:
        """Store a result that another site has handed over."""
        record = SiteRecord.load(self.out)
        record.run = result["summary"]["run"]
        record.save()
        ending.publish(RunFolder(self.out), result, self._own_keys())

    def _tell_of(self, result: results.Result, how: str) -> None:
        say(f"{how}, which is now in {self.out}.")
        self.data.adapt_result(RunFolder(self.out))
        if absences := result["summary"].get("absences"):
            say(absences)

    def _begin(self, meeting: Meeting) -> None:
        try:
            meeting.begin(self.network.listen)
        except OSError as error:
            raise ValueError(
                f"{self.site.name} cannot listen on {self.network.listen}. No other command may use that port. "
                "If the plan's address is not this machine's own, as behind a port forward, add --listen HOST:PORT"
            ) from error

    def _train(self, meeting: Meeting, group: Group) -> int:
        """Open the group's links, run the job on them, and return the exit code."""
        members = self._members
        rank = members.index(self.site.name)
        settings = self.settings | {"strategy": self.settings["strategy"] | {"gossip_timeout": self.patience}}
        graph = builders.topology(settings, members)
        dials = linking.dials_by_rank(group)
        if builders.takes_secure_sums(settings):
            pairs = linking.pairs_for_sums(dials, len(members))
            if len(members) == 2:
                say("With only two sites, each can take its own part from a secure sum, and so see the other's.")
        else:
            wanted = graph
            graph = linking.possible_graph(wanted, dials)
            pairs = linking.pairs_of(graph)
            if graph is not wanted:
                say(
                    f"Some neighbours in the {wanted.name} graph cannot reach each other, so it goes round those links."
                )
        transport = linking.connect(meeting, group, members, rank, pairs, self.patience, self._audit.sent)
        self._audit.write("met", sites=members, neighbours=[members[other] for other in sorted(transport.links)])
        # Lightning reads its place from these. It finds the process group made, and never uses the address.
        os.environ.update(LOCAL_RANK="0", NODE_RANK=str(rank), MASTER_ADDR="127.0.0.1", MASTER_PORT="0")
        if len(members) > 1:
            backend.start(transport)
        team = Team(Placement(len(members), len(members), rank), torch.device("cpu"), timedelta(seconds=self.patience))
        sites = [self.site if name == self.site.name else self.plan.site(name) for name in members]
        grace = 3.0  # seconds for the last messages to arrive
        try:
            masks = signed_masks(team, self.network.key, [self.plan.peers[name].key for name in members], group.digest)
            gate = self._gate(team, masks)
            record = SiteRecord.load(self.out)
            deployment = SiteDeployment(
                self.plan, settings, sites, graph, team, gate, masks, self.data, record, self.standing.takes_earlier
            )
            outcome = self._run_job(meeting, deployment, settings)
            if outcome == launch.FINISHED:
                self._published = True
                deployment.ending.acknowledge()
                if away := [name for name in self.plan.sites if name not in members]:
                    say(f"{', '.join(away)} missed the end. Any other site offers the model if it runs this again.")
        except PeerError:
            grace = 0
            raise
        finally:
            linking.close(transport, grace)
        return {launch.FINISHED: DONE, launch.INTERRUPTED: AGAIN}.get(outcome, FAILED)

    def _gate(self, team: Team, masks: Masks) -> Gate:
        private = "privacy" in self.settings
        gate = Private(team) if private else Thresholds(team, self.data.releases, masks, self.data.least)
        gate.on_release = self._audit.released
        return gate

    def _run_job(self, meeting: Meeting, deployment: SiteDeployment, settings: Settings) -> int:
        """Run the job, unless an earlier meeting has proposed a result, which is then confirmed instead."""
        if result := deployment.ending.confirm_earlier(self._own_keys()):
            self._tell_of(result, "The run had reached its end. The sites have confirmed its model")
            return launch.FINISHED
        training = job.Job(settings, self.data.task(deployment.terms, deployment.gate), deployment)
        if not self.announced:
            training.announce()
        meeting.on_waiting = deployment.request_stop
        return training.run()

    def _offer_result(self, meeting: Meeting) -> int:
        """Offer the finished run's result to sites that have missed its end, for twice the plan's `timeout`.

        This changes nothing in the folder but the audit log.
        """
        folder = RunFolder(self.out)
        offered: set[tuple[Contact, int]] = set()
        served: set[str] = set()
        result = results.of(folder, results.summary_in(folder) | {"run": self.standing.run})
        givers: list[threading.Thread] = []

        def give(contact: Contact, attempt_id: int) -> None:
            with suppress(PeerError):
                handing_over.give(meeting.endpoint, contact, attempt_id, result, self.patience, self._audit.sent)
                served.add(contact.site)
                say(f"{contact.site} has got the model.")

        def offer(contact: Contact, attempt_id: int) -> None:
            if (contact, attempt_id) not in offered:
                offered.add((contact, attempt_id))
                givers.append(background.start(give, contact, attempt_id))

        meeting.on_wanting = offer
        seconds = 2 * self.plan.timeout
        say(f"This run has finished. For {seconds:g} s, a site that has missed the end can get the model from here.")
        self._begin(meeting)
        deadline = time.monotonic() + seconds
        others = set(self.plan.sites) - {self.site.name}
        while others - served - set(meeting.finished):
            if time.monotonic() > deadline and not any(each.is_alive() for each in givers):
                break
            time.sleep(0.2)
        say(f"The results are in {self.out}.")
        return DONE
