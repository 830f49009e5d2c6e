"""What a command imports before it has anything to train."""

import tomllib

import pytest

from tests.support.processes import ROOT, run

SCRIPTS = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["scripts"]
FINISHED_RUN = ROOT / "tests" / "consortium" / "sites" / "fixtures" / "v1_tables" / "run"

PROGRAM = """
import contextlib, importlib, shutil, sys

def call(target, *arguments):
    sys.argv = ["command", *arguments]
    try:
        importlib.import_module(target.partition(":")[0]).main()
    except SystemExit as end:
        assert not end.code, (target, end.code)
    assert "lightning" not in sys.modules, (target, arguments)

for target in {scripts}.values():
    call(target, "--help")
call({scripts}["vrlm-key"], "site.key")
call({scripts}["vrlm-report"], str(shutil.copytree({run!r}, "run")))

import lightning_vrlm
import lightning
print(type(lightning.Trainer(strategy="gossip", accelerator="cpu").strategy).__name__)
"""


@pytest.mark.long
def test_help_a_key_and_a_report_need_no_lightning_and_the_strategy_still_has_its_name():
    output = run("-c", PROGRAM.format(scripts=SCRIPTS, run=str(FINISHED_RUN)), fresh=True)
    assert output.count("usage:") == len(SCRIPTS) - 1  # Hydra's help has no such line.
    assert "Wrote run/report.html" in output and "GossipStrategy" in output.splitlines()[-1]
