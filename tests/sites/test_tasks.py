"""A user's own task under `vrlm-site`."""

import signal
from pathlib import Path

import pytest
import torch
import yaml

from lightning_vrlm.sites import command
from tests.support.own_tasks import error_of
from tests.support.sites import sites, weights

TASK = ["+task._target_=tests.support.own_tasks.Slopes", "trainer.enable_progress_bar=false", "save_every_n_steps=50"]
NAMES = ["a", "b", "c"]


@pytest.mark.long
@pytest.mark.parametrize("kind", ["minimax", "plain"])
def test_sites_keep_their_numbers_while_one_is_away_and_take_it_back(kind):
    train = [*TASK, f"+task.kind={kind}", "trainer.max_steps=3000"]
    with sites(train, NAMES, apart=False, min_sites=2, timeout=12) as run:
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


def test_groups_by_agent_number_need_all_sites(capsys):
    train = ["+task._target_=tests.support.own_tasks.Ready"]
    Path("plan.yaml").write_text(
        yaml.safe_dump({"meet": "127.0.0.1:1", "sites": NAMES, "min_sites": 2, "train": train})
    )
    with pytest.raises(SystemExit):
        command.main(["plan.yaml", "b", "--out", "out"])
    assert "Set `min_sites: 3`" in capsys.readouterr().err
