"""Finding the other sites. torchrun's rendezvous decides who is present; this adds their names to it."""

import json
import os
import socket
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from datetime import timedelta
from ipaddress import ip_address
from itertools import count
from typing import Any

import psutil
import torch
import torch.distributed as dist
from torch.distributed.elastic.rendezvous import RendezvousError, dynamic_rendezvous
from torch.distributed.elastic.rendezvous.c10d_rendezvous_backend import C10dRendezvousBackend
from torch.distributed.elastic.rendezvous.dynamic_rendezvous import DynamicRendezvousHandler, RendezvousTimeout

from lightning_vrlm.sites.plan import Consortium, differences
from lightning_vrlm.transport import process_group
from lightning_vrlm.transport.errors import PeerLostError

_FOREVER = timedelta(days=3650)
_POLLING = 4  # seconds within which a site that waits at the rendezvous notices a new round


def say(text: str) -> None:
    print(f"[{time.strftime('%H:%M:%S')}] {text}", flush=True)


def listener(plan: Consortium) -> socket.socket:
    """The meeting point's socket, on the plan's address alone. The store by itself would listen on every interface."""
    try:
        family, *_, place = socket.getaddrinfo(plan.address, plan.port, type=socket.SOCK_STREAM)[0]
        if ip_address(place[0]).is_unspecified:
            raise OSError("it stands for every interface")
        if ip_address(place[0]).is_loopback and plan.address not in ("localhost", place[0]):
            say(f"Here {plan.address} means {place[0]}, which no other machine can reach. Put an address in `meet`.")
        return socket.create_server(place, family=family)
    except OSError as error:
        raise ValueError(
            f"{plan.host} is listed first, so it hosts the meeting point, but it cannot listen on {plan.meet}: "
            f"{error}. `meet` must be an address of this machine, and no other command may use it already."
        ) from error


def serve(plan: Consortium, server: socket.socket, facts: dict[str, Any]) -> None:
    """Keep the meeting point until this process is ended."""
    store = dist.TCPStore(
        plan.address, plan.port, is_master=True, wait_for_workers=False, master_listen_fd=server.detach()
    )
    store.set("facts", json.dumps(facts))
    while True:
        store.set("clock", str(time.time()))
        time.sleep(0.1)


@contextmanager
def _meeting_point() -> Iterator[None]:
    try:
        yield
    except (dist.DistError, RendezvousError) as error:
        raise PeerLostError(f"The meeting has failed: {error}") from error


class Meeting:
    """One attempt of one site to train with the others. Making it waits until the meeting point answers.

    Args:
        identity: Tells this site's earlier attempts from another machine that uses its name.
    """

    def __init__(self, plan: Consortium, site: str, identity: str) -> None:
        self._plan, self._site, self._identity = plan, site, identity
        self._beat = plan.timeout / 20
        self._met = threading.Event()
        self._address = self._reach()
        self._store = self._connect()

    def _reach(self) -> str:
        """This machine's address on the way to the meeting point."""
        for attempt in count():
            with suppress(OSError), socket.create_connection((self._plan.address, self._plan.port), 5) as probe:
                return str(probe.getsockname()[0])
            if attempt % 60 == 0:
                say(
                    f"Waiting for {self._plan.host}, whose meeting point at {self._plan.meet} does not answer. Nothing "
                    f"is lost. The run goes on once that site and {self._plan.min_sites} in all run their commands, "
                    "also if it has ended without this one."
                )
            time.sleep(1)
        raise AssertionError

    @_meeting_point()
    def _connect(self) -> dist.Store:
        return dist.TCPStore(self._plan.address, self._plan.port, timeout=timedelta(seconds=self._plan.timeout))

    @_meeting_point()
    def check(self, facts: dict[str, Any]) -> None:
        """Raise unless this site fits the host's plan, and has its name to itself. Then keep showing its presence."""
        if found := differences(json.loads(json.dumps(facts)), json.loads(self._store.get("facts")), self._plan.host):
            listed = "".join(f"\n  {line}" for line in found[:20])
            raise ValueError(f"This site differs from {self._plan.host}, which hosts the run, in:{listed}")
        self._check_clock()
        key = f"name/{self._site}"
        holder = self._store.compare_set(key, "", self._identity).decode()
        if holder != self._identity:
            before = self._beats(self._store)[self._site]
            time.sleep(self._plan.timeout / 3)
            if self._beats(self._store)[self._site] != before:
                raise ValueError(f"The name {self._site!r} is in use already, by another machine or folder.")
            self._store.compare_set(key, holder, self._identity)
        threading.Thread(target=self._show_presence, daemon=True).start()

    def _check_clock(self) -> None:
        """The rendezvous judges heartbeats by each machine's own clock."""
        for _ in range(20):  # A reading may be stale, but not all of them.
            if abs(offset := time.time() - float(self._store.get("clock"))) < max(2, self._plan.timeout / 6):
                return
            time.sleep(0.2)
        raise ValueError(
            f"This machine's clock is {abs(offset):.0f} s {'ahead of' if offset > 0 else 'behind'} that of "
            f"{self._plan.host}, so the sites would take each other for lost. Set both by NTP."
        )

    def _beats(self, store: dist.Store) -> dict[str, int]:
        return {site: store.add(f"beats/{site}", 0) for site in self._plan.sites}

    def _show_presence(self) -> None:
        with suppress(RuntimeError):  # Whoever needs the meeting point will notice that it is gone.
            store, told = self._connect(), None
            for turn in count():
                before = None if self._met.is_set() else self._beats(store)
                for _ in range(2):
                    store.add(f"beats/{self._site}", 1)
                    time.sleep(self._beat)
                if before and not self._met.is_set():
                    away = [site for site, beats in self._beats(store).items() if beats == before[site]]
                    if away and (away != told or turn % 20 == 0):
                        say(self._waiting_for(away))
                    told = away

    def _waiting_for(self, away: list[str]) -> str:
        here, least = len(self._plan.sites) - len(away), self._plan.min_sites
        outlook = "the run will go on shortly" if here >= least else f"the run needs {least}. Nothing is lost meanwhile"
        return f"Waiting for {', '.join(away)}. {here} of {len(self._plan.sites)} sites are here, and {outlook}."

    @_meeting_point()
    def join(self, last_call: float, patience: float) -> list[str]:
        """Form the process group of the sites that are present, and return their names in rank order.

        Args:
            last_call: How long to wait for the rest once `min_sites` are here.
            patience: The group's time-out.
        """
        os.environ["TORCH_DISABLE_SHARE_RDZV_TCP_STORE"] = "1"  # That second store would listen on every interface.
        # This only names events that nobody records, but walks the stack so slowly that heartbeats come too late.
        dynamic_rendezvous.get_method_name = lambda depth=2: ""
        self._handler = DynamicRendezvousHandler.from_backend(
            "sites",
            self._store,
            C10dRendezvousBackend(self._store, "sites"),
            self._plan.min_sites,
            len(self._plan.sites),
            self._address,
            RendezvousTimeout(join=_FOREVER, last_call=timedelta(seconds=max(last_call, _POLLING))),
            keep_alive_interval=max(1, round(self._beat)),
            keep_alive_max_attempt=max(5, round(self._plan.timeout / 3 / max(1, round(self._beat)))),
        )
        found = self._handler.next_rendezvous()
        self._met.set()
        found.store.set(f"member/{found.rank}", self._site)
        names = [found.store.get(f"member/{rank}").decode() for rank in range(found.world_size)]
        if names.count(self._site) > 1:
            raise ValueError(f"The name {self._site!r} is in use twice. Give each machine a site of its own.")
        members = [site for site in self._plan.sites if site in names]
        if len(members) < max(len(names), self._plan.min_sites):
            raise PeerLostError("A site has dropped out of the meeting, or two use the same name.")
        os.environ.update(LOCAL_RANK="0", NODE_RANK=str(members.index(self._site)), MASTER_ADDR=self._plan.address)
        os.environ.update(MASTER_PORT=str(self._plan.port), GLOO_SOCKET_IFNAME=self._interface())
        if len(members) > 1:
            place = members.index(self._site), len(members)
            try:
                process_group.start(found.store, *place, timedelta(seconds=patience), torch.device("cpu"))
            except RuntimeError as error:
                say(f"Could not connect {', '.join(members)}. All must reach each other's TCP ports, not only `meet`.")
                raise PeerLostError(str(error)) from error
        return members

    def _interface(self) -> str:
        own = self._address.partition("%")[0]
        named = psutil.net_if_addrs().items()
        found = (name for name, all_of in named if any(each.address.partition("%")[0] == own for each in all_of))
        return next(found, "lo")  # Loopback answers to more addresses than it lists.

    def when_a_site_waits(self, act: Callable[[], None]) -> None:
        """Keep calling `act` from another thread while a site waits to be taken in."""

        def watch() -> None:
            with suppress(Exception):  # Training can go on without the meeting point.
                while True:
                    time.sleep(self._beat)
                    if self._handler.num_nodes_waiting():
                        act()

        threading.Thread(target=watch, daemon=True).start()
