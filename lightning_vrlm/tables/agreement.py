"""The protocol by which sites agree on an encoding. Every site reaches the same result, or the same refusal.

`agree` takes these steps. Each is an exchange of messages, which `disclosure` limits:

1. The sites send their columns' shapes, from which `kinds` decides what each column holds.
2. They send the numbers that they take for a missing value, such as 9999.
3. They send summaries of their values, after `generalizing` has removed the rare ones. These become the `fields`.
4. Each site compares its own values with the others' (`disagreements`), and sends its doubts.
5. They send the covariances of inputs and target, to find flipped `labels`, and again their doubts.

A doubt is a message about something that could be read in two ways, and names the option that settles it. A column's
key is its name's `name_key`, and a category's key is its `category_key`.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np

from lightning_vrlm.privacy.gate import FEW_ROWS, LEAST_SUPPORT, too_few
from lightning_vrlm.tables import events, fields, kinds, labels, profiles
from lightning_vrlm.tables.coding import Coding, labelled
from lightning_vrlm.tables.columns import category_key, find
from lightning_vrlm.tables.disagreements import Comparison
from lightning_vrlm.tables.disclosure import Exchange, Gather, read_values, shape_to_tell, write_values
from lightning_vrlm.tables.errors import TableError, refuse
from lightning_vrlm.tables.fields import Field
from lightning_vrlm.tables.generalizing import Generalized, Signs, generalize
from lightning_vrlm.tables.options import MOST_CATEGORIES, Plan, name_key
from lightning_vrlm.tables.own_table import OwnTable
from lightning_vrlm.tables.profiles import MOST_NUMBERED_CLASSES, OTHER_GROUPS, Values
from lightning_vrlm.tables.reading import Table, read_table
from lightning_vrlm.tables.schema import CATEGORIES, DATE, NUMBER
from lightning_vrlm.tables.support import Support

Agreed = TypeVar("Agreed", bound=Coding)
Record = dict[str, Any]
"""What the sites have told each other, as plain data, for a site that joins later to check itself against."""


_MOST_DROPPED = 0.1  # The largest share of a class's subjects that the sites may leave out as too rare.


def agree(
    tables: Mapping[str, Any], plan: Plan, gather: Gather | None, tested_apart: bool = False, least: int = LEAST_SUPPORT
) -> tuple[Coding, Record]:
    """Agree on an encoding. Return it with the `Record`, which is empty if all tables are in this process.

    Args:
        tables: The training rows of this process's sites, by the site's name.
        gather: Takes this process's message and returns those of all processes. None if all tables are here.
        tested_apart: Whether the sites have test tables of their own, so that no test rows are held out.
        least: The fewest subjects behind any value that this process sends.
    """
    exchange = Exchange(plan, gather, least)
    read = {site: labelled(read_table(table, plan), plan) for site, table in tables.items()}
    # Shapes go first, so that no site tells the values of a column that turns out to be an identifier.
    shapes = exchange.shapes({site: _shapes(table, plan, tested_apart, exchange) for site, table in read.items()})
    found = kinds.decide(shapes, plan, exchange)
    names = {key: shape.name for own in reversed(shapes.values()) for key, shape in own.items()}
    if found.kinds[plan.target_key] == kinds.EITHER:
        classes = exchange.keys({site: _common_classes(table, plan, exchange) for site, table in read.items()})
        found.kinds[plan.target_key] = NUMBER if len(classes) > MOST_NUMBERED_CLASSES else CATEGORIES
    own = {site: OwnTable(table, found.kinds, plan, exchange.least) for site, table in read.items()}
    # A lone 999 is a rare missing value if another site takes 999 for missing. So sentinels are sent before values.
    signs = exchange.signs({site: each.told for site, each in own.items()})
    if signs and exchange.least > 1:
        own = {site: OwnTable(table, found.kinds, plan, exchange.least, signs) for site, table in read.items()}
    told = exchange.values({site: each.told for site, each in own.items()})

    def parts(key: str) -> list[Values]:
        return [values[key] for values in told.values() if key in values]

    agreed: dict[str, Field] = {}
    for key, kind in found.kinds.items():
        if plan.is_target(key):
            continue
        made = _input(names[key], kind, parts(key), plan, exchange)
        if isinstance(made, Field):
            agreed[key] = made
        else:
            found.left_out[key] = made
    target, doubts = _target(names[plan.target_key], found.kinds[plan.target_key], parts(plan.target_key), plan)
    groups = _groups(parts(OTHER_GROUPS)) if plan.group else {site: site for site in told}
    named = {key: field.categories or {} for key, field in agreed.items() if field.rare}
    if plan.group:
        named[OTHER_GROUPS] = groups
    beyond = exchange.keys({site: each.columns_beyond(named) for site, each in own.items()})
    for key, field in agreed.items():
        field.rare = key in beyond
    coding = Coding(
        plan,
        list(agreed.values()),
        target,
        {site: each.get(plan.target_key, Values()).rows for site, each in told.items()},
        groups | ({OTHER_GROUPS: "(rare groups)"} if OTHER_GROUPS in beyond else {}),
        {names[key]: reason for key, reason in sorted(found.left_out.items())},
    )
    _compare(coding, own, told)
    at_sites = exchange.doubts({site: each.doubts for site, each in own.items()})
    # Of these three kinds of doubt, only the first that has any is shown, since it may be the cause of the others.
    refuse([*found.doubts, *(at_sites or _classes_too_rare(coding, told) or doubts)])
    if not agreed:
        raise TableError(f"No column is left as an input. Those left out are {coding.left_out}.")

    compared = own if len(told) > 1 or exchange.apart else {}
    samples = {site: _sample(coding, each.shown, found.kinds, exchange.least) for site, each in compared.items()}
    trends = exchange.statistics({site: (each.tell(), each.support) for site, each in samples.items()})
    consensus = labels.Consensus(trends)
    if not plan.declared(plan.outcome).unlike:
        for site in samples:
            sample = _sample(coding, own[site].table) if exchange.least > 1 else samples[site]
            own[site].attempt(sample.check, site, consensus, plan)
    refuse(exchange.doubts({site: each.doubts for site, each in own.items()}))
    record = {"values": write_values(told), "trends": trends, "kinds": found.kinds, "signs": signs}
    return coding, record if exchange.apart else {}


def admit(coding: Coding, record: Record, site: str, table: Table) -> None:
    """Check a table that had no part in the agreement, since its site is new or it has changed. Raise any doubts."""
    plan, table = coding.plan, labelled(table, coding.plan)
    own = OwnTable(table, _kinds(coding), plan)
    _compare(coding, {site: own}, read_values(record.get("values", {})))
    if not own.doubts and record and not plan.declared(plan.outcome).unlike:
        own.attempt(_sample(coding, table).check, site, labels.Consensus(record["trends"]), plan)
    refuse(f"Site {site!r}: {doubt}" for doubt in own.doubts)


def rows_to_train_on(coding: Coding, record: Record, table: Table, least: int) -> Generalized:
    """Return a site's training rows, generalized in the same way as when the sites first agreed."""
    used, plan = _kinds(coding), coding.plan
    readable = OwnTable(table, {k: kind for k, kind in record.get("kinds", {}).items() if k not in used}, plan).values
    known = {key: kind for key, kind in record.get("kinds", used).items() if key in used or key in readable}
    found = generalize(table, known, plan, least, record.get("signs", {}) | _signs(coding))
    if not len(found.table):
        raise TableError(too_few(f"Under {least} of this site's training rows or subjects have the same outcome"))
    return found


def misfits(coding: Coding, site: str, table: Table) -> list[str]:
    """Return the doubts about cells that do not fit an encoding which was made without this table."""
    own = OwnTable(table, _kinds(coding), coding.plan)
    if not own.doubts:
        own.attempt(coding.targets, table)
    return [f"Site {site!r}: {doubt}" for doubt in own.doubts]


def with_own_sentinels(coding: Agreed, table: Table) -> Agreed:
    """Return the encoding with this table's own sentinels added, for encoding a site's held-out rows.

    A site may use a number such as 9999 for a missing value too rarely to have told the others.
    """
    own = OwnTable(table, _kinds(coding), coding.plan).values
    signs = [{*each.sentinels, *own.get(name_key(each.name), Values()).sentinels} for each in coding.fields]
    return replace(coding, fields=[replace(f, sentinels=sorted(s)) for f, s in zip(coding.fields, signs, strict=True)])


def _signs(coding: Coding) -> Signs:
    return {name_key(each.name): each.sentinels for each in coding.fields}


def _kinds(coding: Coding) -> dict[str, str]:
    return {name_key(each.name): _kind(each) for each in (*coding.fields, coding.target)}


def _kind(field: Field) -> str:
    if field.date:
        return DATE
    return NUMBER if field.categories is None else CATEGORIES


def _shapes(table: Table, plan: Plan, tested_apart: bool, exchange: Exchange) -> dict[str, profiles.Shape]:
    support = Support.in_table(table, plan, exchange.least)
    shapes = {key: shape_to_tell(table.columns[key], support) for key in wanted_columns(table, plan)}
    return {key: replace(shape, tested_apart=tested_apart) for key, shape in shapes.items()}


def _common_classes(table: Table, plan: Plan, exchange: Exchange) -> list[str]:
    values = profiles.of_categories(table.column(plan.target), profiles.subjects_of(table, plan), as_target=True)
    return sorted(key for key, each in values.categories.items() if each.support >= exchange.least)


def _classes_too_rare(coding: Coding, told: Mapping[str, dict[str, Values]]) -> list[str]:
    """Return a doubt if the sites may have left out so much of a class that its probability would be too low."""
    plan = coding.plan
    targets = {site: values[plan.target_key] for site, values in told.items() if plan.target_key in values}
    dropping = [site for site, values in targets.items() if values.dropped]
    if not dropping:
        return []
    if plan.event:  # Each site has its own baseline hazard, so a site without events adds no bias.
        everywhere = len(dropping) == len(targets)
        return [too_few(f"Every site has under {LEAST_SUPPORT} events in its training rows")] if everywhere else []
    subjects = {}
    for site, values in targets.items():
        named = {key: each.support for key, each in values.categories.items()}
        subjects[site] = coding.count_classes(named, sum(named.values()) + values.unnamed)
    totals = sum(subjects.values(), np.zeros(len(coding.classes)))
    unit = "subjects" if plan.subject else "rows"
    for place, name in enumerate(coding.classes):
        lacking = [site for site in dropping if not subjects[site][place]]
        most_dropped = (LEAST_SUPPORT - 1) * len(lacking)
        if most_dropped > _MOST_DROPPED * (totals[place] + most_dropped):
            return [
                f"The class {name!r} has under {LEAST_SUPPORT} training {unit} at each of {lacking}. Their gradients "
                f"would show those, and with only {totals[place]:,.0f} elsewhere, leaving them out would "
                "understate its chance. Take those sites out of the plan, merge classes, leave a class out with "
                f"data.missing, or give the plan a privacy budget. A site that may share figures of a few rows can "
                f"add --allow {FEW_ROWS}"
            ]
    return []


def wanted_columns(table: Table, plan: Plan) -> list[str]:
    """Return the keys of the columns that the options do not rule out. Raise if a listed column is absent."""
    skipped = {name_key(name) for name in (*plan.exclude, *plan.identifiers)} - set(map(name_key, plan.named))
    listed = [name for name in plan.inputs or () if name_key(name) not in skipped]
    for name in (*plan.named, *listed):
        table.column(name)  # Raises if the table lacks it.
    if plan.inputs is None:
        return sorted(set(table.columns) - skipped)
    return sorted(set(map(name_key, (*plan.named, *listed))))


def _input(name: str, kind: str, parts: list[Values], plan: Plan, exchange: Exchange) -> Field | str:
    """Return an input column's `Field`, or the reason to leave the column out. `parts` has each site's values."""
    declared = plan.declared(name)
    constant = (
        f"the same in all but under {LEAST_SUPPORT} rows of each site" if exchange.apart else "the same in every row"
    )
    if kind != CATEGORIES:
        if exchange.apart and not any(each.numbers for each in parts):
            return f"no site has {LEAST_SUPPORT} values"
        return fields.of_numbers(name, parts, declared, kind == DATE) or constant
    field = fields.of_categories(name, parts, declared)
    merged = fields.merge(parts, declared)
    rows = sum(each.rows for each in merged.values()) + sum(each.unnamed for each in parts)
    common = sum(merged[key].rows for key in field.categories or ())
    if common < 0.2 * rows and not plan.lists(name):
        return kinds.IDENTIFIER
    if not field.categories:
        return "no value is common"
    return field if field.width > 1 else constant


def _target(name: str, kind: str, parts: list[Values], plan: Plan) -> tuple[Field, list[str]]:
    """Return the target's `Field`, and the doubts about it. `parts` has each site's values."""
    declared = plan.declared(name)
    if kind == NUMBER:
        if (found := fields.of_numbers(name, parts, declared)) is None:
            return Field(name), [f"The target {name!r} is the same in every row, or no site has enough rows."]
        scale = (0.0, 1.0) if plan.event or plan.task == "count" else (found.mean, found.deviation)
        return Field(name, *scale, comma=found.comma), []
    merged = fields.merge(parts, declared)
    classes = {key: each.spelling for key, each in merged.items()}
    hidden = any(each.unnamed or each.dropped or each.changed for each in parts)
    unknown = [text for text in plan.positive if find(category_key(text), classes) is None]
    doubts = []
    if hidden:  # Rare class names are withheld, so accept those that `data.positive` lists.
        classes |= {category_key(text): text for text in unknown}
    elif unknown:
        doubts.append(f"`data.positive` has {unknown}, but the classes are {list(classes.values())[:20]}.")
    if len(classes) < 2 and not (hidden and plan.positive):
        doubts.append(f"The target {name!r} has only the class {list(classes.values())}.")
    rare = [each.spelling for each in merged.values() if each.rows < fields.RARE]
    chosen = plan.task or plan.positive or declared.enum or declared.kind
    if rare and len(merged) - len(rare) == 2 and sum(each.rows for each in merged.values()) >= 100 and not chosen:
        doubts.append(
            f"Beside two common classes, the target {name!r} has {rare[:10]} in fewer than {fields.RARE} rows each. "
            f"Spell them like the others; to leave those rows out, add {plan.line('missing', *rare[:10])}; or to keep "
            "them as classes, add data.task=classification"
        )
    if len(classes) > MOST_CATEGORIES:
        doubts.append(f"The target {name!r} has {len(classes):,} classes, and the most is {MOST_CATEGORIES:,}.")
    return Field(name, categories=classes), doubts


def _groups(parts: list[Values]) -> dict[str, str]:
    names = {key: each.spelling for values in reversed(parts) for key, each in values.categories.items()}
    if len(names) > MOST_CATEGORIES:
        raise TableError(f"There are {len(names):,} groups, and the most is {MOST_CATEGORIES:,}. Merge some.")
    return {key: names[key] for key in sorted(names, key=fields.order)}


def _compare(coding: Coding, own: dict[str, OwnTable], told: dict[str, dict[str, Values]]) -> None:
    """Check each of this process's sites against what all have sent. The doubts are noted in its `OwnTable`."""
    for field in (*coding.fields, coding.target):
        key = name_key(field.name)
        column = {site: values[key] for site, values in told.items() if key in values}
        comparison = Comparison(field.name, column, coding.plan, field.categories is not None)
        for name, site in own.items():
            if key not in site.values:
                continue
            before = len(site.doubts)
            site.attempt(comparison.check, name, site.values[key])
            if len(site.doubts) == before and field is coding.target:
                site.attempt(coding.targets, site.table)
            elif field.comma:
                site.attempt(field.numbers, site.table, coding.plan)


def _sample(coding: Coding, table: Table, known: Mapping[str, str] | None = None, least: int = 1) -> labels.Labelled:
    """Return the rows for the check of flipped labels: all of a small table, or evenly spaced ones of a large one.

    A sample has rare values of its own, so it is generalized again before its covariances leave the site.
    """
    if len(table) > labels.MOST_ROWS:
        some = table.take(np.arange(0, len(table), -(-len(table) // labels.MOST_ROWS)))
        table = generalize(some, known or {}, coding.plan, least, _signs(coding)).table or table
    if coding.plan.event:
        return labels.Labelled(coding.encode(table)[0], events.events_of(table, coding.plan), 2)
    return labels.Labelled(coding.encode(table)[0], coding.targets(table), len(coding.classes))
