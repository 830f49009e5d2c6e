"""Turning a user's bytes into text, and users' text into a spreadsheet's cell."""

import re
from typing import Any

import charset_normalizer

_ENCODINGS = ["utf_8", "utf_16", "utf_16_le", "utf_16_be", "utf_32", "cp1252", "latin_1"]


def encoding_of(content: bytes) -> str | None:
    """The encoding of a table, or None if it is no text."""

    def start(encoding: str) -> str:
        return content[: 2**16].decode(encoding, "ignore")

    readings = charset_normalizer.from_bytes(content, cp_isolation=_ENCODINGS, threshold=2)
    # The library ranks them as prose, but a table is mostly ASCII.
    found = min((reading.encoding for reading in readings), key=lambda name: _unusual(start(name)), default=None)
    return None if found is None or "\0" in start(found)[:256] else found


def _unusual(text: str) -> float:
    return len(re.sub(r"[ -~\t\r\n]+", "", text)) / max(len(text), 1)


def inert(value: Any) -> Any:
    """An apostrophe keeps a spreadsheet from running text as a formula."""
    return f"'{value}" if isinstance(value, str) and value.lstrip().startswith(("=", "+", "-", "@")) else value
