"""The table of refused combinations, by itself."""

import re
import string

import pytest

from lightning_vrlm.rules import Fact, refusal, refuse
from lightning_vrlm.rules.__main__ import page
from lightning_vrlm.rules.table import RULES
from tests.support.processes import ROOT


def fields(rule):
    return {name for _, name, _, _ in string.Formatter().parse(rule.message) if name}


@pytest.mark.parametrize("rule", RULES, ids=lambda rule: "+".join(fact.name for fact in rule.facts))
def test_a_rule_needs_all_its_facts_and_gives_its_way_out(rule):
    assert rule.advice in str(refusal(*rule.facts, **dict.fromkeys(fields(rule), 7)))
    for missing in rule.facts:
        refuse({fact: fact is not missing for fact in rule.facts})
    if fields(rule) <= {"name"}:
        with pytest.raises(ValueError, match=re.escape(rule.advice)):
            refuse(dict.fromkeys(rule.facts, "this"))


def test_all_that_apply_are_reported_at_once():
    facts = {Fact.PRIVACY: True, Fact.TRAINING_BATCH_NORM: "net.{1}", Fact.ACCUMULATION: True, Fact.MONITOR: ""}
    with pytest.raises(ValueError) as caught:
        refuse(facts)
    first, *reasons = str(caught.value).splitlines()
    assert "2 reasons" in first and "`net.{1}`" in reasons[0] and "`accumulate_grad_batches`" in reasons[1]


def test_every_fact_is_in_a_rule_and_is_stated_by_some_code():
    files = (path for path in (ROOT / "lightning_vrlm").rglob("*.py") if path.parent.name != "rules")
    stated = set(re.findall(r"\bFact\.([A-Z_]+)", "".join(path.read_text() for path in files)))
    assert {fact.name for rule in RULES for fact in rule.facts} == stated == {fact.name for fact in Fact}


def test_the_manual_s_page_is_the_table():
    assert (ROOT / "docs" / "combinations.md").read_text() == page(), "python -m lightning_vrlm.rules prints it"
