"""A column's cells as numbers or as categories, however they are spelled."""

import re
import unicodedata
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

_MISSING = {
    "",
    "?",
    "-",
    "--",
    "—",
    "–",
    ".",
    "na",
    "n/a",
    "n.a.",
    "nan",
    "null",
    "nat",
    "<na>",
    "#n/a",
    "missing",
    "\\n",
}
_MISSING |= {"#div/0!", "#value!", "#ref!", "#num!", "#name?", "#null!"}
_TRUTHS = dict.fromkeys(("true", "yes", "y", "wahr", "vrai"), 1.0) | dict.fromkeys(
    ("false", "no", "n", "falsch", "faux"), 0.0
)
_PLAIN = r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?"
_GROUPED = {".": r"[+-]?[1-9]\d{0,2}((,\d{3})+|(,\d\d)+,\d{3})(\.\d*)?", ",": r"[+-]?[1-9]\d{0,2}(\.\d{3})+(,\d*)?"}
_MONTH = r"(jan|feb|m[aä]r|apr|ma[yi]|jun|jul|aug|sep|o[ck]t|nov|de[cz])[a-z]*\.?"
_DATE = (
    rf"(?i)([a-z]+,? )?(\d{{4}}[-/.] ?\d\d?[-/.] ?\d\d?|\d\d?[-/.] ?\d\d?[-/.] ?(\d{{4}}|\d\d)|"
    rf"\d\d?(st|nd|rd|th|\.)?[- ]?{_MONTH}[-, ]*\d{{2,4}}|{_MONTH} \d\d?(st|nd|rd|th)?,? \d{{4}})([ T,]+\d\d?:\d\d.*)?"
    rf"|[a-z]+ {_MONTH} +\d\d? [\d:]+ ([a-z]+ )?\d{{4}}|\d{{8}}T\d{{4,6}}Z?"
)


def category_key(text: str) -> str:
    """One spelling for a category, whatever its letter case, spacing, closing dot or way of writing a number."""
    key = " ".join(unicodedata.normalize("NFKC", text).casefold().split())
    key = key.rstrip(".") or key
    number = float(key) if re.fullmatch(_PLAIN, key, re.ASCII) else _TRUTHS.get(key)
    return key if number is None else number_key(number)


def number_key(number: float) -> str:
    return f"{number + 0.0:.15g}"


@dataclass(frozen=True)
class Column:
    """Everything is worked out once for each distinct text, and `codes` says which one each row has.

    Attributes:
        texts: The distinct cells, without surrounding spaces.
        by_mark: Each text's number if `.` is the decimal mark and if `,` is, or NaN.
        mark: The decimal mark of texts that have a number under both, or None if nothing tells.
        guessed: Whether that is only the usual one for such a file.
    """

    name: str
    codes: np.ndarray
    texts: pd.Series
    missing: np.ndarray
    by_mark: dict[str, np.ndarray]
    mark: str | None = None
    guessed: bool = False

    @classmethod
    def of(cls, name: str, cells: pd.Series, missing: tuple[str, ...] = ()) -> "Column":
        codes, distinct = pd.factorize(cells)
        texts = pd.Series(distinct, dtype="string[pyarrow]").str.strip()
        plain = _matches(texts, _PLAIN)
        dot, comma = np.full(len(texts), np.nan), np.full(len(texts), np.nan)
        dot[plain] = texts[plain].astype("float64[pyarrow]").to_numpy()
        # Only the rest need a closer look, and plain numbers that may have a thousands separator.
        odd = ~plain | _matches(texts, _GROUPED[","])
        if odd.any():
            tidy = _bare(texts[odd])
            dot[odd], comma[odd] = (_numbers(*tidy, mark) for mark in ".,")
        whole = plain & ~texts.str.contains(".", regex=False).to_numpy(bool)
        comma[whole] = dot[whole]

        absent = np.zeros(len(texts), bool)
        absent[~plain] = texts[~plain].str.lower().isin(_MISSING).to_numpy(bool)
        if (texts == "+").any():  # A test's result, and no gap.
            absent &= (texts != "-").to_numpy(bool)
        for spelling in missing:
            absent |= (texts.str.lower() == spelling.lower()).to_numpy(bool)
            absent |= np.where(np.isnan(dot), comma, dot) == (
                float(spelling) if re.fullmatch(_PLAIN, spelling) else np.nan
            )
        return cls(name, codes.astype(np.int32), texts, absent, {".": dot, ",": comma})

    def take(self, rows: np.ndarray) -> "Column":
        return replace(self, codes=self.codes[rows])

    @cached_property
    def counts(self) -> np.ndarray:
        """The rows that have each text, or 0 for one that stands for a missing value."""
        return np.bincount(self.codes, minlength=len(self.texts)) * ~self.missing

    @cached_property
    def numerals(self) -> np.ndarray:
        """Which texts are written as numbers."""
        return (np.isfinite(self.by_mark["."]) | np.isfinite(self.by_mark[","])) & ~self.missing

    def marks_shown(self) -> set[str]:
        """The decimal marks that some number here can only be read with."""
        dot, comma = (np.isfinite(self.by_mark[mark]) & ~self.missing for mark in ".,")
        mostly_numbers = 2 * self.counts[self.numerals].sum() > self.counts.sum()
        return {mark for mark, only in ((".", dot & ~comma), (",", comma & ~dot)) if mostly_numbers and only.any()}

    @cached_property
    def two_sided(self) -> np.ndarray:
        """Which texts, such as 1,234, are one number under one decimal mark and another under the other."""
        return (np.abs(self.by_mark["."] - self.by_mark[","]) > 0) & ~self.missing

    @cached_property
    def numbers(self) -> np.ndarray:
        """Each text's number, where yes and no are 1 and 0, or NaN."""
        first, second = (self.by_mark[mark] for mark in (",." if self.mark == "," else ".,"))
        found = np.where(self.numerals, np.where(np.isfinite(first), first, second), np.nan)
        words = ~self.numerals & ~self.missing & (self.texts.str.len() < 8).to_numpy(bool)
        found[words] = self.texts[words].str.lower().str.rstrip(".").map(_TRUTHS).to_numpy(float, na_value=np.nan)
        return found

    @cached_property
    def words(self) -> np.ndarray:
        """Which texts are neither numbers nor missing. `None` is a word only beside other words."""
        return self.strays if self.numerals.any() and not self.strays.any() else np.isnan(self.numbers) & ~self.missing

    @cached_property
    def strays(self) -> np.ndarray:
        """Which texts a column of numbers cannot have."""
        found = np.isnan(self.numbers) & ~self.missing
        found[found] = ~self.texts[found].str.lower().isin(["none", "nil", "unknown"]).to_numpy(bool)
        return found

    def dates(self) -> int:
        """The rows that hold a date, if only as a spreadsheet's count of days or as in 20240131."""
        if re.search(r"(?i)(^|[^a-z])(?<![^a-z]to.)(date|datum|dob)($|[^a-z])|(?-i:[a-z](?<!To)Date)", self.name):
            return int(self.counts[(self.words & _matches(self.texts, r".*\d.*")) | (self.numbers > 10_000)].sum())
        return int(self.counts[self.words][_matches(self.texts[self.words], _DATE)].sum())

    def keys(self, which: np.ndarray) -> list[str]:
        """The categories of some texts."""
        pairs = zip(self.texts[which].tolist(), self.numbers[which].tolist(), strict=True)
        return [category_key(text) if np.isnan(number) else number_key(number) for text, number in pairs]

    def look_up(self, table: dict[str, Any], missing: Any, unknown: Any) -> np.ndarray:
        """For each row, the entry of `table` under its category."""
        used = np.flatnonzero(self.counts)
        found = np.full(len(self.texts), missing, dtype=np.int64)
        found[used] = [table.get(key, unknown) for key in self.keys(used)]
        return found[self.codes]


def _matches(texts: pd.Series, pattern: str) -> np.ndarray:
    flags, body = ("(?i)", pattern[4:]) if pattern.startswith("(?i)") else ("", pattern)
    return texts.str.contains(f"{flags}^(?:{re.sub(r'[(](?![?])', '(?:', body)})$").to_numpy(bool)


def _bare(texts: pd.Series) -> tuple[pd.Series, np.ndarray]:
    """Numbers without their currency, percent sign, brackets and spaces, and the factor that those stood for."""
    texts = texts.str.replace("[−–]", "-", regex=True).str.replace(r'^(=?"|\')|"$', "", regex=True)
    owed = _matches(texts, r"[$€£]?\x28[^\x28\x29]*\d[^\x28\x29]*\x29|[\d.,]+-")
    factors = np.where(owed, -1, 1) * np.where(texts.str.endswith("%").to_numpy(bool), 0.01, 1)
    texts = texts.str.replace("[\u00a0\u202f\u2009 ]*(%$|[$€£¥₹()]|EUR|USD|GBP|CHF)[\u00a0\u202f ]*", "", regex=True)
    texts = texts.where(~owed, texts.str.rstrip("-"))
    spaced = _matches(texts, "[+-]?\\d{1,3}([\u00a0\u202f\u2009 '’]\\d{3})+([.,]\\d*)?")
    return texts.where(~spaced, texts.str.replace("[\u00a0\u202f\u2009 '’]", "", regex=True)), factors


def _numbers(texts: pd.Series, factors: np.ndarray, mark: str) -> np.ndarray:
    other = "," if mark == "." else "."
    texts = texts.where(~_matches(texts, _GROUPED[mark]), texts.str.replace(other, "", regex=False))
    fits = ~texts.str.contains(other, regex=False).to_numpy(bool)
    texts = texts.str.replace(mark, ".", regex=False)
    fits &= _matches(texts, _PLAIN)
    found = np.full(len(texts), np.nan)
    found[fits] = texts[fits].astype("float64[pyarrow]").to_numpy()
    return np.where(np.abs(factors) < 1, found / 100 * np.sign(factors), found * factors)
