"""Running a `vrlm-site` command on each of some hosts."""

import json
import os
import subprocess
import sys
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from benchmarks.namespaces import Host
from lightning_vrlm.consortium.secure.keys import PrivateKey


def run_sites(hosts: list[Host], folder: Path, train: list[str], data: list[Path]) -> dict[str, Any]:
    """The first site's summary. Each site's `--out` is in the folder."""
    sites = {}
    for number, host in enumerate(hosts):
        (key := PrivateKey.generate()).save(folder / f"site{number}.key")
        sites[f"site{number}"] = {"address": host.address, "key": key.public.line}
    (folder / "plan.yaml").write_text(json.dumps({"sites": sites, "train": train, "timeout": 120}))
    with ExitStack() as stack:
        commands = []
        for name, host, rows in zip(sites, hosts, data, strict=True):
            own = name, "--key", f"{name}.key", "--out", name, "--data", str(rows.absolute()), "--allow", "few-rows"
            line = [*host.prefix, sys.executable, "-m", "lightning_vrlm.commands.site", "plan.yaml", *own]
            environment = os.environ | {"OMP_NUM_THREADS": "1"}
            commands.append(subprocess.Popen(line, stdout=subprocess.DEVNULL, cwd=folder, env=environment))
            stack.callback(commands[-1].kill)
        if any(command.wait(900) for command in commands):
            raise SystemExit("A site has failed.")
    return json.loads((folder / "site0" / "summary.json").read_text())
