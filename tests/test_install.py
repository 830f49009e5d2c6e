"""The package as users get it: outside the checkout, from a wheel and from git. These tests use the package index."""

import json
import os
import subprocess
import sys
import sysconfig
import tomllib
import venv
from pathlib import Path

import pytest

import lightning_vrlm
from tests.support.processes import ROOT
from tests.support.recipe import SHORT, summary
from tests.support.sites import TABLES, write_tables
from tests.test_docs import code

pytestmark = [pytest.mark.slow, pytest.mark.timeout(1800)]


def shell(*command, cwd=None):
    done = subprocess.run(list(map(str, command)), capture_output=True, text=True, timeout=1500, cwd=cwd)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def install(requirement):
    """A new environment that borrows this one's dependencies, but not its editable install."""
    venv.create("env", with_pip=True)
    (packages,) = Path("env").glob("lib/*/site-packages")
    (packages / "borrowed.pth").write_text(sysconfig.get_path("purelib"))
    shell("env/bin/pip", "install", "--no-deps", "--ignore-installed", requirement)
    os.environ.pop("PYTHONPATH", None)
    return Path("env/bin/python").absolute()


def check_readme(python):
    Path("example.py").write_text(code(ROOT / "README.md") + "\nimport lightning_vrlm; print(lightning_vrlm.__file__)")
    output = shell(python, "example.py")
    assert "accuracy: 0.9" in output and str(python.parents[1]) in output


def test_install_from_a_wheel():
    shell(sys.executable, "-m", "build", "--outdir", "dist", ROOT)  # through the source distribution
    python = install(next(Path("dist").glob("*.whl")).absolute())
    assert list(Path("env").glob("lib/*/site-packages/lightning_vrlm/py.typed"))
    check_readme(python)
    Path("mine/experiment").mkdir(parents=True)
    Path("mine/experiment/star.yaml").write_text(
        "# @package _global_\ndefaults:\n  - override /topology: star\nname: star\nagents: 5\n"
    )
    shell("env/bin/vrlm-train", "--config-dir", "mine", "+experiment=star", "hydra.run.dir=run", *SHORT)
    assert (summary("run")["topology"], summary("run")["agents"]) == ("star", 5)
    shell("env/bin/vrlm-compare", "run")
    shell("env/bin/vrlm-dashboard", "--dry-run")
    assert list(Path("run/comparison").glob("*.png")) and Path("dashboard.json").exists()


def test_a_hospital_s_install_has_no_wandb_and_runs_a_site_to_its_report():
    """The environment gets just what the extra asks for. Only torch is borrowed, for its size."""
    shell(sys.executable, "-m", "build", "--wheel", "--outdir", "dist", ROOT)
    venv.create("env", with_pip=True)
    (packages,) = Path("env").glob("lib/*/site-packages")
    for pattern in ("torch", "torch-*.dist-info", "torchgen", "functorch"):
        for folder in Path(sysconfig.get_path("purelib")).glob(pattern):
            (packages / folder.name).symlink_to(folder)
    os.environ.pop("PYTHONPATH", None)
    wheel = next(Path("dist").glob("*.whl"))
    shell("env/bin/pip", "install", "--no-compile", "--constraint", ROOT / "constraints.txt", f"{wheel}[sites]")
    assert "wandb" not in shell("env/bin/pip", "freeze") and f"-{lightning_vrlm.__version__}-" in wheel.name

    write_tables()
    key = shell("env/bin/vrlm-key", "east.key").strip()
    plan = {"sites": {"east": {"key": key}}, "train": [*TABLES, "trainer.max_steps=20"]}
    Path("plan.yaml").write_text(json.dumps(plan))
    shell("env/bin/vrlm-site", "plan.yaml", "east", "--key", "east.key", "--data", "data/east", "--out", "run")
    shell("env/bin/vrlm-report", "run")
    shell("env/bin/vrlm-predict", "run", "data/west/west.csv", "--out", "scores.xlsx")
    assert summary("run")["status"] == "finished" and Path("run/report.html").exists()
    for command in (["env/bin/vrlm-dashboard"], ["env/bin/vrlm-train", "logger=wandb"]):
        assert '".[recipes]"' in subprocess.run(command, capture_output=True, text=True, timeout=200).stderr


def test_install_from_git():
    check_readme(install(f"git+file://{ROOT}"))


def test_install_with_the_lowest_lightning():
    dependencies = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["dependencies"]
    lowest = next(each for each in dependencies if each.startswith("lightning>=")).split(",")[0].replace(">=", "==")
    python = install(lowest)
    os.environ["PYTHONPATH"] = str(ROOT)
    assert shell(python, "-c", "import lightning; print(lightning.__version__)").strip() == lowest.split("==")[1]
    suites = [f"tests/plugin/test_{name}.py" for name in ("compat", "trainer", "resume", "evaluation", "ordinary")]
    shell(python, "-m", "pytest", "-q", "-p", "no:cacheprovider", *suites, cwd=ROOT)
