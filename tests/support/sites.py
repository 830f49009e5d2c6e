"""Sites that each run `vrlm-site` with their own folders, in network namespaces or on loopback."""

import json
import os
import re
import signal
import subprocess
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

import pytest
import torch
import yaml

from benchmarks import namespaces
from lightning_vrlm.checkpoints import per_site
from lightning_vrlm.consortium.secure.keys import PrivateKey
from lightning_vrlm.experiments.runs.launch import free_port
from tests.support.processes import Command, survivors, wait_for
from tests.support.tables import site_table, with_private_text

NAMES = ["north", "east", "west", "south"]
TABLES = [
    "+experiment=sites",
    "data.target=outcome",
    "data.exclude=[risk]",
    "data.categorical=[city]",
    "trainer.enable_progress_bar=false",
]


def write_tables(names=NAMES):
    """Each site's folder, and `all` with every table."""
    for seed, name in enumerate(names):
        for folder in (Path("data", name), Path("data", "all")):
            folder.mkdir(parents=True, exist_ok=True)
            with_private_text(site_table(seed, 60 + 90 * seed), name).to_csv(folder / f"{name}.csv", index=False)


def entries(addresses):
    """A plan's `sites`, with a key file for each."""
    for name in addresses:
        if not Path(f"{name}.key").exists():
            PrivateKey.generate().save(Path(f"{name}.key"))
    return {
        name: {"key": PrivateKey.load(Path(f"{name}.key")).public.line, **({"address": address} if address else {})}
        for name, address in addresses.items()
    }


def on_loopback(names):
    return entries({name: f"127.0.0.1:{free_port()}" for name in names})


class Sites:
    def __init__(self, stack, names, hosts, dialling, plan):
        self._stack, self.names, self.hosts = stack, names, dict(zip(names, hosts, strict=False))
        places = [host.address for host in hosts] or ["127.0.0.1"] * len(names)
        addresses = {name: f"{place}:{free_port()}" for name, place in zip(names, places, strict=True)}
        self.plan = {"sites": entries({name: None if name in dialling else addresses[name] for name in names}), **plan}
        tasks = (line.partition("=")[2] for line in plan["train"] if line.startswith("+task._target_="))
        self.options = [part for task in tasks for part in ("--allow", task)]
        self.commands, self.everyone = {}, []
        Path("plan.yaml").write_text(yaml.safe_dump(self.plan, sort_keys=False))

    def launch(self, name, at=None, plan="plan.yaml", data=None, out=None):
        namespace = self.hosts[at or name].namespace if self.hosts else ""
        folders = "--out", out or f"out/{name}", "--key", f"{name}.key"
        folders += (
            () if self.plan["sites"].get(name, {}).get("relay") else ("--data", data or f"data/{name}", *self.options)
        )
        self.everyone.append(Command("-m", "tests.support.site_run", namespace, plan, name, *folders))
        return self._stack.enter_context(self.everyone[-1])

    def add_relay(self, name, address):
        self.plan["sites"][name] = entries({name: address})[name] | {"relay": True}
        Path("plan.yaml").write_text(yaml.safe_dump(self.plan, sort_keys=False))

    def start(self, *names):
        self.commands |= {name: self.launch(name) for name in names or self.names}

    def signal(self, name, number):
        """To all of the site's processes."""
        with suppress(ProcessLookupError):
            os.killpg(self.commands[name].pid, number)

    def kill(self, name):
        """Only the command itself, whose children must follow."""
        with suppress(ProcessLookupError):
            os.kill(self.commands[name].pid, signal.SIGKILL)
        self.commands[name].wait(10)

    def firewall(self, name, closed):
        chains = (
            f"chain {hook} {{ type filter hook {hook} priority 0; policy drop; }}\n" for hook in ("input", "output")
        )
        rules = f"table inet wall {{\n{''.join(chains)}}}\n" if closed else "delete table inet wall\n"
        self.rules(name, rules)

    def admit_only_the_plan(self):
        """Each firewall drops all that comes in, apart from answers and calls to its site's one port."""
        for name, entry in self.plan["sites"].items():
            port = f"tcp dport {entry['address'].rpartition(':')[2]} accept;" if "address" in entry else ""
            chain = f"chain input {{ type filter hook input priority 1; policy drop; {port} tcp flags != syn accept; }}"
            self.rules(name, f"table inet only {{\n{chain}\n}}\n")

    def split(self, names, apart):
        """Cut these sites off from the rest, or heal that."""
        others = ", ".join(host.address for name, host in self.hosts.items() if name not in names)
        chains = (
            f"chain {hook} {{ type filter hook {hook} priority 0; ip {end} {{ {others} }} drop; }}\n"
            for hook, end in (("input", "saddr"), ("output", "daddr"))
        )
        rules = f"table inet split {{\n{''.join(chains)}}}\n" if apart else "delete table inet split\n"
        for name in names:
            self.rules(name, rules)

    def rules(self, name, text):
        subprocess.run([*self.hosts[name].prefix, "nft", "-f", "-"], input=text, text=True, check=True)

    def audit(self, name, event):
        path = Path("out", name, "audit.jsonl")
        lines = map(json.loads, path.read_text().splitlines() if path.exists() else ())
        return [line for line in lines if line["event"] == event]

    def log(self, name):
        return self.commands[name].log.read_text()

    def stretches(self, name):
        """The step from which each stretch of training began, and who took part."""
        found = re.findall(r"Training from step ([\d,]+) with (.*)\.", self.log(name))
        return [(int(step.replace(",", "")), set(members.split(", "))) for step, members in found]

    def saved(self, name):
        return max((part.save[0] for part in per_site.beside(Path("out", name, "checkpoints", "last.ckpt"))), default=0)

    def wait_until(self, condition, timeout=120):
        try:
            wait_for(lambda: condition() or any("Traceback" in self.log(name) for name in self.commands), timeout)
            assert not any("Traceback" in self.log(name) for name in self.commands)
        except AssertionError:
            pytest.fail("\n".join(f"--- {name}\n{self.log(name)[-3000:]}" for name in self.commands))

    def finish(self, *names, timeout=300):
        """Wait for the end, and return each site's summary."""
        for name in names or self.names:
            assert self.commands[name].wait(timeout) == 0, self.log(name)
        self.wait_until(lambda: not any(map(survivors, self.everyone)), 10)
        found = {name: json.loads(Path("out", name, "summary.json").read_text()) for name in names or self.names}
        assert {summary["status"] for summary in found.values()} == {"finished"}
        return found


@contextmanager
def sites(train, names=NAMES, apart=True, dialling=(), nat=False, **plan):
    if apart and not namespaces.available():
        pytest.skip("needs root and iproute2, to make network namespaces")
    with ExitStack() as stack:
        hosts = stack.enter_context(namespaces.hosts(len(names))) if apart else []
        run = Sites(stack, names, hosts, dialling, {"train": train, **plan})
        run.hosts |= {name: stack.enter_context(namespaces.behind_nat(run.hosts[name])) for name in dialling if nat}
        if apart:
            run.admit_only_the_plan()
        yield run


def weights(folder):
    return torch.load(Path(folder, "checkpoints", "last.ckpt"), weights_only=True)["state_dict"]
