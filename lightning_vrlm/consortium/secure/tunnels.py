"""A site's side of the relays: local sockets that lead to other sites, and the calls that come from them."""

import queue
import socket
import time
from collections.abc import Iterator, Mapping
from contextlib import suppress
from pathlib import Path

import grpc

from lightning_vrlm.consortium.secure import background, tls
from lightning_vrlm.consortium.secure.keys import PrivateKey, PublicKey
from lightning_vrlm.consortium.secure.relay import KEEP_ALIVE
from lightning_vrlm.consortium.secure.tls import CallError, Peer

_CHUNK = 2**18  # bytes


class Tunnels:
    """Keeps one connection to each relay, and joins it to Unix sockets in `folder`. So the site opens no port.

    Attributes:
        own: The socket on which the site's endpoint is to listen.
        troubles: For each relay that cannot be reached, the reason.
    """

    def __init__(self, key: PrivateKey, relays: Mapping[str, Peer], proxy: str | None, folder: Path) -> None:
        self._key, self._relays, self._proxy, self._folder = key, relays, proxy, folder
        self._live: dict[str, grpc.Channel] = {}
        self._targets: dict[PublicKey, str] = {}
        self.own = f"unix:{folder / 'own'}"
        self.troubles = dict.fromkeys(relays, "does not answer")

    def begin(self) -> None:
        for name in self._relays:
            background.start(self._keep_waiting, name)

    def target(self, theirs: PublicKey) -> str:
        """What to dial, to reach the site with that key."""
        if theirs not in self._targets:
            server = socket.socket(socket.AF_UNIX)
            path = str(self._folder / theirs.fingerprint[:16])
            server.bind(path)
            server.listen()
            background.start(self._keep_accepting, server, theirs)
            self._targets[theirs] = f"unix:{path}"
        return self._targets[theirs]

    def _keep_waiting(self, name: str) -> None:
        """Stay connected to a relay for ever, and answer each call that it announces."""
        relay = self._relays[name]
        while True:
            with tls.dial(self._key, relay.key, f"dns:///{relay.address}", self._proxy, KEEP_ALIVE) as channel:
                try:
                    wait: grpc.UnaryStreamMultiCallable[bytes, bytes] = channel.unary_stream("/vrlm.Site/Wait")
                    for ticket in wait(b""):
                        self._live[name] = channel
                        self.troubles.pop(name, None)
                        if ticket:
                            background.start(self._answer, channel, ticket.decode("ascii", "ignore"))
                except grpc.RpcError as error:
                    self.troubles[name] = str(CallError.of(error))
                self._live.pop(name, None)
            time.sleep(1)

    def _keep_accepting(self, server: socket.socket, theirs: PublicKey) -> None:
        while True:
            background.start(self._dial, server.accept()[0], theirs)

    def _dial(self, local: socket.socket, theirs: PublicKey) -> None:
        """Carry a local connection to another site, through the first relay that both are connected to."""
        with local:
            for channel in filter(None, map(self._live.get, self._relays)):
                if _carry(local, channel, "Dial", theirs.fingerprint):
                    return

    def _answer(self, channel: grpc.Channel, ticket: str) -> None:
        with socket.socket(socket.AF_UNIX) as local, suppress(OSError):
            local.connect(self.own.removeprefix("unix:"))
            _carry(local, channel, "Answer", ticket)


def _carry(local: socket.socket, channel: grpc.Channel, method: str, subject: str) -> bool:
    """Pass bytes both ways until either end stops.

    If the relay has no site to join this one to, return False without reading from `local`, so that the next relay can
    be tried.
    """
    joined = queue.SimpleQueue[bool]()

    def outgoing() -> Iterator[bytes]:
        if joined.get():
            with suppress(OSError):
                yield from iter(lambda: local.recv(_CHUNK), b"")

    try:
        call: grpc.StreamStreamMultiCallable[bytes, bytes] = channel.stream_stream(f"/vrlm.Site/{method}")
        incoming = call(outgoing(), metadata=(("subject", subject),))
        next(incoming)  # The relay's first message says that the other site has been joined.
    except (grpc.RpcError, StopIteration, ValueError):  # The last means that the channel has been closed.
        joined.put(False)
        return False
    joined.put(True)
    with suppress(grpc.RpcError, OSError):
        for chunk in incoming:
            local.sendall(chunk)
    incoming.cancel()
    with suppress(OSError):
        local.shutdown(socket.SHUT_RDWR)
    return True
