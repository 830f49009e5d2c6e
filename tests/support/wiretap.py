"""Recording every TCP byte on a test's own network namespace."""

import socket
import struct
import threading
from collections import defaultdict
from contextlib import contextmanager

from benchmarks import namespaces

_EVERY_PROTOCOL, _FORCE_BUFFER, _PACKET_LEVEL, _STATISTICS = 3, 33, 263, 6


@contextmanager
def recording(host):
    """Yields a list, which afterwards holds the bytes of each connection and direction."""
    streams, segments, ready, done = [], defaultdict(dict), threading.Event(), threading.Event()

    def listen():
        host.enter()
        with socket.socket(socket.AF_PACKET, socket.SOCK_DGRAM, socket.htons(_EVERY_PROTOCOL)) as tap:
            tap.setsockopt(socket.SOL_SOCKET, _FORCE_BUFFER, 2**28)
            tap.bind((namespaces.INTERFACE, _EVERY_PROTOCOL))
            tap.settimeout(0.2)
            ready.set()
            while True:
                try:
                    packet = tap.recv(2**17)
                except TimeoutError:
                    if done.is_set():
                        break
                    continue
                if packet[0] == 0x45 and packet[9] == socket.IPPROTO_TCP:
                    payload = packet[20 + 4 * (packet[32] >> 4) :]
                    segments[packet[12:24]].update({packet[24:28]: payload} if payload else {})
            if not struct.unpack("II", tap.getsockopt(_PACKET_LEVEL, _STATISTICS, 8))[1]:  # None was dropped.
                streams.extend(b"".join(each.values()) for each in segments.values())

    thread = threading.Thread(target=listen)
    thread.start()
    assert ready.wait(10)
    try:
        yield streams
    finally:
        done.set()
        thread.join(30)
    assert streams, "the recording is not complete"
