"""Several hosts on one Linux machine: network namespaces on a bridge, each behind a link that may be slow.

It needs root and iproute2, and for a delay vde-switch and vde-wirefilter, which unlike netem need no kernel module.
The bridge has a namespace of its own, so nothing touches the machine's network.
"""

import ctypes
import os
import subprocess
import tempfile
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import NamedTuple

INTERFACE = "eth0"


class Host(NamedTuple):
    namespace: str
    address: str

    @property
    def prefix(self) -> list[str]:
        """What to put before a command to run it on this host."""
        return ["ip", "netns", "exec", self.namespace]

    def enter(self) -> None:
        """Move the calling thread, and the threads that it starts, to this host."""
        with open(f"/run/netns/{self.namespace}") as handle:
            if ctypes.CDLL(None, use_errno=True).setns(handle.fileno(), 0) != 0:
                raise OSError(ctypes.get_errno(), f"Cannot enter the network namespace {self.namespace}")


def available() -> bool:
    try:
        with ExitStack() as stack:
            _namespace(stack, "probe")
    except (OSError, subprocess.CalledProcessError):
        return False
    return True


def require() -> None:
    if not available():
        raise SystemExit("This benchmark needs root on Linux, with iproute2, vde-switch and vde-wirefilter.")


@contextmanager
def hosts(count: int, delay_ms: float = 0, megabits: float = 0) -> Iterator[list[Host]]:
    """Hosts whose link delays each direction by `delay_ms`, so that a round trip between two takes four times that.

    With `megabits`, each link carries that many a second in each direction.
    """
    with ExitStack() as stack:
        switch = _namespace(stack, "switch")
        _ip(switch, "link add hub type bridge", "link set hub up")
        made = [Host(_namespace(stack, str(k)), f"10.77.0.{k + 1}") for k in range(count)]
        for k, host in enumerate(made):
            _ip(switch, f"link add v{k} type veth peer name {INTERFACE} address {_mac(k)} netns {host.namespace}")
            _ip(host.namespace, f"addr add {host.address}/24 dev {INTERFACE}", f"link set {INTERFACE} up")
            _ip(
                host.namespace, *(f"neigh add {h.address} lladdr {_mac(j)} dev {INTERFACE}" for j, h in enumerate(made))
            )
            for namespace, device in ((host.namespace, INTERFACE), (switch, f"v{k}")) if megabits else ():
                limit = f"qdisc add dev {device} root tbf rate {megabits}mbit burst 32kb latency 500ms"
                subprocess.run(["tc", "-n", namespace, *limit.split()], check=True)
            if delay_ms:
                _delay(stack, switch, k, delay_ms)
            else:
                _ip(switch, f"link set v{k} master hub up")
        yield made


@contextmanager
def behind_nat(router: Host) -> Iterator[Host]:
    """A host on a private network, which reaches the others under the address of `router`. It needs nftables."""
    with ExitStack() as stack:
        inner = Host(_namespace(stack, f"behind-{router.address}"), "192.168.0.2")
        _ip(router.namespace, f"link add lan type veth peer name {INTERFACE} netns {inner.namespace}")
        _ip(router.namespace, "addr add 192.168.0.1/24 dev lan", "link set lan up")
        _ip(inner.namespace, f"addr add {inner.address}/24 dev {INTERFACE}", f"link set {INTERFACE} up")
        _ip(inner.namespace, "route add default via 192.168.0.1")
        rules = "table ip nat {\nchain out { type nat hook postrouting priority 100; masquerade; }\n}\n"
        subprocess.run([*router.prefix, "nft", "-f", "-"], input=rules, text=True, check=True)
        subprocess.run([*router.prefix, "sh", "-c", "echo 1 > /proc/sys/net/ipv4/ip_forward"], check=True)
        yield inner


def _delay(stack: ExitStack, switch: str, k: int, delay_ms: float) -> None:
    _ip(switch, f"tuntap add near{k} mode tap", f"tuntap add far{k} mode tap", f"link add b{k} type bridge")
    _ip(switch, f"link set v{k} master b{k} up", f"link set near{k} master b{k} up", f"link set b{k} up")
    _ip(switch, f"link set far{k} master hub up")
    socket = Path(stack.enter_context(tempfile.TemporaryDirectory())) / "wire"
    for command in (
        f"vde_switch --hub --tap near{k} --sock {socket}",
        f"wirefilter -v {socket}:tap://far{k} -d {delay_ms}",
    ):
        # Both stop when their standard input closes.
        quiet = {"stdin": subprocess.PIPE, "stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
        process = stack.enter_context(subprocess.Popen(["ip", "netns", "exec", switch, *command.split()], **quiet))  # type: ignore[call-overload]
        stack.callback(process.kill)
        time.sleep(0.3)


def _namespace(stack: ExitStack, suffix: str) -> str:
    name = f"vrlm-{os.getpid()}-{suffix}"
    subprocess.run(["ip", "netns", "add", name], check=True, capture_output=True)
    stack.callback(subprocess.run, ["ip", "netns", "delete", name], check=False)
    _ip(name, "link set lo up")
    return name


def _ip(namespace: str, *commands: str) -> None:
    subprocess.run(["ip", "-n", namespace, "-batch", "-"], input="\n".join(commands), text=True, check=True)


def _mac(k: int) -> str:
    return f"02:00:00:00:00:{k + 1:02x}"
