"""`vrlm-site` for a relay, which serves the plan's sites until it is stopped."""

import signal
import sys
import threading
from functools import partial
from pathlib import Path

from lightning_vrlm.consortium.secure.keys import PrivateKey
from lightning_vrlm.consortium.secure.relay import Relay
from lightning_vrlm.consortium.sites.audit import Audit, divert_network_log
from lightning_vrlm.consortium.sites.meeting import say
from lightning_vrlm.consortium.sites.plan import Consortium


def preview(plan: Consortium, name: str) -> str:
    """What `--preview` prints for a relay."""
    return (
        f"{name} is a relay. It holds no data, dials nobody, and listens on {plan.relays[name].address} for "
        f"{', '.join(plan.sites)}.\nIt passes their own TLS connections on, so it learns who talks to whom, when and "
        "how much, and nothing else."
    )


def serve(plan: Consortium, name: str, key: PrivateKey, listen: str, out: Path) -> None:
    """Run the relay until SIGTERM or SIGINT, with its audit log in `out`."""
    out.mkdir(parents=True, exist_ok=True)
    divert_network_log(out)
    audit, stopped = Audit(out), threading.Event()
    for number in (signal.SIGTERM, signal.SIGINT):
        signal.signal(number, lambda *_: stopped.set())

    def connected(site: str, address: str) -> None:
        audit.write("connected", site=site, address=address, key=plan.peers[site].key.fingerprint)
        say(f"{site} is here.")

    try:
        relay = Relay(key, plan.peers, listen, connected, partial(audit.sent.add, "relayed"))
    except OSError as error:
        raise ValueError(
            f"{name} cannot listen on {listen}. No other command may use that port, and one below 1024 needs root or a "
            "port forward. If the plan's address is not this machine's own, add --listen HOST:PORT"
        ) from error
    audit.write("started", site=name, key=key.public.fingerprint, listens=listen, may_release=[])
    audit.keep()
    say(f"Relaying on {listen} for {', '.join(plan.sites)}. Stop this once the run has ended.")
    stopped.wait()
    relay.close()
    audit.flush()
    audit.write("ended", cause=None)
    sys.stdout.flush()
