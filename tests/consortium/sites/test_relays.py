"""Secure sums and shared noise between sites, and hospitals that reach nothing but their proxy."""

import json
import shutil
import signal
import subprocess
from contextlib import ExitStack
from pathlib import Path

import numpy as np
import pytest
import yaml

from benchmarks import namespaces
from lightning_vrlm.commands import report, site
from lightning_vrlm.consortium.sites import plan
from tests.consortium.analysis.test_coefficients import consortium
from tests.consortium.analysis.test_commands import save
from tests.support.sites import NAMES, TABLES, Sites, entries, on_loopback, sites, weights, write_tables
from tests.support.training import distance

HOSPITALS = NAMES[:3]
LONG = [*TABLES, "trainer.max_steps=600", "save_every_n_steps=40", "algorithm.lr_primal=0.05"]
SCHEMA = "fields: [{name: age, type: number, constraints: {minimum: 0, maximum: 120}}, {name: ill, type: boolean}]"
SHARED = [
    TABLES[0],
    "data.target=ill",
    "data.schema=schema.yaml",
    "privacy.epsilon=2",
    "privacy.delta=1e-5",
    "privacy.colluders=1",
]


def write_plan(members, train=TABLES, **rest):
    Path("plan.yaml").write_text(yaml.safe_dump({"sites": members, "train": train, **rest}, sort_keys=False))
    return plan.read(Path("plan.yaml"))


def write_private_tables(names):
    Path("schema.yaml").write_text(SCHEMA)
    for name, rows in zip(names, consortium(0, [400] * len(names)).values(), strict=True):
        save({name: rows}, f"data/{name}")


@pytest.mark.parametrize(
    ("names", "options", "sentence"),
    [
        (HOSPITALS, [], "only the total"),
        (NAMES[:2], [], "protect nothing between two sites"),
        (HOSPITALS, ["strategy.secure_sums=false"], "neighbours see its own gradients"),
        (HOSPITALS, ["strategy.compression=int8"], "neighbours see its own gradients"),
    ],
)
def test_the_preview_says_whether_the_sums_are_secure(names, options, sentence, capsys):
    write_tables(), write_plan(on_loopback(names), [*TABLES, *options])
    site.main(["plan.yaml", "east", "--data", "data/east", "--preview"])
    assert sentence in capsys.readouterr().out


def test_shared_noise_needs_consent_and_enough_sites_after_any_loss(capsys):
    write_private_tables(HOSPITALS), write_plan(on_loopback(HOSPITALS), SHARED)
    command = ["plan.yaml", "east", "--data", "data/east"]
    site.main([*command, "--preview"])
    assert "at most 1 of them pool what they know" in capsys.readouterr().out
    for message in ("add --allow shared-noise", "raise `min_sites`"):
        with pytest.raises(SystemExit):
            site.main([*command, "--key", "east.key", "--out", "out"])
        assert message in capsys.readouterr().err and not Path("out").exists()
        write_plan(on_loopback(HOSPITALS), SHARED, min_sites=2)


def test_a_relay_is_no_site_and_takes_no_data(capsys):
    members = entries(dict.fromkeys(HOSPITALS) | {"hub": "hub.example:443"})
    members["hub"]["relay"] = True
    found = write_plan(members)
    assert (found.sites, found.min_sites, list(found.relays)) == (sorted(HOSPITALS), 3, ["hub"])
    for options, message in ((["--data", "."], "holds no data"), (["--proxy", "https://me:secret@x:1"], "HTTP proxy")):
        with pytest.raises(SystemExit):
            site.main(["plan.yaml", "hub", "--preview", *options])
        assert message in (error := capsys.readouterr().err) and "secret" not in error
    del members["hub"]["address"]
    with pytest.raises(ValueError, match="needs an `address`"):
        write_plan(members)


@pytest.mark.long
def test_after_a_loss_the_others_take_no_sum_at_a_point_that_the_lost_site_has_been_at():
    write_tables(), Path("keep-points").touch()
    with sites(LONG, apart=False, min_sites=3, timeout=5) as run:
        run.start()
        run.wait_until(lambda: run.saved("south") >= 40)
        run.kill("south")
        found = run.finish(*HOSPITALS)
    assert found["east"]["secure_sums"] and "gossip" not in str(run.audit("east", "sent"))
    points = {name: list(map(json.loads, Path(f"points-{name}").read_text().splitlines())) for name in ("east", "west")}
    before, after = (np.array([x for agents, _, x in points["east"] if agents == count]) for count in (4, 3))
    assert np.linalg.norm(after[:20, None] - before, axis=2).min() > 0.02
    assert np.linalg.norm(after[0] - next(x for agents, _, x in points["west"] if agents == 3)) > 0.02


@pytest.mark.long
def test_sites_share_their_noise_and_go_on_after_a_loss():
    write_private_tables(NAMES)
    with sites([*SHARED, "trainer.enable_progress_bar=false"], apart=False, min_sites=3, timeout=5) as run:
        run.options = ["--allow", "shared-noise"]
        run.start()
        run.wait_until(lambda: run.saved("south") >= 20)
        run.kill("south")
        found = run.finish(*HOSPITALS)
    assert all(1.9 < each["own/privacy/epsilon"] <= 2 for each in found.values())
    assert distance(weights("out/east"), weights("out/west")) == 0
    report.main(["out/east"])
    assert "at most 1 of them pool what they know" in Path("out/east/report.html").read_text()


@pytest.mark.long
def test_hospitals_that_reach_only_their_proxy_outlive_either_relay():
    if not (namespaces.available() and shutil.which("tinyproxy") and shutil.which("nft")):
        pytest.skip("needs root, iproute2, nftables and tinyproxy")
    write_tables()
    with ExitStack() as stack:
        *hosts, proxy = stack.enter_context(namespaces.hosts(6))
        run = Sites(stack, HOSPITALS, hosts[:3], HOSPITALS, {"train": LONG, "timeout": 8})
        for name, host in zip(("hub", "spare"), hosts[3:], strict=True):
            run.hosts[name] = host
            run.add_relay(name, f"{host.address}:443")
        for name in HOSPITALS:
            inward = (
                f"type filter hook input priority 0; policy drop; ip saddr {proxy.address} tcp flags != syn accept;"
            )
            outward = (
                f"type filter hook output priority 0; policy drop; ip daddr {proxy.address} tcp dport 3128 accept;"
            )
            run.rules(name, f"table inet wall {{\nchain i {{ {inward} }}\nchain o {{ {outward} }}\n}}\n")
        Path("proxy.conf").write_text("Port 3128\nConnectPort 443\nBasicAuth ward sesame\nLogLevel Critical\n")
        stack.callback(
            stack.enter_context(subprocess.Popen([*proxy.prefix, "tinyproxy", "-d", "-c", "proxy.conf"])).kill
        )

        run.options = ["--proxy", f"http://ward:wrong@{proxy.address}:3128"]
        run.start("hub", "spare", "north")
        run.wait_until(lambda: "the proxy answers with the code 401" in run.log("north"))
        run.kill("north")
        run.options = ["--proxy", f"http://ward:sesame@{proxy.address}:3128"]
        run.start()
        run.wait_until(lambda: run.saved("north") >= 40)
        listening = subprocess.run([*run.hosts["north"].prefix, "ss", "-Hltnu"], capture_output=True, check=True)
        assert not listening.stdout
        run.kill("hub")
        run.wait_until(lambda: len(run.stretches("north")) == 2)
        run.start("hub")
        run.wait_until(lambda: run.log("hub").count("is here") >= 3)
        run.signal("spare", signal.SIGSTOP)  # It hangs, and closes nothing.
        for name in HOSPITALS:
            assert run.commands[name].wait(200) == 0, run.log(name)
        run.kill("spare"), run.signal("hub", signal.SIGTERM)
        found = run.finish(*HOSPITALS)
        assert run.commands["hub"].wait(10) == 0 and len(run.stretches("north")) >= 3
    assert len({each["result"] for each in found.values()}) == 1 and found["east"]["model_sites"] == sorted(HOSPITALS)
    assert run.audit("hub", "sent") and not any(
        "sesame" in path.read_text("latin-1") for path in Path("out").glob("*/*.*")
    )
