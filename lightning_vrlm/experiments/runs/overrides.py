"""Quoting what a user has typed, since Hydra's grammar refuses many names of columns and files."""

import re
from collections.abc import Sequence

from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.errors import HydraException

from lightning_vrlm.text import quote_value

_PATHS = (
    "data.root",
    "data.test",
    "data.schema",
    "topology.path",
    "ckpt_path",
    "init_from",
    "hydra.run.dir",
    "hydra.sweep.dir",
)
_NAMES = tuple(f"data.{key}" for key in ("target", "event", "site", "subject", "sheet", "decimal", "date_format"))
# A refusal may suggest several lines with one of these keys, so a repeated key adds to its list.
_ADDING = tuple(
    f"data.{key}" for key in ("exclude", "categorical", "numeric", "dates", "unlike", "missing", "not_missing")
)
_LISTS = *_ADDING, *(f"data.{key}" for key in ("features", "group", "positive", "classes", "columns", "event_is"))
_REFERENCE = "data.reference"
# One entry of a list: a quoted string, or text up to the next comma that lies outside brackets.
_ENTRY = re.compile(r"""\s*("(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*'|(?:\([^()]*\)|\[[^\[\]]*\]|[^,])+)\s*(?:,|$)""")


def quoted(arguments: Sequence[str]) -> list[str]:
    """Quote each name or path that Hydra would refuse, such as Größe, or would change, such as 2024_01."""
    sweep = "-m" in arguments or "--multirun" in arguments
    found = []
    lists: dict[str, list[str]] = {}
    for argument in arguments:
        key, _, value = argument.partition("=")
        name = key.lstrip("+")
        if name.startswith(f"{_REFERENCE}."):  # Hydra's keys cannot hold every column's name, so they become a list.
            lists.setdefault(_REFERENCE, []).append(quote_value(f"{name[len(_REFERENCE) + 1 :]}={_unquoted(value)}"))
            found.append(f"{_REFERENCE}=[{','.join(lists[_REFERENCE])}]")
        elif name not in (*_PATHS, *_NAMES, *_LISTS) or value.startswith("${") or (sweep and _is_sweep(value)):
            found.append(argument)
        elif name in _LISTS and value.startswith("[") and value.endswith("]"):
            entries = [_text(entry.strip()) for entry in _ENTRY.findall(value[1:-1])]
            lists[name] = list(dict.fromkeys([*lists.get(name, ()), *entries])) if name in _ADDING else entries
            found.append(f"{key}=[{','.join(lists[name])}]")
        else:
            found.append(f"{key}={_text(value)}")
    return found


def _unquoted(value: str) -> str:
    return value[1:-1] if len(value) > 1 and value[0] == value[-1] in "'\"" else value


def _is_sweep(value: str) -> bool:
    try:
        return OverridesParser.create().parse_override(f"key={value}").is_sweep_override()
    except HydraException:
        return False


def _text(value: str) -> str:
    """The value as typed if Hydra reads it as the user means it, and else the value in quotes."""
    try:
        parsed = OverridesParser.create().parse_override(f"key={value}")
    except HydraException:
        return quote_value(value)
    read = None if parsed.is_sweep_override() else parsed.value()
    same = (
        value[:1] in "'\""
        or value == "null"
        or ((isinstance(read, str) or str(read) == value) and not parsed.is_sweep_override())
    )
    return value if same and not isinstance(read, list | dict) else quote_value(value)
