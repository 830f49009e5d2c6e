"""Decide from the sites' shapes whether each column holds numbers, categories or dates, or is left out.

A declared kind wins. Otherwise the values decide, and where they allow two readings, a doubt is raised.

- Numbers with leading zeros, and an `_id` column with few values, are categories.
- Index columns, identifiers, free text, dates that are not listed, and columns that some site lacks are left out.
- A target of text, or of at most 10 whole numbers, holds classes.

There is a doubt about:

- whole numbers that may be codes or identifiers, such as postal codes;
- a patient's number that stands in several rows, between sites or if there are no test tables;
- numbers with a unit or a flag, such as `80 kg` or `120/80`;
- a target that looks like a count, or like a time beside a column that looks like an event;
- a column that one site seems to head differently;
- between sites, a column of text that the options do not list.
"""

import re
from collections.abc import Callable
from dataclasses import dataclass, field

from lightning_vrlm.privacy.gate import LEAST_SUPPORT
from lightning_vrlm.tables.disclosure import Exchange
from lightning_vrlm.tables.options import Plan, name_key
from lightning_vrlm.tables.profiles import MOST_NUMBERED_CLASSES, Shape
from lightning_vrlm.tables.schema import CATEGORIES, DATE, NUMBER

IDENTIFIER = "an identifier or free text"
EITHER = "classes or a number"  # for a target whose values over all sites will tell

# A name never makes a column a quantity. It only keeps one out, or raises a doubt.
_NUMBERED = r"(.* )?(id|uuid|guid|mrn|ssn|nbr)|id .*|.+ (no|nr|number|key)"
_PERSON = r"patient|pat|subject|subj|person|participant|record|row|case|user|customer|encounter|visit|member|study"
_OF_A_PERSON = rf"(.* )?(id|uuid|guid|mrn|ssn)(?<!\w id)|(.* )?({_PERSON}) ?(id|no|nr|nbr|num|number|key)"
_SUBJECT = (
    r"(.* )?(patient|pat|subject|subj|person|participant|user|customer|member) ?(id|no|nr|nbr|num|number|key)?|mrn"
)
_CONTACT = rf"(.* )?(e ?mail|address|(tele)?phone( number)?|surname)|((first|last|full|given|family|{_PERSON}) ?)?name"
_CODE = r"(.* )?(code|zip|zipcode|postcode|plz|icd ?\d*|diag ?\d*|dx ?\d*|snomed)( \d+)?"
_TIME = r"t|(.* )?(\w*time|duration|survival|follow ?up|days?|weeks?|months?|years?|tenure)( .*)?"
_EVENT = r"e|(.* )?(event|\w*status|cens\w*|dead|death|died|observed|relapse|recurrence|churn)( .*)?"
_COUNT = (
    r"(n|no|nr|num|number|count) .+|.+ counts?|counts?|(.* )?((re)?admissions|visits|episodes|falls|attacks|claims)"
)
_DATE = r"(?!.*\bto date\b)(.* )?(date|datum|dob)( .*)?"


@dataclass
class Kinds:
    """The decision on all columns.

    Attributes:
        kinds: The kinds of the inputs and the target, by key.
        left_out: The reasons for leaving the other columns out, by key.
        doubts: The messages about columns that could be read in two ways.
    """

    kinds: dict[str, str] = field(default_factory=dict)
    left_out: dict[str, str] = field(default_factory=dict)
    doubts: list[str] = field(default_factory=list)


class _Doubt(Exception):
    """A column could be read in two ways. The message continues the words "The column 'name'"."""

    pass


def decide(shapes: dict[str, dict[str, Shape]], plan: Plan, exchange: Exchange) -> Kinds:
    """Decide on all columns, given their shapes by site and key."""
    found = Kinds()
    target = name_key(plan.target)
    names = {key: each.name for own in reversed(shapes.values()) for key, each in own.items()}
    for option in ("categorical", "numeric", "dates", "unlike"):
        unknown = [name for name in getattr(plan, option) if name_key(name) not in (*names, name_key(plan.outcome))]
        if unknown:
            found.doubts.append(f"`data.{option}` names {unknown}, which are not among the inputs. Check the spelling.")
    lacking = {key: [site for site, own in shapes.items() if key not in own] for key in names}
    for key in sorted(names.keys() - {target}):
        if lacking[key]:
            found.left_out[key] = f"not at {', '.join(lacking[key])}"
            continue
        try:
            kind = _of_input([own[key] for own in shapes.values()], plan, exchange)
            if kind in (NUMBER, CATEGORIES, DATE):
                found.kinds[key] = kind
            else:
                found.left_out[key] = kind
        except _Doubt as doubt:
            found.doubts.append(f"The column {names[key]!r} {doubt}")
    found.kinds[target] = _of_target([own[target] for own in shapes.values()], plan)
    timed = found.kinds[target] == NUMBER and not plan.task and re.fullmatch(_TIME, target)
    for key in (key for key in names if timed and re.fullmatch(_EVENT, key) and not plan.lists(key)):
        if all(own[key].distinct <= 3 for own in shapes.values() if key in own):
            found.doubts.append(
                f"{plan.target!r} may be a time until the event in {names[key]!r}, which a regression would get wrong "
                f"for the censored rows. For a Cox model add {plan.line('event', names[key])}; for a regression add "
                "data.task=regression"
            )
    if not any("data.task=regression" in doubt for doubt in found.doubts):
        found.doubts += _may_be_a_count([own[target] for own in shapes.values()], found.kinds[target], plan)
    found.doubts += _renamed(shapes, {key: sites for key, sites in lacking.items() if sites}, names, plan)
    return found


def _of_input(shapes: list[Shape], plan: Plan, exchange: Exchange) -> str:
    """Return an input column's kind, or the reason to leave it out. Raise `_Doubt` if it is unclear."""
    name = shapes[0].name
    present = sum(each.present for each in shapes)
    words = _words(name)
    asked = plan.lists(name)
    if declared := plan.declared(name).kind:
        return declared
    if not present:
        return f"no site has {LEAST_SUPPORT} values" if exchange.apart else "empty"

    def mostly(test: Callable[[Shape], bool]) -> bool:
        return 2 * sum(each.present for each in shapes if test(each)) >= present

    def categories() -> str:
        if exchange.may_name_values(name):
            return CATEGORIES
        raise _Doubt(
            "holds text or codes, which stay at their site unless the plan lists the column. To share its common "
            f"values, add {plan.line('categorical', name)}; to leave it out, add {plan.line('exclude', name)}"
        )

    def doubt_quantity_or(other: str, settled: str) -> str:
        raise _Doubt(f"may hold quantities or {other}. For quantities add {plan.line('numeric', name)}; {settled}")

    named_date = re.fullmatch(_DATE, words) and mostly(lambda each: each.large)
    if named_date or any(2 * each.dates > each.present for each in shapes):
        return DATE if asked else "dates"
    distinct = max(each.distinct for each in shapes)
    unique = mostly(lambda each: 2 * each.distinct > each.present + 10 or each.singles == each.present)
    as_codes = f"for codes add {plan.line('categorical', name)}"
    leave_out = f"to leave it out add {plan.line('exclude', name)}"
    numeric = any(each.measured for each in shapes)
    whole = all(each.whole for each in shapes)
    if not asked:
        repeats = distinct > 10 and mostly(lambda each: each.singles < 0.9 * each.present)
        held_out = plan.subject is None and not all(each.tested_apart for each in shapes)
        if repeats and whole and held_out and re.fullmatch(_SUBJECT, words):
            raise _Doubt(
                "has several rows for one person, so the test rows would hold people whom the model has seen. To keep "
                f"their rows together, add {plan.line('subject', name)} (if they are unrelated, {leave_out})"
            )
        if mostly(lambda each: each.annotated):
            raise _Doubt(
                "holds numbers with a unit, a flag or a second number in their cells. Put each bare number in a "
                f"column of its own; {leave_out}; or {as_codes}"
            )
        personal = re.fullmatch(_OF_A_PERSON, words) and whole
        if personal or (re.fullmatch(_CONTACT, words) and (distinct > 20 or unique)):
            return IDENTIFIER
        if mostly(lambda each: each.counting or each.prose) or (unique and whole and re.fullmatch(_NUMBERED, words)):
            return IDENTIFIER
    if not numeric and any(each.words for each in shapes):
        # On one machine the pooled counts tell better whether any value is common.
        return IDENTIFIER if unique and exchange.apart and not asked else categories()
    if not numeric:  # yes and no
        return NUMBER
    if any(each.padded for each in shapes):
        if mostly(lambda each: each.singles > 0.9 * each.present) and not asked:
            return IDENTIFIER
        return categories() if distinct <= 20 or re.fullmatch(_CODE, words) else doubt_quantity_or("codes", as_codes)
    if distinct > 2 and whole and re.fullmatch(r".+ id", words) and distinct <= max(20, present / 20):
        return categories()
    if distinct > 2 and (re.fullmatch(_CODE, words) or mostly(lambda each: each.coded)):
        return doubt_quantity_or("codes", as_codes)
    if not asked and (mostly(lambda each: each.serial) or (distinct > 20 and whole and re.fullmatch(_NUMBERED, words))):
        return doubt_quantity_or(
            "identifiers", f"{leave_out}, or if it says whose row it is, {plan.line('subject', name)}"
        )
    return NUMBER


def _of_target(shapes: list[Shape], plan: Plan) -> str:
    declared = plan.declared(plan.target).kind
    if plan.task in ("regression", "count"):
        return NUMBER
    if plan.task or plan.positive or declared == CATEGORIES:
        return CATEGORIES
    measured = any(each.measured for each in shapes)
    if not measured and not any(2 * each.dates > each.present for each in shapes) and declared != NUMBER:
        return CATEGORIES
    few = all(each.whole and each.distinct <= MOST_NUMBERED_CLASSES for each in shapes)
    return EITHER if few and not any(each.dates for each in shapes) else NUMBER


def _may_be_a_count(shapes: list[Shape], kind: str, plan: Plan) -> list[str]:
    """Return a doubt if the target looks like a count, by its name or by its values, and no task is given."""
    if plan.task or kind == CATEGORIES or not any(each.natural for each in shapes):
        return []
    # A few whole numbers are more often grades.
    tailed = sum(each.present for each in shapes if each.tailed and each.distinct > 5)
    named = re.fullmatch(_COUNT, _words(str(plan.target))) and all(each.whole for each in shapes)
    if not named and (2 * tailed < sum(each.present for each in shapes) or not all(each.whole for each in shapes)):
        return []
    classes = "; for classes, data.task=classification" if kind == EITHER else ""
    return [
        f"The target {plan.target!r} looks like a count, of which least squares can predict fewer than none. For a "
        f"Poisson model add data.task=count; for least squares, data.task=regression{classes}"
    ]


def _words(name: str) -> str:
    """Return a column's name as lower-case words, also if it is written in camel case."""
    return name_key(re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name))


def may_name_subjects(name: str) -> bool:
    """Whether a column's name says that it tells whose row it is."""
    return bool(re.fullmatch(_SUBJECT, _words(name)) or re.fullmatch(r"id|ssn", _words(name)))


def _renamed(
    shapes: dict[str, dict[str, Shape]], lacking: dict[str, list[str]], names: dict[str, str], plan: Plan
) -> list[str]:
    """Return a doubt for each site that lacks a column of the others and has one of its own, which may be the same."""
    found = []
    seen: set[str] = set()
    for site, own in shapes.items():
        lacks = [key for key, sites in lacking.items() if site in sites and 2 * len(sites) <= len(shapes)]
        extra = [key for key in lacking if key in own and own[key].present and key not in seen]
        extra = [key for key in extra if all(set(lacking[key]).isdisjoint(lacking[other]) for other in lacks)]
        if lacks and extra:
            theirs, ours = ([names[key] for key in keys[:10]] for keys in (lacks, extra))
            others = ", ".join(repr(other) for other in shapes if lacks[0] in shapes[other])
            found.append(
                f"Site {site!r} has the columns {ours} where {others} have {theirs}. If they are the same, head them "
                "alike, or if letters look garbled, name the file's encoding, as in data.encoding=cp1250. To leave "
                f"them out, add {plan.line('exclude', *ours, *theirs)}"
            )
            seen.update(lacks)
    return found
