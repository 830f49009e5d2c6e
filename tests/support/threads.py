"""Sites that are threads of this process, with the real collectives on links in memory."""

from concurrent.futures import ThreadPoolExecutor
from datetime import timedelta
from functools import cache
from itertools import combinations

from lightning_vrlm.consortium.secure.keys import PrivateKey
from lightning_vrlm.consortium.secure.link import Link
from lightning_vrlm.consortium.secure.masks import signed_masks
from lightning_vrlm.consortium.secure.tree import TreeTransport
from lightning_vrlm.privacy.gate import Thresholds
from lightning_vrlm.privacy.releases import Release
from lightning_vrlm.randomness import CPU
from lightning_vrlm.transport.errors import PeerError
from lightning_vrlm.transport.placement import Placement
from lightning_vrlm.transport.team import Team


class Wire(Link):
    """One end. `on_send` sees each message first, and may raise."""

    def __init__(self, on_send):
        super().__init__(dialled=False)
        self.on_send, self.other = on_send, None

    def send(self, data):
        self.on_send(data)
        if len(data):
            self.other._incoming.put(bytes(data))

    def receive(self, data, timeout):
        if len(data):
            if (message := self._incoming.get(timeout=timeout)) is None:
                raise ConnectionError
            data[:] = message


def on_teams(count, function, on_send=lambda rank, data: None, raising=True):
    """Each site's `function(team)`. Without `raising`, a site's error stands in for its result."""
    pairs = list(combinations(range(count), 2))
    wires = {(a, b): Wire(lambda data, a=a: on_send(a, data)) for pair in pairs for a, b in (pair, pair[::-1])}
    for (one, other), wire in wires.items():
        wire.other = wires[other, one]

    def run(rank):
        team, links = Team(Placement(count, count, rank), CPU), {b: w for (a, b), w in wires.items() if a == rank}
        team.transport = TreeTransport(rank, list(map(str, range(count))), pairs, links, timedelta(seconds=60))
        try:
            return function(team)
        finally:
            for link in links.values():
                link.other.abort()

    with ThreadPoolExecutor(count) as pool:
        futures = [pool.submit(run, rank) for rank in range(count)]
    for future in sorted(futures, key=lambda each: isinstance(each.exception(), PeerError)) if raising else ():
        future.result()
    return [future.exception() or future.result() for future in futures]


@cache
def key_of(rank):
    return PrivateKey.generate()


def masks_of(team):
    keys = [key_of(rank) for rank in range(team.placement.processes)]
    return signed_masks(team, keys[team.placement.rank], [key.public for key in keys], "a test")


def on_gates(count, function, least=10, **options):
    """Each site's `function(gate)`, behind the default thresholds."""
    for rank in range(count):
        key_of(rank)
    return on_teams(count, lambda team: function(Thresholds(team, list(Release), masks_of(team), least)), **options)
