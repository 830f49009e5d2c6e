"""From all sites' profiles to each column's type, scale and categories. Every site reaches the same result."""

import math
from dataclasses import dataclass, field

from lightning_vrlm.tables.options import MOST_CATEGORIES, Plan, TableError, name_key
from lightning_vrlm.tables.profiles import MOST_NUMBERED_CLASSES, Profile, Summary

RARE = 5  # A category with fewer rows, over all sites, joins the column's other rare ones.


@dataclass
class Field:
    """A column of numbers, or of categories if it has any.

    Attributes:
        categories: Those that get an input of their own, as {key: name}.
        rare: The keys of those that share one.
        missing: Whether an input says that the value is missing.
        comma: Whether a site wrote it with a decimal comma.
    """

    name: str
    mean: float = 0.0
    deviation: float = 1.0
    categories: dict[str, str] | None = None
    rare: list[str] = field(default_factory=list)
    missing: bool = False
    comma: bool = False

    @property
    def width(self) -> int:
        return (1 if self.categories is None else len(self.categories) + bool(self.rare)) + self.missing


def in_use(profiles: dict[str, Profile], plan: Plan) -> dict[str, bool]:
    """From counts alone: the keys of the columns whose values are needed, and whether their categories are."""
    found = {}
    for key, own in _inputs(profiles, plan).items():
        if not _reason_to_leave(own, profiles, plan):
            wordy = any(each.words for each in own.values()) and not any(each.measured for each in own.values())
            found[key] = wordy or key in map(name_key, plan.categorical)
    key = name_key(plan.target)
    parts = [each.columns[key] for each in profiles.values()]
    listable = all(each.few or not (each.measured or 2 * each.dates > each.present) for each in parts)
    asked = plan.task == "classification" or bool(plan.positive) or key in map(name_key, plan.categorical)
    return found | {key: plan.task != "regression" and (asked or listable)}


def _inputs(profiles: dict[str, Profile], plan: Plan) -> dict[str, dict[str, Summary]]:
    keys = {key for each in profiles.values() for key in each.columns} - {name_key(plan.target)}
    if unknown := [name for name in plan.categorical if name_key(name) not in {*keys, name_key(plan.target)}]:
        raise TableError(f"`data.categorical` names {unknown}, which are not among the inputs. Check the spelling.")
    chosen = sorted(set(map(name_key, plan.features)) if plan.features else keys)
    return {key: {site: each.columns[key] for site, each in profiles.items() if key in each.columns} for key in chosen}


def _reason_to_leave(own: dict[str, Summary], profiles: dict[str, Profile], plan: Plan) -> str | None:
    parts = list(own.values())
    name = parts[0].name
    if lacking := [site for site in profiles if site not in own]:
        return f"not at {', '.join(lacking)}"
    if name_key(name) not in map(name_key, plan.categorical) and any(2 * each.dates > each.present for each in parts):
        if plan.features:
            raise TableError(f"The column {name!r} holds dates. Add a column of numbers derived from it instead.")
        return "dates"
    flagged = sum(each.present for each in parts if each.identifier)
    return "an identifier or free text" if 2 * flagged >= sum(each.present for each in parts) > 0 else None


def features(profiles: dict[str, Profile], plan: Plan) -> tuple[list[Field], dict[str, str], list[str]]:
    """The inputs, in an order that the files' does not change; the columns left out, with reasons; and doubts."""
    rows, fields, left_out, doubts = sum(each.rows for each in profiles.values()), [], {}, []
    for key, own in _inputs(profiles, plan).items():
        name, present = next(iter(own.values())).name, sum(each.present for each in own.values())
        if reason := _reason_to_leave(own, profiles, plan):
            left_out[name] = reason
        elif (found := _field(own, present < rows, plan)) is None:
            left_out[name] = "the same in every row"
        else:
            fields.append(found)
            doubts += _strangers(own) if found.categories and key not in map(name_key, plan.group) else []
    if not fields:
        raise TableError(f"No column is left as an input. Those left out are {left_out}.")
    return fields, left_out, doubts


def target(profiles: dict[str, Profile], plan: Plan) -> Field:
    own = {site: each.columns[name_key(plan.target)] for site, each in profiles.items()}
    name, listed = next(iter(own.values())).name, all(each.categories is not None for each in own.values())
    merged = _merged(own) if listed else {}
    is_text = any(each.words for each in own.values())
    if (
        plan.task != "regression"
        and listed
        and (is_text or plan.task or plan.positive or len(merged) <= MOST_NUMBERED_CLASSES)
    ):
        if len(merged) < 2:
            raise TableError(f"The target {name!r} has only the class {[each for each, _ in merged.values()]}.")
        if is_text and not plan.task:
            _require_one_kind(own)
        if not plan.task and (strangers := _strangers(own)):
            raise TableError(f"{strangers[0]} Spell the classes alike, or set `data.task=classification`.")
        return Field(name, categories={key: spelling for key, (spelling, _) in merged.items()})
    _require_one_kind(own, numbers=True)
    if (found := _scaled(own, False)) is None:
        raise TableError(f"The target {name!r} is the same in every row.")
    return found


def _field(own: dict[str, Summary], missing: bool, plan: Plan) -> Field | None:
    name = next(iter(own.values())).name
    if name_key(name) not in map(name_key, plan.categorical):
        if not any(each.words for each in own.values()):
            return _scaled(own, missing)
        _require_one_kind(own)
    merged = _merged(own)
    common = {key: spelling for key, (spelling, rows) in merged.items() if rows >= RARE}
    found = Field(name, categories=common, rare=[key for key in merged if key not in common], missing=missing)
    return found if found.width > 1 else None


def _scaled(own: dict[str, Summary], missing: bool) -> Field | None:
    """Scaled over all sites. Each site's own scale would erase how the sites differ."""
    parts = list(own.values())
    count = max(sum(each.numbers for each in parts), 1)
    mean = math.fsum(each.numbers * each.mean for each in parts) / count
    deviation = math.sqrt(math.fsum(each.squares + each.numbers * (each.mean - mean) ** 2 for each in parts) / count)
    if deviation > 1e-12 * abs(mean):
        missing |= count < sum(each.present for each in parts)
        return Field(parts[0].name, mean, deviation, missing=missing, comma=any(each.comma for each in parts))
    return Field(parts[0].name, mean, missing=True) if missing and any(each.numbers for each in parts) else None


def _require_one_kind(own: dict[str, Summary], numbers: bool = False) -> None:
    """Words among numbers are more likely a typing error, or a sign for a missing value, than categories."""
    numeric = [site for site, each in own.items() if each.measured]
    wordy = [site for site, each in own.items() if each.words]
    if wordy and (numbers or numeric):
        site = next((site for site in wordy if site in numeric), wordy[0])
        name = own[site].name
        where = own[site].first_word or f"At {site}, the column {name!r} holds text, which"
        reason = f"the site {numeric[0]!r} has numbers there" if numeric else "a regression needs numbers"
        raise TableError(
            f"{where} is no number, but {reason}. "
            "Correct it. If it means that the value is missing, add it to `data.missing`; if the column holds codes, "
            f"add {name!r} to `data.categorical`, or for the target set `data.task=classification`."
        )


def _merged(own: dict[str, Summary]) -> dict[str, tuple[str, int]]:
    """All sites' categories, numbers first and in order. Each is spelled as at the first site that has it."""
    merged: dict[str, tuple[str, int]] = {}
    for each in own.values():
        for key, (spelling, rows) in (each.categories or {}).items():
            known, before = merged.get(key, (spelling, 0))
            merged[key] = known, before + rows
    if len(merged) > MOST_CATEGORIES:
        name = next(iter(own.values())).name
        raise TableError(f"The column {name!r} has {len(merged):,} categories, and the most is {MOST_CATEGORIES:,}.")
    return dict(sorted(merged.items(), key=lambda entry: order(entry[0])))


def order(key: str) -> tuple[float, str]:
    try:
        return (number, "") if math.isfinite(number := float(key)) else (math.inf, key)
    except ValueError:
        return math.inf, key


def _strangers(own: dict[str, Summary]) -> list[str]:
    """A site with several categories, none of which another site has, probably spells them in its own way."""
    found = []
    for site, each in own.items():
        others = {key for other, summary in own.items() if other != site for key in summary.categories or ()}
        if others and len(each.categories or ()) > 1 and not others & set(each.categories or ()):
            listed = [spelling for spelling, _ in list((each.categories or {}).values())[:4]]
            found.append(f"No other site has any of {site}'s values of {each.name!r}, such as {listed}.")
    return found
