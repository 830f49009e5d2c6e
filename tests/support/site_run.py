"""`vrlm-site` within a network namespace, whose name is the first argument. It keeps a copy of all that it sends."""

import os
import sys
from pathlib import Path

from benchmarks.namespaces import Host
from lightning_vrlm.commands.site import main
from lightning_vrlm.consortium.secure.link import Link
from lightning_vrlm.gossip.mixing import Gossip


def copying(send):
    def sending(link, data):
        if (name := sys.argv[3]) == "east" and os.path.exists("keep-copies"):
            with open(f"said-{name}-{os.getpid()}", "ab") as file:
                file.write(data)
        send(link, data)

    return sending


def noting(exchange):
    def exchanging(gossip, *repeats, **named):
        if sys.argv[3] == "east" and os.path.exists("keep-copies"):
            Path("last-x").write_bytes(named["x"].numpy().tobytes())
        return exchange(gossip, *repeats, **named)

    return exchanging


if __name__ == "__main__":
    if sys.argv[1]:
        Host(sys.argv[1], "").enter()
    Link.send = copying(Link.send)
    Gossip.exchange = noting(Gossip.exchange)
    main(sys.argv[2:])
