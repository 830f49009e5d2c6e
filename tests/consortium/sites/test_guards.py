"""What a site checks of the others' words, of its own data and of its own folder."""

import json
import sys
from functools import partial
from pathlib import Path

import pytest
import torch
import yaml
from torch.utils.data import DataLoader, Subset, TensorDataset

from lightning_vrlm.checkpoints.layout import KEY
from lightning_vrlm.commands import site as site_command
from lightning_vrlm.consortium.secure.tls import Peer
from lightning_vrlm.consortium.sites import audit, digests, regrouping
from lightning_vrlm.consortium.sites.meeting import Meeting, Standing
from lightning_vrlm.consortium.sites.plan import Consortium
from lightning_vrlm.tables import Plan, read_table
from tests.support.sites import TABLES, on_loopback
from tests.support.tables import site_table
from tests.support.threads import key_of, on_gates, on_teams


def meeting_at(rank):
    plan = Consortium({name: Peer(key_of(place).public, None) for place, name in enumerate("abc")}, 2, [], 30)
    return Meeting(plan, "abc"[rank], key_of(rank), 1 + rank, {}, 1, audit.Audit(Path()), Standing())


@pytest.mark.parametrize(
    ("place", "value", "fault"),
    [
        (5, "", None),
        (5, "a group", "signature"),
        (3, [1, 2, 0], "signature"),
        (5, "x" * 25, "form"),
        (1, 2**70, "form"),
    ],
)
def test_a_record_that_is_passed_on_needs_its_own_site_s_signature(place, value, fault):
    (record,) = json.loads(meeting_at(2)._message("b"))["records"]
    record[place] = value
    passed_on, hearer = json.dumps(json.loads(meeting_at(1)._message("a")) | {"records": [record]}), meeting_at(0)
    if fault:
        with pytest.raises(ValueError, match=fault):
            hearer._answer("b", "", passed_on)
    else:
        assert [2, 3, 0] in json.loads(hearer._answer("b", "", passed_on))["known"]


def test_the_network_s_log_does_not_grow_without_end():
    own = audit.Audit(Path())
    for _ in range(3):
        with open(audit.NETWORK_LOG, "a") as log:
            log.write("Handshake failed with error wrong version\n" * 120_000)
        own.flush()
    assert (
        sum(path.stat().st_size for path in Path().iterdir()) < 6e6 and "wrong version" in Path(audit.AUDIT).read_text()
    )


def test_a_table_s_digest_follows_its_meaning_and_not_its_spelling():
    table, plan = site_table(), Plan("outcome", exclude=["risk"])

    def digest(rows, **options):
        rows.to_csv("rows.csv", index=False, **options)
        return digests.of_table(read_table("rows.csv", plan), plan)

    respelled = table.assign(city=table.city.str.upper(), smoker=table.smoker * 1, risk=0, age=table.age * 1.0)
    assert digest(table) == digest(respelled[respelled.columns[::-1]], sep=";", decimal=",")
    changed = table.rename(columns={"age": "dose", "dose": "age"}), table[1:], table.replace({table.dose[7]: 1.5})
    assert len({digest(table), *map(digest, changed)}) == 4


def test_a_loader_s_digest_notices_one_changed_row():
    inputs, other = torch.randn(100, 3), torch.zeros(100, 3)
    other[33] = 1
    found = [
        digests.of_loader(DataLoader(Subset(TensorDataset(each), range(50))))
        for each in (inputs, inputs + 0, inputs + other)
    ]
    assert found[0] == found[1] != found[2]


def test_sites_with_new_folders_do_not_go_on_with_one_site_s_earlier_run():
    section = {"attendance": [{"sites": ["a", "b", "c"]}], "sites": ["a", "b", "c"]}
    saved = {KEY: {"agents": {0: {"steps": 1}}, regrouping.SECTION: section}, "callbacks": {}}

    def resume(team, new, members="abc"):
        own = {regrouping.Save(5, "token", "old"): saved} if members[team.placement.rank] == "c" else {}
        return regrouping.resume(own, list(members), list("abc"), team, members[team.placement.rank] in new)

    # Without a, only b could have known of a result that a and b have published.
    for members, new in (("abc", "ab"), ("bc", "b")):
        errors = on_teams(len(members), partial(resume, new=new, members=members), raising=False)
        assert all("The --out of c holds an earlier run" in str(error) for error in errors)
    assert all(on_teams(3, partial(resume, new="a")))


def test_an_error_s_text_stays_at_its_site():
    def fail(gate):
        with gate.together():
            if gate.rank:
                raise ValueError("Row 7 holds Ada Lovelace.")

    assert ["Lovelace" in str(error) for error in on_gates(2, fail, raising=False)] == [False, True]


SMALL_BATCHES = "tests.support.own_tasks.Adapted"


@pytest.mark.parametrize(
    ("train", "message"),
    [
        (TABLES, "under 10 rows or subjects to train on"),
        ([f"+task._target_={SMALL_BATCHES}"], "of only 8"),
    ],
)
def test_figures_of_a_few_rows_need_the_site_s_consent(train, message, capsys):
    Path("data").mkdir()
    site_table(rows=11).to_csv("data/rows.csv", index=False)
    Path("plan.yaml").write_text(yaml.safe_dump({"sites": on_loopback("ab"), "train": train}))
    line = ["plan.yaml", "a", "--data", "data", "--preview", "--allow", SMALL_BATCHES]
    with pytest.raises(SystemExit):
        site_command.main(line)
    error = capsys.readouterr().err
    assert message in error and "--allow few-rows" in error
    site_command.main([*line, "--allow", "few-rows"])
    assert "single row" in capsys.readouterr().out


def test_on_a_mac_the_command_starts_again_with_forks_allowed(monkeypatch):
    monkeypatch.setattr(sys, "platform", "darwin")
    monkeypatch.setattr(sys, "argv", ["vrlm-site", "plan.yaml", "a"])
    monkeypatch.setattr(
        "os.execve", lambda _, __, environment: sys.exit(environment["OBJC_DISABLE_INITIALIZE_FORK_SAFETY"])
    )
    with pytest.raises(SystemExit, match="YES"):
        site_command.main()
