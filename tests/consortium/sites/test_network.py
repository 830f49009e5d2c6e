"""What a site's owner sees and controls: the preview, strangers, a finished run, and what a site costs."""

import json
import re
import shutil
import signal
import socket
import ssl
import subprocess
import sys
from contextlib import suppress
from pathlib import Path
from statistics import median

import pytest
import torch
import yaml

from lightning_vrlm.commands import predict as predict_command
from lightning_vrlm.commands import site as site_command
from lightning_vrlm.consortium.secure.endpoint import Endpoint
from lightning_vrlm.consortium.secure.keys import PrivateKey
from lightning_vrlm.consortium.secure.tls import MOST_MESSAGE_BYTES
from lightning_vrlm.consortium.sites import plan
from tests.support.processes import run as run_python
from tests.support.processes import survivors
from tests.support.recipe import summary
from tests.support.sites import NAMES, TABLES, on_loopback, sites, weights, write_tables
from tests.support.training import distance

FIXTURES = Path(__file__).parent / "fixtures"


def test_the_preview_shows_what_would_leave_and_opens_no_connection(capsys, monkeypatch):
    write_tables()
    Path("plan.yaml").write_text(yaml.safe_dump({"sites": on_loopback(NAMES), "train": TABLES}))
    monkeypatch.setattr(Endpoint, "__init__", None)
    site_command.main(["plan.yaml", "east", "--data", "data/east", "--preview"])
    shown = capsys.readouterr().out
    assert "Paulo" in shown and "secret" not in shown.lower() and "gradient over all" not in shown
    assert PrivateKey.load(Path("west.key")).public.fingerprint in shown
    Path("plan.yaml").write_text(yaml.safe_dump({"sites": on_loopback(NAMES), "train": [*TABLES, "diagnostics=true"]}))
    site_command.main(["plan.yaml", "east", "--data", "data/east", "--preview"])
    assert "gradient over all" in capsys.readouterr().out


def call_as(who):
    """Each way to be turned away by the test's own site `north`."""
    north = plan.read(Path("plan.yaml")).peers["north"]
    host, port = north.address.split(":")
    if who in ("wrong key", "too large"):
        key = PrivateKey.generate() if who == "wrong key" else PrivateKey.load(Path("west.key"))
        with pytest.raises(ConnectionError):
            Endpoint(key, {"north": north}, None, None).call("north", bytes(MOST_MESSAGE_BYTES + 1), 10)
        return
    with socket.create_connection((host, int(port)), 10) as connection, suppress(OSError):
        if who == "no key":
            context = ssl.create_default_context(cadata=north.key.pem.decode())
            context.set_alpn_protocols(["h2"])
            connection = context.wrap_socket(connection, server_hostname=north.key.host)
        connection.sendall(b"GET / HTTP/1.1\r\n\r\n")
        assert connection.recv(100) == b""


@pytest.mark.long
def test_strangers_are_turned_away_and_logged_while_training_goes_on():
    write_tables()
    with sites(
        [*TABLES, "trainer.max_steps=100000", "save_every_n_steps=50"], NAMES[:3], False, min_sites=2, timeout=8
    ) as run:
        run.start("north", "east")
        run.wait_until(lambda: run.saved("north"))
        for who in ("wrong key", "no key", "plain HTTP", "too large"):
            run_python("-m", "tests.consortium.sites.test_network", who)
        saved = run.saved("north")
        run.wait_until(lambda: run.saved("north") > saved)
        assert len(run.stretches("north")) == 1
        for name in ("north", "east"):
            run.signal(name, signal.SIGTERM)
        assert run.commands["north"].wait(30) == 0
        reasons = {line["reason"] for line in run.audit("north", "turned away")}
    print(reasons)
    assert len(reasons) == 4 and any("a message of west is too large" in reason for reason in reasons)


def files(folder):
    ours = (path for path in Path(folder).rglob("*") if path.is_file())
    return {path: path.read_bytes() for path in ours if path.name not in ("audit.jsonl", "network.log", ".lock")}


@pytest.mark.long
def test_a_finished_run_stays_as_it_is_and_one_site_hands_it_over(capsys):
    write_tables()
    with sites([*TABLES, "trainer.max_steps=40"], NAMES[:3], False, ["west"], min_sites=2, timeout=6) as run:
        run.start("north", "east")
        run.finish("north", "east")
        before = files("out")
        assert "west missed 100% of the steps" in run.log("east")
        run.start("east", "west")
        found = run.finish("east", "west")
        Path("plan.yaml").write_text(Path("plan.yaml").read_text().replace("max_steps=40", "max_steps=30"))
        run.start("east")
        assert run.commands["east"].wait(30) == 1 and "trainer.max_steps=40. To start a new run" in run.log("east")
    assert before.items() <= files("out").items() and distance(weights("out/west"), weights("out/east")) == 0
    assert found["west"]["attendance"] == found["east"]["attendance"] and "west missed" in run.log("west")
    assert not any(key.startswith("own/") for key in found["west"])
    predict_command.main(["out/west", "data/west/west.csv", "--out", "scores.csv"])
    assert "west missed 100% of the steps" in "".join(capsys.readouterr())
    model = torch.load("out/east/checkpoints/last.ckpt", weights_only=True)
    assert "agents" not in model["gossip"]
    assert model["callbacks"]["Recorder"]["data"] is None and "out/east" not in str(model)


@pytest.mark.long
def test_folders_from_before_the_keys_resume():
    shutil.copytree(FIXTURES / "v1_sites", ".", dirs_exist_ok=True)
    shutil.copytree(FIXTURES / "v1_tables" / "data", "tables")
    old, names = summary("out/north"), ["north", "south"]
    train = [*json.loads(Path("train.json").read_text()), "problem.weights=worst", "trainer.max_steps=60"]
    with sites(train, names, apart=False) as run:
        run.options = ["--allow", "few-rows"]  # The earlier scores covered every test row.
        run.commands = {name: run.launch(name, data=f"tables/{name}.csv") for name in names}
        found = run.finish()["north"]
    assert run.stretches("north") == [(40, set(names))] and found["attendance"][0]["last_step"] == 60
    assert found["test/loss"] == pytest.approx(old["test/loss"], abs=0.02)


@pytest.mark.slow
@pytest.mark.timeout(600)
def test_a_site_s_memory_and_connections_follow_its_neighbours():
    def cost(run, name):
        lines = subprocess.run([*run.hosts[name].prefix, "ss", "-Htn", "state", "established"], capture_output=True)
        texts = (Path(f"/proc/{pid}/status").read_text() for pid in survivors(run.commands[name]))
        return len(lines.stdout.splitlines()), max(int(re.search(r"VmRSS:\s+(\d+)", text)[1]) for text in texts) / 1024

    found = {}
    for count in (4, 16):
        shutil.rmtree("out", ignore_errors=True)
        train = [
            "+task._target_=tests.support.own_tasks.Digits",
            "topology=ring",
            "save_every_n_steps=50",
            "trainer.max_steps=9999",
        ]
        with sites(train, [f"site{k:02}" for k in range(count)], timeout=60) as run:
            run.options += ["--allow", "few-rows"]  # The sites have under 10 rows of some digits.
            run.start()
            run.wait_until(lambda: run.saved("site00") >= 100, 400)
            connections, memory = zip(*(cost(run, name) for name in run.names), strict=True)
        found[count] = max(connections), median(memory)
    print(found)
    assert found[16][0] == found[4][0] == 2 and found[16][1] < 1.1 * found[4][1]


if __name__ == "__main__":
    call_as(sys.argv[1])
