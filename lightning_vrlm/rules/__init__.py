"""Which features do not go together.

Each layer states the `Fact`s that it knows of a run. `table` alone says which of them are refused together, and why.
The manual's page on that is generated from it, by `python -m lightning_vrlm.rules`.
"""

from lightning_vrlm.rules.facts import Fact, Facts
from lightning_vrlm.rules.table import RULES

__all__ = ["Fact", "Facts", "refusal", "refuse"]


def refuse(facts: Facts) -> None:
    """Raise a `ValueError` with every rule that these facts break."""
    if messages := _broken(facts):
        raise ValueError(_joined(messages))


def refusal(*facts: Fact, **details: object) -> ValueError:
    """The error for code that has just come upon a refused combination. `details` go into the rule's message."""
    (rule,) = (rule for rule in RULES if set(rule.facts) == set(facts))
    return ValueError(rule.message.format(**details))


def _broken(facts: Facts) -> list[str]:
    broken = (rule for rule in RULES if all(facts.get(fact) for fact in rule.facts))
    return [rule.message.format(name=facts[rule.facts[-1]]) for rule in broken]


def _joined(messages: list[str]) -> str:
    if len(messages) == 1:
        return messages[0]
    return "\n- ".join([f"This run cannot start, for {len(messages)} reasons:", *messages])
