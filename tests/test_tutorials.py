"""Each tutorial runs as it is printed: its titled blocks are saved as files, and its shell blocks are run in order."""

import csv
import json
import math
import os
import re
import signal
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

import pytest

from lightning_vrlm.experiments.runs.launch import free_port
from tests.support.processes import ROOT

pytestmark = [pytest.mark.long, pytest.mark.timeout(900)]


def follow(name):
    """Returns what the tutorial's commands have printed."""
    page = (ROOT / "docs" / "tutorials" / f"{name}.md").read_text()
    page = re.sub(r"127\.0\.0\.1:\d+", lambda _: f"127.0.0.1:{free_port()}", page)
    for file, text in re.findall(r'^```\w+ title="(.+?)"\n(.*?)^```', page, re.MULTILINE | re.DOTALL):
        Path(file).parent.mkdir(parents=True, exist_ok=True)
        Path(file).write_text(text)
    script = "\n".join(re.findall(r"^```sh\n(.*?)^```", page, re.MULTILINE | re.DOTALL))
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    environment = os.environ | {"PATH": path, "PYTHONPATH": str(ROOT), "OMP_NUM_THREADS": "1"}
    with open("output.log", "w") as log:
        shell = subprocess.Popen(["bash", "-ec", script], stdout=log, stderr=log, env=environment, process_group=0)
    try:
        code = shell.wait(timeout=840)
    finally:
        with suppress(ProcessLookupError):
            os.killpg(shell.pid, signal.SIGKILL)
    output = Path("output.log").read_text()
    assert code == 0 and "Traceback" not in output, output[-3000:]
    return output


def test_fine_tuning():
    for_the_mean, for_the_worst = map(float, re.findall(r"accuracy [\d.]+%, worst ([\d.]+)%", follow("fine-tuning")))
    assert for_the_worst > 60 > 30 > for_the_mean
    assert Path("groups.png").read_bytes().startswith(b"\x89PNG")


def test_research():
    follow("research")
    rows = list(csv.DictReader(Path("sweep/comparison/results.csv").read_text().splitlines()))
    finished = {row["method"]: row for row in rows if row["status"] == "finished"}
    assert len(finished) == 6 and {row["step sizes"] for row in rows} == {"tuned"}
    assert float(finished["MomentumGDA"]["test/accuracy"]) > 0.5
    assert len(list(Path("sweep/comparison").glob("*-by-step.p[nd][gf]"))) == 2
    assert "progress/bytes" in json.dumps(json.loads(Path("dashboard.json").read_text()))


def test_hospitals():
    output = follow("hospitals")
    assert '{"' not in output, "the preview has no JSON"
    assert all(re.search(rf"^  {site} +0\.\d+", output, re.MULTILINE) for site in ("east", "north", "west"))
    terms = {row["term"]: row for row in csv.DictReader(Path("east-run/coefficients.csv").read_text().splitlines())}
    assert float(terms["called"]["lower"]) < math.log(0.6) < float(terms["called"]["upper"]) < 0
    assert "Readmission at three hospitals" in Path("east-run/report.html").read_text()
    assert len(Path("risks.csv").read_text().splitlines()) == 1201
