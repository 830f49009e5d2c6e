"""The code in the README, the manual and the docstrings runs, and their links lead somewhere."""

import ast
import doctest
import importlib
import re
from pathlib import Path

import pytest
import torch

import lightning_vrlm
from tests.support.processes import ROOT, run

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]


def code(page):
    return "\n".join(re.findall(r"^```python\n(.*?)^```", page.read_text(), re.MULTILINE | re.DOTALL))


@pytest.mark.parametrize("page", [page for page in PAGES if code(page)], ids=lambda page: page.name)
@pytest.mark.long
def test_a_page_s_code_runs(page):
    Path("page.py").write_text(code(page))
    output = run("page.py")
    assert "Traceback" not in output
    if page.name == "README.md":
        assert float(re.search(r"accuracy: ([\d.]+)", output)[1]) > 0.9


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links(page):
    targets = re.findall(r"\]\((?!http)([^)#]+)", page.read_text())
    assert [target for target in targets if not (page.parent / target).exists()] == []
    assert page.name == "README.md" or f"{page.relative_to(ROOT)}" in PAGES[0].read_text()


def test_the_api_page_lists_every_export():
    page = (ROOT / "docs" / "api.md").read_text()
    listed = set(re.findall(r"^::: lightning_vrlm\.(\w+)", page, re.MULTILINE))
    assert listed == {*lightning_vrlm.__all__, "tables"}


def test_every_module_and_class_says_what_it_is_for():
    bare = []
    for file in (ROOT / "lightning_vrlm").rglob("*.py"):
        tree = ast.parse(file.read_text("utf-8"))
        nodes = [tree, *(node for node in ast.walk(tree) if isinstance(node, ast.ClassDef))]
        bare += [(file.name, getattr(node, "name", "")) for node in nodes if not ast.get_docstring(node)]
    assert bare == []


@pytest.mark.parametrize("name", ["prox", "gossip.mixing", "transport.placement", "graphs.topology", "optim.theory"])
def test_docstrings(name):
    module = importlib.import_module(f"lightning_vrlm.{name}")
    assert doctest.testmod(module, extraglobs={"torch": torch}).failed == 0


@pytest.mark.long
def test_the_library_does_not_load_what_only_the_recipes_need():
    extras = "{'hydra', 'wandb', 'pooch', 'sklearn', 'omegaconf', 'lightning_vrlm.experiments'}"
    imports = "import sys, lightning; known = set(sys.modules); from lightning_vrlm import *"
    check = f"{imports}; print({extras} & set(sys.modules) - known)"
    assert run("-c", check, fresh=True).strip() == "set()"
