"""`vrlm-site` within a network namespace, whose name is the first argument. It keeps a copy of all that it sends."""

import os
import sys

from benchmarks.namespaces import Host
from lightning_vrlm.sites.command import main
from lightning_vrlm.transport.secure.link import Link


def copying(send):
    def sending(link, data):
        if (name := sys.argv[3]) == "east" and os.path.exists("keep-copies"):
            with open(f"said-{name}-{os.getpid()}", "ab") as file:
                file.write(data)
        send(link, data)

    return sending


if __name__ == "__main__":
    if sys.argv[1]:
        Host(sys.argv[1], "").enter()
    Link.send = copying(Link.send)
    main(sys.argv[2:])
