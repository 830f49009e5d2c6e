"""Four `vrlm-site` commands over slow links, and over quick ones."""

import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path

from benchmarks import namespaces
from lightning_vrlm.consortium.secure.keys import PrivateKey

TRAIN = [
    *("+experiment=fashion_fair", "algorithm=vrlm_adaptive", "trainer.val_check_interval=1000"),
    *("strategy.gossip_every_n_steps=25", "strategy.compression=int4", "trainer.enable_progress_bar=false"),
]


def table(data_root: str | None) -> Iterator[list[str]]:
    namespaces.require()
    yield ["Links", "ms a step", "Seconds for the whole command", "Test accuracy, %"]
    for name, link in (("Unlimited", (0, 0)), ("50 Mbit/s, round trip 50 ms", (12.5, 50))):
        with namespaces.hosts(4, *link) as hosts, tempfile.TemporaryDirectory() as folder:
            started = time.perf_counter()
            summary = _train(hosts, Path(folder), Path(data_root or "."))
            step, seconds = 1000 * summary["seconds_per_step"], time.perf_counter() - started
        yield [name, f"{step:.1f}", f"{seconds:.0f}", f"{100 * summary['test/accuracy']:.1f}"]


def _train(hosts: list[namespaces.Host], folder: Path, data: Path) -> dict[str, float]:
    sites = {}
    for name, host in zip("abcd", hosts, strict=True):
        (key := PrivateKey.generate()).save(folder / f"{name}.key")
        sites[name] = {"address": host.address, "key": key.public.line}
    (folder / "plan.yaml").write_text(json.dumps({"sites": sites, "train": TRAIN}))
    with ExitStack() as stack:
        commands = []
        for name, host in zip(sites, hosts, strict=True):
            own = name, "--key", f"{name}.key", "--out", name, "--data", str(data.absolute())
            line = [*host.prefix, sys.executable, "-m", "lightning_vrlm.commands.site", "plan.yaml", *own]
            environment = os.environ | {"OMP_NUM_THREADS": "1"}
            commands.append(subprocess.Popen(line, stdout=subprocess.DEVNULL, cwd=folder, env=environment))
            stack.callback(commands[-1].kill)
        if any(command.wait(600) for command in commands):
            raise SystemExit("A site has failed.")
    return json.loads((folder / "a" / "summary.json").read_text())
