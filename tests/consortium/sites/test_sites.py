"""`vrlm-site` without faults: its result, its refusals, and what it sends."""

import re
import subprocess
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
import torch.nn.functional as F
import yaml

from lightning_vrlm.commands import merge as merge_command
from lightning_vrlm.commands import site as site_command
from lightning_vrlm.consortium.scoring import predict
from lightning_vrlm.consortium.sites import plan as plans
from lightning_vrlm.consortium.sites import site_data
from lightning_vrlm.experiments.runs.launch import free_port
from lightning_vrlm.tables import splits as tables
from tests.support.recipe import summary, train
from tests.support.sites import NAMES, TABLES, on_loopback, sites, weights, write_tables
from tests.support.threads import on_gates
from tests.support.training import distance
from tests.support.wiretap import recording

SHORT = [*TABLES, "trainer.max_steps=40", "trainer.val_check_interval=20", "save_every_n_steps=20"]


def spellings(values):
    """How neighbouring float32 values would look in a message: raw, widened, or as text."""
    values = np.asarray(values, np.float32)
    pairs = [values[place : place + 2].tobytes() for place in range(len(values) - 1)]
    distinct = [value for value in values.astype(float) if len(repr(float(value))) > 12]
    return [*pairs, *(np.float64(value).tobytes() for value in distinct), *(repr(float(v)).encode() for v in distinct)]


@pytest.mark.parametrize(
    ("option", "tolerance"),
    [
        pytest.param("refine=false", 1e-5, marks=pytest.mark.long),
        pytest.param("refine=true", 3e-3, marks=pytest.mark.slow),  # Newton's steps stop that near the optimum.
        pytest.param("problem=fair", 1e-5, marks=pytest.mark.slow),
    ],
)
def test_four_sites_that_allow_few_rows_equal_one_process(option, tolerance):
    write_tables()
    plan = [*SHORT, option]
    with sites(plan, apart=False) as run:
        run.options = ["--allow", "few-rows"]
        run.start()
        found = run.finish()
    plan.append("strategy.secure_sums=true")  # as between sites
    train("one", *plan, "data.root=data/all")
    expected = summary("one")
    for name in NAMES:
        assert distance(weights(f"out/{name}"), weights("one")) < tolerance
        assert Path("out", name, "encoding.json").read_text() == Path("one", "encoding.json").read_text()
        assert found[name]["attendance"] == [{"first_step": 1, "last_step": 40, "sites": sorted(NAMES)}]
        for key in (key for key in expected if key.startswith(("test/", "train/", "count/", "dual/group"))):
            binned = key in ("test/auroc", "test/average_precision")
            assert found[name][key] == pytest.approx(expected[key], abs=1e-2 if binned else tolerance), key
        if option == "problem=fair":
            assert found[name]["dual/class_weight/ill"] == pytest.approx(expected["dual/class_weight/ill"], abs=1e-5)
        assert "stationarity" not in found[name] and found[name]["absences"] is None
        own = expected.get(f"test/group_accuracy/{name}")
        assert own is None or found[name]["own/test/accuracy"] == pytest.approx(own)

    merge_command.main([*(f"out/{name}" for name in NAMES), "--out", "whole.ckpt"])
    longer = *plan, "data.root=data/all", "trainer.max_steps=50"
    assert "is not the checkpoint's" not in train("merged", *longer, "ckpt_path=whole.ckpt")
    train("longer", *longer, "ckpt_path=one/checkpoints/last.ckpt")
    assert distance(weights("merged"), weights("longer")) < 1e-5


@pytest.mark.long
def test_four_sites_keep_their_rows_and_their_paths():
    write_tables()
    plan = [*SHORT, "strategy.secure_sums=false"]  # Masks would hide the model, by which the search is checked.
    Path("keep-copies").touch()
    with sites(plan, dialling=["west"]) as run, recording(run.hosts["east"]) as traffic:
        run.start("south", "east")
        run.wait_until(lambda: "Waiting for north, west. 2 of 4" in run.log("east"))
        run.start("north")
        run.wait_until(lambda: "Waiting for west. 3 of 4" in run.log("east"))
        run.start("west")
        run.wait_until(lambda: run.audit("west", "connected"))
        for name, entry in run.plan["sites"].items():
            listening = subprocess.run([*run.hosts[name].prefix, "ss", "-Hltn"], capture_output=True, text=True).stdout
            found = [re.sub(r"\[::ffff:(.*)\]", r"\1", line.split()[3]) for line in listening.splitlines()]
            assert found == [entry["address"] for _ in entry.keys() & {"address"}]
        run.finish()

    network, encoding = predict.load_run(Path("out/east"))
    rows = tables.load("data/east", encoding, target="outcome", exclude=["risk"], categorical=["city"])
    secrets = [str(dose).encode() for dose in pd.read_csv("data/east/east.csv").dose if len(str(dose)) == 7]
    for inputs, labels, _ in (rows.train.tensors, rows.test.tensors):
        outputs = network(inputs).detach()
        secrets += [row.numpy().tobytes() for row in inputs]
        secrets += [np.float64(margin).tobytes() for margin in outputs.double().diff()[:, 0].tolist()]
        secrets += spellings(F.cross_entropy(outputs, labels, reduction="none")) + spellings(outputs.flatten())
    everything = b"|".join(path.read_bytes() for path in Path().glob("said-east-*"))
    files = b"".join(path.read_bytes() for path in Path("out/north").rglob("*") if path.is_file())
    assert b"secret" not in (everything + files + run.log("north").encode()).lower()
    assert b"out/" not in everything and b"east.csv" not in everything
    declared = set(run.audit("east", "started")[0]["may_release"])
    assert (
        {"columns", "scores", "likelihood"}
        <= {k for line in run.audit("east", "released") for k in line["times"]}
        < declared
    )
    assert len(secrets) > 1000 and [secret for secret in secrets if secret in everything] == []
    # The same search does find what travels, and no pickle of our own is among it.
    (part,) = Path("out/east/checkpoints").glob("last.step=40.*")
    (state,) = torch.load(part, weights_only=True)["gossip"]["agents"].values()
    assert len(x := Path("last-x").read_bytes()) > 16 and x in everything and b"Paulo" in everything
    assert state["state"]["momentum"].numpy().tobytes() not in everything
    assert not re.search(rb"\x80[\x04\x05]\x95.{4}\x00{4}", everything, re.DOTALL)
    # On the wire, not even that shows. The audit counts what went into the links.
    wire = b"|".join(traffic)
    assert len(wire) > len(everything) and not any(part in wire for part in (x[:8], b"Paulo", b"outcome", b"north"))
    sent = [kinds for line in run.audit("east", "sent") for kinds in line["bytes"].values()]
    assert sum(size for kinds in sent for kind, size in kinds.items() if kind != "meeting") == len(everything)
    assert {line["site"] for line in run.audit("east", "connected")} == {"north", "south", "west"}


@pytest.mark.long
def test_a_site_that_does_not_fit_is_refused_and_disturbs_nobody():
    write_tables()
    pd.read_csv("data/west/west.csv").rename(columns={"dose": "weight"}).to_csv("west.csv", index=False)
    with sites(SHORT, NAMES[:3], apart=False, timeout=5) as run:
        Path("other.yaml").write_text(
            yaml.safe_dump(run.plan | {"train": [*SHORT, "data.test_size=0.3"]}, sort_keys=False)
        )
        run.start("north", "east")
        run.wait_until(lambda: "Waiting for west" in run.log("east"))
        twin = run.launch("east", out="c")
        for message, options in {
            "`data.test_size`: 0.3 here, and 0.25 at east": {"plan": "other.yaml", "out": "a"},
            "the columns: ['weight'] only here, and ['dose'] only at east": {"data": "west.csv", "out": "b"},
        }.items():
            process = run.launch("west", **options)
            assert process.wait(60) == 1 and message in process.log.read_text(), process.log.read_text()
        assert twin.wait(60) == 1 and "east cannot listen on 127.0.0.1" in twin.log.read_text()
        run.options = ["--listen", f"127.0.0.1:{free_port()}"]
        for message, out in {"The name 'east' is in use already": "d", "folder is in use": None}.items():
            process = run.launch("east", out=out)
            assert process.wait(60) == 1 and message in process.log.read_text(), process.log.read_text()
        run.options = []
        run.start("west")
        assert {each["steps"] for each in run.finish().values()} == {40}


@pytest.mark.parametrize(
    ("change", "site", "data", "message"),
    [
        ({}, "nowhere", "east", "The plan has no site 'nowhere'"),
        ({}, "east", "west", "the rows of 'east' alone, but it has those of ['west']"),
        ({}, "east", "all", "one training table"),
        ({"sites": {"east": {}, "East": {}}}, "east", "east", "lists 'east' twice"),
        ({"sites": {"east": {"key": "MIIB"}}}, "east", "east", "`vrlm-key` prints"),
        ({"sites": {"east": {"address": "a:1"}}}, "east", "east", "needs a `key`"),
        ({}, "west", "west", "The plan lists another key for west than that in east.key"),
        ({"min_sites": 1}, "east", "east", "two models"),
        ({"train": [*SHORT, "problem=dro"], "min_sites": 4}, "east", "east", "add --allow row-losses"),
        ({"train": [*SHORT, "logger=wandb"]}, "east", "east", "add --allow wandb"),
        ({"train": [*SHORT, "model._target_=builtins.print"]}, "east", "east", "add --allow builtins.print"),
        ({"train": [*SHORT, "model._target_=lightning_vrlm.prox.Tensor"]}, "east", "east", "add --allow lightning"),
        ({"train": [*SHORT, "name=${oc.env:HOME}"]}, "east", "east", "or call a resolver"),
        ({"train": [*SHORT, "hydra.searchpath=[pkg://this]"]}, "east", "east", "Hydra's own options"),
        ({"train": [*SHORT, r"name=$\{oc.env:HOME\}"]}, "east", "east", "or call a resolver"),
        ({"train": [*SHORT, "+experiment@z=sites"]}, "east", "east", "a config from elsewhere"),
        ({"train": [*SHORT, "+preset=../../other"]}, "east", "east", "a config from elsewhere"),
        ({"train": [*SHORT, "init_from=../other.ckpt"]}, "east", "east", "add --allow ../other.ckpt"),
        ({"train": [*SHORT, "data.test=data/west"]}, "east", "east", "add --allow data/west"),
        (
            {"train": ["data=mnist", "data.mirror=http://127.0.0.1:9"]},
            "east",
            "east",
            "MNIST is missing, and data.download is false",
        ),
        ({"min_site": 3}, "east", "east", "no key 'min_site'"),
        ({"min_sites": 5}, "east", "east", "from 2 to 4"),
        ({"meet": "10.0.0.1:5", "sites": NAMES}, "east", "east", "no key 'meet'"),
        ({"train": [*SHORT, "sead=1"]}, "east", "east", "is not understood"),
        ({"train": ["trainer.max_steps=10"]}, "east", "east", "begins with `+experiment=sites`"),
        ({"train": [*SHORT, "+data.colour=1"]}, "east", "east", "no option `data.colour`"),
        ({"train": [*SHORT, "topology=hypercube"]}, "east", "east", "With 3 sites present"),
        ({"train": [*SHORT, "problem=dro"]}, "east", "east", "Set `min_sites: 4`"),
    ],
)
def test_mistakes_are_named_before_any_meeting(change, site, data, message, capsys):
    write_tables()
    plan = {"sites": on_loopback(NAMES), "min_sites": 3, "train": SHORT}
    Path("plan.yaml").write_text(yaml.safe_dump(plan | change))
    with pytest.raises(SystemExit):
        site_command.main(["plan.yaml", site, "--data", f"data/{data}", "--out", "out", "--key", "east.key"])
    assert message in capsys.readouterr().err


def alone():
    return on_gates(1, lambda gate: gate)[0]


def holding(site, *options):
    consortium = plans.Consortium(dict.fromkeys(NAMES), 2, [*SHORT, "data.positive=[ill]", *options], 30)
    return site_data.read(consortium, consortium.site(site), consortium.settings(Path("data", site)), 10)


def test_a_site_that_comes_later_must_fit_the_first_meeting():
    write_tables()
    terms = holding("west").agree(alone())
    with pytest.raises(ValueError, match=r"reads the tables with data.exclude=\[risk\]"):
        holding("east", "data.exclude=[risk,age]").task(terms, alone())
    table = pd.read_csv("data/east/east.csv")
    table.replace({"ill": "sick", "well": "healthy"}).to_csv("data/east/east.csv", index=False)
    with pytest.raises(ValueError, match=r"Site 'east'.*'outcome' has the classes"):
        holding("east").task(terms, alone())
    flipped = table.replace({"ill": "well", "well": "ill"})
    for changed, message in ((table.assign(dose=table.dose / 1000), "'dose' has the mean"), (flipped, "flipped")):
        changed.to_csv("data/east/east.csv", index=False)
        with pytest.raises(ValueError, match=f"Site 'east'.*{message}"):
            holding("east").task(terms, alone())
    Path("data/east/east.csv").unlink()
    table[:100].to_csv("data/east/Train.csv", index=False), table[100:].to_csv("data/east/test.csv", index=False)
    assert holding("east").task(terms, alone()).splits.sizes == {
        "train": {"east": 100},
        "val": {"east": 0},
        "test": {"east": 50},
    }
