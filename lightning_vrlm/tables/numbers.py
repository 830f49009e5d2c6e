"""Read numbers as people write them: with either decimal mark, thousands separators, currency and percent signs.

The functions take a column's distinct texts as one Arrow array.
"""

import re

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

PLAIN = r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?"
_GROUPED = {".": r"[+-]?[1-9]\d{0,2}((,\d{3})+|(,\d\d)+,\d{3})(\.\d*)?", ",": r"[+-]?[1-9]\d{0,2}(\.\d{3})+(,\d*)?"}
_SPACES = "\u00a0\u202f\u2009 "
_CURRENCY = "[$€£¥₹]|EUR|USD|GBP|CHF"
_CANDIDATE = rf"""([-+−–=<>≤≥'’"().,%eE\d{_SPACES}]|{_CURRENCY})+"""


def matches(texts: pa.Array, pattern: str) -> np.ndarray:
    """Return a mask of the texts that match a regular expression in full."""
    return pc.match_substring_regex(texts, f"^(?:{pattern})$").to_numpy(zero_copy_only=False)


def parse(texts: pa.Array) -> tuple[dict[str, np.ndarray], np.ndarray]:
    """Return each text's number or NaN under either decimal mark, and each text's kind of bound.

    That is −1 for a text such as <0.3, 1 for >90, and else 0.
    """
    plain = matches(texts, PLAIN)
    bounds = np.zeros(len(texts), np.int8)
    dot = _floats(texts, plain)
    comma = np.where(pc.match_substring(texts, ".").to_numpy(zero_copy_only=False), np.nan, dot)
    grouped = matches(texts, _GROUPED[","])
    comma[grouped] = np.round(dot[grouped] * 1000)  # Those with several dots follow below.
    if not plain.all() and (odd := ~plain & matches(texts, _CANDIDATE)).any():
        rest = texts.filter(odd)
        bounds[odd] = matches(rest, "[>≥].*").astype(np.int8) - matches(rest, "[<≤].*")
        bare, negative, percent = _bare(_replace(rest, "^[<>≤≥]=? *", ""))
        for mark, found in ((".", dot), (",", comma)):
            found[odd] = _with_mark(bare, mark) * np.where(negative, -1, 1) / np.where(percent, 100, 1)
    return {".": dot, ",": comma}, bounds


def of_text(text: str) -> float:
    """The number of one plainly written text, or NaN."""
    return float(text) if re.fullmatch(PLAIN, text, re.ASCII) else np.nan


def _replace(texts: pa.Array, pattern: str, replacement: str) -> pa.Array:
    return pc.replace_substring_regex(texts, pattern, replacement)


def _floats(texts: pa.Array, which: np.ndarray) -> np.ndarray:
    found = np.full(len(texts), np.nan)
    found[which] = texts.filter(which).cast(pa.float64()).to_numpy()
    return np.where(np.isinf(found), np.nan, found)


def _bare(texts: pa.Array) -> tuple[pa.Array, np.ndarray, np.ndarray]:
    """Strip currency, spaces, accountants' brackets and percent signs. Also mark the negatives and percentages."""
    texts = _replace(_replace(texts, "[−–]", "-"), """^(=?"|')|"$""", "")
    negative = matches(texts, r"[$€£]?\([^()]*\d[^()]*\)|[\d.,]+-")  # (12) or 12-
    percent = matches(texts, ".*%")
    texts = _replace(texts, f"[{_SPACES}]*(%$|[()]|{_CURRENCY})[{_SPACES}]*", "")
    texts = pc.if_else(negative, pc.utf8_rtrim(texts, "-"), texts)
    spaced = matches(texts, rf"[+-]?\d{{1,3}}([{_SPACES}'’]\d{{3}})+([.,]\d*)?")
    return pc.if_else(spaced, _replace(texts, f"[{_SPACES}'’]", ""), texts), negative, percent


def _with_mark(texts: pa.Array, mark: str) -> np.ndarray:
    other = "," if mark == "." else "."
    texts = pc.if_else(matches(texts, _GROUPED[mark]), pc.replace_substring(texts, other, ""), texts)
    fits = ~pc.match_substring(texts, other).to_numpy(zero_copy_only=False)
    texts = pc.replace_substring(texts, mark, ".")
    return _floats(texts, fits & matches(texts, PLAIN))
