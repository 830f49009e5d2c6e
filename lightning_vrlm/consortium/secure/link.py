"""An ordered stream of messages in both directions between two sites."""

import queue
import threading
from collections.abc import Iterable, Iterator
from contextlib import suppress

import grpc

from lightning_vrlm.consortium.secure import background

CHUNK = 2**20  # bytes in one gRPC message
_MOST_WAITING = 64  # chunks that have arrived and were not yet asked for


class Link:
    """One end of a link. Sending never waits, so both sites can send at once. The receiver knows each message's size.

    Args:
        dialled: Whether this site has opened the link.

    Attributes:
        ended: Set once the other site has closed the link, or it has broken.
    """

    def __init__(self, dialled: bool) -> None:
        self.ended = threading.Event()
        self._dialled = dialled
        self._outgoing: queue.SimpleQueue[bytes | None] = queue.SimpleQueue()
        self._incoming: queue.SimpleQueue[bytes | None] = queue.SimpleQueue()
        self._room = threading.Semaphore(_MOST_WAITING)

    def send(self, data: memoryview) -> None:
        for start in range(0, len(data), CHUNK):
            self._outgoing.put(bytes(data[start : start + CHUNK]))

    def receive(self, data: memoryview, timeout: float) -> None:
        """Fill `data`. The time-out is for silence, so a long message on a slow link does not run into it."""
        for start in range(0, len(data), CHUNK):
            try:
                chunk = self._incoming.get(timeout=timeout)
            except queue.Empty:
                raise TimeoutError from None
            self._room.release()
            if chunk is None or len(chunk) != len(part := data[start : start + CHUNK]):
                self.abort()
                raise ConnectionError("The link has ended." if chunk is None else "A message has the wrong size.")
            part[:] = chunk

    def outgoing(self) -> Iterator[bytes]:
        """The chunks for gRPC to send, until the link ends."""
        return iter(self._outgoing.get, None)

    def read(self, chunks: Iterable[bytes]) -> None:
        """Take in what arrives, in a thread of its own."""

        def run() -> None:
            with suppress(grpc.RpcError):
                for chunk in chunks:
                    self._room.acquire()
                    self._incoming.put(chunk)
            self.abort()

        background.start(run)

    def abort(self) -> None:
        """End the link in both directions. What has arrived can still be received."""
        self._incoming.put(None)
        self._outgoing.put(None)
        self.ended.set()

    def close(self) -> None:
        """Begin to close. The site that has dialled ends its half first, so that no message is lost on the way."""
        if self._dialled:
            self._outgoing.put(None)
