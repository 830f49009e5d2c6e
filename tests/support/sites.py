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
from lightning_vrlm.runs.launch import free_port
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


class Sites:
    def __init__(self, stack, names, hosts, plan):
        self._stack, self.names, self.hosts = stack, names, dict(zip(names, hosts, strict=False))
        self.plan = {"meet": f"{hosts[0].address if hosts else '127.0.0.1'}:{free_port()}", "sites": names, **plan}
        self.commands, self.everyone = {}, []
        Path("plan.yaml").write_text(yaml.safe_dump(self.plan))

    def launch(self, name, at=None, plan="plan.yaml", data=None, out=None):
        namespace = self.hosts[at or name].namespace if self.hosts else ""
        folders = "--data", data or f"data/{name}", "--out", out or f"out/{name}"
        self.everyone.append(Command("-m", "tests.support.site_run", namespace, plan, name, *folders))
        return self._stack.enter_context(self.everyone[-1])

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
        subprocess.run([*self.hosts[name].prefix, "nft", "-f", "-"], input=rules, text=True, check=True)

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
def sites(train, names=NAMES, apart=True, **plan):
    if apart and not namespaces.available():
        pytest.skip("needs root and iproute2, to make network namespaces")
    with ExitStack() as stack:
        hosts = stack.enter_context(namespaces.hosts(len(names))) if apart else []
        yield Sites(stack, names, hosts, {"train": train, **plan})


def weights(folder):
    return torch.load(Path(folder, "checkpoints", "last.ckpt"), weights_only=True)["state_dict"]
