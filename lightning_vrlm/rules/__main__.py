"""Prints docs/combinations.md."""

from lightning_vrlm.rules.table import SECTIONS

_HEAD = """# What does not go together

Each of these combinations is refused with an error that says why, and what to do instead. Those that show in the
module, the Trainer and the strategy are reported together, before the first step. The others are reported once the data
or a step shows them. `python -m lightning_vrlm.rules` generates this page from the library's own table.
"""


def page() -> str:
    lines = [_HEAD]
    for title, rules in SECTIONS.items():
        lines += [f"## {title}", "", "| This | Is refused with | Instead |", "| --- | --- | --- |"]
        for rule in rules:
            *context, last = (fact.value for fact in rule.facts)
            lines.append(f"| {last[0].upper()}{last[1:]} | {', and '.join(context)} | {rule.advice} |")
        lines.append("")
    return "\n".join(lines)


if __name__ == "__main__":
    print(page(), end="")
