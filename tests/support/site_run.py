"""`vrlm-site` within a network namespace, whose name is the first argument.

It keeps a copy of all that it sends if there is a file `keep-copies`, and dies at the stage that `die-<name>` names.
"""

import json
import os
import signal
import sys
from pathlib import Path

from benchmarks.namespaces import Host
from lightning_vrlm.checkpoints import per_site
from lightning_vrlm.commands.site import main
from lightning_vrlm.consortium.analysis.likelihood import Likelihood
from lightning_vrlm.consortium.analysis.study import Study
from lightning_vrlm.consortium.secure.link import Link
from lightning_vrlm.consortium.sites import ending
from lightning_vrlm.consortium.sites.ending import Ending
from lightning_vrlm.gossip.mixing import Gossip
from lightning_vrlm.tables import agreement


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
        if os.path.exists("keep-points"):
            with open(f"points-{sys.argv[3]}", "a") as file:
                print(json.dumps([gossip.agents, gossip.step, named["x"][0].tolist()]), file=file)
        return exchange(gossip, *repeats, **named)

    return exchanging


STAGES = {
    "agreeing": (agreement, "_compare"),
    "training": (per_site, "write"),
    "refining": (Likelihood, "_information"),
    "analysing": (Study, "_scores"),
    "proposing": (Ending, "_confirm"),
    "publishing": (ending, "publish"),
    "acknowledging": (Ending, "acknowledge"),
}


def die(*_):
    os.killpg(0, signal.SIGKILL)


if __name__ == "__main__":
    if sys.argv[1]:
        Host(sys.argv[1], "").enter()
    Link.send = copying(Link.send)
    Gossip.exchange = noting(Gossip.exchange)
    if (order := Path(f"die-{sys.argv[3]}")).exists():
        setattr(*STAGES[order.read_text()], die)
        order.unlink()
    main(sys.argv[2:])
