"""One site's end of its connections. It talks only to those who hold a listed key, each under that key's name."""

import socket
import threading
from collections.abc import Callable, Iterator, Mapping
from ipaddress import ip_address
from itertools import islice
from typing import Any

import grpc

from lightning_vrlm.consortium.secure import background, tls
from lightning_vrlm.consortium.secure.keys import PrivateKey
from lightning_vrlm.consortium.secure.link import Link
from lightning_vrlm.consortium.secure.tls import CallError, Peer
from lightning_vrlm.consortium.secure.tunnels import Tunnels

# What parsing a malformed message can raise.
NOT_UNDERSTOOD = ValueError, KeyError, TypeError, IndexError, AttributeError, OverflowError, RecursionError


def to_listen_on(address: str) -> str:
    """The address to listen on, given a site's own address in the plan.

    Debian's hosts file maps a machine's own name to 127.0.1.1, where no other machine could call it. So if a name other
    than localhost resolves to loopback, the site listens on all interfaces.
    """
    host, _, port = address.rpartition(":")
    try:
        found = {each[4][0] for each in socket.getaddrinfo(host.strip("[]"), None)}
    except OSError:
        return address
    by_name = host.strip("[]") not in found and host.rpartition(".")[2] != "localhost"
    return f"[::]:{port}" if by_name and any(ip_address(each).is_loopback for each in found) else address


class Endpoint:
    """A site's gRPC server and channels. They carry short calls for the meeting, and links for training.

    gRPC does not survive a fork, so an endpoint must be made after the process's last one.

    Args:
        peers: The other sites, by name.
        answer: Gives the answer to a site's call, given its name, its address and its message.
        turned_away: Called with a caller's address and the reason, if its message is refused.
        proxy: The URL of an HTTP proxy to dial through.
        tunnels: The way through the relays to the sites that have no address.
    """

    def __init__(
        self,
        key: PrivateKey,
        peers: Mapping[str, Peer],
        answer: Callable[[str, str, bytes], bytes],
        turned_away: Callable[[str, str], None],
        proxy: str | None = None,
        tunnels: Tunnels | None = None,
    ) -> None:
        self._key, self._peers, self._proxy, self._tunnels = key, peers, proxy, tunnels
        self._answer = background.reported(*NOT_UNDERSTOOD)(answer)  # gRPC would only log an error in its threads.
        self._turned_away = background.reported()(turned_away)
        self._names = {peer.key: name for name, peer in peers.items()}
        self._channels: dict[str, grpc.Channel] = {}
        self._kept: list[Any] = []  # gRPC ends a stream whose channel is collected
        self._accepted: dict[str, tuple[str, Link]] = {}
        self._arrival = threading.Condition()
        self._server: grpc.Server | None = None

    def listen(self, address: str) -> None:
        # A call is a stream of one message, since gRPC would drop a single one that is too large without telling us.
        methods: dict[str, grpc.RpcMethodHandler] = {
            "Call": grpc.stream_unary_rpc_method_handler(self._on_call),
            "Link": grpc.stream_stream_rpc_method_handler(self._on_link),
        }
        self._server = tls.serve(self._key, self._names, address, methods, 4 * len(self._peers) + 8)

    def call(self, site: str, message: bytes, timeout: float) -> bytes:
        """Send a message and return the answer, or raise a `CallError`. Call each site from one thread only."""
        channel = self._channels[site] = self._channels.get(site) or self._dial(site)
        method: grpc.StreamUnaryMultiCallable[bytes, bytes] = channel.stream_unary("/vrlm.Site/Call")
        try:
            return method(iter([message]), timeout)
        except grpc.RpcError as error:
            self.hang_up(site)  # A connection that a firewall has cut would never recover.
            raise CallError.of(error) from None

    def hang_up(self, site: str) -> None:
        if channel := self._channels.pop(site, None):
            channel.close()

    def open(self, site: str, purpose: str) -> Link:
        """Open a link to a site that will `accept` it for the same purpose."""
        link, channel = Link(dialled=True), self._dial(site)
        self._kept.append(channel)
        method: grpc.StreamStreamMultiCallable[bytes, bytes] = channel.stream_stream("/vrlm.Site/Link")
        link.read(method(link.outgoing(), metadata=(("purpose", purpose),)))
        return link

    def accept(self, site: str, purpose: str, timeout: float) -> Link | None:
        """The link that a site has opened for this purpose, or None if none arrives in time."""
        with self._arrival:
            if self._arrival.wait_for(lambda: self._accepted.get(site, ("",))[0] == purpose, timeout):
                return self._accepted.pop(site)[1]
        return None

    def close(self) -> None:
        for channel in (*self._kept, *self._channels.values()):
            channel.close()
        if self._server:
            self._server.stop(None).wait()

    def _dial(self, site: str) -> grpc.Channel:
        key, address = self._peers[site]
        if address is None and self._tunnels:
            return tls.dial(self._key, key, self._tunnels.target(key), proxy=None)
        return tls.dial(self._key, key, f"dns:///{address}", self._proxy)

    def _caller(self, context: grpc.ServicerContext) -> str:
        """The caller's name. The call is aborted if the plan does not list its key."""
        if (name := tls.caller(context, self._names)) is None:
            self._turned_away(context.peer(), "its key is not another site's in the plan")
            context.abort(grpc.StatusCode.PERMISSION_DENIED, "The plan does not list this key.")
        return name

    def _on_call(self, messages: Iterator[bytes], context: grpc.ServicerContext) -> bytes:
        name, address = self._caller(context), context.peer()
        try:
            (message,) = islice(messages, 1)
            return self._answer(name, address, message)
        except (grpc.RpcError, *NOT_UNDERSTOOD):
            self._turned_away(address, f"a message of {name} is too large, cut short or not understood")
            context.abort(grpc.StatusCode.INVALID_ARGUMENT, "The message is too large, or not understood.")

    def _on_link(self, chunks: Iterator[bytes], context: grpc.ServicerContext) -> Iterator[bytes]:
        name, link = self._caller(context), Link(dialled=False)
        link.read(chunks)
        with self._arrival:
            if name in self._accepted:  # This site's earlier link was never accepted.
                self._accepted[name][1].abort()
            self._accepted[name] = str(dict(context.invocation_metadata()).get("purpose")), link
            self._arrival.notify_all()
        return link.outgoing()
