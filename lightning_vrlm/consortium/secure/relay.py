"""A relay, which joins the connections of two sites that both only dial out.

The sites run their own TLS through it, so it can neither read nor forge their messages. It has three methods:

    Wait     A site gets a ticket for each call that comes for it.
    Dial     A site calls another, by its key's fingerprint.
    Answer   The other site takes that call, by its ticket.
"""

import queue
import secrets
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from typing import Any, NamedTuple

import grpc

from lightning_vrlm.consortium.secure import tls
from lightning_vrlm.consortium.secure.keys import PrivateKey
from lightning_vrlm.consortium.secure.tls import Peer

MOST_SITES = 32  # The limit on sites without an address, since each pair of them occupies threads of the relay.
JOINED = b""  # the first message of each answer
# Pings notice a peer that has gone silent, and keep a proxy from closing an idle connection.
KEEP_ALIVE = [
    *((f"grpc.{name}_ms", 10_000) for name in ("keepalive_time", "keepalive_timeout", "http2.ping_timeout")),
    ("grpc.keepalive_permit_without_calls", 1),
    ("grpc.http2.max_pings_without_data", 0),
    ("grpc.http2.min_ping_interval_without_data_ms", 1000),
]
_PATIENCE = 5  # seconds for an answer


class _Call(NamedTuple):
    """A call that waits to be answered: the called site, the caller's stream, and a queue for the answering stream."""

    to: str
    chunks: Iterator[bytes]
    answer: queue.SimpleQueue[Iterator[bytes]]


class Relay:
    """The relay's server, which starts as soon as it is made.

    Args:
        connected: Called with the name and the address of each site that has begun to wait for calls.
        passed: Called with a site's name and the number of bytes that have been passed on to it.
    """

    def __init__(
        self,
        key: PrivateKey,
        peers: Mapping[str, Peer],
        address: str,
        connected: Callable[[str, str], None],
        passed: Callable[[str, int], None],
    ) -> None:
        self._connected, self._passed = connected, passed
        self._names = {peer.key: name for name, peer in peers.items()}
        self._by_fingerprint = {peer.key.fingerprint: name for name, peer in peers.items()}
        self._waiting: dict[str, queue.SimpleQueue[bytes | None]] = {}
        self._calls: dict[str, _Call] = {}
        methods: dict[str, Any] = {
            "Wait": grpc.unary_stream_rpc_method_handler(self._on_wait),
            "Dial": grpc.stream_stream_rpc_method_handler(self._on_dial),
            "Answer": grpc.stream_stream_rpc_method_handler(self._on_answer),
        }
        self._server = tls.serve(key, self._names, address, methods, 4 * len(peers) ** 2 + 8, KEEP_ALIVE)

    def close(self) -> None:
        self._server.stop(None).wait()

    def _caller(self, context: grpc.ServicerContext) -> tuple[str, str]:
        """The caller's name, and the subject of its request: a fingerprint or a ticket."""
        if (name := tls.caller(context, self._names)) is None:
            context.abort(grpc.StatusCode.PERMISSION_DENIED, "The plan does not list this key.")
        return name, str(dict(context.invocation_metadata()).get("subject"))

    def _on_wait(self, _: bytes, context: grpc.ServicerContext) -> Iterator[bytes]:
        name, tickets = self._caller(context)[0], queue.SimpleQueue[bytes | None]()
        context.add_callback(lambda: tickets.put(None))
        self._waiting[name] = tickets
        self._connected(name, context.peer())
        try:
            yield JOINED
            yield from iter(tickets.get, None)
        finally:
            if self._waiting.get(name) is tickets:
                del self._waiting[name]

    def _on_dial(self, chunks: Iterator[bytes], context: grpc.ServicerContext) -> Iterator[bytes]:
        name, fingerprint = self._caller(context)
        ticket = secrets.token_hex(8)
        call = _Call(self._by_fingerprint.get(fingerprint, ""), chunks, queue.SimpleQueue())
        self._calls[ticket] = call
        try:
            self._waiting[call.to].put(ticket.encode())
            theirs = call.answer.get(timeout=_PATIENCE)
        except (KeyError, queue.Empty):
            context.abort(grpc.StatusCode.NOT_FOUND, "That site is not here.")
        finally:
            self._calls.pop(ticket, None)
        return self._passing(theirs, name)

    def _on_answer(self, chunks: Iterator[bytes], context: grpc.ServicerContext) -> Iterator[bytes]:
        name, ticket = self._caller(context)
        if (call := self._calls.get(ticket)) is None or call.to != name:
            context.abort(grpc.StatusCode.NOT_FOUND, "Nobody is calling.")
        call.answer.put(chunks)
        return self._passing(call.chunks, name)

    def _passing(self, chunks: Iterator[bytes], to: str) -> Iterator[bytes]:
        yield JOINED
        with suppress(grpc.RpcError):
            for chunk in chunks:
                self._passed(to, len(chunk))
                yield chunk
