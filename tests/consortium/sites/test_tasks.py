"""A user's own task under `vrlm-site`."""

import signal
from pathlib import Path

import pytest
import torch
import yaml

from lightning_vrlm.commands import site as site_command
from tests.support.own_tasks import error_of
from tests.support.recipe import summary, train
from tests.support.sites import on_loopback, sites, weights

TASK = ["+task._target_=tests.support.own_tasks.Slopes", "trainer.enable_progress_bar=false", "save_every_n_steps=50"]
NAMES = ["a", "b", "c"]


@pytest.mark.long
@pytest.mark.parametrize("kind", ["minimax", "plain"])
def test_sites_keep_their_numbers_while_one_is_away_and_take_it_back(kind):
    plan = [*TASK, f"+task.kind={kind}", "trainer.max_steps=1500"]
    with sites(plan, NAMES, apart=False, min_sites=2, timeout=12) as run:
        run.start("a", "c")
        run.wait_until(lambda: run.saved("c") >= 100)
        for name in ("a", "c"):  # They would finish before the third has started.
            run.signal(name, signal.SIGTERM)
        assert [run.commands[name].wait(60) for name in ("a", "c")] == [0, 0]
        run.start()
        found = run.finish()
    assert [stretch["sites"] for stretch in found["b"]["attendance"]] == [["a", "c"], NAMES]
    assert {path.name.rsplit("-", 1)[0] for path in Path().glob("read-*")} == {
        f"read-{name}-{index}-of-3-{name}" for index, name in enumerate(NAMES)
    }
    assert [each["test/error"] for each in found.values()] == pytest.approx([error_of(2, range(3))] * 3, rel=0.02)
    torch.testing.assert_close(weights("out/a"), weights("out/b"), rtol=0, atol=0)


@pytest.mark.slow
def test_a_language_model_with_lora_equals_a_launched_run():
    plan = [
        "+task._target_=tests.support.own_tasks.Adapted",
        "trainer.enable_progress_bar=false",
        "trainer.max_steps=60",
    ]
    with sites(plan, NAMES[:2], apart=False) as run:
        run.options += ["--allow", "few-rows"]
        run.start()
        found = run.finish()["b"]
    train("one", *plan, "agents=2")
    torch.testing.assert_close(weights("out/b"), weights("one"), rtol=0, atol=1e-4)
    assert found["test/loss"] == pytest.approx(summary("one")["test/loss"], abs=1e-4) and found["test/loss"] < 2


def test_groups_by_agent_number_need_all_sites(capsys):
    plan = ["+task._target_=tests.support.own_tasks.Ready"]
    Path("plan.yaml").write_text(yaml.safe_dump({"sites": on_loopback(NAMES), "min_sites": 2, "train": plan}))
    allow = ["--allow", "tests.support.own_tasks.Ready"]
    for options, message in (([], " ".join(allow)), (allow, "Set `min_sites: 3`")):
        with pytest.raises(SystemExit):
            site_command.main(["plan.yaml", "b", "--out", "out", "--key", "b.key", *options])
        assert message in capsys.readouterr().err
